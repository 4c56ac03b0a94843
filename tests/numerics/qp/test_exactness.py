"""Both dense solvers and the closed forms, on every kind of hard instance."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from scapi.errors import InputError
from scapi.numerics.qp import build_qp
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.separable import SeparableQP
from tests.numerics.qp.instances import COVARIANCES, SHAPES, random_instance, random_walk
from tests.numerics.qp.solvers import numba_weights, torch_weights

# Hypothesis mixes in larger integers that it finds in the source, so with them any edit would change the examples.
SEEDS = st.integers(0, 99)
# Dozens of rows through one vertex, with risks 10⁴ apart, defeat float64 now and then. The gap must say so.
AT_THE_EDGE = ("rows through a vertex", "badly scaled")
both_solvers = pytest.mark.parametrize("solver", [numba_weights, torch_weights])


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def assert_optimal(instance, parameters, weights, gap, *, may_give_up=False):
    if may_give_up and not gap < 1e-9:
        return
    assert gap < 1e-9
    assert instance.violation(weights) < 1e-9
    for point, term in zip(weights[-1], instance.terms(parameters[-1]), strict=True):
        assert instance.stationarity_error(point, term) < 1e-8


@both_solvers
@pytest.mark.parametrize("shape", SHAPES)
@examples(4)
@given(seed=SEEDS, covariance=st.sampled_from(["ordinary", "diagonal", "symmetric"]))
def test_the_weights_are_those_of_cvxpy(solver, shape, seed, covariance):
    instance, parameters = random_instance(seed, shape, covariance), random_walk(seed, 3)
    weights, gap = solver(instance, parameters)
    term = instance.terms(parameters[-1, 0])
    judged = instance.cvxpy_weights(term)
    assert_optimal(instance, parameters, weights, gap)
    np.testing.assert_allclose(weights[-1, 0], judged, atol=2e-5)
    assert instance.value(weights[-1, 0], term) == pytest.approx(instance.value(judged, term), abs=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("covariance", COVARIANCES)
@examples(12)
@given(seed=SEEDS, size=st.sampled_from([1e-9, 1.0, 1e3, 1e9]))
def test_the_cpu_solver_meets_the_kkt_conditions_at_any_scale(shape, covariance, seed, size):
    instance, parameters = random_instance(seed, shape, covariance, size), random_walk(seed, 20, 3)
    weights, gap = numba_weights(instance, parameters)
    assert_optimal(instance, parameters, weights, gap, may_give_up=(shape, covariance) == AT_THE_EDGE and size > 1)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("covariance", ["ordinary", "ill-conditioned", "badly scaled"])
@examples(2)
@given(seed=SEEDS, size=st.sampled_from([1e3, 1e-9, 1.0, 1e6]))
def test_the_torch_solver_meets_the_kkt_conditions_at_any_scale(shape, covariance, seed, size):
    instance, parameters = random_instance(seed, shape, covariance, size, assets=12), random_walk(seed, 3, 4)
    weights, gap = torch_weights(instance, parameters)
    assert_optimal(instance, parameters, weights, gap, may_give_up=(shape, covariance) == AT_THE_EDGE and size > 1)


@pytest.mark.parametrize(("solver", "steps"), [(numba_weights, 20_000), (torch_weights, 150)])
@pytest.mark.parametrize(
    ("shape", "covariance"), [("degenerate vertex", "ordinary"), ("redundant rows", "ill-conditioned")]
)
def test_a_long_warm_sequence_ends_where_a_cold_start_does(solver, steps, shape, covariance):
    instance, parameters = random_instance(1, shape, covariance, assets=14), random_walk(1, steps, 4)
    warm, gap = solver(instance, parameters)
    assert_optimal(instance, parameters, warm, gap)
    np.testing.assert_allclose(warm[-1:], solver(instance, parameters[-1:])[0], atol=1e-8)


@both_solvers
def test_ten_assets_fill_their_caps_and_the_budget(solver):
    instance = random_instance(0, "degenerate vertex", size=1e4, assets=25)
    limits = replace(instance.limits, row_lower=np.ones(1), row_upper=np.ones(1))
    parameters = random_walk(0, 6, 3)
    weights, _ = solver(replace(instance, limits=limits), parameters)
    best_ten = instance.terms(parameters).argsort().argsort() >= 15
    np.testing.assert_allclose(weights, 0.1 * best_ten, atol=1e-9)


@both_solvers
@examples(10)
@example(seed=60, tilt=1e-4)  # rank-one updates lose all their digits here
@given(seed=SEEDS, tilt=st.sampled_from([1e-7, 1e-4, 1e-9, 1e-12]))
def test_the_gap_admits_to_any_limit_that_nearly_parallel_rows_leave_broken(solver, seed, tilt):
    instance = random_instance(seed, "redundant equalities", assets=14)
    rows = instance.limits.rows * (1 + tilt * np.random.default_rng(seed).standard_normal(instance.limits.rows.shape))
    levels = rows @ instance.limits.point
    instance = replace(instance, limits=replace(instance.limits, rows=rows, row_lower=levels, row_upper=levels))
    weights, gap = solver(instance, random_walk(seed, 3))
    assert instance.violation(weights) <= 30 * gap + 1e-13
    assert gap < 30 * tilt


@examples(60)
@given(seed=SEEDS, shape=st.sampled_from(SHAPES))
def test_the_gap_admits_to_scales_that_float64_cannot_bridge(seed, shape):
    instance = random_instance(seed, shape, "absurdly scaled", assets=12)
    weights, gap = numba_weights(instance, random_walk(seed, 5))
    assert gap > 1e-6 or instance.violation(weights) <= 30 * gap + 1e-9


@both_solvers
def test_the_gap_admits_to_an_empty_set(solver):
    instance = random_instance(0, "degenerate vertex", assets=12)
    limits = replace(instance.limits, row_lower=np.array([1.5]), row_upper=np.array([2.0]))
    assert solver(replace(instance, limits=limits), random_walk(0, 2))[1] > 0.1


@both_solvers
def test_the_gap_admits_to_a_nan(solver):
    parameters = random_walk(0, 3)
    parameters[1] = np.nan
    assert not solver(random_instance(0, "overlapping groups", assets=12), parameters)[1] < 1


def test_the_torch_gap_admits_to_too_few_rounds():
    instance, parameters = random_instance(0, "box", assets=20), random_walk(0, 1, 8)
    assert torch_weights(instance, parameters, watch=False, cold_rounds=1)[1] > 1e-3


@pytest.mark.parametrize(
    ("shape", "covariance", "kind"),
    [("box", "diagonal", SeparableQP), ("equalities alone", "ordinary", SeparableQP), ("box", "ordinary", DenseQP)],
)
def test_a_closed_form_is_used_where_there_is_one(shape, covariance, kind):
    instance = random_instance(0, shape, covariance, assets=12)
    assert isinstance(build_qp(instance.curvature, instance.linear, instance.limits), kind)


def test_more_limits_than_the_searches_can_name_are_refused():
    instance = random_instance(0, "box", assets=4)
    many = replace(instance.limits, rows=np.ones((33_000, 4)), row_lower=np.zeros(33_000), row_upper=np.ones(33_000))
    with pytest.raises(InputError, match="33,000 rows are too many"):
        build_qp(instance.curvature, instance.linear, many)
