"""What the path loops get from the QP: linear @ u and uᵀHu/2 for a batch of paths."""

import numpy as np
import pytest

from experiments.sizes.mandates import mandate
from scapi.numerics.compiled.simd import LANES, WIDTH
from scapi.numerics.qp import build_qp
from scapi.numerics.qp.blocks import open_block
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
