"""Shadow prices against what CVXPY gains when one limit is really loosened."""

import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from scapi.portfolio.analysis import limits as multipliers
from scapi.portfolio.analysis.limits import binding, shadow_prices
from scapi.portfolio.dynamics import Dynamics
from tests.problems import one_asset_problem, random_problem

FIRST, SECOND = ["A0", "A1", "A2"], ["A3", "A4", "A5"]
CASES = {
    "a box": {"lower": 0, "upper": 0.3},
    "caps that add up to the budget": {"lower": 0, "upper": 0.25, "budget": {"max": 1}},
    "an equality at a vertex": {"lower": 0, "upper": 0.5, "budget": {"min": 1, "max": 1}},
    "one feasible point": {"upper": 0.1, "budget": {"min": 0.6}},
    "groups that add up to the budget": {
        "lower": 0,
        "upper": 0.25,
        "budget": {"max": 1},
        "groups": [{"assets": FIRST, "max": 0.5}, {"assets": SECOND, "max": 0.5}],
    },
    "a row stated twice": {"budget": {"max": 0.5}, "linear": [{"coefficients": [100] * 6, "max": 50}]},
    "equalities alone": {
        "lower": {"A0": 0.1},
        "upper": {"A0": 0.1},
        "budget": {"min": 1, "max": 1},
        "linear": [{"coefficients": [3, -2, 0, 1, 5, 0], "min": 0.5, "max": 0.5}],
    },
    "130/30": {"lower": -0.2, "upper": 0.6, "budget": {"min": 1, "max": 1}, "gross": 1.6},
    "gross exposure with bounds of one sign": {
        "lower": {"A0": 0, "A1": 0.05, "A2": 0, "A5": 0},
        "upper": {"A3": 0, "A4": -0.05},
        "gross": 0.8,
    },
    "gross exposure at the budget": {"budget": {"min": 1, "max": 1}, "gross": 1},
    "tracking error": {"lower": 0, "budget": {"max": 1}, "tracking_error": {"max": 0.08, "benchmark": [0.15] * 6}},
    "both norms": {"budget": {"min": 0, "max": 0}, "upper": 0.3, "gross": 1, "tracking_error": {"max": 0.07}},
}


def solved(case):
    model = Dynamics.of(random_problem(3, 6, 1, risk_aversion=1.2, constraints=CASES[case]))
    x = np.array([[-1.5], [0.0], [2.0]])
    weights, _ = model.greedy(x, np.zeros_like(x))
    rewards = model.linear[0] + x @ model.linear[1:2]
    return model, rewards, weights, rewards - weights @ model.curvature


def gains_by_cvxpy(model, reward, step=1e-6):
    limits, sides = model.limits, model.limits.sides
    stated = np.argwhere(np.isfinite(sides))
    u, slack = cp.Variable(6), cp.Parameter(len(stated))
    levels = [row @ u for row in np.vstack([np.eye(6), limits.rows])] + [cp.norm1(u)] * math.isfinite(limits.gross)
    if tracking := limits.tracking:
        levels.append(cp.norm(np.linalg.cholesky(tracking.covariance).T @ (u - tracking.benchmark)))
    rules = [(2 * side - 1) * (levels[at] - sides[side, at]) <= slack[k] for k, (side, at) in enumerate(stated)]
    program = cp.Problem(cp.Maximize(reward @ u - cp.quad_form(u, model.curvature) / 2), rules)

    def value(loosening):
        slack.value = loosening
        return program.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-12)

    gains, base = np.zeros_like(sides), value(np.zeros(len(stated)))
    gains[tuple(stated.T)] = [(value(step * axis) - base) / step for axis in np.eye(len(stated))]
    return gains


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel seldom reaches 1e-13 on a cone
@pytest.mark.parametrize("case", CASES)
def test_a_price_is_the_gain_from_loosening_that_limit_alone(case):
    model, rewards, weights, gradient = solved(case)
    truth = np.array([gains_by_cvxpy(model, reward) for reward in rewards])
    assert truth.max() > 1e-3 or case == "a row stated twice"
    assert np.all(truth[:, 1, 6 + len(model.limits.rows) :].max(axis=0) > 1e-3)
    tolerance = 2e-4 if model.limits.tracking else 5e-6
    np.testing.assert_allclose(shadow_prices(model.limits, weights, gradient), truth, atol=tolerance)


@pytest.mark.parametrize(("cap", "prices"), [(0.5, [0, 0]), (0.6, [0, 0.5])])
def test_a_volatility_limit_that_coincides_with_a_cap_is_worth_nothing_alone(cap, prices):
    limits = one_asset_problem(1, 1, upper=cap, gross=2, tracking_error={"max": 0.1}).polyhedron
    found = shadow_prices(limits, np.array([[0.5]]), np.array([[0.1]]))
    np.testing.assert_allclose(found[0, 1, [0, 2]], prices, atol=1e-12)


@pytest.mark.parametrize(
    ("case", "spare"), [("caps that add up to the budget", 1), ("groups that add up to the budget", 2)]
)
def test_the_cases_do_hold_degenerate_vertices(case, spare):
    model, _, weights, _ = solved(case)
    assert binding(model.limits, weights).sum(axis=(1, 2)).max() >= 6 + spare


def test_a_price_that_is_too_costly_to_find_is_unknown_and_not_wrong(monkeypatch):
    model, _, weights, gradient = solved("groups that add up to the budget")
    full = shadow_prices(model.limits, weights, gradient)
    monkeypatch.setattr(multipliers, "MOST_ENTRIES", 0)
    partial = shadow_prices(model.limits, weights, gradient)
    assert np.isnan(partial).any()
    np.testing.assert_array_equal(partial[~np.isnan(partial)], full[~np.isnan(partial)])


def test_a_rows_unit_only_scales_its_own_price():
    model, _, weights, gradient = solved("an equality at a vertex")
    limits = model.limits
    tiny = replace(
        limits, rows=1e-8 * limits.rows, row_lower=1e-8 * limits.row_lower, row_upper=1e-8 * limits.row_upper
    )
    expected = shadow_prices(limits, weights, gradient) * np.r_[np.ones(6), 1e8]
    np.testing.assert_allclose(shadow_prices(tiny, weights, gradient), expected, atol=1e-12)
