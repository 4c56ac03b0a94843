"""The choice of a field's form, on a function whose right form is known."""

import numpy as np

from scapi.diffusion.iteration.forms import choose_form
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.diffusion.rules.field import FieldForm
from scapi.examples import life_cycle


def test_a_power_of_total_wealth_gets_the_logarithm_of_that_sum():
    s = np.exp(0.5 * np.random.default_rng(0).standard_normal((1, 200, 2)))
    first = (s @ [1, 3])[..., None] ** -4 * [1, 3]
    plain = FieldForm(CoordinateFrame.at_start(life_cycle.problem), np.zeros(2))
    frame, signs, _ = choose_form(life_cycle.problem, plain, s, first, s[0])
    np.testing.assert_allclose(frame.mixing, [[1, 3], [0, 1]], rtol=0.15)
    np.testing.assert_array_equal([signs, frame.side, frame.origin], [[1, 1], [1, 1], [0, 0]])
    np.testing.assert_allclose(frame.states(frame(s[0])), s[0])
