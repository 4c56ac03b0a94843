"""Put a policy's value, its outcomes and its breaches of the mandate together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.portfolio.assessment import UNKNOWN, Appraisal, Interval
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.evaluation.guide import Guide
from scapi.portfolio.evaluation.outcomes import Simulating, summarize
from scapi.portfolio.evaluation.paths import Guided
from scapi.portfolio.evaluation.rules import Rule, SolvedRule, rule_of
from scapi.portfolio.evaluation.valuing import Effort, value_policies
from scapi.problem.evaluation import SOLVED
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.portfolio.result import Result
    from scapi.problem import Problem

BREACH = 1e-6  # in shares of wealth; less is rounding
MOST_BREACHES = 5


class Standing(NamedTuple):
    """How good one policy is in one market."""

    guided: Guided
    certainty_equivalent: Interval
    loss: Interval


def standings(
    problem: Problem, rules: Sequence[Rule], optimum: Result | None, effort: Effort, runner: Runner
) -> list[Standing]:
    """Value the rules beside the problem's own solution. Without a solution the losses are unknown."""
    model, seed = Dynamics.of(problem), problem.solver.seed
    if optimum is None:
        found = value_policies(model, rules, seed, effort, runner)
        return [Standing(each, found.certainty_equivalent(n), UNKNOWN) for n, each in enumerate(found.policies)]
    certificate = optimum.certainty_equivalent
    certified = (
        Interval(certificate.estimate, certificate.lower, certificate.upper),
        Interval(0.0, 0.0, certificate.gap),
    )
    is_optimum = [isinstance(rule, SolvedRule) and rule.policy is optimum.policy for rule in rules]
    others = [rule for rule, is_it in zip(rules, is_optimum, strict=True) if not is_it]
    found_others: Iterator[Standing] = iter(())
    if others:
        found = value_policies(model, [*others, rule_of(SOLVED, optimum, problem)], seed, effort, runner)
        found_others = (
            Standing(each, found.certainty_equivalent(n), found.loss(n, len(others), certificate.gap))
            for n, each in enumerate(found.policies)
        )
    return [
        Standing(Guided(model, rule, Guide.none(model)), *certified) if is_it else next(found_others)
        for rule, is_it in zip(rules, is_optimum, strict=True)
    ]


def appraise(
    problem: Problem, valued: Sequence[Standing], target: float, effort: Effort, runner: Runner
) -> tuple[Appraisal, ...]:
    """Add the outcomes of policies to their standings."""
    job, appraisals = Simulating.within([each.guided for each in valued], problem.solver.seed, effort), []
    for (guided, rate, loss), sample in zip(valued, job.samples(runner), strict=True):
        today = guided.rule.weights(0.0, problem.start[None].copy())[0]
        appraisals.append(
            Appraisal(
                name=guided.rule.name,
                certainty_equivalent=rate,
                loss=loss,
                weights=dict(zip(problem.market.assets, today.tolist(), strict=True)),
                breaches=_breaches(problem, guided.rule, sample.extremes),
                **summarize(sample, problem.investor.horizon, target),
                paths=job.paths,
                steps=job.steps,
            )
        )
    return tuple(appraisals)


def _breaches(problem: Problem, rule: Rule, extremes: Array) -> tuple[str, ...]:
    """The limits that a policy broke on the simulated paths, today, or at one of its corners. The worst come first."""
    limits = problem.polyhedron
    weights = np.vstack([rule.weights(year, problem.start[None].copy()) for year in (0.0, *rule.corners.tolist())])
    seen = np.vstack([extremes, limits.levels(weights)])
    names = [
        *problem.market.assets,
        *("the sum of the weights" if row == "budget" else row for row in limits.row_names),
        *limits.norms,
    ]
    sides = (
        (seen.max(axis=0), limits.sides[1], 1, "reaches {}, over its maximum of {}"),
        (seen.min(axis=0), limits.sides[0], -1, "falls to {}, under its minimum of {}"),
    )
    found = [
        (sign * (value - limit), f"{name} {words.format(*_told_apart(value, limit))}.")
        for values, bounds, sign, words in sides
        for name, value, limit in zip(names, values, bounds, strict=True)
        if sign * (value - limit) > BREACH
    ]
    sentences = [sentence for _, sentence in sorted(found, key=lambda each: -each[0])]
    rest = len(sentences) - MOST_BREACHES
    return (*sentences[:MOST_BREACHES], *[f"It breaks {counted(rest, 'more limit')}."] * (rest > 0))


def _told_apart(value: float, limit: float) -> tuple[str, str]:
    """Two shares as percents, with enough digits that they differ."""
    digits = next(digits for digits in range(4, 18) if f"{100 * value:.{digits}g}" != f"{100 * limit:.{digits}g}")
    return f"{100 * value:z.{digits}g}%", f"{100 * limit:z.{digits}g}%"
