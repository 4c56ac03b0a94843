"""A field's hand-written derivatives, against central differences of its values alone."""

import numpy as np
import pytest

from scapi.diffusion.anchors import Frame
from scapi.diffusion.field import AdjointField, Form
from scapi.numerics.fields.features import Features, Shape

STATES, UNITS, POINTS, NUDGE = 3, 4, 6, 1e-4
AXES = NUDGE * np.eye(STATES)


@pytest.fixture(params=["one time", "a time each", "squares in a sharp end"])
def setting(request):
    """A random field that decays toward the horizon, in a plain coordinate and in the logarithms of two sums."""
    random, knots = np.random.default_rng(0), np.array([0, 0.3, 0.6, 0.8, 1])
    side, origin, mixing = np.array([0.0, 1, -1]), np.array([0.0, -1, 2]), np.eye(3) + 0.4 * np.eye(3, k=-1)
    frame = Frame(side, origin, random.normal(size=3), random.uniform(0.7, 2, 3), mixing)
    features, is_sharp = (
        Features(random.normal(size=(UNITS, STATES)), random.normal(size=UNITS)),
        "sharp" in request.param,
    )
    if is_sharp:
        features = Features(0.3 * features.slopes, features.offsets, Shape.SQUARE)
    shape = features.size, 2 * STATES + STATES**2 + 1
    coefficients = 0.3 * np.tensordot(np.vander(knots, 3), random.normal(size=(3, *shape)), 1)
    coefficients[:, 0, :STATES] += 2 * np.log(1.1 - knots[:, None])
    field = AdjointField(Form(frame, side), knots, features, coefficients, layer=0.2 * is_sharp)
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
