"""The QPs under a risk model, against CVXPY and against the solvers for its dense matrix."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from scapi.numerics.qp import build_qp
from scapi.numerics.qp.low_rank import LowRankQP, LowRankTradeQP
from scapi.numerics.qp.separable import SeparableQP
from scapi.problem.polyhedron import Polyhedron, TrackingLimit
from scapi.problem.risk_model import RiskModel
from tests.numerics.qp.test_trades import assert_is_best_trade, random_case, within


def risk_model_case(seed):
    """The limits of `random_case`, under a risk model of up to four factors, whose covariance may be singular."""
    _, _, cost, limits, cap, holdings, linear = random_case(seed)
    random, assets = np.random.default_rng([seed, 1]), len(cost)
    risks, scales = int(random.integers(0, 5)), 10 ** random.uniform(-2, -0.7, assets)
    mix = random.standard_normal((risks, max(risks - seed % 2, 1)))
    exposures = scales[:, None] * (random.standard_normal((assets, risks)) + np.eye(1, risks))
    curvature = 4 * RiskModel(exposures, mix @ mix.T, scales**2 * 10 ** random.uniform(-3, 0, assets))
    if limits.tracking:
        tracking = TrackingLimit(1.0, limits.tracking.benchmark, curvature / 4)
        limits = replace(limits, tracking=tracking._replace(most=tracking.of(limits.point) + 0.01))
    root = curvature.root
    shaped = RiskModel(root, np.diag(random.random(root.shape[1])), curvature.specific * random.uniform(0.3, 3, assets))
    return curvature, shaped, cost, limits, cap, holdings, linear


def densified(limits):
    tracking = limits.tracking and limits.tracking._replace(covariance=np.asarray(limits.tracking.covariance))
    return replace(limits, tracking=tracking)


@pytest.mark.parametrize("seed", range(150))
def test_it_gives_the_weights_of_the_dense_matrix(seed):
    curvature, _, _, limits, _, _, linear = risk_model_case(seed)
    points = np.random.default_rng(seed).standard_normal((12, 3)) * np.geomspace(1e-3, 3, 12)[:, None]
    ours, gap = build_qp(curvature, linear, limits).solve(points)
    theirs, _ = build_qp(np.asarray(curvature), linear, densified(limits)).solve(points)
    assert gap < 1e-9
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * (1 + np.abs(theirs).max()), rtol=0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(50))
def test_a_trade_is_feasible_and_as_good_as_cvxpy_s(seed):
    curvature, shaped, cost, limits, cap, holdings, linear = risk_model_case(seed)
    qp = LowRankTradeQP(curvature, shaped, cost, limits, cap)
    assert_is_best_trade(qp, np.asarray(curvature), np.asarray(shaped), cost, densified(limits), cap, holdings, linear)


@pytest.mark.parametrize("norm", ["none", "gross", "tracking"])
def test_many_assets_with_tight_caps_are_as_good_as_cvxpy_s(norm):
    random, assets = np.random.default_rng(0), 400
    sectors, equal = np.arange(assets) % 8 == np.arange(8)[:, None], np.full(assets, 1 / assets)
    exposures = np.column_stack([random.uniform(0.1, 0.2, assets), 0.08 * sectors.T])
    curvature = 5 * RiskModel(exposures, np.eye(9), random.uniform(0.15, 0.35, assets) ** 2)
    rows, names = np.vstack([np.ones(assets), sectors]), ("",) * 9
    limits = Polyhedron(0 * equal, 5 * equal, rows, np.r_[1, [0.1] * 8], np.r_[1, [0.15] * 8], names, equal)
    if norm == "gross":
        limits = replace(limits, lower=-5 * equal, gross=1.6)
    if norm == "tracking":
        limits = replace(limits, tracking=TrackingLimit(0.01, equal, curvature / 5))
    linear = np.vstack([random.normal(0.05, 0.01, assets), random.normal(0, 0.02, assets), exposures[:, 1]])
    points = np.array([[0, 0], [1, 2], [-300, 100], [0.1, 0.0]])
    found, gap = LowRankQP(curvature, linear, limits).solve(points)
    assert gap < 1e-11
    weights = cp.Variable(assets)
    risk = curvature.specific @ cp.square(weights) + cp.sum_squares(curvature.root.T @ weights)
    for ours, point in zip(found, points, strict=True):
        objective, limited = (
            cp.Maximize(np.r_[1, point] @ linear @ weights - risk / 2),
            within(densified(limits), weights),
        )
        weights.value = ours
        value = objective.value
        assert max(np.max(limit.violation()) for limit in limited) < 1e-10
        assert value > cp.Problem(objective, limited).solve("CLARABEL") - 1e-7 * (1 + abs(value))


def test_equalities_alone_keep_their_closed_form():
    curvature, _, _, _, _, _, linear = risk_model_case(4)
    free, rows = np.full(len(curvature), np.inf), np.ones((2, len(curvature)))
    limits = Polyhedron(-free, free, rows, np.ones(2), np.ones(2), ("", ""), rows[0] / len(free))
    qp, points = build_qp(curvature, linear, limits), np.eye(3)
    assert isinstance(qp, SeparableQP)
    np.testing.assert_allclose(qp.solve(points)[0], build_qp(np.asarray(curvature), linear, limits).solve(points)[0])


def test_a_point_that_overflowed_is_reported_and_does_not_spoil_the_next():
    curvature, _, _, limits, _, _, linear = risk_model_case(4)
    qp = LowRankQP(curvature, linear, replace(limits, lower=np.full(len(curvature), -np.inf)))
    found, gap = qp.solve(np.array([[np.inf, -np.inf, 0], [0.1, 0.2, 0.3]]))
    assert gap == np.inf
    np.testing.assert_allclose(found[1], qp.solve(np.array([[0.1, 0.2, 0.3]]))[0][0], atol=1e-8)


def test_tiny_specific_variances_under_many_rows_give_the_dense_matrix_s_value():
    random, assets = np.random.default_rng(0), 300
    curvature = RiskModel(random.normal(0.1, 0.1, (assets, 16)), np.eye(16), 0.3 * 10 ** random.uniform(-5, 0, assets))
    rows, equal = 1.0 * (random.random((100, assets)) < 0.3), np.full(assets, 1 / assets)
    limits = Polyhedron(0 * equal, 5 * equal, rows, rows @ equal - 0.005, rows @ equal + 0.005, ("",) * 100, equal)
    linear, points = random.normal(0, 3, (2, assets)), np.array([[1.0], [-1.0]])
    (ours, gap), (theirs, _) = (
        build_qp(each, linear, limits).solve(points) for each in (curvature, np.array(curvature))
    )
    assert gap < 1e-9
    np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_the_search_for_a_tracking_limit_ends_although_costs_leave_the_error_flat_in_places():
    random, assets, trades = np.random.default_rng(1), 14, 30_000
    curvature = 3 * RiskModel(
        random.normal([0.15, 0], 0.04, (assets, 2)), np.eye(2), random.uniform(0.02, 0.08, assets)
    )
    equal, ones = np.full(assets, 1 / assets), np.ones(1)
    tracking = TrackingLimit(0.06, equal, curvature / 3)
    limits = Polyhedron(
        0 * equal - 0.08, 0 * equal + 0.2, np.ones((1, assets)), ones, ones, ("",), equal, 1.3, tracking
    )
    linear = 0.05 + 0.015 * random.standard_normal((trades, assets))
    targets, _ = LowRankQP(curvature, np.eye(1 + assets, assets, -1), limits).solve(linear)
    held = targets * np.exp(0.1 * random.standard_normal(targets.shape))
    shaped = RiskModel(curvature.root, np.eye(2), curvature.specific)
    qp = LowRankTradeQP(curvature, shaped, np.full(assets, 0.0025), limits, 0.2)
    found, gap = qp.solve(0.25, 0.1, 0.35 * linear, held / held.sum(axis=1, keepdims=True))
    assert gap < 1e-9
    assert tracking.of(found).max() < 0.06 + 1e-10
