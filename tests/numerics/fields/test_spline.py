"""The spline against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from scapi.numerics.fields.spline import Spline


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 65])
@pytest.mark.parametrize("horizon", [1e-3, 100])
def test_the_spline_is_scipys(count, horizon):
    knots, times = horizon * (1 - np.linspace(1, 0, count) ** 3), horizon * np.linspace(0, 1, 1001)
    expected = CubicSpline(knots, np.eye(count))(times)
    np.testing.assert_allclose(Spline.through(knots).shares(times), expected, rtol=0, atol=1e-10)
