"""The frontier: return against risk over runs that differ in risk aversion, beside the user's own policies."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from scapi.outputs.comparison.gathering import Gathered, Run
from scapi.outputs.comparison.groups import Group
from scapi.outputs.comparison.placings import Placing
from scapi.outputs.comparison.settings import Plain
from scapi.problem.evaluation import SOLVED
from scapi.problem.messages import joined

RISK_AVERSION = "investor.risk_aversion"
CAUTION = "All of this holds if the model is right. That favours the solved policies, which were fitted to it."
# The keys that change what a given policy returns. The limits, the spending and the solver's settings do not.
_OF_THE_MARKET = ("market.", "investor.horizon", "investor.start")


@dataclass(frozen=True, eq=False)
class FrontierPoint:
    """One policy on the chart, as the mean over the runs that valued it."""

    name: str
    placings: tuple[Placing, ...]  # one for each of those runs
    group: Group | None = None  # None for a user's policy

    @property
    def risk_aversion(self) -> float:
        return _risk_aversion(self.group) if self.group else math.nan

    @property
    def rate(self) -> float:
        return fmean(each.rate for each in self.placings)

    @property
    def volatility(self) -> float:
        return fmean(each.volatility for each in self.placings)

    @property
    def cash(self) -> float:
        return 1 - fmean(sum(each.weights.values()) for each in self.placings)

    @property
    def breaches(self) -> tuple[str, ...]:
        """How a user's policy breaks the mandate. The sentences are one run's, as their figures vary a little."""
        return max((each.breaches for each in self.placings), key=len)

    def weight(self, asset: str) -> float:
        return fmean(each.weights.get(asset, 0.0) for each in self.placings)


@dataclass(frozen=True, eq=False)
class FrontierLine:
    """The points of runs that differ in risk aversion alone."""

    label: str  # their other settings; empty if all runs share them
    settings: dict[str, Plain]  # the same, by key
    market: frozenset[object]  # equal for lines on which any one policy has the same return and risk
    solved: tuple[FrontierPoint, ...]  # by rising risk aversion
    own: tuple[FrontierPoint, ...]  # the user's policies
    losses: dict[FrontierPoint, dict[str, float]]  # at each solved point, what each of the user's policies loses


@dataclass(frozen=True)
class Frontier:
    """A line for each combination of the other settings, all by one measure of return."""

    lines: tuple[FrontierLine, ...]
    assets: tuple[str, ...]  # of any run, so that the rest is cash
    measure: str  # compound_return over the plan, or expected_return today if a run was not evaluated
    basis: str  # what follows "a year": what the returns are relative to, and before
    notes: tuple[str, ...]

    @property
    def is_of_today(self) -> bool:
        return self.measure == "expected_return"

    @property
    def own_names(self) -> list[str]:
        return list(dict.fromkeys(point.name for line in self.lines for point in line.own))

    def rows(self) -> list[dict[str, Any]]:
        """The table, in decimals: each line's solved policies, and then the user's."""
        return [
            {
                **line.settings,
                "policy": point.name,
                "risk_aversion": point.risk_aversion,
                "group": point.group.number if point.group else None,
                "converged": point.group.is_converged if point.group else None,
                self.measure: point.rate,
                "volatility": point.volatility,
                "certainty_equivalent": float(point.group.scores.mean()) if point.group else math.nan,
                **{f"loss.{name}": line.losses.get(point, {}).get(name, math.nan) for name in self.own_names},
                **{f"weight.{asset}": point.weight(asset) for asset in self.assets},
                "cash": point.cash,
                "breaches": " ".join(point.breaches),
            }
            for line in self.lines
            for point in (*line.solved, *line.own)
        ]

    def metrics(self) -> dict[str, float]:
        """MLflow's metrics. The user's policies are numbered in the table's order, so that no key holds a name."""
        own = [point for line in self.lines for point in line.own]
        points = {f"group_{point.group.number}": point for line in self.lines for point in line.solved if point.group}
        metrics: dict[str, float] = {}
        for prefix, point in (points | {f"policy_{number}": each for number, each in enumerate(own, 1)}).items():
            figures = {self.measure: point.rate, "volatility": point.volatility, "cash": point.cash}
            figures |= {"risk_aversion": point.risk_aversion} if point.group else {"breaches": len(point.breaches)}
            metrics |= {f"frontier.{prefix}.{key}": value for key, value in figures.items()}
        return metrics


