"""The training of tanh units, on data whose units are known."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scapi.numerics.fields import training
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.training import KnotSample, VariableProjection
from tests.numerics.fields.samples import TRUE, noisy_sample


def test_the_projections_derivatives_are_those_of_its_loss():
    x, response, weights, _ = noisy_sample(0.0)
    sample, nudges = KnotSample(x, response, weights, 1e-9), 0.01 * np.eye(6)

    def moved(step):
        return VariableProjection(Features(TRUE.slopes + step[:4].reshape(2, 2).T, TRUE.offsets + step[4:]), sample)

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


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_units_keep_the_directions_in_which_the_field_bends(rank):
    random = np.random.default_rng(0)
    x, axes = random.standard_normal((2000, 3)), np.linalg.qr(random.standard_normal((3, 3)))[0][:rank]
    response = np.sin(x @ axes.T).sum(axis=1) + x @ [1, 2, 3] + 0.05 * random.standard_normal(len(x))
    features = training.add_units(Features.affine(3), 60, x, random)
    slopes = training.narrow(features, [KnotSample(x, response[:, None], np.ones(len(x)), 1e-8)]).slopes
    assert np.linalg.matrix_rank(slopes, 1e-9) == rank
    assert np.linalg.norm(slopes - slopes @ axes.T @ axes) < 0.03 * np.linalg.norm(slopes)
