"""Interpolation in time, ridge regression and the training of features."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from scapi.numerics.fields import training
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.field import Field
from scapi.numerics.fields.ridge import Moments, fit_ridge
from scapi.numerics.fields.spline import Spline
from scapi.numerics.fields.training import KnotSample, Projection

TRUE = Features(np.array([[1.5, -0.5], [0.3, 1.2]]), np.array([0.4, -0.8]))


def test_time_interpolation_is_of_order_four_and_ends_at_zero():
    def error(count):
        knots, times = np.arange(count) / count, np.linspace(0, 1, 401)
        coefficients = np.zeros((count, 2, 1))
        coefficients[:, 1, 0] = np.expm1(2 * (knots - 1))
        values = Field(knots, 1.0, Features.affine(1), coefficients)(times, np.ones((401, 1)))[:, 0]
        assert values[-1] == 0
        return np.abs(values - np.expm1(2 * (times - 1))).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 65])
@pytest.mark.parametrize("horizon", [1e-3, 100])
def test_the_spline_is_scipys(count, horizon):
    knots, times = horizon * (1 - np.linspace(1, 0, count) ** 3), horizon * np.linspace(0, 1, 1001)
    expected = CubicSpline(knots, np.eye(count))(times)
    np.testing.assert_allclose(Spline.through(knots).shares(times), expected, rtol=0, atol=1e-10)


def test_before_its_first_knot_a_field_is_held():
    field = Field(np.array([2.0, 2.5]), 3.0, Features.affine(1), np.array([[[1.0], [2.0]], [[0.3], [0.1]]]))
    np.testing.assert_allclose(field.at_time(0.0, np.array([[10.0]])), [[21]])


def noisy_sample(noise, points=300):
    random = np.random.default_rng(0)
    x = random.standard_normal((points, 2))
    response = TRUE(x) @ random.standard_normal((5, 2)) + noise * random.standard_normal((points, 2))
    return x, response, random.uniform(0.1, 1, points), training.add_units(Features.affine(2), 20, x, random)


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


def test_noisier_data_are_shrunk_more():
    def penalty(noise):
        x, response, weights, features = noisy_sample(noise)
        return fit_ridge(Moments.of(features(x), response, weights), features, np.eye(2)).penalty

    assert penalty(0.0) < penalty(0.3) < penalty(30.0)


def test_the_projections_derivatives_are_those_of_its_loss():
    x, response, weights, _ = noisy_sample(0.0)
    sample, nudges = KnotSample(x, response, weights, 1e-9), 0.01 * np.eye(6)

    def moved(step):
        return Projection(Features(TRUE.slopes + step[:4].reshape(2, 2).T, TRUE.offsets + step[4:]), sample)

    away = np.full(6, 0.2)
    slopes = np.array([moved(away + nudge).loss - moved(away - nudge).loss for nudge in nudges]) / 0.02
    np.testing.assert_allclose(moved(away).descent(), -slopes / 2, atol=2e-3 * np.abs(slopes).max())
    # With no residual, Gauss and Newton's curvature is the true one.
    bends = np.array([moved(-nudge).descent() - moved(nudge).descent() for nudge in nudges]) / 0.02
    np.testing.assert_allclose(moved(0 * away).curvature(), bends, atol=2e-3 * np.abs(bends).max())


def trained(blur):
    x, response, weights, _ = noisy_sample(0.0)
    start = Features(TRUE.slopes * 0.6 + 0.1, np.zeros(2))
    with ThreadPoolExecutor(1) as pool:
        return training.train(start, [KnotSample(x, response, weights, 1e-12)], blur * np.eye(2), pool)


def test_training_recovers_the_units_behind_the_data():
    features = trained(blur=0.0)
    np.testing.assert_allclose(features.slopes, TRUE.slopes, atol=1e-4)
    np.testing.assert_allclose(features.offsets, TRUE.offsets, atol=1e-4)


def test_training_keeps_units_as_soft_as_the_time_step_needs():
    assert np.linalg.norm(trained(blur=0.7).slopes, axis=1).max() == pytest.approx(0.7**-0.5)
