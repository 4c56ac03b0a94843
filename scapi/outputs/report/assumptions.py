"""What the summary says that the plan rests on: the limits in words, the factors today, and doubts about the model."""

import math
from typing import Any, NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.charts.drawing import number
from scapi.outputs.report.history import standings
from scapi.portfolio.analysis.returns import implied_returns
from scapi.portfolio.result import Result
from scapi.problem import Problem
from scapi.problem.messages import counted

MOST_FACTORS, MOST_LIMITS = 4, 8


class Clause(NamedTuple):
    """A limit in words. The user's name for what it limits is kept apart, since it may run from right to left."""

    name: str
    words: str


def assumptions(result: Result) -> dict[str, Any]:
    clauses = limits_in_words(result.problem)
    if len(clauses) > MOST_LIMITS:
        clauses[MOST_LIMITS - 1 :] = [Clause("", f"and {counted(len(clauses) - MOST_LIMITS + 1, 'more limit')}")]
    found = standings(result)
    if len(found) > MOST_FACTORS:
        found.sort(key=lambda each: -abs(each.deviations))
    return {"limits": clauses, "standings": found[:MOST_FACTORS], "other_factors": len(found[MOST_FACTORS:])}


def cautions(problem: Problem) -> dict[str, Any] | None:
    warnings = problem.provenance.warnings if problem.provenance else ()
    has_doubts = bool(implied_returns(problem).doubts)
    return {"has_doubts": has_doubts, "warnings": warnings} if warnings or has_doubts else None


def limits_in_words(problem: Problem) -> list[Clause]:
    """The limits on all assets, the norms, the budget and the groups, then those on one asset."""
    limits, linear = problem.polyhedron, {row["name"] for row in problem.constraints.linear}
    groups = {row["name"] for row in problem.constraints.groups}
    floor, cap = _common(limits.lower, -math.inf), _common(limits.upper, math.inf)
    clauses = [Clause("", "no short sales")] * (floor == 0)
    if words := _between(floor or -math.inf, cap):
        clauses.append(Clause("", f"each asset {words}"))
    clauses += [Clause("", f"gross exposure {_between(-math.inf, limits.gross)}")] * math.isfinite(limits.gross)
    if tracking := limits.tracking:
        clauses.append(Clause("", f"{tracking.name} {_between(-math.inf, tracking.most)} a year"))
    for name, low, high in zip(limits.row_names, limits.row_lower, limits.row_upper, strict=True):
        if name in groups | linear:
            clauses.append(Clause(name, _between(low, high, is_share=name in groups)))
        else:
            usual = {(-math.inf, 1): "no borrowing", (1, 1): "fully invested"}
            clauses.append(Clause("", usual.get((low, high), f"{_between(low, high)} invested in all")))
    for name, low, high in zip(problem.market.assets, limits.lower, limits.upper, strict=True):
        if words := _between(-math.inf if low == floor else low, math.inf if high == cap else high):
            clauses.append(Clause(name, words))
    return clauses


def _common(bounds: Array, free: float) -> float:
    """The bound that all assets share, or else `free`. A lone asset shares only a ban on short sales."""
    is_shared = np.all(bounds == bounds[0]) and (len(bounds) > 1 or bounds[0] == 0)
    return float(bounds[0]) if is_shared else free


def _between(low: float, high: float, is_share: bool = True) -> str:
    least, most = (f"{number(100 * end)}%" if is_share else number(end) for end in (low, high))
    if math.isinf(low):
        return "" if math.isinf(high) else f"at most {most}"
    return f"at least {least}" if math.isinf(high) else f"exactly {most}" if low == high else f"{least} to {most}"