def frontier_of(gathered: Gathered, groups: Sequence[Group]) -> Frontier | None:
    """The frontier, if at least two groups differ in risk aversion and in nothing else."""
    if RISK_AVERSION not in groups[0].settings:
        return None
    alike: dict[frozenset[object], list[Group]] = {}
    for group in sorted(groups, key=_risk_aversion):
        others = frozenset(item for item in group.runs[0].settings.items() if item[0] != RISK_AVERSION)
        alike.setdefault(others, []).append(group)
    if len(alike) == len(groups):
        return None
    unevaluated = [run.name for group in groups for run in group.runs if not run.over_the_plan]
    names = _distinct_names(gathered.runs)
    ordered = sorted(alike.values(), key=lambda members: min(group.number for group in members))
    return Frontier(
        lines=tuple(_line(members, bool(unevaluated), names) for members in ordered),
        assets=tuple(dict.fromkeys(asset for run in gathered.runs for asset in run.view.names)),
        measure="expected_return" if unevaluated else "compound_return",
        basis=gathered.basis,
        notes=tuple(_notes(gathered, unevaluated)),
    )


def _line(groups: Sequence[Group], of_today: bool, names: dict[tuple[str, str], str]) -> FrontierLine:
    solved, losses = [], {}
    own: dict[str, list[Placing]] = {}
    for group in groups:
        by_run = {run: run.at_the_start if of_today else run.over_the_plan for run in (*group.runs, *group.repeats)}
        solved.append(FrontierPoint(SOLVED, tuple(by_run[run][0] for run in group.runs), group))
        lost: dict[str, list[float]] = {}
        for placing in (placing for placings in by_run.values() for placing in placings[1:]):
            name = names[placing.name, placing.definition]
            own.setdefault(name, []).append(placing)
            lost.setdefault(name, []).append(placing.loss)
        losses[solved[-1]] = {name: fmean(values) for name, values in lost.items()}
    first = groups[0]
    return FrontierLine(
        label=first.label(without=RISK_AVERSION),
        settings=first.values(without=RISK_AVERSION),
        market=frozenset(item for item in first.runs[0].settings.items() if item[0].startswith(_OF_THE_MARKET)),
        solved=tuple(solved),
        own=tuple(FrontierPoint(name, tuple(placings)) for name, placings in own.items()),
        losses=losses,
    )


def _distinct_names(runs: Sequence[Run]) -> dict[tuple[str, str], str]:
    """A name for each of the user's policies. A second policy of one name is "60/40 (2)"."""
    names: dict[tuple[str, str], str] = {}
    for placing in (placing for run in runs for placing in run.over_the_plan[1:]):
        earlier = sum(name == placing.name for name, _ in names)
        names.setdefault((placing.name, placing.definition), placing.name + (f" ({earlier + 1})" if earlier else ""))
    return names


def _notes(gathered: Gathered, unevaluated: Sequence[str]) -> list[str]:
    notes = []
    if unevaluated:
        which = "these runs have" if len(unevaluated) == len(gathered.runs) else "some runs have"
        some = "" if len(unevaluated) == len(gathered.runs) else f" ({joined(unevaluated, most=2)})"
        notes.append(
            f"Return and risk are those of today's weights alone, as {which} no evaluation of the whole plan{some}. "
            "For one, solve again into a folder, or with an `evaluation:` block."
        )
    if not gathered.has_one_yardstick:
        notes.append("The runs measure wealth against different things, so one line cannot be ranked against another.")
    return notes


def _risk_aversion(group: Group) -> float:
    value = group.settings[RISK_AVERSION]
    assert isinstance(value, int | float)
    return value
