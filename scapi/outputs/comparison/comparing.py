"""A comparison, and its forms for people, for MLflow and for other programs.

comparison.csv and comparison.json. Every number is in decimals.
"""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scapi.outputs.comparison.gathering import (
    PORTFOLIO_TERMS,
    Gathered,
    Run,
    find_runs,
    gather_models,
    gather_portfolios,
    shared_kind,
)
from scapi.outputs.comparison.groups import Group, Verdict, group_runs, judge, pairs
from scapi.outputs.comparison.terminal import describe, describe_models
from scapi.outputs.kinds import PORTFOLIO
from scapi.outputs.text import spreadsheet_cell

CSV, FIGURE, JSON = "comparison.csv", "comparison.png", "comparison.json"


@dataclass(frozen=True)
class Comparison:
    gathered: Gathered
    groups: tuple[Group, ...]
    verdicts: tuple[Verdict, ...]

    def text(self) -> str:
        """The tables and the verdicts, for a terminal."""
        words = describe if self.gathered.terms is PORTFOLIO_TERMS else describe_models
        return words(self.gathered, self.groups, self.verdicts)

    def metrics(self) -> dict[str, float]:
        """In decimals. No key holds a name from the user, and a number that is unknown or infinite is left out."""
        runs = self.gathered.runs
        metrics: dict[str, float] = {
            "runs": len(runs),
            "runs_converged": sum(run.status == "converged" for run in runs),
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
        for verdict in self.verdicts:
            metrics[f"group_{verdict.group}.difference.{verdict.quantity}"] = verdict.difference
            metrics[f"group_{verdict.group}.p_value.{verdict.quantity}"] = verdict.p_value
        return {key: float(value) for key, value in metrics.items() if math.isfinite(value)}

    def files(self) -> dict[str, bytes]:
        from scapi.outputs.comparison.figures import draw  # only now, as matplotlib is slow to import

        return {
            CSV: as_csv(self.gathered, self.groups).encode(),
            FIGURE: draw(self.gathered, self.groups),
            JSON: as_json(self.gathered, self.groups, self.verdicts, self.metrics()).encode(),
        }


def compare(folders: Sequence[Path]) -> Comparison:
    """Each folder is a run's or a study's. A study's unfinished runs are named and skipped."""
    finished, skipped = find_runs(folders)
    gathered = (gather_portfolios if shared_kind(finished) == PORTFOLIO else gather_models)(finished)
    if skipped:
        note = f"Skipped, as unfinished: {', '.join(map(str, skipped))}."
        gathered = replace(gathered, notes=(note, *gathered.notes), skipped=tuple(skipped))
    groups = group_runs(gathered.runs)
    return Comparison(gathered, groups, judge(pairs(groups)))


def as_csv(gathered: Gathered, groups: Sequence[Group]) -> str:
    """A row a run. A name enters a heading only after a word of scapi's, so no heading starts like a formula."""
    headings = [f"{gathered.terms.choice}.{name}" for name in gathered.assets]
    rows = [
        {"group": group.number, **_facts(run), **group.settings} | dict(zip(headings, run.today.tolist(), strict=True))
        for group in groups
        for run in (*group.runs, *group.repeats)
    ]
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(spreadsheet_cell, rows[0]))
    for row in _finite(rows):
        table.writerow(spreadsheet_cell(cell) if isinstance(cell, str) else cell for cell in row.values())
    return text.getvalue()


def as_json(gathered: Gathered, groups: Sequence[Group], verdicts: Sequence[Verdict], metrics: dict[str, float]) -> str:
    def described(run: Run) -> dict[str, Any]:
        return _facts(run) | {run.terms.choices: dict(zip(gathered.assets, run.today.tolist(), strict=True))}

    content = {
        "metrics": metrics,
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
        "verdicts": [asdict(verdict) for verdict in verdicts],
        "skipped": [str(folder) for folder in gathered.skipped],
        "notes": list(gathered.notes),
    }
    return json.dumps(_finite(content), indent=2, allow_nan=False) + "\n"


def _facts(run: Run) -> dict[str, Any]:
    return {
        "folder": str(run.folder),
        "seed": run.seed,
        "status": run.status,
        run.terms.score: run.certificate.estimate,
        "lower": run.certificate.lower,
        "upper": run.certificate.upper,
        **({"gap": run.certificate.gap} if run.terms is PORTFOLIO_TERMS else {}),
        "weight_error": run.weight_error,
        "iterations": run.iterations,
        "path_steps": run.path_steps,
        "seconds": run.seconds,
    }


def _finite(content: Any) -> Any:
    """Neither JSON nor a spreadsheet has NaN or infinity."""
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
