"""The order in which paths that step together meet the QP."""

import numpy as np
import pytest

from experiments.sizes.mandates import mandate
from scapi.numerics.compiled.jit import kernel
from scapi.numerics.compiled.simd import LANES
from scapi.numerics.qp.blocks import MOST_PATHS, Tour, blocks_together, open_block, sort_paths
from scapi.portfolio.dynamics import Dynamics


@kernel
def _sort(tour, parameters):
    sort_paths(tour, parameters)


def toured(states, metric):
    tour, blocks = Tour.open(metric), np.insert(states, 0, 1, axis=1).reshape(-1, LANES, 1 + len(metric))
    _sort(tour, np.array(blocks.swapaxes(1, 2), np.float32, order="C"))
    return tour.order[: len(states)]


@pytest.mark.parametrize("factors", [1, 3, 20])
@pytest.mark.parametrize("odd", [0.0, 1e30, np.inf, np.nan])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_every_path_is_visited_once(factors, odd, spread):
    states = spread * np.random.default_rng(0).standard_normal((MOST_PATHS, factors))
    states[7, 0] = odd
    np.testing.assert_array_equal(np.sort(toured(states, np.eye(factors))), np.arange(MOST_PATHS))


def test_hops_are_short_in_the_metric_wherever_the_paths_are():
    random = np.random.default_rng(0)
    scales = np.linalg.qr(random.standard_normal((3, 3))).Q * [1, 0.5, 0.001]
    states = 5 + 0.3 * random.standard_normal((2048, 3))
    hops = np.diff(states[toured(states, scales @ scales.T)] @ scales, axis=0)
    # Beardwood, Halton and Hammersley: in a plane the shortest tour's hops are 0.71 ∫√density / √points.
    shortest = 0.71 * np.sqrt(8 * np.pi * 0.3 * 0.15 / len(states))
    assert np.linalg.norm(hops, axis=1).mean() < 1.7 * shortest


@pytest.mark.parametrize(("factors", "step", "tours"), [(2, 0.5, True), (2, 0.01, False), (12, 0.5, False)])
def test_paths_tour_where_another_is_nearer_than_their_own_last_step(factors, step, tours):
    block = open_block(Dynamics.of(mandate(assets=20, factors=factors)).qp, factors)
    assert blocks_together(block, 32, step * np.eye(factors)) == (32 if tours else 1)
