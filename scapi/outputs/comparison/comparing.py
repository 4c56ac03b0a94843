"""A comparison of runs, and its forms: text for people, metrics for MLflow, and files in decimals for programs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array
from scapi.outputs.comparison.frontier import Frontier, frontier_of
from scapi.outputs.comparison.gathering import Gathered, Run, Source, gather
from scapi.outputs.comparison.groups import Group, Verdict, group_runs, judge, pairs, varied_budget
from scapi.outputs.comparison.terminal import describe
from scapi.outputs.folders.files import json_file, spreadsheet_file, with_nulls

if TYPE_CHECKING:
    from scapi.charts.canvas import Canvas

CSV, FIGURE, JSON = "comparison.csv", "comparison.png", "comparison.json"
FRONTIER_CSV, FRONTIER_FIGURE = "frontier.csv", "frontier.png"


@dataclass(frozen=True)
class Comparison:
    """Runs in their groups, with a verdict on each difference between groups."""

    gathered: Gathered
    groups: tuple[Group, ...]
    verdicts: tuple[Verdict, ...]

    @cached_property
    def frontier(self) -> Frontier | None:
        return frontier_of(self.gathered, self.groups)

    def text(self) -> str:
        """The tables and the verdicts, for a terminal."""
        return describe(self.gathered, self.groups, self.verdicts, self.frontier)

    def metrics(self) -> dict[str, float]:
        """MLflow's metrics, in decimals. No key holds a user's name, and what is not finite is left out."""
        runs = self.gathered.runs
        metrics: dict[str, float] = {
            "runs": len(runs),
            "runs_converged": sum(run.view.status == "converged" for run in runs),
            "runs_skipped": len(self.gathered.skipped),
            "groups": len(self.groups),
        }
        statistics = [group.statistics() for group in self.groups]
        if len(self.groups) == 1:
            metrics |= statistics[0]
        else:
            for key in dict.fromkeys(key for own in statistics for key in own if key.startswith(("spread.", "max."))):
                metrics[key] = np.fmax.reduce([own.get(key, math.nan) for own in statistics])  # of the worst group
            for group, own in zip(self.groups, statistics, strict=True):
                metrics |= {f"group_{group.number}.{key}": value for key, value in own.items()}
        for verdict in (verdict for verdict in self.verdicts if verdict.outcome != "not_comparable"):
            metrics[f"group_{verdict.group}.difference.{verdict.quantity}"] = verdict.difference
            metrics[f"group_{verdict.group}.p_value.{verdict.quantity}"] = verdict.p_value
        metrics |= self.frontier.metrics() if self.frontier else {}
        return {key: float(value) for key, value in metrics.items() if math.isfinite(value)}

    def rows(self) -> list[dict[str, Any]]:
        """A row for each run, in decimals."""
        gathered = self.gathered
        blanks = dict.fromkeys(key for run in gathered.runs for key in _optional_facts(run))

        def choices(run: Run) -> dict[str, float]:
            parts = _by_name(gathered, {gathered.terms.choice: run.today, **run.parts})
            return {f"{part}.{name}": value for part, values in parts.items() for name, value in values.items()}

        return [
            {"group": group.number, **_facts(run), **blanks, **_optional_facts(run)}
            | group.values()
            | group.settings
            | choices(run)
            for group in self.groups
            for run in (*group.runs, *group.repeats)
        ]

    def figure_kinds(self) -> list[str]:
        """The figures that these runs have. The first is comparison.png."""
        has = {"budgets": varied_budget(self.groups), "frontier": self.frontier, "runs": True}
        return [kind for kind in has if has[kind]]

    def figure(self, kind: str) -> Canvas:
        # Only now, as matplotlib is slow to import.
        from scapi.outputs.comparison.budgets_figure import draw_budgets
        from scapi.outputs.comparison.frontier_figure import draw_frontier
        from scapi.outputs.comparison.runs_figure import draw_runs

        if kind == "budgets" and (key := varied_budget(self.groups)):
            return draw_budgets(self.groups, key)
        if kind == "frontier" and self.frontier:
            return draw_frontier(self.gathered, self.frontier)
        return draw_runs(self.gathered, self.groups)

    def files(self) -> dict[str, bytes]:
        from scapi.charts.drawing import png

        first = self.figure_kinds()[0]
        files = {CSV: _csv(self.rows()), FIGURE: png(self.figure(first))}
        if self.frontier:
            files[FRONTIER_CSV] = _csv(self.frontier.rows())
            if first != "frontier":
                files[FRONTIER_FIGURE] = png(self.figure("frontier"))
        return files | {JSON: _json(self)}  # last, since it marks a study as finished


def compare(sources: Sequence[Source]) -> Comparison:
    """Compare results, and the runs in folders, each a run's or a study's. A study's unfinished runs are skipped."""
    gathered = gather(sources)
    groups = group_runs(gathered.runs)
    return Comparison(gathered, groups, judge(pairs(groups)))


def _csv(rows: Sequence[dict[str, Any]]) -> bytes:
    return spreadsheet_file(rows[0], (row.values() for row in with_nulls(rows)))


def _json(comparison: Comparison) -> bytes:
    gathered, groups = comparison.gathered, comparison.groups

    def described(run: Run) -> dict[str, Any]:
        return _facts(run) | _optional_facts(run) | _by_name(gathered, {run.view.terms.choices: run.today, **run.parts})

    content = {
        "metrics": comparison.metrics(),
        "differing_settings": list(groups[0].settings),
        "groups": [
            {
                "group": group.number,
                "settings": group.settings,
                "swept": group.swept,
                "statistics": group.statistics(),
                "runs": [described(run) for run in group.runs],
                "repeats": [described(run) for run in group.repeats],
            }
            for group in groups
        ],
        "verdicts": [asdict(verdict) for verdict in comparison.verdicts],
        "frontier": comparison.frontier.rows() if comparison.frontier else None,
        "skipped": [str(folder) for folder in gathered.skipped],
        "notes": [*gathered.notes, *(comparison.frontier.notes if comparison.frontier else ())],
    }
    return json_file(content)


def _by_name(gathered: Gathered, parts: dict[str, Array]) -> dict[str, dict[str, float]]:
    return {part: dict(zip(gathered.names, values.tolist(), strict=True)) for part, values in parts.items()}


def _optional_facts(run: Run) -> dict[str, str | float]:
    """The keys that only some runs have: of L, of spending, and the trading rule's figures."""
    figures = run.view.trading.rule.figures() if run.view.trading else {}
    return run.view.basis.facts(run.view.spending) | {f"after_costs.{key}": value for key, value in figures.items()}


def _facts(run: Run) -> dict[str, Any]:
    return {
        "folder": run.name,
        "seed": run.view.seed,
        "status": run.view.status,
        run.view.terms.score: run.view.score.estimate,
        "lower": run.view.score.lower,
        "upper": run.view.score.upper,
        **({"gap": run.view.score.gap} if run.view.terms.is_certified else {}),
        "weight_error": run.view.error,
        **run.view.totals,
    }
