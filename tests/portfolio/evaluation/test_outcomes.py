"""Return, risk, wealth and shortfall, against the lognormal law and a plain simulation."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import lognorm

from scapi import Investor
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.evaluation.guide import Guide
from scapi.portfolio.evaluation.outcomes import Simulating, summarize
from scapi.portfolio.evaluation.paths import Guided
from scapi.portfolio.evaluation.rules import rule_of
from tests.portfolio.evaluation.support import appraisal_of
from tests.problems import one_asset_problem, random_problem, with_rate_and_liability
from tests.truth import GaussianWealth

MIX = np.array([0.5, 0.3, 0.1])


@pytest.mark.parametrize("factors", [0, 2])
def test_a_mix_has_the_outcomes_of_its_lognormal_law(factors):
    problem = with_rate_and_liability(random_problem(1, 3, factors, 4, 15), {"rate": 0.04}) if factors else None
    problem = problem or replace(random_problem(1, 3, 0), investor=Investor(4, 15, spending={"rate": 0.04}))
    truth, found = GaussianWealth(problem, lambda time: MIX), appraisal_of(problem, MIX, target=0.04)
    law, hurdle = lognorm(truth.spread, scale=math.exp(truth.mean)), 1.04**15
    assert found.compound_return == pytest.approx(math.expm1(truth.mean / 15), abs=2e-5)
    assert found.volatility == pytest.approx(truth.volatility)
    assert found.shortfall == pytest.approx(law.cdf(hurdle), abs=0.005)
    assert found.shortfall_size == pytest.approx(1 - law.expect(ub=hurdle, conditional=True) / hurdle, abs=0.007)
    assert found.wealth[-1] == pytest.approx(law.ppf([0.05, 0.25, 0.5, 0.75, 0.95]) * math.exp(-0.04 * 15), rel=0.04)


def test_a_rule_has_the_outcomes_of_a_plain_monthly_simulation():
    def rule(t, z):
        return np.clip(0.6 + 0.4 * z, 0, 1)

    found = appraisal_of(one_asset_problem(4, 10, lower=0, upper=1), rule, target=0.04)
    random, (z, grown, peak, fall) = np.random.default_rng(0), np.zeros((4, 40_000))
    for _ in range(120):
        held, (first, second) = rule(0, z), random.standard_normal((2, len(z))) / math.sqrt(12)
        grown += (0.02 + held * (0.05 + 0.04 * z) - 0.02 * held**2) / 12 + 0.2 * held * first
        z += -0.15 * z / 12 + math.sqrt(0.3) * (-0.85 * first + math.sqrt(1 - 0.85**2) * second)
        peak = np.maximum(peak, grown)
        fall = np.maximum(fall, 1 - np.exp(grown - peak))
    assert [found.drawdown, found.bad_drawdown] == pytest.approx(np.percentile(fall, [50, 95]), abs=0.012)
    assert found.shortfall == pytest.approx(np.mean(grown < 10 * math.log(1.04)), abs=0.012)
    assert found.compound_return == pytest.approx(math.expm1(grown.mean() / 10), abs=7e-4)


def outcomes_of_a_mix(paths, steps):
    """Half in the one asset for 20 years, with a volatility of 10%."""
    problem = one_asset_problem(4, 20)
    model = Dynamics.of(problem)
    guided = Guided(model, rule_of("half", [0.5], problem), Guide.none(model))
    return summarize(Simulating((guided,), paths, steps, seed=0).run(0, None), 20, 0.0)


def test_yearly_steps_give_the_drawdowns_of_monthly_ones():
    yearly, monthly = outcomes_of_a_mix(2048, 20), outcomes_of_a_mix(2048, 240)
    for key in ("drawdown", "bad_drawdown"):
        assert yearly[key] == pytest.approx(monthly[key], abs=0.015)


def test_the_fan_of_a_small_sample_is_smooth():
    bends = np.diff(np.log(outcomes_of_a_mix(512, 20)["wealth"][4:]), 2, axis=0)
    assert np.sqrt(np.mean(bends**2)) < 0.013  # plain percentiles give 0.015


@pytest.mark.parametrize(("target", "chance"), [(math.expm1(0.02), 0), (0.0203, 1)])
def test_cash_meets_its_own_rate_and_misses_a_higher_one(target, chance):
    found = appraisal_of(random_problem(1, 3, 0), {"A0": 0}, target)
    assert (found.shortfall, found.drawdown, found.volatility) == (chance, 0, 0)


def test_a_policy_that_breaks_the_mandate_is_valued_and_told_where():
    limits = {
        "lower": 0,
        "upper": 0.6,
        "budget": {"max": 1},
        "groups": [{"name": "risky", "assets": ["A0", "A1"], "max": 0.8}],
    }
    problem = random_problem(1, 3, 1, constraints=limits)
    assert appraisal_of(problem, {"A0": 0.6, "A1": 0.2, "A2": 0.2}).breaches == ()
    late = appraisal_of(problem, {"years": {0: {"A0": 0.5}, 2: {"A0": 0.7, "A1": 0.45, "A2": -0.01}}})
    assert late.breaches == (
        "risky reaches 115%, over its maximum of 80%.",
        "the sum of the weights reaches 114%, over its maximum of 100%.",
        "A0 reaches 70%, over its maximum of 60%.",
        "A2 falls to -1%, under its minimum of 0%.",
    )
    assert math.isfinite(late.certainty_equivalent.lower)
    (breach,) = appraisal_of(problem, lambda t, z: {"A2": np.where(z[:, 0] > problem.start + 1, 0.9, 0.1)}).breaches
    assert breach == "A2 reaches 90%, over its maximum of 60%."
