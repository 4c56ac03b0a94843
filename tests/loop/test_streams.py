"""The paths' normals against the normal law."""

import numpy as np
import pytest
from scipy import stats

from scapi.loop.streams import path_normals


def test_they_are_standard_normal_out_into_the_tails():
    normals = path_normals(np.random.default_rng(0), 100_001, 7, 3).astype(float).ravel()
    assert stats.kstest(normals[::3], "norm").pvalue > 0.01
    assert np.mean(normals**2) == pytest.approx(1, abs=4e-3)
    for far in (3, 4):
        expected = 2 * stats.norm.sf(far) * len(normals)
        assert np.sum(np.abs(normals) > far) == pytest.approx(expected, abs=4 * expected**0.5)


@pytest.mark.parametrize("power", [1, 2])
def test_a_paths_draws_are_uncorrelated_though_two_share_a_radius(power):
    normals = path_normals(np.random.default_rng(1), 100_000, 4, 2).reshape(100_000, -1)
    np.testing.assert_allclose(np.corrcoef(normals.T**power), np.eye(8), atol=0.015)


@pytest.mark.parametrize("bits", [0, 2**64 - 1, 2**63 + 2**31])
def test_the_extreme_bits_give_finite_numbers(bits):
    class Stuck(np.random.PCG64):
        def random_raw(self, size):
            return np.full(size, bits, np.uint64)

    assert np.abs(path_normals(np.random.Generator(Stuck()), 2, 1, 2)).max() < 6.7
