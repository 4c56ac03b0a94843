"""The QP of a trade, against CVXPY."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from scapi.numerics.qp.trades import TradeQP
from scapi.problem.polyhedron import Polyhedron, TrackingLimit

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


def random_case(seed):
    """Limits of every kind around a feasible point, with repeated rows and ties, and holdings in and out of them."""
    random = np.random.default_rng(seed)
    assets = int(random.integers(1, 14))

    def curvature():
        root = random.standard_normal((assets, 2)) + np.array([2, 0])
        root = np.hstack([root, np.eye(assets) * 10 ** random.uniform(-1.5, 0)]) * 10 ** random.uniform(
            -2, -0.7, (assets, 1)
        )
        return 4 * root @ root.T

    def around(levels, room):
        sides = random.choice([0, room, room, np.inf], (2, len(levels)))
        return levels - sides[0], levels + sides[1]

    point = random.choice([-0.1, 0, 0, 0.1, 0.2], assets)
    rows = np.vstack(
        [np.ones((2, assets)), random.random((3, assets)) < 0.5, 100 * random.standard_normal((1, assets))]
    )
    rows = rows[(random.random(6) < 0.5) & rows.any(axis=1)]
    limits = Polyhedron(*around(point, 0.2), rows, *around(rows @ point, 0.1), ("",) * len(rows), point)
    plain = curvature()
    if random.random() < 0.5:
        limits = replace(limits, gross=np.abs(point).sum() + random.choice([0, 0.1, 0.5]))
    if random.random() < 0.4:
        tracking = TrackingLimit(1.0, point + random.choice([0, 0.05]) * random.standard_normal(assets), plain / 4)
        limits = replace(limits, tracking=tracking._replace(most=tracking.of(point) + 0.01))
    cost = random.choice([0, 0.001, 0.01], assets) if seed % 2 else np.full(assets, 0.002)
    holdings = point + np.array([[0], [0.01], [0.3]]) * random.standard_normal((3, assets))
    linear = random.normal(0, 0.03, (4, assets)) * [[1], [1], [0.01], [10]]
    return (
        plain,
        curvature(),
        cost,
        limits,
        random.choice([math.inf, 0, 0.05, 0.5]),
        np.vstack([holdings, 0 * point]),
        linear,
    )


def within(limits, weights):
    rows = np.vstack([np.eye(len(limits.lower)), limits.rows])
    lower, upper = np.r_[limits.lower, limits.row_lower], np.r_[limits.upper, limits.row_upper]
    sizes = np.abs(rows).max(axis=1)
    sides = zip(rows / sizes[:, None], lower / sizes, upper / sizes, strict=True)
    found = [
        sign * (row @ weights) <= sign * end
        for row, *ends in sides
        for sign, end in zip((-1, 1), ends, strict=True)
        if np.isfinite(end)
    ]
    found += [cp.norm1(weights) <= limits.gross] if np.isfinite(limits.gross) else []
    if tracking := limits.tracking:
        found.append(
            cp.norm(np.linalg.cholesky(tracking.covariance).T @ (weights - tracking.benchmark)) <= tracking.most
        )
    return found


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(80))
def test_a_trade_is_feasible_and_as_good_as_cvxpy_s(seed):
    plain, shaped, cost, limits, cap, holdings, linear = random_case(seed)
    assert_is_best_trade(TradeQP(plain, shaped, cost, limits, cap), plain, shaped, cost, limits, cap, holdings, linear)


def assert_is_best_trade(qp, plain, shaped, cost, limits, cap, holdings, linear):
    mixes = np.array([[0.5, 0], [0.1, 0.7], [0.1, 0.7], [0.04, 2]])
    for mix, term, held in zip(mixes, linear, holdings, strict=True):
        (ours,), gap = qp.solve(*mix, term[None], held[None])
        assert gap < 1e-8
        weights = cp.Variable(len(cost))
        limited, turnover = within(limits, weights), cp.norm1(weights - held)
        risk = cp.quad_form(weights, cp.psd_wrap(mix[0] * plain + mix[1] * shaped))
        objective = cp.Maximize(term @ weights - risk / 2 - cost @ cp.abs(weights - held))
        weights.value = ours
        value, traded = objective.value, turnover.value
        assert max((limit.violation() for limit in limited), default=0) < 1e-9
        if traded > cap + 1e-9:
            assert traded < cp.Problem(cp.Minimize(turnover), limited).solve(**TIGHT) + 1e-6
        if traded > cap + 1e-9 and limits.tracking:
            continue  # the least turnover is then at a single point
        capped = [turnover <= max(cap, traded)] if np.isfinite(cap) else []
        assert value > cp.Problem(objective, limited + capped).solve(**TIGHT) - 1e-8


def test_holdings_that_are_near_enough_come_back_bit_for_bit():
    holdings = np.random.default_rng(0).dirichlet(np.ones(20), 50)
    limits = Polyhedron(np.zeros(20), np.ones(20), np.ones((1, 20)), np.ones(1), np.ones(1), ("budget",), holdings[0])
    qp = TradeQP(0.1 * np.eye(20), np.eye(20), np.full(20, 0.02), limits, math.inf)
    found, _ = qp.solve(1, 0, np.full((50, 20), 0.05), holdings)
    assert np.array_equal(found, holdings)
