"""Whole problems under limits on gross exposure and tracking error: their solves, references and evaluations."""

import numpy as np
import pytest

import scapi
from scapi import reference
from scapi.outputs.folders.portfolio import digest
from scapi.portfolio.analysis.limits import plan_prices
from tests.problem.builders import refusal
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB

NEUTRAL = {"budget": {"min": 0, "max": 0}, "gross": 0.8}
BOTH = {"budget": {"min": 1, "max": 1}, "gross": 1.02, "tracking_error": {"max": 0.05, "benchmark": [0.2] * 5}}


def points(problem):
    random, market = np.random.default_rng(0), problem.market
    states = random.multivariate_normal(market.factor_mean, market.stationary_covariance, 400)
    return random.uniform(0, problem.investor.horizon, 400), states


def assert_certified(result, weights, rate):
    assert result.status == "converged"
    assert np.sqrt(np.mean((result.policy(*points(result.problem)) - weights) ** 2)) < 2e-4
    certificate = result.certainty_equivalent
    assert certificate.lower - 1e-6 <= rate <= certificate.upper + 1e-6
    assert certificate.gap < 1e-5


def test_on_one_asset_the_two_limits_are_a_box():
    # With a volatility of 20%, the tracking limit allows −0.1 to 0.9.
    problem = one_asset_problem(4, 3, gross=0.7, tracking_error={"max": 0.1, "benchmark": [0.4]})
    truth = OneFactorHJB(one_asset_problem(4, 3, lower=-0.1, upper=0.7))
    weights = truth.weights(*points(problem))
    np.testing.assert_allclose([weights.min(), weights.max()], [-0.1, 0.7])
    assert_certified(scapi.solve(problem), weights, truth.certainty_equivalent)


@pytest.mark.parametrize("constraints", [NEUTRAL, BOTH], ids=["market neutral", "both"])
def test_the_policy_and_its_prices_match_the_grid(constraints):
    def problem(**changes):
        return random_problem(2, 5, 1, constraints=constraints | changes)

    result, exact = scapi.solve(problem()), reference.hjb(problem(), nodes=121, steps=24)
    assert_certified(result, exact(*points(problem())), exact.certainty_equivalent)
    limits, prices = result.problem.polyhedron, plan_prices(result.policy, 0, 1024, 24)
    assert np.all(limits.levels(result.policy(*points(problem()))) <= limits.sides[1] + 1e-10)

    looser = [{"gross": constraints["gross"] + 1e-4}]
    looser += [{"tracking_error": BOTH["tracking_error"] | {"max": 0.0501}}] * bool(limits.tracking)
    rates = np.array([reference.hjb(problem(**each), nodes=121, steps=24).certainty_equivalent for each in looser])
    gains = (rates - exact.certainty_equivalent) / 1e-4
    assert gains.min() > 1e-3
    np.testing.assert_allclose(prices.mean[1, -len(looser) :], gains, rtol=0.08)


def test_what_cannot_take_a_norm_says_so():
    problem = random_problem(2, 5, 1, constraints={"gross": 1}, correlated=False)
    assert "the limit on gross exposure is an inequality" in refusal(reference.riccati, problem)
    assert "the limit on gross exposure ties all assets together" in refusal(reference.factorized, problem)
    assert "constraints.gross: a Diffusion's actions take linear" in refusal(scapi.Diffusion.from_portfolio, problem)


def test_an_evaluation_names_the_norms_that_a_policy_breaks():
    result, levered = scapi.solve(random_problem(2, 5, 0, constraints=BOTH)), np.array([1.5, -0.5, 0, 0, 0])
    error = np.sqrt((levered - 0.2) @ result.problem.market.covariance @ (levered - 0.2))
    assert scapi.evaluate(result, levered).breaches == (
        "gross exposure reaches 200%, over its maximum of 102%.",
        f"tracking error reaches {100 * error:.4g}%, over its maximum of 5%.",
    )
    assert not scapi.evaluate(result, result.policy()[0]).breaches


def test_a_run_under_other_norms_has_another_digest():
    tracking = BOTH["tracking_error"]
    changes = [
        {},
        {"gross": 1.3},
        *({"tracking_error": tracking | each} for each in ({"max": 0.2}, {"benchmark": [0.21] * 5})),
    ]
    assert len({digest(random_problem(2, 5, 1, constraints=BOTH | each)) for each in changes}) == 4
