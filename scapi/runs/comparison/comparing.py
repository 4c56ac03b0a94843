"""A comparison, and its forms for people, for MLflow and for other programs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scapi.runs.comparison import exports
from scapi.runs.comparison.finding import find_runs, shared_kind
from scapi.runs.comparison.gathering import Gathered, gather_portfolios
from scapi.runs.comparison.groups import Group, group_runs, pairs
from scapi.runs.comparison.model_runs import gather_models
from scapi.runs.comparison.model_terminal import describe_models
from scapi.runs.comparison.terminal import describe
from scapi.runs.comparison.terms import PORTFOLIO_TERMS
from scapi.runs.comparison.verdicts import Verdict, judge
from scapi.runs.kinds import PORTFOLIO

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
        from scapi.runs.comparison.figure import draw  # only now, as matplotlib is slow to import

        return {
            CSV: exports.as_csv(self.gathered, self.groups).encode(),
            FIGURE: draw(self.gathered, self.groups),
            JSON: exports.as_json(self.gathered, self.groups, self.verdicts, self.metrics()).encode(),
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
