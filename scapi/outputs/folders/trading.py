"""The stored format of a trading rule's fit: a table of its trials, and its figures in the summary."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from scapi.outputs.folders import files
from scapi.outputs.folders.files import parse_number, stored
from scapi.portfolio.after_costs import AfterCosts, TradingOutcome, Trial
from scapi.portfolio.assessment import ENDS, Interval
from scapi.portfolio.trading_rule import Tuning

TRIALS = "trials.csv"
COLUMNS = ("number", "loss", *Tuning._fields, "policy")
WAYS, RATES, MEANS = ("rule", "to_target"), ("certainty_equivalent", "loss"), ("cost", "turnover")
FIT_AGAIN = "delete it and resume, which fits the trading rule again"


def policy_mark(problem_digest: str, iterations: int) -> str:
    """What ties trials to the policy that they were run on. A problem and a number of iterates decide that policy."""
    return f"iterate {iterations} of {problem_digest[:12]}"


def trials_file(trials: Sequence[Trial], mark: str) -> bytes:
    """trials.csv. Its numbers have all their digits, since a resumed search must take the same turns."""
    rows = ({"number": each.number, "loss": each.loss, **each.tuning._asdict(), "policy": mark} for each in trials)
    return files.table_file(COLUMNS, rows)


def load_trials(folder: Path, mark: str) -> tuple[Trial, ...]:
    """The trials that a run has finished so far."""
    if not (path := folder / TRIALS).exists():
        return ()
    with files.reading(path, files.SOLVE_AGAIN if (folder / files.SUMMARY).exists() else FIT_AGAIN):
        if not (rows := list(csv.DictReader(io.StringIO(path.read_text("utf-8-sig")), restval=""))):
            raise ValueError("it has no trials")
        return tuple(_trial(row, number, mark) for number, row in enumerate(rows, 1))


def outcome_record(outcome: TradingOutcome) -> dict[str, Any]:
    """The key `trading` of summary.json."""
    record = {}
    for way, found in stored(outcome, WAYS).items():
        record[way] = {key: stored(getattr(found, key), ENDS) for key in RATES} | stored(found, MEANS)
    return record | {"trials": len(outcome.trials)}


def parse_outcome(record: Mapping[str, Any], trials: tuple[Trial, ...]) -> TradingOutcome:
    def after_costs(saved: Mapping[str, Any]) -> AfterCosts:
        rates: dict[str, Any] = {key: Interval(**files.parse_interval(saved[key], files.INTERVAL)) for key in RATES}
        return AfterCosts(**rates, **{key: parse_number(saved[key]) for key in MEANS})

    return TradingOutcome(**{way: after_costs(record[way]) for way in WAYS}, trials=trials)


def require_all_trials(folder: Path, trials: Sequence[Trial], count: int) -> None:
    """Refuse a finished run whose table has not the number of trials that its summary states."""
    if len(trials) != count:
        fault = f"its last trial is number {len(trials)}, where {files.SUMMARY} has {count}"
        raise files.damaged(folder / TRIALS, fault if trials else "it is missing")


def _trial(row: Mapping[str, str], number: int, mark: str) -> Trial:
    if row["number"] != str(number) or not row["policy"]:
        raise ValueError(f"trial {number} is missing or cut short")
    if row["policy"] != mark:
        raise ValueError(f"trial {number} belongs to another problem, seed or iterate")
    tuning, loss = Tuning(*(float(row[name]) for name in Tuning._fields)), float(row["loss"])
    if not (all(map(math.isfinite, tuning)) and loss > -math.inf):
        raise ValueError(f"trial {number} has a value that is no number")
    return Trial(number, tuning, loss)
