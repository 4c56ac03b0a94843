"""Wealth, binding times and prices over the plan, against Riccati and HJB solutions and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import scapi
from scapi.portfolio.analysis import limits as multipliers
from scapi.portfolio.analysis.curves import against_factor, against_horizon
from scapi.portfolio.analysis.limits import binding_shares, limits_today, plan_prices
from scapi.portfolio.analysis.sampling import Transition
from scapi.portfolio.analysis.wealth import simulate_wealth
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from tests.outputs.report.pages import unsolved
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati


def solve(problem):
    return scapi.solve(problem, certificate_paths=256, tolerance=5e-4).policy


@pytest.fixture(scope="module")
def free():
    problem = random_problem(5, 3, 2, risk_aversion=4, horizon=4)
    return problem, solve(problem)


@pytest.fixture(scope="module")
def boxed():
    return solve(one_asset_problem(4, 5, lower=0, upper=0.5))


def test_simulated_wealth_has_the_certainty_equivalents_of_the_riccati_equation(free):
    problem, policy = free
    wealth = simulate_wealth(policy, seed=0, paths=40_000, steps=60)
    utilities = np.exp(-3 * np.array([wealth.policy[-1], wealth.myopic[-1]])).reshape(2, -1, 2).mean(axis=2)
    rates = np.log(utilities.mean(axis=1)) / (-3 * 4)
    noise = utilities / utilities.mean(axis=1, keepdims=True) / (3 * 4 * np.sqrt(20_000))
    truth = np.array([Riccati(problem, myopic).certainty_equivalent for myopic in (False, True)])
    revisions = 3e-4  # about what revising the weights only 15 times a year costs
    assert np.abs(rates - truth).max() < 3 * noise.std(axis=1).max() + revisions < 0.04 * truth[0]
    # Common noise leaves the difference sharp enough to see the gain from hedging.
    assert abs(np.diff(rates - truth)[0]) < 3 * np.diff(noise, axis=0).std() < (truth[0] - truth[1]) / 2


def test_mertons_wealth_is_lognormal():
    problem = random_problem(0, 3, 0, horizon=7, constraints={"upper": 0.2})
    policy, market = solve(problem), problem.market
    (weights,) = policy()
    variance = weights @ market.covariance @ weights
    law = stats.norm(7 * (0.02 + weights @ market.excess_return - variance / 2), np.sqrt(7 * variance))
    wealth = simulate_wealth(policy, seed=0, paths=20_000, steps=3)
    assert stats.kstest(wealth.policy[-1, ::2], law.cdf).pvalue > 0.01
    np.testing.assert_allclose(wealth.myopic, wealth.policy, atol=1e-7)


def test_the_seed_decides_the_paths(free):
    first, again, other = (simulate_wealth(free[1], seed, paths=4, steps=2).policy for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("speed", [1e-5, 0.5, 5e3])
def test_a_step_of_the_factors_is_exact_at_any_speed(speed):
    transition = Transition.over(Dynamics.of(one_asset_problem(3, 2, speed=speed)), 2.0)
    decayed = -np.expm1(-2 * speed)
    np.testing.assert_allclose(transition.mean[0], [1 - decayed, decayed / (2 * speed)], rtol=1e-9, atol=1e-12)
    covariance = transition.root.T @ transition.root
    np.testing.assert_allclose(covariance[0], [-np.expm1(-4 * speed), decayed**2 / (2 * speed)], rtol=1e-6)


def test_a_price_over_the_plan_is_the_derivative_of_the_hjb_solution(boxed):
    def rate(lower, upper):
        return OneFactorHJB(one_asset_problem(4, 5, lower=lower, upper=upper), nodes=401).certainty_equivalent

    truth = np.array([rate(-0.01, 0.5) - rate(0.01, 0.5), rate(0, 0.51) - rate(0, 0.49)]) / 0.02
    prices = plan_prices(boxed, seed=0, paths=40_000, steps=24)
    assert np.all(np.abs(prices.mean[:, 0] - truth) < 3 * prices.standard_error[:, 0] + 0.01 * truth)
    assert np.all(prices.standard_error[:, 0] < 0.04 * truth)


def test_with_several_factors_an_equalitys_price_is_the_derivative_of_the_certificate():
    def result(budget):
        problem = random_problem(
            5, 3, 2, risk_aversion=4, horizon=4, constraints={"budget": {"min": budget, "max": budget}}
        )
        return scapi.solve(problem, certificate_paths=256, tolerance=5e-4)

    less, more = (result(budget).certainty_equivalent.estimate for budget in (0.4, 0.6))
    prices = plan_prices(result(0.5).policy, seed=0, paths=4000, steps=24)
    assert prices.mean[1, -1] - prices.mean[0, -1] == pytest.approx((more - less) / 0.2, rel=0.01)


def test_where_many_limits_coincide_fewer_paths_are_priced_to_the_same_effect(monkeypatch):
    halves = [{"assets": [f"A{first + asset}" for asset in range(3)], "max": 0.5} for first in (0, 3)]
    limits = {"lower": 0, "upper": 0.25, "budget": {"max": 1}, "groups": halves}
    policy = unsolved(random_problem(3, 6, 1, risk_aversion=1, constraints=limits)).policy
    full = plan_prices(policy, seed=0, paths=128, steps=8)
    monkeypatch.setattr(multipliers, "MOST_ENTRIES", 20_000)
    thinned = plan_prices(policy, seed=0, paths=128, steps=8)
    assert thinned.standard_error.sum() > 1.2 * full.standard_error.sum()
    assert np.abs(thinned.mean - full.mean).max() < 4 * thinned.standard_error.max() < full.mean.max()


def test_the_time_that_a_limit_binds_is_that_of_the_factors_law():
    """A log investor is myopic: she holds 1.25 + z, and z is normal."""
    policy = solve(one_asset_problem(1, 5, lower=0.5, upper=1.5))

    def share(distance):
        return quad(lambda t: stats.norm.sf(distance / np.sqrt(-np.expm1(-0.3 * t))), 0, 5)[0] / 5

    np.testing.assert_allclose(binding_shares(policy)[:, 0], [share(0.75), share(0.25)], atol=0.005)


def test_curves_hold_the_weights_at_the_states_and_horizons_they_name(free):
    problem, policy = free
    truth, by_factor, by_horizon = Riccati(problem), against_factor(policy, 1), against_horizon(policy)
    states = np.column_stack([np.full_like(by_factor.grid, problem.start[0]), by_factor.grid])
    np.testing.assert_allclose(by_factor.weights, truth.weights(0 * by_factor.grid, states), atol=3e-3)
    starts = [problem.start] * len(by_horizon.grid)
    np.testing.assert_allclose(by_horizon.weights, truth.weights(4 - by_horizon.grid, starts), atol=3e-3)
    np.testing.assert_allclose(by_horizon.myopic[-1], truth.weights([4], starts[:1])[0], atol=1e-9)


def test_todays_prices_are_of_the_weights_held_when_the_field_is_kept_only_to_spend_by():
    hedger = solve(one_asset_problem(4, 5, lower=0, upper=0.05))
    fallen_back = replace(hedger, blend=Blend.myopic(hedger.model))
    myopic = replace(hedger, field=hedger.model.zero_field())
    prices = [limits_today(policy)[1] for policy in (fallen_back, myopic, hedger)]
    np.testing.assert_allclose(prices[0], prices[1])
    assert abs(prices[0].max() / prices[2].max() - 1) > 0.01
