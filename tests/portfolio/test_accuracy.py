"""Whole solves at default settings against exact answers."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from scapi import Constraints, Investor, Market, Problem, solve
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati


def sample_points(problem, spread, count=500):
    random, market = np.random.default_rng(0), problem.market
    states = random.multivariate_normal(market.factor_mean, spread**2 * market.stationary_covariance, count)
    return random.uniform(0, problem.investor.horizon, count), states


def rmse(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


def assert_solves(problem, truth, near, far):
    result = solve(problem)
    assert result.status == "converged"
    for spread, target in (1, near), (2, far):
        points = sample_points(problem, spread)
        assert rmse(result.policy(*points), truth.weights(*points)) < target
    assert rmse(result.policy.myopic(*points), truth.weights(*points)) > 20 * far  # there is a hedge to find
    certificate = result.certainty_equivalent
    assert certificate.lower - 1e-6 <= truth.certainty_equivalent <= certificate.upper + 1e-6
    assert certificate.upper - certificate.lower < 2e-4
    assert certificate.gap < 1e-5
    return result


@pytest.mark.parametrize(
    ("assets", "factors", "risk_aversion", "horizon"), [(1, 1, 2, 1.5), (5, 3, 10, 30), (4, 2, 0.7, 2), (40, 8, 4, 3)]
)
def test_unconstrained_problems_match_riccati(assets, factors, risk_aversion, horizon):
    problem = random_problem(7, assets, factors, risk_aversion=risk_aversion, horizon=horizon)
    assert_solves(problem, Riccati(problem), near=1e-5, far=2e-5)


@pytest.mark.parametrize(("risk_aversion", "horizon", "upper"), [(2, 2, 1.5), (10, 30, 1), (0.6, 5, 3)])
def test_boxed_problems_match_the_hjb_equation(risk_aversion, horizon, upper):
    problem = one_asset_problem(risk_aversion=risk_aversion, horizon=horizon, lower=0, upper=upper)
    assert_solves(problem, OneFactorHJB(problem), near=1e-4, far=3e-4)


@pytest.mark.parametrize(("sharpe", "speed", "correlation"), [(0.4, 0.05, -0.99), (1.0, 0.3, -0.9)])
def test_strong_hedging_over_thirty_years_converges(sharpe, speed, correlation):
    """With a few paths an anchor, the open-loop step alone stalls here, and the myopic policy's paths fly apart."""
    problem = one_asset_problem(10, 30, sharpe=sharpe, speed=speed, correlation=correlation)
    assert_solves(problem, Riccati(problem), near=2e-5, far=4e-5)


def test_a_stalled_iteration_is_not_called_converged():
    problem = one_asset_problem(10, 30, sharpe=0.4, speed=0.05, correlation=-0.99)
    result = solve(problem, tangent="open", anchors=512, steps=24, iterations=15, certificate_paths=4096)
    assert result.status == "not_converged"
    assert result.certainty_equivalent.gap > 1e-3


class TwoInDisguise:
    """Two independent boxed problems, seen through mixed factors and mixed assets, so that every matrix is dense."""

    def __init__(self):
        parts = [one_asset_problem(3, 3, speed=speed, sharpe=0.3, lower=0, upper=1) for speed in (0.3, 0.9)]
        self.truths = [OneFactorHJB(part) for part in parts]
        self.certainty_equivalent = sum(truth.certainty_equivalent for truth in self.truths) - parts[0].market.risk_free
        self.view, self.funds = np.array([[100.0, 40.0], [-0.02, 0.03]]), np.array([[1.0, 0.4], [-0.3, 0.8]])

        def joined(key):
            return block_diag(*(getattr(part.market, key) for part in parts))

        view, back, funds = self.view, np.linalg.inv(self.view), self.funds
        market = Market(
            risk_free=parts[0].market.risk_free,
            excess_return=funds.T @ [part.market.excess_return.item() for part in parts],
            covariance=funds.T @ joined("covariance") @ funds,
            loadings=funds.T @ joined("loadings") @ back,
            mean_reversion=view @ joined("mean_reversion") @ back,
            factor_mean=np.zeros(2),
            factor_covariance=view @ joined("factor_covariance") @ view.T,
            cross_covariance=funds.T @ joined("cross_covariance") @ view.T,
        )
        rows = [{"coefficients": list(row), "min": 0, "max": 1} for row in funds]
        self.problem = Problem(market, Investor(3, 3), Constraints(linear=rows))

    def weights(self, times, states):
        own = np.linalg.solve(self.view, states.T).T
        held = np.hstack([truth.weights(times, own[:, [i]]) for i, truth in enumerate(self.truths)])
        return np.linalg.solve(self.funds, held.T).T


def test_dense_constrained_factors_match_their_separable_form():
    truth = TwoInDisguise()
    result = assert_solves(truth.problem, truth, near=1e-4, far=3e-4)
    assert max(iterate.kkt_gap for iterate in result.iterates) < 1e-10


def test_a_lower_tolerance_buys_a_lower_error():
    problem = one_asset_problem(5, 10, lower=0, upper=1)
    truth, points = OneFactorHJB(problem, nodes=3201), sample_points(problem, 1)
    errors = []
    for tolerance in 2e-3, 2e-5:
        result = solve(problem, tolerance=tolerance)
        errors.append(rmse(result.policy(*points), truth.weights(*points)))
        assert errors[-1] < 2 * result.iterates[-1].weight_error < 3 * tolerance
    assert errors[1] < errors[0] / 3
