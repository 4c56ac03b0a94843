"""A comparison of runs, and its forms: text for people, metrics for MLflow, and files in decimals for programs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.outputs.comparison.gathering import Gathered, Run, gather
from scapi.outputs.comparison.groups import Group, Verdict, group_runs, judge, pairs
from scapi.outputs.comparison.terminal import describe
from scapi.outputs.folders.files import json_file, spreadsheet_file, with_nulls

CSV, FIGURE, JSON = "comparison.csv", "comparison.png", "comparison.json"


@dataclass(frozen=True)
class Comparison:
    """Runs in their groups, with a verdict on each difference between groups."""

    gathered: Gathered
    groups: tuple[Group, ...]
    verdicts: tuple[Verdict, ...]

    def text(self) -> str:
        """The tables and the verdicts, for a terminal."""
        return describe(self.gathered, self.groups, self.verdicts)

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
            for key in (key for key in statistics[0] if key.startswith(("spread.", "max."))):
                metrics[key] = np.fmax.reduce([own[key] for own in statistics])  # of the worst group
            for group, own in zip(self.groups, statistics, strict=True):
                metrics |= {f"group_{group.number}.{key}": value for key, value in own.items()}
        for verdict in (verdict for verdict in self.verdicts if verdict.outcome != "not_comparable"):
            metrics[f"group_{verdict.group}.difference.{verdict.quantity}"] = verdict.difference
            metrics[f"group_{verdict.group}.p_value.{verdict.quantity}"] = verdict.p_value
        return {key: float(value) for key, value in metrics.items() if math.isfinite(value)}

    def files(self) -> dict[str, bytes]:
        from scapi.outputs.comparison.figures import draw  # only now, as matplotlib is slow to import

        return {CSV: _csv(self), FIGURE: draw(self.gathered, self.groups), JSON: _json(self)}


def compare(folders: Sequence[Path]) -> Comparison:
    """Compare the runs in these folders, each a run's or a study's. A study's unfinished runs are skipped."""
    gathered = gather(folders)
    groups = group_runs(gathered.runs)
    return Comparison(gathered, groups, judge(pairs(groups)))


def _csv(comparison: Comparison) -> bytes:
    """comparison.csv, with a row for each run."""
    gathered, groups = comparison.gathered, comparison.groups
    blanks = dict.fromkeys(key for run in gathered.runs for key in _basis_facts(run))

    def choices(run: Run) -> dict[str, float]:
        parts = _by_name(gathered, {gathered.terms.choice: run.today, **run.parts})
        return {f"{part}.{name}": value for part, values in parts.items() for name, value in values.items()}

    rows = [
        {"group": group.number, **_facts(run), **blanks, **_basis_facts(run), **group.settings, **choices(run)}
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    return spreadsheet_file(rows[0], (row.values() for row in with_nulls(rows)))


def _json(comparison: Comparison) -> bytes:
    gathered, groups = comparison.gathered, comparison.groups

    def described(run: Run) -> dict[str, Any]:
        return _facts(run) | _basis_facts(run) | _by_name(gathered, {run.view.terms.choices: run.today, **run.parts})

    content = {
        "metrics": comparison.metrics(),
        "differing_settings": list(groups[0].settings),
        "groups": [
            {
                "group": group.number,
                "settings": group.settings,
                "statistics": group.statistics(),
                "runs": [described(run) for run in group.runs],
                "repeats": [described(run) for run in group.repeats],
            }
            for group in groups
        ],
        "verdicts": [asdict(verdict) for verdict in comparison.verdicts],
        "skipped": [str(folder) for folder in gathered.skipped],
        "notes": list(gathered.notes),
    }
    return json_file(content)


def _by_name(gathered: Gathered, parts: dict[str, Array]) -> dict[str, dict[str, float]]:
    return {part: dict(zip(gathered.names, values.tolist(), strict=True)) for part, values in parts.items()}


def _basis_facts(run: Run) -> dict[str, str | float]:
    return run.view.basis.facts(run.view.spending)


def _facts(run: Run) -> dict[str, Any]:
    return {
        "folder": str(run.folder),
        "seed": run.view.seed,
        "status": run.view.status,
        run.view.terms.score: run.view.score.estimate,
        "lower": run.view.score.lower,
        "upper": run.view.score.upper,
        **({"gap": run.view.score.gap} if run.view.terms.is_certified else {}),
        "weight_error": run.view.error,
        **run.view.totals,
    }
