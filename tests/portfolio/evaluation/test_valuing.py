"""Certainty equivalents and losses, against closed forms and PDEs."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import scapi
from scapi import Investor, Problem
from scapi.portfolio.evaluation.valuing import USUAL
from tests.portfolio.evaluation.support import assert_holds, rate_of
from tests.problems import one_asset_problem, random_problem, with_rate_and_liability
from tests.truth import GaussianWealth, OneFactorHJB, Riccati

MIX = np.array([0.5, 0.3, -0.1])
RULES = {
    "clipped": lambda z: np.clip(0.4 + 0.3 * z, 0, 1),
    "contrary": lambda z: 0.3 - 0.2 * np.tanh(z),
    "linear": lambda z: 0.2 + 0.1 * z,
}


@pytest.mark.parametrize(("risk_aversion", "horizon"), [(10, 30), (3, 5), (1, 10), (0.5, 10)])
def test_a_constant_mix_has_its_gaussian_value_with_every_seed(risk_aversion, horizon):
    problem = with_rate_and_liability(random_problem(1, 3, 2, risk_aversion, horizon, {"lower": -1, "upper": 1}))
    truth = GaussianWealth(problem, lambda time: MIX).certainty_equivalent
    for seed in range(3):
        assert_holds(rate_of(problem, MIX, seed), truth)


@pytest.mark.parametrize("factors", [0, 1, 5])
def test_a_glide_path_has_its_gaussian_value(factors):
    problem, years, weights = random_problem(2, 3, factors, 6, 20), [2, 7.3, 15], np.array([MIX, 0 * MIX, MIX[::-1]])
    truth = GaussianWealth(problem, lambda time: np.array([np.interp(time, years, each) for each in weights.T]))
    assert_holds(rate_of(problem, {"years": dict(zip(years, weights, strict=True))}), truth.certainty_equivalent)


@pytest.mark.parametrize("factors", [0, 1])
@pytest.mark.parametrize("year", [0.01, 11.3, 15.0])
def test_a_function_that_jumps_in_time_is_valued_at_its_jump(factors, year):
    def switch(time, z=None):
        return MIX if time < year else MIX[::-1] / 2

    problem = random_problem(3, 3, factors, 10, 30)
    assert_holds(rate_of(problem, switch), GaussianWealth(problem, switch).certainty_equivalent)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("risk_aversion", "horizon", "seeds"), [(10, 30, 2), (0.6, 5, 1)])
def test_a_rule_of_the_factor_has_the_value_of_its_pde(name, risk_aversion, horizon, seeds):
    problem = one_asset_problem(risk_aversion, horizon, sharpe=0.1, lower=-2, upper=2)
    truth = OneFactorHJB(problem, rule=RULES[name]).certainty_equivalent
    for seed in range(seeds):
        assert_holds(rate_of(problem, lambda t, z: RULES[name](z), seed), truth)


def test_a_rule_that_jumps_with_the_factor_has_the_value_of_its_pde():
    problem = one_asset_problem(5, 10, lower=0, upper=1)
    truth = OneFactorHJB(problem, rule=lambda z: 0.5 + 0.3 * np.sign(z.round(9))).certainty_equivalent
    assert_holds(rate_of(problem, lambda t, z: np.where(z > 0, 0.8, 0.2), effort=USUAL), truth, width=3e-4)


def test_losses_are_against_the_optimum_and_a_policy_may_come_from_another_market():
    problem = random_problem(4, 3, 2, 5, 10, first_field="auto")
    best, market = Riccati(problem).certainty_equivalent, problem.market
    timid = scapi.solve(Problem(market, Investor(10, 10)))
    precision = np.linalg.inv(5 * market.covariance)
    policies = {"mix": MIX, "myopic": lambda t, z: (market.excess_return + z @ market.loadings.T) @ precision}
    found = scapi.evaluate(problem, policies | {"timid": timid})
    assert_holds(found["mix"].loss, best - GaussianWealth(problem, lambda time: MIX).certainty_equivalent)
    assert_holds(found["myopic"].loss, best - Riccati(problem, myopic=True).certainty_equivalent)
    assert_holds(found["timid"].loss, best - scapi.reference.evaluate(problem, timid.policy).certainty_equivalent)


def test_a_policy_with_no_finite_utility_gets_no_bound():
    problem = one_asset_problem(10, 30, correlation=0.5)
    assert rate_of(problem, lambda t, z: 3 * z, effort=USUAL).lower == -math.inf


@pytest.mark.parametrize("bequest", [0, 10])
def test_with_optimal_spending_a_glide_path_has_its_closed_form(bequest):
    """Without factors, the value is a(0)^γ: an annuity at the rate (δ − χc(t))/γ, where c is the certainty growth."""
    gamma, horizon, discount, chi = 4, 20, 0.03, -3
    base = random_problem(5, 3, 0)
    problem = replace(base, investor=Investor(gamma, horizon, spending={"discount": discount, "bequest": bequest}))

    def growth(time):
        held = MIX * (1 - time / horizon)
        return 0.02 + held @ base.market.excess_return - gamma * held @ base.market.covariance @ held / 2

    def annuity(rate):
        def weight(time):
            return math.exp((chi * quad(rate, 0, time)[0] - discount * time) / gamma)

        return quad(weight, 0, horizon)[0] + bequest * weight(horizon)

    found = rate_of(problem, {"years": {0: MIX, horizon: 0 * MIX}})
    assert annuity(lambda time: found.upper) <= annuity(growth) <= annuity(lambda time: found.lower)
    assert found.upper - found.lower < 2e-4


def test_a_spender_s_solved_policy_is_worth_what_its_certificate_says():
    limited = random_problem(6, 2, 1, 4, 10, {"lower": 0, "upper": 0.6}, first_field="auto", tolerance=1e-3)
    result = scapi.solve(with_rate_and_liability(limited, {"discount": 0.03, "bequest": 5}))
    certificate = result.certainty_equivalent
    by_own_rule = rate_of(result.problem, result.policy, effort=USUAL)
    by_best_rule = rate_of(result.problem, lambda t, z: result.policy(t, z), effort=USUAL)
    for rate in (by_own_rule, by_best_rule):
        assert_holds(rate, certificate.estimate, width=3e-4)
