"""Log a backtest as one MLflow run: its refits as steps, then its metrics and files."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from scapi.backtest.outcome import Outcome
from scapi.backtest.refit import Record
from scapi.runs.backtesting.plan import Plan
from scapi.runs.backtesting.tables import summary
from scapi.runs.store import Store
from scapi.runs.tracking.connection import Connection
from scapi.runs.tracking.entry import Entry
from scapi.runs.tracking.identity import identify

logger = logging.getLogger("scapi")


class BacktestTracker:
    """Enter it early, so that MLflow loads meanwhile. Whatever MLflow does, the cost is one warning at the end."""

    def __init__(self, store: Store) -> None:
        self.store, self._connection = store, Connection(store)
        self._entry: Entry | None = None

    @property
    def page(self) -> str | None:
        return self._connection.pages.get(self._entry.id) if self._entry and not self._connection.failure else None

    def __enter__(self) -> Self:
        self._connection.__enter__()
        return self

    def start(self, folder: Path, plan: Plan, placement: Mapping[str, object]) -> None:
        """Open the run, or continue the one that the folder had."""
        self._entry = Entry(self._connection, identify(folder, placement), folder, None)
        name = plan.mandate.name
        self._entry.open(f"{name} backtest", {"problem": name} | plan.params(), host=os.getenv("MLFLOW_RUN_ID"))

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

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if not self._entry:
            self._connection.abandon()
        elif error_type:
            self._entry.close("FAILED" if issubclass(error_type, Exception) else "KILLED")
        else:
            self._entry.close("FINISHED")
        self._connection.__exit__(error_type)
        if self._entry and self._connection.failure and not error_type:
            logger.warning(
                "MLflow did not get all of this backtest, at %s: %s\nThe result is unaffected. "
                "Check MLFLOW_TRACKING_URI, and when MLflow is back, run the same command with --resume.",
                self.store,
                self._connection.failure,
            )


def _numbers(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{key}.")
        elif isinstance(value, int | float):
            yield prefix + key, float(value)
