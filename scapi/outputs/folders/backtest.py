"""The stored format of a backtest, which docs/backtest.md describes.

Each refit is saved as it ends, so a stopped backtest loses only those under way.
"""

import hashlib
import inspect
import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.outputs.folders import files
from scapi.outputs.folders.claims import Claim
from scapi.outputs.folders.files import spreadsheet_file, stored
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.plan import BacktestPlan, date_labels
from scapi.portfolio.backtest.realized import LEVEL
from scapi.portfolio.backtest.refit import Fitted, Record, Refit, RuleRecord
from scapi.portfolio.backtest.strategies import BUILT_IN, RULE
from scapi.portfolio.policy import Policy
from scapi.problem.evaluation import EvaluationDesign
from scapi.problem.messages import joined

MANIFEST, REFITS = "backtest.json", "refits"
WEIGHTS, RETURNS, REFITS_TABLE, PICTURE = "weights.csv", "returns.csv", "refits.csv", "backtest.png"
OWN_WEIGHTS = "weights-own-{}.csv"  # by number, since a user's name may be no name for a file

RECORD_KEYS = (
    *("status", "assets", "warm", "iterations", "path_steps", "seconds"),
    *("model_certainty_equivalent", "model_myopic_certainty_equivalent", "note"),
)
RULE_RECORD_KEYS = ("trials", "seconds", "loss")

# The keys that the first release hashed, in their order. Add none: `_hashed` takes in a later key where it is set.
RULE_KEYS = ("refit", "window", "cost", "horizon")
INVESTOR_KEYS = ("risk_aversion", "horizon")
CONSTRAINT_KEYS = ("lower", "upper", "budget", "groups", "linear")
SOLVER_KEYS = (
    *("seed", "recipe", "first_field", "training_steps", "reference", "iterations", "tolerance", "stop", "anchors"),
    *("paths", "knots", "steps", "features", "growth", "certificate_paths", "broad_share", "broad_spread"),
    *("broad_weight", "knot_spacing", "law", "control_variate", "scheme", "richardson", "tangent", "field", "outside"),
    *("warp", "warp_coupling", "evaluation", "damping", "gain", "output", "backend", "device"),
)

logger = logging.getLogger("scapi")


class BacktestFolder:
    """A claimed folder, with a file for each finished refit."""

    def __init__(self, claim: Claim, plan: BacktestPlan) -> None:
        self.path, self._claim, self._plan = claim.path, claim, plan
        self._refits = Claim(claim.path / REFITS, MANIFEST, None)

    def save(self, refit: Refit) -> None:
        arrays = {"record": np.array(json.dumps(stored(refit.record, RECORD_KEYS)))}
        if fitted := refit.fitted:
            arrays |= fitted.policy.to_arrays() | {"static": fitted.static, "equal": fitted.equal}
        if refit.rule_record:
            arrays["rule_record"] = np.array(json.dumps(stored(refit.rule_record, RULE_RECORD_KEYS)))
        self._refits.path.mkdir(exist_ok=True)
        self._refits.write(self._name(refit.start), files.arrays_file(arrays))

    def saved(self) -> dict[int, Refit]:
        """The refits that are done, by their start."""
        starts = (start for chain in self._plan.schedule.chains for start in chain)
        return {start: self._read(start) for start in starts if (self._refits.path / self._name(start)).exists()}

    def drop_outdated(self) -> bool:
        """Remove a summary that was of another `evaluation:` block, and say whether there was one."""
        before = now = _stated(self._plan.mandate.evaluation)
        with suppress(OSError, ValueError, AttributeError):  # a summary that cannot be read is written anew
            before = json.loads((self.path / files.SUMMARY).read_bytes()).get("evaluation")
        if json.dumps(before) == json.dumps(now):  # as text, since the order numbers the files
            return False
        self.remove(files.SUMMARY)
        return True

    def write_result(self, outcome: Outcome) -> None:
        """Write the result's files, and remove those of policies that an earlier result had."""
        contents = result_files(outcome)
        own = (path.name for path in self.path.iterdir() if re.fullmatch(OWN_WEIGHTS.format(r"\d+"), path.name))
        self.remove(*(name for name in own if name not in contents))
        self._claim.write_all(contents)

    def remove(self, *names: str) -> None:
        for name in names:
            try:
                (self.path / name).unlink(missing_ok=True)
            except OSError as error:
                raise ScapiError(
                    f"Could not remove {self.path / name}: {error.strerror}. Remove it, and resume."
                ) from error

    def _read(self, start: int) -> Refit:
        path = self._refits.path / self._name(start)
        with files.reading(path, "delete it to have that refit done again"):
            arrays = files.read_arrays(path)
            record = Record(**json.loads(arrays["record"].item()))
            if record.status == "failed":
                return Refit(start, record, None)
            rule = RuleRecord(**json.loads(arrays["rule_record"].item())) if "rule_record" in arrays else None
            return Refit(start, record, Fitted(Policy.from_arrays(arrays), arrays["static"], arrays["equal"]), rule)

    def _name(self, start: int) -> str:
        return f"{self._plan.date(start)}.npz"


