"""A field's hand-written derivatives against central differences of its values, and its decay against known laws."""

import numpy as np
import pytest

from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.field import AdjointField, Decay, FieldForm, vanishing
from scapi.numerics.fields.features import Features, Shape

STATES, UNITS, POINTS, NUDGE = 3, 4, 6, 1e-4
AXES = NUDGE * np.eye(STATES)
KNOTS = 10 * (1 - np.linspace(1, 0, 9) ** 1.5)


@pytest.fixture(params=["one time", "a time each", "squares in a sharp end"])
def setting(request):
    """A random field that decays toward the horizon, in a plain coordinate and in the logarithms of two sums."""
    random, knots = np.random.default_rng(0), np.array([0, 0.3, 0.6, 0.8, 1])
    side, origin, mixing = np.array([0.0, 1, -1]), np.array([0.0, -1, 2]), np.eye(3) + 0.4 * np.eye(3, k=-1)
    frame = CoordinateFrame(side, origin, random.normal(size=3), random.uniform(0.7, 2, 3), mixing)
    features, is_sharp = (
        Features(random.normal(size=(UNITS, STATES)), random.normal(size=UNITS)),
        "sharp" in request.param,
    )
    if is_sharp:
        features = Features(0.3 * features.slopes, features.offsets, Shape.SQUARE)
    shape = features.size, 2 * STATES + STATES**2 + 1
    coefficients = 0.3 * np.tensordot(np.vander(knots, 3), random.normal(size=(3, *shape)), 1)
    coefficients[:, 0, :STATES] += 2 * np.log(1.1 - knots[:, None])
    field = AdjointField(FieldForm(frame, side), knots, features, coefficients, layer=0.2 * is_sharp)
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
    change = field.at(t, s).changes(drift, diffusion @ diffusion.mT)[0]
    np.testing.assert_allclose(change, along + bending / (2 * NUDGE**2), rtol=1e-4, atol=1e-5)


def test_the_decay_is_found_beside_a_smooth_remainder_and_not_without_one():
    smooth = 0.3 * KNOTS - 0.01 * KNOTS**2
    decay = Decay.of(KNOTS, np.column_stack([4 * np.log(10.2 - KNOTS) + smooth, smooth + 1e-3 * KNOTS**3]))
    np.testing.assert_allclose(decay.power, [4, 0], rtol=0.01)
    assert decay.end[0] == pytest.approx(10.2, abs=0.005)


def test_without_a_terminal_reward_the_power_comes_from_the_knots_before_the_horizon():
    levels = (3 * np.log(10 - KNOTS[:-1]) + 0.1 * KNOTS[:-1])[:, None]
    decay = Decay.of(KNOTS, np.vstack([levels, vanishing(KNOTS[:-1], levels, 10.0)]))
    assert decay.power[0] == pytest.approx(3, rel=0.002)
    assert decay.end[0] == pytest.approx(10, abs=1e-4)
