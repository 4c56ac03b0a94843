"""Both dense solvers under limits on gross exposure and tracking error, on every kind of hard instance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scapi.numerics.compiled.simd import LANES
from scapi.numerics.qp import build_qp
from scapi.numerics.qp.blocks import open_block
from scapi.problem.polyhedron import Polyhedron, TrackingLimit
from tests.numerics.qp.instances import SHAPES, random_instance, random_walk, with_norms
from tests.numerics.qp.solvers import block_exposures, numba_exposures, numba_weights, torch_exposures, torch_weights
from tests.numerics.qp.test_exactness import SEEDS, both_solvers, examples

NORMS = ["gross", "tracking", "volatility", "both"]


def both_binding():
    """An instance, and parameters at most of which both limits bind."""
    instance = with_norms(random_instance(4, "unbounded", assets=12), 4, "both")
    parameters = random_walk(4, 4, 2 * LANES).astype(np.float32).astype(float)
    levels = instance.limits.levels(numba_weights(instance, parameters)[0])[..., -2:]
    assert np.mean(np.all(levels > instance.limits.sides[1, -2:] - 1e-10, axis=-1)) > 0.5
    return instance, parameters


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel seldom reaches 1e-11 on a cone
@pytest.mark.parametrize("norms", NORMS)
@pytest.mark.parametrize("shape", SHAPES)
@examples(3)
@given(seed=SEEDS, covariance=st.sampled_from(["ordinary", "diagonal", "symmetric"]))
def test_the_weights_are_those_of_cvxpy(shape, norms, seed, covariance):
    instance = with_norms(random_instance(seed, shape, covariance, assets=1 + seed % 14), seed, norms)
    parameters = random_walk(seed, 3)
    term = instance.terms(parameters[-1, 0])
    judged = instance.cvxpy_weights(term)
    for solver in numba_weights, torch_weights:
        weights, gap = solver(instance, parameters)
        assert gap < 1e-9
        assert instance.violation(weights) < 1e-10
        np.testing.assert_allclose(weights[-1, 0], judged, atol=1e-4)
        assert instance.value(weights[-1, 0], term) == pytest.approx(instance.value(judged, term), abs=1e-8)


@pytest.mark.parametrize("norms", NORMS)
@pytest.mark.parametrize("covariance", ["ordinary", "symmetric", "ill-conditioned", "badly scaled"])
@examples(25)
@given(seed=SEEDS, shape=st.sampled_from(SHAPES), size=st.sampled_from([1e-9, 1.0, 1e3, 1e6]))
def test_a_warm_sequence_keeps_the_limits_and_ends_where_a_cold_start_does(norms, covariance, seed, shape, size):
    instance = with_norms(random_instance(seed, shape, covariance, size), seed, norms)
    parameters = random_walk(seed, 40)
    (warm, gap), (cold, _) = numba_weights(instance, parameters), numba_weights(instance, parameters[-1:])
    assert gap < 1e-8
    assert instance.violation(warm) < 1e-8
    values = [instance.value(weights[-1, 0], instance.terms(parameters[-1, 0])) for weights in (warm, cold)]
    assert values[0] == pytest.approx(values[1], rel=1e-7, abs=1e-9)


@both_solvers
def test_a_volatility_limit_alone_scales_the_free_optimum(solver):
    instance, parameters = random_instance(0, "box", assets=6), random_walk(0, 8)
    free, none = np.full(6, np.inf), np.zeros(0)
    limit = TrackingLimit(1.3, np.zeros(6), instance.curvature)
    limits = Polyhedron(-free, free, np.zeros((0, 6)), none, none, (), np.zeros(6), tracking=limit)
    best = instance.terms(parameters) @ np.linalg.inv(instance.curvature)
    scales = np.minimum(1.3 / limit.of(best), 1)[..., None]
    assert scales.min() < 0.6 < scales.max() == 1
    np.testing.assert_allclose(solver(replace(instance, limits=limits), parameters)[0], best * scales, atol=1e-10)


@pytest.mark.parametrize(("solver", "blocks"), [(numba_exposures, 1), (numba_exposures, 2), (torch_exposures, 1)])
def test_exposures_are_those_of_the_net_weights(solver, blocks):
    instance, parameters = both_binding()
    parameters = parameters[:, : blocks * LANES]
    exposures, gap = solver(build_qp(instance.curvature, instance.linear, instance.limits), parameters)
    weights, _ = numba_weights(instance, parameters)
    risk = np.einsum("spi,ij,spj->sp", weights, instance.curvature, weights) / 2
    assert gap < 1e-10
    np.testing.assert_allclose(exposures[:, :4], instance.linear @ weights.swapaxes(1, 2), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(exposures[:, 4], risk, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("paths", [LANES, 2 * LANES])
def test_what_a_workspace_searched_before_changes_no_bit(paths):
    instance, parameters = both_binding()
    qp = build_qp(instance.curvature, instance.linear, instance.limits)
    used = open_block(qp, 3)
    block_exposures(used, np.concatenate([random_walk(5, 3, paths), np.full((1, paths, 3), np.nan)]))
    np.testing.assert_equal(block_exposures(used, parameters[:, :paths]), numba_exposures(qp, parameters[:, :paths]))


def test_spare_rounds_change_no_bit_and_too_few_show_in_the_gap():
    instance, parameters = both_binding()
    one, few, many = (
        torch_weights(instance, parameters[:2, :4], watch=False, cold_rounds=n, warm_rounds=n) for n in (1, 60, 75)
    )
    assert few[1] < 1e-10
    assert one[1] > 1e-4
    np.testing.assert_equal(few, many)


@both_solvers
def test_the_gap_admits_to_a_tracking_limit_out_of_reach(solver):
    instance = random_instance(0, "box", assets=4)
    far = TrackingLimit(0.01, np.full(4, 2.0), instance.curvature)
    assert solver(replace(instance, limits=replace(instance.limits, tracking=far)), random_walk(0, 2))[1] > 0.1


@both_solvers
def test_the_gap_admits_to_a_nan(solver):
    instance, parameters = both_binding()
    parameters[1] = np.nan
    assert not solver(instance, parameters[:, :1])[1] < 1


def test_a_curvature_that_is_not_the_limits_own_is_refused():
    instance, _ = both_binding()
    with pytest.raises(ValueError, match="a multiple of the covariance"):
        build_qp(np.eye(12), instance.linear, instance.limits)