@contextmanager
def claimed(out: Path | None, plan: BacktestPlan, resume: bool) -> Iterator[BacktestFolder]:
    """Claim and lock a backtest's folder. To be resumed, it must hold the same backtest."""
    if out and not resume and (out / MANIFEST).exists():
        state = "a finished backtest" if (out / files.SUMMARY).exists() else "a backtest that is going or was stopped"
        raise InputError(f"{out} already holds {state}. Choose another folder with --out, or pass --resume.")
    claim = Claim.of(out, f"{plan.mandate.name}-backtest", MANIFEST, resume)
    with claim.held():
        if (claim.path / REFITS).exists():
            _require_same(claim.path, plan)
        else:
            content = files.manifest_file(plan.mandate.name, params=plan.params(), fingerprints=fingerprints(plan))
            claim.write(MANIFEST, content)
        yield BacktestFolder(claim, plan)


def _require_same(folder: Path, plan: BacktestPlan) -> None:
    manifest, now = files.read_manifest(folder, MANIFEST), fingerprints(plan)
    with files.reading(folder / MANIFEST, "run the backtest again in another folder"):
        optional = {"assumptions": None, "trading": None}
        before = optional | manifest["fingerprints"]
        changed = [f"`{name}:`" for name, hashed in (optional | now).items() if before[name] != hashed]
    if changed:
        raise InputError(
            f"--resume: {folder} holds a backtest that differs in {joined(changed)}. "
            "Give the same files and --set as before, or another --out."
        )


def fingerprints(plan: BacktestPlan) -> dict[str, str]:
    """A hash of each block of the file that a resumed backtest must leave as it was.

    `evaluation:` has none: no refit depends on it.
    """
    history, first, chains = plan.mandate.history, plan.schedule.first, plan.schedule.chains
    numbers = (history.periods.asi8, history.returns, history.risk_free, history.states)
    arrays = b"".join(np.nan_to_num(array, nan=np.inf).tobytes() for array in numbers)
    if history.moving_rate:
        arrays += b"moving_rate"
    if history.risk_factors:
        arrays += f"risk_factors={history.risk_factors}".encode()
    if history.relative_returns is not None:
        arrays += repr(history.relative_to).encode() + np.nan_to_num(history.relative_returns, nan=np.inf).tobytes()
    rules = ", ".join(f"{key}={value!r}" for key, value in _hashed(plan.rules, RULE_KEYS).items())
    parts = {
        "data": repr((history.assets, history.factors, plan.mandate.shrinkage)).encode() + arrays,
        "backtest": f"(Rules({rules}), Schedule(first={first}, chains={chains}))".encode(),
        "investor": repr(tuple(_hashed(plan.sample.investor, INVESTOR_KEYS, but="start").values())).encode(),
        "constraints": json.dumps(
            _hashed(plan.mandate.constraints, CONSTRAINT_KEYS), default=np.ndarray.tolist
        ).encode(),
        "solver": repr(_hashed(plan.sample.solver, SOLVER_KEYS, but="threads")).encode(),
    }
    if (views := plan.mandate.assumptions) is not None:
        parts["assumptions"] = json.dumps(views, default=np.ndarray.tolist, sort_keys=True).encode()
    if terms := plan.mandate.trading:
        parts["trading"] = json.dumps([terms.cost.tolist(), float(terms.per_year), float(terms.max_turnover)]).encode()
    return {name: hashlib.sha256(content).hexdigest() for name, content in parts.items()}


def _hashed(block: object, released: Sequence[str], but: str = "") -> dict[str, Any]:
    """A block's released keys, and then each later one that is off its default, so that an old backtest resumes."""
    defaults = {key: each.default for key, each in inspect.signature(type(block)).parameters.items()}
    later = sorted(
        key for key in defaults.keys() - {*released, but} if repr(getattr(block, key)) != repr(defaults[key])
    )
    return stored(block, released) | ({"later": stored(block, later)} if later else {})


