"""Put a policy's value, its outcomes and its breaches of the mandate together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from scapi.arrays import Array
from scapi.loop.jobs import Runner
from scapi.portfolio.evaluation.outcomes import Simulating, summarize
from scapi.portfolio.evaluation.paths import Guided
from scapi.portfolio.evaluation.records import Appraisal, Interval
from scapi.portfolio.evaluation.rules import Rule
from scapi.portfolio.evaluation.valuing import Effort
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.problem import Problem

BREACH = 1e-6  # in shares of wealth; less is rounding
MOST_BREACHES = 5


def appraise(
    problem: Problem,
    policies: Sequence[Guided],
    rates: Sequence[tuple[Interval, Interval]],
    target: float,
    effort: Effort,
    runner: Runner,
) -> tuple[Appraisal, ...]:
    """Simulate the policies' outcomes. rates: the certainty equivalent and the loss of each."""
    job, appraisals = Simulating.within(policies, problem.solver.seed, effort), []
    for guided, (rate, loss), sample in zip(policies, rates, job.samples(runner), strict=True):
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
    seen = np.vstack([extremes, np.hstack([weights, weights @ limits.rows.T])])
    names = [
        *problem.market.assets,
        *("the sum of the weights" if row == "budget" else row for row in limits.row_names),
    ]
    sides = (
        (seen.max(axis=0), np.r_[limits.upper, limits.row_upper], 1, "reaches {}, over its maximum of {}"),
        (seen.min(axis=0), np.r_[limits.lower, limits.row_lower], -1, "falls to {}, under its minimum of {}"),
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
