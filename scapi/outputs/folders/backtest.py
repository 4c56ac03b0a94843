"""The folder of a backtest. Each refit is saved as it ends, so a stopped backtest loses only those under way.

The files that end a backtest. docs/backtest.md describes them.
"""

import csv
import io
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, astuple, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from scapi.errors import InputError
from scapi.outputs.folders import files, loading
from scapi.outputs.folders.claims import Claim
from scapi.outputs.text import spreadsheet_cell
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan, date_labels
from scapi.portfolio.backtest.realized import LEVEL
from scapi.portfolio.backtest.refit import Fitted, Record, Refit
from scapi.portfolio.policy import Policy
from scapi.problem.messages import joined

MANIFEST, REFITS = "backtest.json", "refits"

WEIGHTS, RETURNS, REFITS_TABLE, PICTURE = "weights.csv", "returns.csv", "refits.csv", "backtest.png"

logger = logging.getLogger("scapi")


class Folder:
    def __init__(self, claim: Claim, plan: BacktestPlan) -> None:
        self.path, self.write, self._plan = claim.path, claim.write, plan
        self._refits = Claim(claim.path / REFITS, MANIFEST, None)

    def save(self, refit: Refit) -> None:
        arrays = {"record": np.array(json.dumps(asdict(refit.record)))}
        if fitted := refit.fitted:
            arrays |= fitted.policy.to_arrays() | {"static": fitted.static, "equal": fitted.equal}
        self._refits.path.mkdir(exist_ok=True)
        self._refits.write(self._name(refit.start), files.arrays_file(arrays))

    def saved(self) -> dict[int, Refit]:
        starts = (start for chain in self._plan.schedule.chains for start in chain)
        return {start: self._read(start) for start in starts if (self._refits.path / self._name(start)).exists()}

    def _read(self, start: int) -> Refit:
        path = self._refits.path / self._name(start)
        with loading.reading(path, "delete it to have that refit done again"):
            arrays = loading.read_arrays(path)
            record = Record(**json.loads(arrays["record"].item()))
            if record.status == "failed":
                return Refit(start, record, None)
            return Refit(start, record, Fitted(Policy.from_arrays(arrays), arrays["static"], arrays["equal"]))

    def _name(self, start: int) -> str:
        return f"{self._plan.date(start)}.npz"


@contextmanager
def claimed(out: Path | None, plan: BacktestPlan, resume: bool) -> Iterator[Folder]:
    if out and not resume and (out / MANIFEST).exists():
        state = "a finished backtest" if (out / files.SUMMARY).exists() else "a backtest that is going or was stopped"
        raise InputError(f"{out} already holds {state}. Choose another folder with --out, or pass --resume.")
    claim = Claim.of(out, f"{plan.mandate.name}-backtest", MANIFEST, resume)
    try:
        with claim.locked():
            if (claim.path / REFITS).exists():
                _require_same(claim.path, plan)
            else:
                content = files.manifest_file(plan.mandate.name, params=plan.params(), fingerprints=plan.fingerprints())
                claim.write(MANIFEST, content)
            yield Folder(claim, plan)
    finally:
        claim.give_back()


def _require_same(folder: Path, plan: BacktestPlan) -> None:
    manifest, now = loading.read_manifest(folder, MANIFEST), plan.fingerprints()
    with loading.reading(folder / MANIFEST, "run the backtest again in another folder"):
        changed = [f"`{name}:`" for name in now if manifest["fingerprints"][name] != now[name]]
    if changed:
        raise InputError(
            f"--resume: {folder} holds a backtest that differs in {joined(changed)}. "
            "Give the same files and --set as before, or another --out."
        )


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
    contents[REFITS_TABLE] = _csv(["date", *(field.name for field in fields(Record))], records)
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
    from scapi.outputs.report.backtest import draw  # only now, as matplotlib is slow to import

    try:
        return {PICTURE: draw(outcome)}
    except Exception as error:  # no fault in a picture may cost the result
        logger.warning("%s could not be made: %r. The result is unaffected.", PICTURE, error)
        return {}
