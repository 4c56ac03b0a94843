"""A field's interpolation in time."""

import numpy as np
import pytest

from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field


def test_time_interpolation_is_of_order_four_and_ends_at_zero():
    def error(count):
        knots, times = np.arange(count) / count, np.linspace(0, 1, 401)
        coefficients = np.zeros((count, 2, 1))
        coefficients[:, 1, 0] = np.expm1(2 * (knots - 1))
        values = Field(knots, 1.0, Features.affine(1), coefficients)(times, np.ones((401, 1)))[:, 0]
        assert values[-1] == 0
        return np.abs(values - np.expm1(2 * (times - 1))).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_before_its_first_knot_a_field_is_held():
    field = Field(np.array([2.0, 2.5]), 3.0, Features.affine(1), np.array([[[1.0], [2.0]], [[0.3], [0.1]]]))
    np.testing.assert_allclose(field.at_time(0.0, np.array([[10.0]])), [[21]])
