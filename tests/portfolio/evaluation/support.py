"""Evaluate policies without solving the problem, and so without their losses."""

from scapi.portfolio.evaluation.appraising import appraise, standings
from scapi.portfolio.evaluation.rules import rule_of
from scapi.portfolio.evaluation.valuing import THOROUGH, USUAL
from scapi.workers.local import Worker


def rate_of(problem, policy, seed=0, effort=THOROUGH):
    problem = problem.with_settings(seed=seed)
    with Worker(problem, 1) as runner:
        return standings(problem, [rule_of("mine", policy, problem)], None, effort, runner)[0].certainty_equivalent


def appraisal_of(problem, policy, target=0.0):
    with Worker(problem, 1) as runner:
        valued = standings(problem, [rule_of("mine", policy, problem)], None, USUAL, runner)
        return appraise(problem, valued, target, USUAL, runner)[0]


def assert_holds(rate, truth, width=2e-4):
    assert rate.lower <= truth <= rate.upper
    assert rate.upper - rate.lower < width
