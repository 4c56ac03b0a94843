"""What the path loops get from the QP, linear @ u and uᵀHu/2, and the order in which a tour visits the paths."""

import numpy as np
import pytest

from experiments.sizes.mandates import mandate
from scapi.numerics.compiled.jit import kernel
from scapi.numerics.compiled.simd import LANES, WIDTH
from scapi.numerics.qp import build_qp
from scapi.numerics.qp.blocks import MOST_PATHS, Tour, blocks_together, open_block, sort_paths
from scapi.portfolio.dynamics import Dynamics
from tests.numerics.qp.instances import SHAPES, random_instance, random_walk
from tests.numerics.qp.solvers import block_exposures, numba_exposures, numba_weights, torch_exposures, torch_weights


@pytest.mark.parametrize(("solver", "blocks"), [(numba_exposures, 1), (numba_exposures, 3), (torch_exposures, 1)])
@pytest.mark.parametrize(("shape", "covariance"), [*((shape, "ordinary") for shape in SHAPES), ("box", "diagonal")])
def test_exposures_are_those_of_the_optimal_weights(solver, blocks, shape, covariance):
    instance = random_instance(2, shape, covariance, assets=16)
    parameters = random_walk(2, 4, blocks * LANES).astype(np.float32).astype(float)
    exposures, gap = solver(build_qp(instance.curvature, instance.linear, instance.limits), parameters)
    weights, _ = numba_weights(instance, parameters)
    risk = np.einsum("spi,ij,spj->sp", weights, instance.curvature, weights) / 2
    assert gap < 1e-10
    np.testing.assert_allclose(exposures[:, :4], instance.linear @ weights.swapaxes(1, 2), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(exposures[:, 4], risk, rtol=1e-5, atol=1e-6)


def test_a_basis_is_no_wider_than_what_is_in_it():
    model = Dynamics.of(mandate(assets=200, factors=1))  # every asset is free at its first feasible point
    block = open_block(model.qp, 1)
    assert block_exposures(block, np.random.default_rng(0).standard_normal((3, LANES, 2)))[1] < 1e-10
    for basis, width in zip(block.starts.basis, block.starts.width, strict=True):
        assert np.sum(basis[:width] == model.qp.program.first_row - 1) < WIDTH
        assert width < 100


@pytest.mark.parametrize("paths", [LANES, 4 * LANES])
@pytest.mark.parametrize("covariance", ["ordinary", "ill-conditioned"])
def test_what_a_workspace_solved_before_changes_no_bit(covariance, paths):
    instance, parameters = random_instance(3, "overlapping groups", covariance, assets=29), random_walk(3, 30, paths)
    qp = build_qp(instance.curvature, instance.linear, instance.limits)
    used = open_block(qp, 3)
    block_exposures(used, np.concatenate([random_walk(4, 30, paths), np.full((1, paths, 3), np.nan)]))
    np.testing.assert_equal(block_exposures(used, parameters), numba_exposures(qp, parameters))


@pytest.mark.parametrize("covariance", ["ordinary", "ill-conditioned"])
def test_spare_rounds_change_no_bit(covariance):
    instance, parameters = random_instance(3, "overlapping groups", covariance, assets=8), random_walk(3, 3, 8)
    few, many = (torch_weights(instance, parameters, watch=False, cold_rounds=n, warm_rounds=n) for n in (30, 70))
    assert few[1] < 1e-10
    np.testing.assert_equal(few, many)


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
