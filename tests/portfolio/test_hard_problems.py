"""Kinds of problem that can mislead the iteration or its certificate, against exact answers."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import norm

from scapi import Constraints, Investor, Market, Problem, solve
from scapi.portfolio import aims
from scapi.portfolio import engine as portfolio
from scapi.portfolio.certificate import certify
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration import work
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.paths.feedback import Feedback
from scapi.problem.settings import Sampling
from scapi.workers.local import Worker
from tests.exact_fields import exact_field
from tests.problems import one_asset_problem
from tests.truth import OneFactorHJB, Riccati

TODAY = np.zeros(1), np.zeros((1, 1))
STRONG = one_asset_problem(10, 40, sharpe=0.3, speed=0.087, correlation=-0.95)


def error(result, truth, spread=1.0):
    random, market = np.random.default_rng(0), result.problem.market
    times = random.uniform(0, result.policy.horizon, 400)
    states = random.multivariate_normal(market.factor_mean, spread**2 * market.stationary_covariance, 400)
    return np.sqrt(np.mean((result.policy(times, states) - truth.weights(times, states)) ** 2))


def slow_and_fast(speed, **constraints):
    """One asset, with a predictor of half-life seven years and one of this speed."""
    speeds = np.array([0.1, speed])
    market = Market(
        risk_free=0.02,
        excess_return=[0.05],
        covariance=[[0.04]],
        loadings=[[0.04, 0.04]],
        mean_reversion=np.diag(speeds),
        factor_mean=[0.0, 0.0],
        factor_covariance=np.diag(2 * speeds),
        cross_covariance=[0.2 * np.array([-0.8, 0.4]) * np.sqrt(2 * speeds)],
    )
    return Problem(market, Investor(5, 20), Constraints(**constraints))


@pytest.mark.parametrize("seed", range(3))
def test_strong_hedging_stays_at_the_exact_field(seed):
    result = solve(STRONG, first_field="auto", seed=seed)
    assert result.status == "converged"
    assert result.policy() == pytest.approx(Riccati(STRONG).weights(*TODAY), abs=1e-5)


def test_an_iteration_that_drifts_off_returns_the_policy_that_it_began_with():
    result = solve(STRONG, first_field="auto", tangent="open", iterations=25, steps=24, anchors=128)
    assert result.iterates[-1].movement > 1e-2
    assert (result.status, result.fell_back) == ("not_converged", True)
    assert result.policy() == pytest.approx(Riccati(STRONG).weights(*TODAY), abs=1e-2)
    assert result.certainty_equivalent.gap < 1e-4


@pytest.mark.parametrize("iterations", [1, 2, 3])
def test_a_stopped_run_is_no_worse_than_the_myopic_policy(iterations):
    result, myopic = solve(STRONG, iterations=iterations), Riccati(STRONG, myopic=True).certainty_equivalent
    ours = result.certainty_equivalent
    assert myopic - 1e-4 < ours.estimate
    assert -math.inf < ours.lower < Riccati(STRONG).certainty_equivalent <= ours.upper


def test_the_myopic_policy_is_valued_under_its_own_guide():
    best, truth = Riccati(STRONG).certainty_equivalent, Riccati(STRONG, myopic=True).certainty_equivalent
    myopic = solve(STRONG, first_field="auto").myopic
    assert best - truth > 0.01
    assert truth - 1e-4 < myopic.lower <= truth
    assert best - truth <= myopic.gap < best - truth + 1e-4


def test_a_policy_of_infinitely_bad_utility_has_no_bound():
    """It hedges twice as much as it should, and the curvature of its value blows up before today."""
    model, best, market = Dynamics.of(STRONG), Riccati(STRONG), STRONG.market
    keys = "loadings", "cross_covariance", "mean_reversion", "factor_covariance"
    loading, cross, speed, shocks = (getattr(market, key).item() for key in keys)

    def change(left, bend):
        held = (loading - 9 * cross * 2 * best.matrix(40 - left)[1, 1]) / 0.4
        return 2 * held * (loading - 9 * cross * bend) - 0.4 * held**2 - 2 * speed * bend - 9 * shocks * bend**2

    path = solve_ivp(change, (0, 40), [0.0], rtol=1e-8)
    assert path.t[-1] < 40
    assert path.y[0, -1] < -1e6

    field = exact_field(model, best)
    with Worker(STRONG, 2) as worker:
        own, myopic, _ = certify(model, replace(field, coefficients=2 * field.coefficients), 64, STRONG.solver, worker)
    assert (own.lower, own.gap) == (-math.inf, math.inf)
    assert math.isnan(own.estimate)
    assert -math.inf < myopic.lower < best.certainty_equivalent < own.upper


@pytest.mark.parametrize(("limits", "falls_back"), [({"lower": 0, "upper": 1}, False), ({"upper": 1}, True)])
def test_a_policy_without_a_bound_is_given_up_only_if_it_may_be_ruinous(monkeypatch, limits, falls_back):
    def without_a_floor(*given):
        own, *rest = certify(*given)
        return replace(own, lower=-math.inf, gap=math.inf), *rest

    monkeypatch.setattr(portfolio, "certify", without_a_floor)
    result = solve(one_asset_problem(5, 10, **limits))
    assert (result.status, result.fell_back) == ("not_converged", falls_back)
    assert np.array_equal(result.policy(), result.policy.myopic()) == falls_back


@pytest.mark.parametrize(("backend", "scheme"), [("numba", "trapezoid"), ("torch", "trapezoid"), ("numba", "euler")])
def test_a_short_continuation_is_closed_by_the_field(backend, scheme):
    """From a field that is 20% too large, the target is off by little more than what the tangent has not forgotten."""
    problem = one_asset_problem(3, 10, speed=4).with_settings(backend=backend)
    model = Dynamics.of(problem)
    exact = exact_field(model, Riccati(problem))
    wrong, x = replace(exact, coefficients=1.2 * exact.coefficients), np.linspace(-2, 2, 5)[:, None]
    feedback = Feedback.measure(model, wrong, np.array([0.0, 5, 10]), np.array([x] * 3))
    whole = Continuations(wrong, np.zeros(1), 8, 4, 400, 0, 1, feedback, sampling=Sampling(scheme=scheme))
    with Worker(problem, 1) as worker:
        short, shorter = (replace(whole, span=share * feedback.memory(model)) for share in (1, 1 / 4))
        ((first,), (second,)) = worker.map(short), worker.map(shorter)
    assert short.path_steps < whole.path_steps / 5
    for estimates, remembered in (first, 0.02), (second, 0.02**0.25):
        truth = exact.at_time(0, estimates.x)
        left = np.linalg.norm(estimates.target - truth) / np.linalg.norm(0.2 * truth)
        assert left == pytest.approx(remembered, abs=0.05)  # and Newton's own error, of second order


def test_a_fast_factor_is_solved_over_decades():
    problem = one_asset_problem(3, 40, speed=12, lower=0, upper=1)
    result = solve(problem)
    assert result.status == "converged"
    assert error(result, OneFactorHJB(problem)) < 1e-4


def test_a_fast_factor_beside_a_slow_one_needs_few_knots():
    problem = slow_and_fast(20)
    result = solve(problem, first_field="myopic")
    assert result.status == "converged"
    assert error(result, Riccati(problem)) < 2e-5
    assert result.iterates[-1].knots < 30


def test_a_fast_factor_does_not_feed_the_fields_noise_back():
    result = solve(slow_and_fast(40, lower=0), anchors=128, iterations=5, stop="iterations", certificate_paths=256)
    assert max(each.fit_error for each in result.iterates[2:]) < result.iterates[0].fit_error


def test_spare_units_do_no_harm():
    problem, budget = one_asset_problem(5, 10, lower=0, upper=1), {"anchors": 1024, "steps": 16, "knots": 8}
    few, many = (solve(problem, features=units, **budget) for units in (12, 120))
    assert error(many, OneFactorHJB(problem)) < 1.3 * error(few, OneFactorHJB(problem))
    assert many.policy.field.features.units < 40


def test_far_from_the_anchors_the_hedge_keeps_its_slope():
    """The long-only limit is slack on one side, where the weights tend to those without it."""
    free = one_asset_problem(20, 30, sharpe=0.25, speed=0.06, correlation=-0.95)
    limited = one_asset_problem(20, 30, sharpe=0.25, speed=0.06, correlation=-0.95, lower=0)
    times, states = np.zeros(2), np.array([[30.0], [100.0]])
    policy = solve(limited).policy
    np.testing.assert_allclose(policy(times, states), Riccati(free).weights(times, states), rtol=0.1)
    assert policy(0.0, states[1]) == pytest.approx(policy(times, states)[1:])
    assert not policy(times, -states).any()


class TestWork:
    PROBLEM = one_asset_problem(10, 30, lower=0, upper=1)

    @pytest.fixture(autouse=True)
    def little_work(self, monkeypatch):
        monkeypatch.setattr(work.Allowance, "of", self.scaled(work.Allowance.of))

    @staticmethod
    def scaled(allowance_of):
        return lambda *given: replace(usual := allowance_of(*given), scale=usual.scale / 10)

    def test_a_default_run_stops_short_and_a_set_tolerance_is_pursued(self):
        default, asked = solve(self.PROBLEM), solve(self.PROBLEM, tolerance=5e-5)
        assert default.status == asked.status == "converged"
        assert default.tolerance == asked.tolerance
        assert asked.weight_error < 1.25 * asked.tolerance < default.weight_error < aims.ACCEPTABLE_ERROR
        assert default.path_steps < asked.path_steps / 2

    def test_a_run_that_stops_far_short_has_not_converged(self, caplog):
        result = solve(slow_and_fast(40, lower=0, upper=1), certificate_paths=256)
        assert (result.status, result.ending) == ("not_converged", "work")
        assert "Set solver.tolerance" in caplog.text


def test_an_error_over_two_percent_is_never_converged():
    result = solve(
        one_asset_problem(2, 30, sharpe=0.8, lower=-1, upper=8), field="affine", tolerance=0.5, iterations=12
    )
    assert result.weight_error > 0.02
    assert result.status == "not_converged"


def test_log_utility_is_valued_without_iterating():
    problem = one_asset_problem(1, 50, sharpe=0.5, speed=6, lower=0, upper=1.5)
    problem = Problem(problem.market, Investor(1, 50, start=[3.0]), Constraints(lower=0, upper=1.5))

    def mean_growth(time):
        law = norm(3 * math.exp(-6 * time), math.sqrt(-math.expm1(-12 * time)))
        premium = 0.05 + 0.1 * law.ppf((np.arange(40_000) + 0.5) / 40_000)
        held = np.clip(premium / 0.04, 0, 1.5)
        return 0.02 + np.mean(held * premium - 0.02 * held**2)

    truth, result = (quad(mean_growth, 0, 3)[0] + 47 * mean_growth(3)) / 50, solve(problem)
    rate = result.certainty_equivalent
    assert (result.status, result.iterations, result.weight_error) == ("converged", 0, 0)
    assert rate.lower < truth < rate.upper < rate.lower + 1e-4
    assert rate.gap < 1e-10
