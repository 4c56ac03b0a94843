"""The choices that the engine makes for its field, on functions whose right choice is known."""

import numpy as np
import pytest

from scapi.diffusion.anchors import Frame
from scapi.diffusion.field import Decay, Form, vanishing
from scapi.diffusion.fitting import narrowed
from scapi.diffusion.forms import choose_form
from scapi.examples import life_cycle
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.training import KnotSample, add_units

KNOTS = 10 * (1 - np.linspace(1, 0, 9) ** 1.5)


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


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_units_keep_the_directions_in_which_the_field_bends(rank):
    random = np.random.default_rng(0)
    x, axes = random.standard_normal((2000, 3)), np.linalg.qr(random.standard_normal((3, 3)))[0][:rank]
    response = np.sin(x @ axes.T).sum(axis=1) + x @ [1, 2, 3] + 0.05 * random.standard_normal(len(x))
    features = add_units(Features.affine(3), 60, x, random)
    slopes = narrowed(features, [KnotSample(x, response[:, None], np.ones(len(x)), 1e-8)]).slopes
    assert np.linalg.matrix_rank(slopes, 1e-9) == rank
    assert np.linalg.norm(slopes - slopes @ axes.T @ axes) < 0.03 * np.linalg.norm(slopes)


def test_a_power_of_total_wealth_gets_the_logarithm_of_that_sum():
    s = np.exp(0.5 * np.random.default_rng(0).standard_normal((1, 200, 2)))
    first = (s @ [1, 3])[..., None] ** -4 * [1, 3]
    plain = Form(Frame.at_start(life_cycle.problem), np.zeros(2))
    frame, signs, _ = choose_form(life_cycle.problem, plain, s, first, s[0])
    np.testing.assert_allclose(frame.mixing, [[1, 3], [0, 1]], rtol=0.15)
    np.testing.assert_array_equal([signs, frame.side, frame.origin], [[1, 1], [1, 1], [0, 0]])
    np.testing.assert_allclose(frame.states(frame(s[0])), s[0])
