"""A solved run's assessment: its policy beside the user's own, and in markets whose predictors count for less."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from scapi.errors import ScapiError
from scapi.loop.jobs import MeteredRunner, Runner
from scapi.loop.records import Observer, Parts
from scapi.portfolio.assessment import UNKNOWN, Appraisal, Assessment, Interval, PredictabilityTable
from scapi.portfolio.engine import run_loop
from scapi.portfolio.evaluation.appraising import Standing, appraise, standings
from scapi.portfolio.evaluation.rules import Rule, rule_of
from scapi.portfolio.evaluation.valuing import QUICK, USUAL
from scapi.portfolio.result import Result
from scapi.problem import Problem
from scapi.problem.assumptions.applying import with_predictability
from scapi.problem.evaluation import SOLVED, SOLVED_AT, EvaluationDesign
from scapi.workers.placement import Workers

# An error of this size in the weights costs about 0.01 bp a year, far less than a comparison resolves.
COMPARING_TOLERANCE = 2e-3
_WHERE_IT_RUNS = {"seed", "threads", "backend", "device"}

logger = logging.getLogger("scapi")


def assessed(result: Result, workers: Workers, runner: Runner, observers: Sequence[Observer] = ()) -> Result:
    """The result with its assessment. A bootstrap that it has is kept, and a failure costs only a warning."""
    problem, before = result.problem, result.assessment
    parts = Parts("assessing", 6 if problem.evaluation and problem.market.factors else 2, observers)
    try:
        assessment = _assessment(result, workers, MeteredRunner(runner, [parts]), parts)
    except Exception as error:  # no fault here may cost the policy
        parts.report()  # a study that was stopped has closed its workers, and ends the run here
        cause = error if isinstance(error, ScapiError) else f"{error!r}."
        logger.warning("The policy could not be assessed: %s The policy and its certificate are unaffected.", cause)
        return replace(result, assessment=None)
    return replace(result, assessment=replace(assessment, estimation=before.estimation if before else None))


def for_comparing(problem: Problem, predictability: float = 1.0) -> Problem:
    """The problem at default settings and a loose tolerance, with its predictors' effects scaled."""
    market, investor = problem.market, problem.investor
    if predictability != 1:
        market, investor = with_predictability(market, predictability), replace(investor, start=problem.start)
    settings = problem.solver.model_dump(include=_WHERE_IT_RUNS) | {"tolerance": COMPARING_TOLERANCE}
    return Problem(market, investor, problem.constraints, settings, problem.name)


def solve_aside(problem: Problem, workers: Workers, *observers: Observer) -> Result:
    """Solve a problem that is neither saved nor logged."""
    with workers.runner(problem) as runner:
        return run_loop(problem, runner, observers)


def _assessment(result: Result, workers: Workers, runner: Runner, parts: Parts) -> Assessment:
    problem, design = result.problem, result.problem.evaluation or EvaluationDesign()
    effort, stated = (USUAL, design.stated()) if problem.evaluation else (QUICK, None)
    own = [rule_of(name, policy, problem) for name, policy in design.policies.items()]
    others = _solved_at_other_levels(problem, workers, parts) if problem.evaluation and problem.market.factors else {}
    solved = [rule_of(SOLVED_AT[level], each, problem) for level, each in ({1.0: result} | others).items()]
    valued = standings(problem, [*solved, *own], result, effort, runner)
    parts.finish_one()
    policies = appraise(problem, [valued[0], *valued[len(solved) :]], design.target, effort, runner)
    parts.finish_one()
    if len(others) == len(SOLVED_AT) - 1:
        columns = {1.0: valued}
        for level, optimum in others.items():
            columns[level] = standings(optimum.problem, [*solved, *own], optimum, effort, runner)
            parts.finish_one()
        return Assessment(policies, columns[0.0][0].certainty_equivalent, _table(columns, policies), design=stated)
    useless = _if_useless(problem, solved[0], runner) if problem.market.factors else None
    return Assessment(policies, useless, design=stated)


def _solved_at_other_levels(problem: Problem, workers: Workers, parts: Parts) -> dict[float, Result]:
    """The solutions at the lower levels of predictability, or none unless all can be had."""
    results = {}
    for level in (level for level, name in SOLVED_AT.items() if name != SOLVED):
        try:
            results[level] = solve_aside(for_comparing(problem, level), workers, parts)
        except ScapiError as error:
            logger.warning("There is no table by predictability, as at %g the problem has no answer: %s", level, error)
            return {}
        parts.finish_one()
    return results


def _table(columns: dict[float, list[Standing]], appraised: Sequence[Appraisal]) -> PredictabilityTable:
    levels, broken = tuple(sorted(columns)), {each.name for each in appraised if each.breaches}
    rows = list(zip(*(columns[level] for level in levels), strict=True))
    names = tuple(row[0].guided.rule.name for row in rows)
    return PredictabilityTable(
        levels,
        names,
        tuple(tuple(each.certainty_equivalent for each in row) for row in rows),
        tuple(tuple(each.loss for each in row) for row in rows),
        tuple(name in broken for name in names),
    )


def _if_useless(problem: Problem, solved: Rule, runner: Runner) -> Interval:
    try:
        useless = for_comparing(problem, 0.0)
    except ScapiError:  # such a market may have no optimum
        return UNKNOWN
    return standings(useless, [solved], None, QUICK, runner)[0].certainty_equivalent