def result_files(outcome: Outcome) -> dict[str, bytes]:
    """The files that end a backtest, in the order of writing: a folder that has a summary has everything."""
    contents = {}
    for name, file in weights_files(outcome).items():
        weights = outcome.strategies[name].weights + 0.0
        rows = ([date, *row.tolist()] for date, row in zip(outcome.dates, weights, strict=True))
        contents[file] = spreadsheet_file(["date", *outcome.history.assets], rows)
    returns = returns_columns(outcome)
    columns = (column.tolist() for column in returns.values())
    contents[RETURNS] = spreadsheet_file(["date", *returns], zip_longest(outcome.dates, *columns))
    dates = date_labels(outcome.history.periods[[refit.start for refit in outcome.refits]])
    records = refit_rows(outcome)
    cells = ([date, *record.values()] for date, record in zip(dates, records, strict=True))
    contents[REFITS_TABLE] = spreadsheet_file(["date", *records[0]], cells)
    return contents | _picture(outcome) | {files.SUMMARY: files.json_file(summary(outcome))}


def refit_rows(outcome: Outcome) -> list[dict[str, Any]]:
    """The rows of refits.csv, without their dates. A failed refit has None for the figures of a rule."""
    blank = dict.fromkeys(key for refit in outcome.refits for key in refit.rule_figures)
    return [stored(refit.record, RECORD_KEYS) | blank | refit.rule_figures for refit in outcome.refits]


def returns_columns(outcome: Outcome) -> dict[str, Array]:
    """The columns of returns.csv. The rule and the user's policies come last, so that they move no other column."""
    earned = {name: each.account.returns for name, each in outcome.strategies.items()}
    optional = {"relative_to": outcome.relative_returns, "spending": outcome.spending}
    return {
        **{name: earned.pop(name) for name in BUILT_IN},
        "risk_free": outcome.history.risk_free[outcome.first :],
        **{key: column for key, column in optional.items() if column is not None},
        **earned,
    }


def summary(outcome: Outcome) -> dict[str, Any]:
    """What summary.json holds."""
    optional: dict[str, Any] = {}
    if (name := outcome.history.relative_to) is not None:
        optional |= {"relative_to": name, "missing_relative_returns": outcome.missing_relative_returns}
    if (spending := outcome.spending) is not None:
        optional["spending"] = _mean_and_range(spending)
    if outcome.promised.size:
        optional["promised"] = _mean_and_range(outcome.promised)
    if outcome.evaluation is not None:
        optional["evaluation"] = _stated(outcome.evaluation)
    if outcome.trading:
        optional |= {"trading": outcome.trading.stated(), "trading_dates": int(outcome.is_trading_date.sum())}
    return {
        "status": "converged" if outcome.is_converged else "not_converged",
        "from": outcome.dates[0],
        "to": outcome.dates[-1],
        "periods": len(outcome.dates),
        "refits": len(outcome.refits),
        "refits_not_converged": outcome.count("not_converged"),
        "refits_failed": outcome.count("failed"),
        "cost": None if np.ndim(outcome.cost) else outcome.cost,
        "span_years": outcome.span_years,
        "confidence": LEVEL,
        **optional,
        "strategies": {name: _figures(outcome, name) for name in outcome.strategies},
    }


def _figures(outcome: Outcome, name: str) -> dict[str, Any]:
    each = outcome.strategies[name]
    rates = {"certainty_equivalent": each.certainty_equivalent}
    if name != "policy":
        rates["policy_advantage"] = each.policy_advantage
    if outcome.trading and name != RULE:
        rates["rule_advantage"] = each.rule_advantage
    figures: dict[str, Any] = {
        **{key: stored(rate, files.INTERVAL) for key, rate in rates.items()},
        **each.statistics,
        "missing_returns": each.account.missing,
        "ruined": outcome.ruin(name),
        **{f"{key}_standard_error": rate.standard_error for key, rate in rates.items()},
    }
    if outcome.target is not None:
        figures["met_target"] = outcome.met_target(name)
    if name not in outcome.built_in:
        figures |= {"periods_in_breach": each.breach.periods, "breaches": each.breach.limits}
        figures["weights_file"] = weights_files(outcome)[name]
    return figures


def weights_files(outcome: Outcome) -> dict[str, str]:
    own = [name for name in outcome.strategies if name not in outcome.built_in]
    built_in = {name: WEIGHTS if name == "policy" else f"weights-{name}.csv" for name in outcome.built_in}
    return built_in | {name: OWN_WEIGHTS.format(number) for number, name in enumerate(own, 1)}


def _mean_and_range(values: Array) -> dict[str, float]:
    return {"mean": float(values.mean()), "min": float(values.min()), "max": float(values.max())}


def _stated(evaluation: EvaluationDesign | None) -> dict[str, Any] | None:
    return None if evaluation is None else evaluation.stated()


def _picture(outcome: Outcome) -> dict[str, bytes]:
    from scapi.outputs.report.backtest import picture  # only now, as matplotlib is slow to import

    try:
        return {PICTURE: picture(outcome)}
    except Exception as error:  # no fault in a picture may cost the result
        logger.warning("%s could not be made: %r. The result is unaffected.", PICTURE, error)
        return {}
