"""Runs that differ only in their seed, and the budget that varies from group to group."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scapi.analysis.noise import spread
from scapi.arrays import Array
from scapi.runs.comparison.gathering import Run
from scapi.runs.comparison.settings import Plain, differences, shown
from scapi.runs.comparison.terms import PORTFOLIO_TERMS, Terms

# In the order of preference for the figure's axis.
BUDGETS = ("anchors", "paths", "steps", "features", "knots", "tolerance", "certificate_paths", "iterations")


@dataclass(frozen=True, eq=False)
class Group:
    number: int  # from 1
    settings: dict[str, Plain]  # those in which the groups differ
    runs: tuple[Run, ...]  # each with a seed of its own
    repeats: tuple[Run, ...]  # of a seed already in `runs`. They are no new draw, so no statistic counts them.

    @property
    def terms(self) -> Terms:
        return self.runs[0].terms

    @property
    def weights(self) -> Array:
        """(seeds, states, assets)."""
        return np.array([run.weights for run in self.runs])

    @property
    def today(self) -> Array:
        """(seeds, assets)."""
        return np.array([run.today for run in self.runs])

    @property
    def rates(self) -> Array:
        """(seeds,), the estimated certainty equivalents or values."""
        return np.array([run.certificate.estimate for run in self.runs])

    def label(self, without: str | None = None) -> str:
        return ", ".join(f"{key}={shown(key, value)}" for key, value in self.settings.items() if key != without)

    def statistics(self) -> dict[str, float]:
        """Rates are yearly and weights are shares of wealth, both in decimals. NaN where one seed cannot say."""
        terms = self.terms
        lacking = () if terms is PORTFOLIO_TERMS else ("spread.weights_today", "max.gap")
        statistics = {
            "seeds": len(self.runs),
            f"mean.{terms.score}": float(self.rates.mean()),
            f"spread.{terms.score}": spread(self.rates),
            f"spread.{terms.choices}": spread(self.weights),
            "spread.weights_today": spread(self.today),
            "mean.weight_error": float(np.mean([run.weight_error for run in self.runs])),
            "max.gap": float(np.max([run.certificate.gap for run in self.runs])),
            "mean.path_steps": float(np.mean([run.path_steps for run in self.runs])),
            "mean.seconds": float(np.mean([run.seconds for run in self.runs])),
        }
        return {key: value for key, value in statistics.items() if key not in lacking}

    def budget(self, key: str) -> float:
        """As set, or else where the runs' own adaptation ended. NaN if they did not record that."""
        if isinstance(value := self.settings[key], int | float):
            return value
        return float(np.mean([getattr(run.last, key.removeprefix("solver."), math.nan) for run in self.runs]))


def group_runs(runs: Sequence[Run]) -> tuple[Group, ...]:
    alike: dict[frozenset[object], list[Run]] = {}
    for run in runs:
        alike.setdefault(frozenset(run.settings.items()), []).append(run)
    differing = differences([members[0].settings for members in alike.values()])
    groups = []
    for number, (members, settings) in enumerate(zip(alike.values(), differing, strict=True), 1):
        by_seed: dict[int, Run] = {}
        repeats = tuple(run for run in members if by_seed.setdefault(run.seed, run) is not run)
        groups.append(Group(number, settings, tuple(by_seed.values()), repeats))
    return tuple(groups)


def varied_budget(groups: Sequence[Group]) -> str | None:
    """The key of a budget that takes at least two values while the other settings stay as they are."""
    for key in (f"solver.{name}" for name in BUDGETS):
        if key in groups[0].settings and any(len(line) > 1 for line in budget_lines(groups, key).values()):
            return key
    return None


def budget_lines(groups: Sequence[Group], key: str) -> dict[str, list[Group]]:
    """Groups that differ only in this budget, cheapest first, under the label of their other settings."""
    lines: dict[str, list[Group]] = {}
    for group in groups:
        if group.budget(key) > 0 and not group.runs[0].exact:
            lines.setdefault(group.label(without=key), []).append(group)
    falling = key == "solver.tolerance"
    return {label: sorted(line, key=lambda group: group.budget(key), reverse=falling) for label, line in lines.items()}


def pairs(groups: Sequence[Group]) -> list[tuple[Group, Group]]:
    """(group, reference): each budget against the largest of its line, and all the rest against the first of them."""
    key = varied_budget(groups)
    lines = budget_lines(groups, key).values() if key else []
    within = {group: line[-1] for line in lines for group in line[:-1]}
    first, *others = (group for group in groups if group not in within)
    return [*within.items(), *((group, first) for group in others)]
