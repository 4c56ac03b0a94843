import cvxpy as cp
import numpy as np
import pytest

from scapi import reference
from scapi.problem import Investor, Market, Problem
from tests.portfolio.reference.markets import BOX, mixed, points, spread, started_at
from tests.problems import one_asset_problem, random_problem
from tests.truth import Riccati


def test_merton_is_the_static_program_of_cvxpy():
    problem = random_problem(0, 8, 0, 2.0, 3.0, {"lower": 0, "upper": 0.2, "budget": {"max": 0.7}})
    market, u = problem.market, cp.Variable(8)
    growth = market.risk_free + market.excess_return @ u - cp.quad_form(u, market.covariance)
    best = cp.Problem(cp.Maximize(growth), [u >= 0, u <= 0.2, cp.sum(u) <= 0.7])
    best.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    exact = reference.merton(problem)
    assert exact([0.0, 2.0]) == pytest.approx(np.array([u.value] * 2), abs=1e-7)
    assert exact.certainty_equivalent == pytest.approx(best.value, abs=1e-10)
    assert exact.log_value(1.0) == pytest.approx(-2 * best.value, abs=1e-9)
    assert exact.hedging_field().shape == (1, 0)


def test_factors_that_predict_nothing_leave_a_merton_problem():
    exact = reference.solve(one_asset_problem(2, 5, sharpe=0.0, **BOX))
    assert exact.method == "merton"
    assert exact(1.0, [[-3.0], [2.0]]) == pytest.approx(np.full((2, 1), 0.05 / (2 * 0.04)))


@pytest.mark.parametrize(("factors", "risk_aversion", "horizon"), [(1, 0.7, 3), (2, 1, 10), (6, 10, 30)])
def test_riccati_matches_the_independent_one_in_any_units(factors, risk_aversion, horizon):
    problem = started_at(random_problem(1, 5, factors, risk_aversion, horizon), 4.0)
    truth, (t, z), (disguised, mix) = Riccati(problem), points(problem), mixed(problem)
    exact, chi = reference.riccati(disguised), 1 - risk_aversion
    products = np.array([truth.matrix(time) @ np.r_[1, state] for time, state in zip(t, z, strict=True)])
    values = (products[:, 0] + np.sum(products[:, 1:] * z, axis=1)) / 2
    assert exact(t, z @ mix.T) == pytest.approx(truth.weights(t, z), abs=1e-7)
    assert exact.certainty_equivalent == pytest.approx(truth.certainty_equivalent, abs=1e-9)
    assert exact.log_value(t, z @ mix.T) == pytest.approx(chi * values, abs=1e-7)
    assert exact.hedging_field(t, z @ mix.T) @ mix == pytest.approx(chi * products[:, 1:], abs=1e-7)


def test_riccati_with_equalities_solves_the_hjb_equation():
    problem = random_problem(2, 4, 2, 3.0, 5.0, {"budget": {"min": 1, "max": 1}})
    market, exact, step = problem.market, reference.riccati(problem), 1e-4
    t, z = 1.5, market.factor_mean + spread(problem)
    field = exact.hedging_field(t, z)[0]
    hessian = exact.hedging_field(t, z + np.eye(2)) - field
    u = cp.Variable(4)
    reward = market.excess_return + market.loadings @ z + market.cross_covariance @ field
    best = cp.Problem(cp.Maximize(reward @ u - 1.5 * cp.quad_form(u, market.covariance)), [cp.sum(u) == 1]).solve()
    residual = np.diff(exact.log_value([t - step, t + step], z)).item() / (2 * step) - 2 * (market.risk_free + best)
    residual += field @ market.mean_reversion @ (market.factor_mean - z)
    residual += np.sum(market.factor_covariance * (hessian + np.outer(field, field))) / 2
    assert residual == pytest.approx(0, abs=1e-7)
    assert exact(t, z)[0] == pytest.approx(u.value, abs=1e-6)


def test_log_utility_is_myopic_and_earns_the_mean_squared_sharpe_ratio():
    market = Market(0.01, [0.06], [[0.04]], [[0.05]], [[0.5]], [0.0], [[1.0]], [[-0.1]])
    exact = reference.riccati(Problem(market, Investor(1, 4)))
    mean_variance = 1 - (1 - np.exp(-4)) / 4
    assert exact.certainty_equivalent == pytest.approx(0.01 + (0.06**2 + 0.05**2 * mean_variance) / 0.08, abs=1e-10)
    assert exact(0, {market.factors[0]: 2.0}).item() == pytest.approx(0.16 / 0.04)
