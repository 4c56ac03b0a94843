"""Log a backtest as one MLflow run: its refits as steps, then its metrics and files."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from scapi.outputs.folders.backtest import summary
from scapi.outputs.tracking.trackers import Tracking
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.portfolio.backtest.refit import Record


class BacktestTracker(Tracking):
    """The MLflow run of a backtest."""

    _subject = "backtest"

    def start(self, folder: Path, plan: BacktestPlan, placement: Mapping[str, object]) -> None:
        """Open the run, or continue the one that the folder had."""
        name = plan.mandate.name
        self._open(folder, f"{name} backtest", {"problem": name} | plan.params(), placement)

    def on_refit(self, number: int, record: Record) -> None:
        if self._entry:
            verdict = {status: record.status == status for status in ("converged", "failed")}
            self._entry.log_step(number, dict(_numbers(verdict | asdict(record), "refit.")))

    def finish(self, outcome: Outcome) -> None:
        if self._entry and self._entry.folder:
            totals = summary(outcome)
            metrics = dict(_numbers(totals.pop("strategies"))) | dict(_numbers(totals, "total."))
            self._entry.log_totals(metrics, {"scapi.status": totals["status"]})
            self._entry.log_files(self._entry.folder)

    def _remedy(self, folder: Path | None) -> str:
        return "Check MLFLOW_TRACKING_URI, and when MLflow is back, run the same command with --resume."


def _numbers(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """The numbers in nested mappings, under dotted keys."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{key}.")
        elif isinstance(value, int | float):
            yield prefix + key, float(value)
