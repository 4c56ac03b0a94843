"""Ridge regression against plain least squares."""

import numpy as np
import pytest

from scapi.numerics.fields.ridge import Moments, fit_ridge
from tests.numerics.fields.samples import noisy_sample


def test_the_ridge_fit_from_summed_parts_is_penalized_least_squares():
    x, response, weights, features = noisy_sample(0.1)
    design = features(x)
    moments = Moments.of(design[:100], response[:100], weights[:100]) + Moments.of(
        design[100:], response[100:], weights[100:]
    )
    ridge = fit_ridge(moments, features, np.eye(2))

    def plainly(rows):
        roots = np.sqrt(weights[rows])[:, None]
        shrinkage = np.sqrt(ridge.penalty * weights.sum()) * np.eye(23)[3:]
        stacked = np.vstack([design[rows] * roots, shrinkage]), np.vstack([response[rows] * roots, np.zeros((20, 2))])
        return np.linalg.lstsq(*stacked)[0]

    np.testing.assert_allclose(ridge.coefficients, plainly(np.arange(300)), atol=1e-6)
    left_out = (response - design @ ridge.coefficients)[0] / (1 - ridge.leverage(design, weights)[0])
    np.testing.assert_allclose(left_out, response[0] - design[0] @ plainly(np.arange(1, 300)), atol=1e-7)
    assert ridge.held_out_squares(design, response, weights)[0] == pytest.approx(left_out @ left_out)


def test_noisier_data_are_shrunk_more():
    def penalty(noise):
        x, response, weights, features = noisy_sample(noise)
        return fit_ridge(Moments.of(features(x), response, weights), features, np.eye(2)).penalty

    assert penalty(0.0) < penalty(0.3) < penalty(30.0)
