"""The files that end a backtest. docs/backtest.md describes them."""

import csv
import io
import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict, astuple, fields
from itertools import zip_longest
from typing import Any

from scapi.backtest.outcome import Outcome
from scapi.backtest.realized import LEVEL
from scapi.backtest.refit import Record
from scapi.backtest.schedule import date_labels
from scapi.runs import files
from scapi.runs.text import spreadsheet_cell

WEIGHTS, RETURNS, REFITS, PICTURE = "weights.csv", "returns.csv", "refits.csv", "backtest.png"

logger = logging.getLogger("scapi")


def result_files(outcome: Outcome) -> dict[str, bytes]:
    """In the order of writing: a folder that has a summary has everything."""
    history, contents = outcome.history, {}
    for name, each in outcome.strategies.items():
        rows = ([date, *(row + 0.0).tolist()] for date, row in zip(outcome.dates, each.weights, strict=True))
        contents[WEIGHTS if name == "policy" else f"weights-{name}.csv"] = _csv(["date", *history.assets], rows)
    earned = [each.account.returns.tolist() for each in outcome.strategies.values()]
    columns = zip_longest(outcome.dates, *earned, history.risk_free[outcome.first :].tolist())
    contents[RETURNS] = _csv(["date", *outcome.strategies, "risk_free"], columns)
    dates = date_labels(history.periods[[refit.start for refit in outcome.refits]])
    records = (
        [date, *(spreadsheet_cell(cell) if isinstance(cell, str) else cell for cell in astuple(refit.record))]
        for date, refit in zip(dates, outcome.refits, strict=True)
    )
    contents[REFITS] = _csv(["date", *(field.name for field in fields(Record))], records)
    return contents | _picture(outcome) | {files.SUMMARY: files.json_file(files.with_nulls(summary(outcome)))}


def summary(outcome: Outcome) -> dict[str, Any]:
    strategies = {
        name: {
            "certainty_equivalent": asdict(each.certainty_equivalent),
            **({} if name == "policy" else {"policy_advantage": asdict(each.policy_advantage)}),
            **each.statistics,
            "missing_returns": each.account.missing,
            "ruined": outcome.ruin(name),
        }
        for name, each in outcome.strategies.items()
    }
    return {
        "status": "converged" if outcome.is_converged else "not_converged",
        "from": outcome.dates[0],
        "to": outcome.dates[-1],
        "periods": len(outcome.dates),
        "refits": len(outcome.refits),
        "refits_not_converged": outcome.count("not_converged"),
        "refits_failed": outcome.count("failed"),
        "cost": outcome.rules.cost,
        "span_years": outcome.span_years,
        "confidence": LEVEL,
        "strategies": strategies,
    }


def _csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(spreadsheet_cell, header))
    table.writerows(rows)
    return text.getvalue().encode()


def _picture(outcome: Outcome) -> dict[str, bytes]:
    from scapi.runs.backtesting.picture import draw  # only now, as matplotlib is slow to import

    try:
        return {PICTURE: draw(outcome)}
    except Exception as error:  # no fault in a picture may cost the result
        logger.warning("%s could not be made: %r. The result is unaffected.", PICTURE, error)
        return {}
