"""Budgets, gains, the plateau and progress."""

import numpy as np
import pytest

from scapi import load_problem, solve
from scapi.loop.records import Observer
from scapi.portfolio.engine import run_loop
from scapi.portfolio.iteration import fitting
from scapi.portfolio.iteration.gain import GAINS, halving_step
from scapi.portfolio.paths.valuation import Rate
from scapi.workers.local import Worker
from tests.problems import one_asset_problem, random_problem

BOXED = one_asset_problem(5, 10, lower=0, upper=1)


def test_what_the_user_sets_stays_as_set():
    result = solve(BOXED, anchors=100, paths=6, knots=5, steps=7, features=3, gain=0.75)
    assert result.status == "converged"
    assert {(each.anchors, each.knots, each.steps, each.features, each.gain) for each in result.iterates} == {
        (100, 5, 7, 3, 0.75)
    }


def test_budgets_grow_until_the_error_meets_the_tolerance():
    first, *_, last = solve(BOXED).iterates
    assert last.weight_error < 6.5e-5 < first.weight_error
    assert last.path_steps > first.path_steps
    assert last.movement < first.movement / 100
    assert first.effective_sample_share < 0.99 < last.effective_sample_share


def test_the_default_step_is_newtons():
    problem = one_asset_problem(3, 2)
    auto, opened, closed = (
        solve(problem, tangent=tangent, first_field="myopic", iterations=2, reference="auto").iterates
        for tangent in ("auto", "open", "closed")
    )
    for step in 0, 1:
        assert auto[step].error_on_policy == closed[step].error_on_policy < opened[step].error_on_policy / 2


def test_an_affine_field_under_constraints_reports_the_error_it_cannot_remove():
    affine, default = solve(BOXED, field="affine"), solve(BOXED)
    assert {iterate.features for iterate in affine.iterates} == {0}
    assert affine.iterates[-1].weight_error > 20 * default.iterates[-1].weight_error
    assert affine.certainty_equivalent.gap > 5 * default.certainty_equivalent.gap


@pytest.mark.parametrize(
    "settings", [{"anchors": 8}, {"paths": 2}, {"knots": 2}, {"steps": 1}, {"anchors": 9, "features": 40}], ids=str
)
def test_the_smallest_budgets_give_a_feasible_policy_and_an_honest_certificate(settings):
    problem = random_problem(1, 4, 3, constraints={"lower": 0, "budget": {"max": 1}}, iterations=5)
    result = solve(problem, **settings)
    weights = result.policy(0.5, np.random.default_rng(0).normal(problem.start, 1, (50, 3)))
    assert weights.min() >= 0
    assert weights.sum(axis=1).max() <= 1 + 1e-9
    best = solve(problem).certainty_equivalent
    assert result.certainty_equivalent.lower <= best.upper
    assert result.certainty_equivalent.upper >= best.lower


def test_running_out_of_iterations_is_reported():
    result = solve(BOXED, iterations=2)
    assert (result.status, result.iterations) == ("not_converged", 2)
    assert result.myopic.estimate < result.certainty_equivalent.estimate


def test_paths_that_overflow_end_in_a_policy_that_is_not_called_converged():
    result = solve(one_asset_problem(10, 30, sharpe=3, speed=0.5, correlation=-0.7), steps=4, certificate_paths=256)
    assert result.status == "not_converged"
    assert np.isfinite(result.policy()).all()


def test_anchors_beyond_those_kept_in_memory_still_count(monkeypatch):
    """With no features to train, keeping fewer anchors changes the bookkeeping alone."""
    problem = random_problem(2, 3, 2, anchors=2500, iterations=1, certificate_paths=256)
    coefficients = []
    for kept in 512, 4096:
        monkeypatch.setattr(fitting, "KEPT_ANCHORS", kept)
        coefficients.append(solve(problem).policy.field.coefficients)
    np.testing.assert_allclose(*coefficients, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize(
    ("rates", "fixed", "expected"),
    [
        ([0.0499, 0, 0, 0], None, 1.0),  # a fall within the noise
        ([0.04, 0.051, 0.06, 0.06], None, 0.5),
        ([np.nan, np.nan, 0.05, 0.06], None, 0.25),
        ([0.01, 0.03, 0.02, 0.02], None, 0.5),  # all fall: the least
        ([0.01, 0.01, 0.01, 0.06], 0.5, 0.5),
    ],
)
def test_the_gain_backs_off_when_the_certainty_equivalent_falls(rates, fixed, expected):
    by_gain = dict(zip((1.0, 0.5, 0.25, 0.125), rates, strict=True))
    step = halving_step(lambda gain: Rate(by_gain[gain], 1, 1), Rate(0.05, 1e-4, 0), (fixed,) if fixed else GAINS)
    assert (step.gain, step.rate.value) == (expected, by_gain[expected])


@pytest.mark.parametrize(
    ("rate", "worsening", "expected"),
    [(0.04, [0.5, 1, 1, 1], 1.0), (0.06, [9, 2, 1, 1], 0.5), (0.06, [9, 8, 4, 5], 0.25)],
)
def test_a_clear_change_in_the_certified_loss_overrules_the_rate(rate, worsening, expected):
    by_gain = dict(zip(GAINS, worsening, strict=True))
    assert halving_step(lambda _: Rate(rate, 0, 0), Rate(0.05, 0, 0), worsening=by_gain.get).gain == expected


class Recorder(Observer):
    def __init__(self):
        self.progress, self.iterates, self.results = [], [], []

    def on_progress(self, progress):
        self.progress.append(progress)

    def on_iterate(self, iterate):
        self.iterates.append(iterate)

    def on_result(self, result):
        self.results.append(result)


def test_observers_hear_of_everything():
    recorder = Recorder()
    with Worker(BOXED, 2) as worker:
        result = run_loop(BOXED, worker, [recorder])
    assert tuple(recorder.iterates) == result.iterates
    assert recorder.results == [result]
    assert (recorder.progress[0].stage, recorder.progress[-1].stage) == ("iterating", "certifying")
    assert 0 < recorder.progress[0].share_done < 0.1 < 0.8 < recorder.progress[-1].share_done <= 1


def test_noise_that_leverage_misses_does_not_keep_a_run_from_converging():
    """A factor that barely reverts: the paths are almost noiseless, and the field jitters with the ridge penalty."""
    result = solve(load_problem("stocks-bonds", ["market.mean_reversion=[[0.0001]]"]), iterations=30)
    assert result.status == "converged"
    assert result.iterates[-1].movement < 2 * result.iterates[-1].weight_error < 1.3e-4
