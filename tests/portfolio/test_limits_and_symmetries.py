"""What the answer must not depend on, and the cases where it is known outright."""

import cvxpy as cp
import numpy as np
import pytest

from scapi import Constraints, Investor, Market, Problem, solve
from tests.problems import random_problem

KEYS = (
    "excess_return",
    "covariance",
    "loadings",
    "mean_reversion",
    "factor_mean",
    "factor_covariance",
    "cross_covariance",
)
# Training can turn a rounding into another step, after which two runs agree only to the tolerance.
UNTRAINED = {"field": "fixed_tanh", "growth": 1}
UPPER = np.array([0.2, 0.3, 0.4, 0.5, 0.6])


def limits(upper=UPPER):
    return Constraints(lower=0, upper=list(upper), budget={"max": 1})


def changed(problem, **arrays):
    market = {key: getattr(problem.market, key) for key in KEYS} | arrays
    return Market(risk_free=problem.market.risk_free, **market)


def one_period(market, mean, risk_aversion):
    """The best weights and their certainty equivalent, written plainly."""
    u = cp.Variable(len(mean))
    objective = cp.Maximize(market.risk_free + mean @ u - risk_aversion / 2 * cp.quad_form(u, market.covariance))
    rate = cp.Problem(objective, [u >= 0, u <= UPPER, cp.sum(u) <= 1]).solve(cp.OSQP, eps_abs=1e-11, eps_rel=1e-11)
    return u.value, rate


@pytest.fixture(scope="module")
def base():
    problem = random_problem(3, 5, 2)
    problem = Problem(problem.market, Investor(4, 3), limits())
    random = np.random.default_rng(0)
    states = random.multivariate_normal(problem.market.factor_mean, problem.market.stationary_covariance, 200)
    return problem, solve(problem), random.uniform(0, 3, 200), states


def test_without_factors_the_answer_is_mertons(base):
    source = base[0].market
    mean = source.excess_return + source.loadings @ source.factor_mean
    market = Market(risk_free=source.risk_free, excess_return=mean, covariance=source.covariance)
    free, bound = solve(Problem(market, Investor(4, 3))), solve(Problem(market, Investor(4, 3), limits()))
    np.testing.assert_allclose(free.policy(1.0)[0], np.linalg.solve(4 * market.covariance, mean), atol=1e-12)
    weights, rate = one_period(market, mean, 4)
    np.testing.assert_allclose(bound.policy(np.array([0.0, 2.0]), np.zeros((2, 0))), [weights, weights], atol=1e-8)
    assert bound.certainty_equivalent.estimate == pytest.approx(rate, abs=1e-10)
    assert (bound.status, bound.iterations, bound.myopic) == ("converged", 0, bound.certainty_equivalent)


def test_factors_that_predict_nothing_give_mertons_answer(base):
    problem, _, times, states = base
    mean = problem.market.excess_return + problem.market.loadings @ problem.market.factor_mean
    market = changed(problem, loadings=np.zeros((5, 2)), excess_return=mean)
    result = solve(Problem(market, problem.investor, limits()))
    weights, rate = one_period(market, mean, 4)
    assert result.status == "converged"
    np.testing.assert_allclose(result.policy(times, states), np.tile(weights, (200, 1)), atol=1e-8)
    assert result.certainty_equivalent.lower <= rate <= result.certainty_equivalent.upper < rate + 1e-6


def test_log_utility_is_myopic_and_is_the_limit_from_both_sides(base):
    problem, _, times, states = base
    below, log, above = (solve(Problem(problem.market, Investor(gamma, 3), limits())) for gamma in (0.999, 1, 1.001))
    market = problem.market
    expected, _ = one_period(market, market.excess_return + market.loadings @ states[0], 1)
    np.testing.assert_allclose(log.policy(times[0], states[:1])[0], expected, atol=1e-8)
    np.testing.assert_allclose(log.policy(times, states), log.policy.myopic(times, states), atol=1e-12)
    assert log.myopic.gap < 1e-9
    hedges = [near.policy(times, states) - near.policy.myopic(times, states) for near in (below, above)]
    assert 1e-5 < np.abs(hedges[0]).max() < 2e-3
    assert np.linalg.norm(hedges[0] + hedges[1]) < 0.1 * np.linalg.norm(hedges[0])
    rates = [result.certainty_equivalent.estimate for result in (below, log, above)]
    np.testing.assert_allclose(rates, rates[1], atol=1e-4)


def test_permuting_the_assets_permutes_the_weights(base):
    problem, result, times, states = base
    order, market = [3, 0, 4, 2, 1], problem.market
    arrays = {key: getattr(market, key)[order] for key in ("excess_return", "loadings", "cross_covariance")}
    permuted = changed(problem, covariance=market.covariance[np.ix_(order, order)], **arrays)
    permuted = Problem(permuted, problem.investor, limits(UPPER[order]))
    found, expected = (solve(each, **UNTRAINED).policy(times, states) for each in (permuted, problem))
    np.testing.assert_allclose(found, expected[:, order], atol=1e-6)
    assert (
        np.sqrt(np.mean((solve(permuted).policy(times, states) - result.policy(times, states)[:, order]) ** 2)) < 5e-5
    )


@pytest.mark.parametrize(
    ("view", "settings", "tolerance"),
    [
        (np.diag([1e4, 1e-3]), UNTRAINED, 1e-6),
        (np.diag([1e4, 1e-3]), {}, 5e-5),
        (np.array([[3, 40], [-0.2, 1]]), {}, 1e-4),
    ],
    ids=["rescaled, untrained", "rescaled", "mixed"],
)
def test_the_units_and_origin_of_the_factors_do_not_matter(base, view, settings, tolerance):
    """Mixed factors meet other anchors, so they agree only to the solver's accuracy."""
    problem, result, times, states = base
    market, back = problem.market, np.linalg.inv(view)
    shift = view @ np.sqrt(np.diag(market.stationary_covariance))
    seen = changed(
        problem,
        excess_return=market.excess_return - market.loadings @ back @ shift,
        loadings=market.loadings @ back,
        mean_reversion=view @ market.mean_reversion @ back,
        factor_mean=view @ market.factor_mean + shift,
        factor_covariance=view @ market.factor_covariance @ view.T,
        cross_covariance=market.cross_covariance @ view.T,
    )
    other = solve(Problem(seen, problem.investor, limits()), **settings)
    result = solve(problem, **settings) if settings else result
    difference = other.policy(times, states @ view.T + shift) - result.policy(times, states)
    assert np.sqrt(np.mean(difference**2)) < tolerance


def test_the_seed_alone_decides_the_result(base):
    problem, result, times, states = base
    one_thread, reseeded = solve(problem, threads=1), solve(problem, seed=1)
    np.testing.assert_array_equal(one_thread.policy(times, states), result.policy(times, states))
    assert one_thread.certainty_equivalent == result.certainty_equivalent
    assert 0 < np.abs(reseeded.policy(times, states) - result.policy(times, states)).max() < 1e-3


def test_at_the_horizon_there_is_nothing_to_hedge(base):
    _, result, _, states = base
    np.testing.assert_array_equal(result.policy(3.0, states), result.policy.myopic(3.0, states))
    assert np.abs(result.policy(0.0, states) - result.policy.myopic(0.0, states)).max() > 0.01
