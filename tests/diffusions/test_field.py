"""A field's hand-written derivatives, against central differences of its values alone."""

import numpy as np
import pytest

from scapi.diffusions.field import AdjointField, Form
from scapi.diffusions.frame import Frame
from scapi.fields.features import Features

STATES, UNITS, POINTS, NUDGE = 3, 4, 6, 1e-4
AXES = NUDGE * np.eye(STATES)


@pytest.fixture(params=["one time", "a time each"])
def setting(request):
    """A random field, in a plain coordinate and in logarithms above a lower and below an upper bound."""
    random = np.random.default_rng(0)
    frame = Frame(np.array([0.0, 1, -1]), np.array([0.0, -1, 2]), random.normal(size=3), random.uniform(0.7, 2, 3))
    features = Features(random.normal(size=(UNITS, STATES)), random.normal(size=UNITS))
    coefficients = 0.4 * random.normal(size=(5, features.size, 2 * STATES + STATES**2 + 1))
    field = AdjointField(Form(frame, np.array([0, 1, -1])), np.array([0, 0.3, 0.6, 0.8, 1]), features, coefficients)
    t = 0.45 if request.param == "one time" else random.uniform(0, 1, POINTS)
    return field, t, random.uniform(0, 1, (POINTS, STATES))


def test_the_slope(setting):
    field, t, s = setting
    columns = [(field.at(t, s + axis).first - field.at(t, s - axis).first) / (2 * NUDGE) for axis in AXES]
    np.testing.assert_allclose(field.at(t, s).slope, np.stack(columns, axis=2), rtol=1e-5, atol=1e-7)


def test_the_change_is_itos_formula(setting):
    field, t, s = setting
    random = np.random.default_rng(1)
    drift, diffusion = random.normal(size=s.shape), random.normal(size=(*s.shape, 2))

    def first(later, move):
        return field.at(t + NUDGE * later, s + NUDGE * move).first

    along = (first(1, drift) - first(-1, -drift)) / (2 * NUDGE)
    bending = sum(first(0, push) - 2 * first(0, 0) + first(0, -push) for push in diffusion.transpose(2, 0, 1))
    change = field.at(t, s).change(drift, diffusion @ diffusion.mT)
    np.testing.assert_allclose(change, along + bending / (2 * NUDGE**2), rtol=1e-4, atol=1e-5)
