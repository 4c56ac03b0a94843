"""The stored format of a portfolio's run: its problem, checkpoint, summary and audit. It is a `loading.RunFormat`."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scapi.data.loading import load_problem as load_problem_file
from scapi.loop.records import Iterate
from scapi.numerics.fields.features import features_arrays, read_features
from scapi.numerics.fields.field import Field, field_arrays, read_field
from scapi.outputs.basis import Basis
from scapi.outputs.folders import assessment, files, trading
from scapi.outputs.folders.files import stored
from scapi.outputs.view import split_today
from scapi.portfolio.after_costs import Trial
from scapi.portfolio.audit.design import Design
from scapi.portfolio.blend import blend_arrays, read_blend
from scapi.portfolio.findings import COLUMNS, Audit, Bank, ErrorSplit, Verdict
from scapi.portfolio.iteration.budget import Budget
from scapi.portfolio.iteration.gain import BestField
from scapi.portfolio.iteration.state import Plateau, State
from scapi.portfolio.paths.valuation import Rate
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Certificate, Ending, FirstField, Result
from scapi.problem import Problem, dump_problem
from scapi.problem.differences import described, differing_keys
from scapi.problem.portfolio import renamed
from scapi.problem.risk_model import RiskModel
from scapi.problem.settings import Recipe

OUTDATED: tuple[str, ...] = (files.SUMMARY, *assessment.FILES, trading.TRIALS)

# In this order for good. A key that the market gains may be digested only where it is set, or no old run would resume.
DIGESTED_KEYS = (
    *("risk_free", "excess_return", "covariance"),
    *("cross_covariance", "factor_covariance", "factor_mean", "loadings", "mean_reversion"),
)
DIGESTED_OF_L = ("growth", "loadings", "variance", "asset_covariance", "factor_covariance")
DIGESTED_OF_SPENDING = ("rate", "discount", "bequest")
BUDGET_KEYS = ("anchors", "features", "knots", "steps", "grading", "pace", "length", "crowding")
RATE_KEYS = ("value", "standard_error", "grid_change")
SHARED_BY_BANKS = ("gain", "anchors", "paths")  # the keys of an audit's design that a bank's numbers depend on
DESIGN_KEYS = ("iterates", "times", "states", "seeds", *SHARED_BY_BANKS)
BANK_KEYS = (
    *("iterate", "time", "state", "seed", "D", "kappa_dir", "kappa_dir_upper", "kappa_occ", "kappa_occ_upper"),
    *("verdict", "kappa_occ_lower", "noise_floor", "effective_sample_share", "defect", "residual"),
    *("value_gain", "value_bound", "value_allowance", "by_differences", "open_loop", "corrected"),
)
ERROR_KEYS = ("sampling", "time_step", "representation", "interpolation", "iteration", "advice")


def opening_files(problem: Problem) -> dict[str, bytes]:
    return {files.MANIFEST: files.manifest_file(problem.name), files.PROBLEM: dump_problem(problem).encode()}


def load_problem(folder: Path) -> Problem:
    manifest = files.read_manifest(folder)
    with files.reading(folder / files.PROBLEM):
        (folder / files.PROBLEM).stat()
        return renamed(load_problem_file(folder / files.PROBLEM), str(manifest["name"]))


def changes(saved: Problem, problem: Problem, allowed: Sequence[str]) -> list[str]:
    return [described(key, saved, problem) for key in differing_keys(saved, problem) if key not in allowed]


def how_to_continue(folder: Path) -> str:
    return f"Give {folder / files.PROBLEM} as the problem"


def digest(problem: Problem) -> str:
    """A hash of the numbers that the user gave, and of the seed."""
    market, investor, limits = problem.market, problem.investor, problem.polyhedron
    parts = [getattr(market, key) for key in DIGESTED_KEYS]
    if isinstance(model := market.covariance, RiskModel):
        parts[DIGESTED_KEYS.index("covariance")] = np.r_[
            model.exposures.ravel(), model.covariance.ravel(), model.specific
        ]
    parts += [investor.risk_aversion, investor.horizon, problem.start]
    parts += [limits.lower, limits.upper, limits.rows, limits.row_lower, limits.row_upper]
    content = hashlib.sha256(str(problem.solver.seed).encode())
    for part in parts:
        content.update(_as_bytes(part))
    optional: dict[str, ArrayLike | None] = {"risk_free_loadings": market.risk_free_loadings}
    optional |= stored(market.relative_to, DIGESTED_OF_L) if market.relative_to else {}
    optional |= stored(investor.spending, DIGESTED_OF_SPENDING) if investor.spending else {}
    optional |= {"gross": limits.gross} if math.isfinite(limits.gross) else {}
    optional |= stored(limits.tracking, ("most", "benchmark")) if limits.tracking else {}
    optional |= stored(problem.trading, ("cost", "per_year", "max_turnover")) if problem.trading else {}
    for key, value in optional.items():
        if value is not None:  # with its name, or one key's number could pass for another's
            content.update(key.encode() + _as_bytes(value))
    return content.hexdigest()


def _as_bytes(numbers: ArrayLike) -> bytes:
    return (np.asarray(numbers, "<f8") + 0.0).tobytes()  # adding 0 turns −0 into 0


def checkpoint_file(state: State, problem_digest: str) -> bytes:
    field = state.field
    numbers = {
        "problem": problem_digest,
        "horizon": field.horizon,
        "budget": stored(state.budget, BUDGET_KEYS),
        "pace": field.pace,
        "safeguards": {"reach": state.reach},
        "last_floor": state.plateau.last_floor,
        "rate": state.rate and stored(state.rate, RATE_KEYS),
        "excess": state.excess,
        "first_field": state.first_field,
        "work": state.work,
        "stinted": state.stinted,
        "loss": state.loss,
        "held": state.held and {"loss": state.held.loss, "number": state.held.number},
        "iterates": [stored(iterate, files.ITERATE_KEYS) for iterate in state.iterates],
    }
    arrays = {
        "numbers": np.frombuffer(json.dumps(numbers).encode(), np.uint8),
        "knots": field.knots,
        **features_arrays(field.features, ""),
        "coefficients": field.coefficients,
        "last_step": np.array([state.last_step.coefficients] if state.last_step else []),
        "plateau": np.array([each.coefficients for each in state.plateau.fields]),
        **blend_arrays(state.blend, "blend."),
        **blend_arrays(state.plateau.actions, "actions."),
    }
    return files.arrays_file(arrays | (field_arrays(state.held.field, "held.") if state.held else {}))


def parse_checkpoint(arrays: Mapping[str, NDArray[Any]], problem: Problem) -> State:
    numbers = json.loads(arrays["numbers"].tobytes())
    if numbers["problem"] != digest(problem):
        raise ValueError("it belongs to another problem or seed than the folder's problem.yaml")

    def field(coefficients: NDArray[Any]) -> Field:
        pace = numbers.get("pace", 0.0)  # format 1 has none
        return Field(arrays["knots"], numbers["horizon"], read_features(arrays, ""), coefficients, pace)

    budget = Budget(**numbers["budget"])
    return State(
        field=field(arrays["coefficients"]),
        budget=replace(budget, crowding=tuple(budget.crowding)),
        reach=numbers["safeguards"]["reach"],
        plateau=Plateau(tuple(map(field, arrays["plateau"])), numbers["last_floor"], read_blend(arrays, "actions.")),
        rate=numbers["rate"] and Rate(**numbers["rate"]),
        last_step=next(map(field, arrays["last_step"]), None),
        excess=numbers["excess"],
        iterates=tuple(Iterate(**iterate) for iterate in numbers["iterates"]),
        blend=read_blend(arrays, "blend."),
        first_field=numbers.get("first_field", "myopic"),
        **{name: numbers[name] for name in ("work", "stinted", "loss") if name in numbers},
        held=numbers.get("held") and BestField(read_field(arrays, "held."), **numbers["held"]),
    )


def summary(result: Result) -> dict[str, Any]:
    rates = {key: stored(getattr(result, key), files.CERTIFICATE) for key in ("certainty_equivalent", "myopic")}
    outcome = stored(result, ("first_field", "weight_error", "ending", "fell_back"))
    policy, holdings = result.policy, split_today(result.policy)
    today = Basis.of(policy).facts(float(policy.spending()[0]))
    after_costs = {"trading": trading.outcome_record(result.trading)} if result.trading else {}
    return {**rates, **outcome, **today, **({"holdings": holdings} if holdings else {}), **after_costs}


def load_trials(folder: Path, problem: Problem, iterations: int) -> tuple[Trial, ...]:
    """The finished trials of the trading rule for the policy of that many iterates."""
    return trading.load_trials(folder, trading.policy_mark(digest(problem), iterations)) if problem.trading else ()


def load_result(folder: Path) -> Result:
    arrays = files.read_policy_arrays(folder)
    with files.reading(folder / files.POLICY):
        policy = Policy.from_arrays(arrays)
    problem, iterates = load_problem(folder), files.load_iterates(folder)
    trials, count = load_trials(folder, problem, len(iterates)), 0
    with files.summary_of(folder) as saved:
        saved = _left_out_of_format_1(saved["status"], problem, iterates) | saved
        rates = (files.parse_interval(saved[key], files.CERTIFICATE) for key in ("certainty_equivalent", "myopic"))
        ours, myopic = (Certificate(**each) for each in rates)
        outcome = {
            "first_field": _one_of(FirstField, saved["first_field"], "first field"),
            "ending": _one_of(Ending, saved["ending"], "ending"),
            "weight_error": float(files.parse_number(saved["weight_error"])),
            "fell_back": bool(saved["fell_back"]),
        }
        if "trading" in saved:
            outcome["trading"], count = trading.parse_outcome(saved["trading"], trials), int(saved["trading"]["trials"])
    trading.require_all_trials(folder, trials, count)
    record = load_audit(folder)
    audit = record.finished if record and record.iterations == len(iterates) else None
    outcome["assessment"] = assessment.load_assessment(folder)
    return Result(problem, policy, saved["status"], ours, myopic, iterates, audit, **outcome)


def resumed_result(folder: Path, problem: Problem) -> Result:
    result = load_result(folder)
    return replace(result, problem=renamed(problem, result.problem.name))


def _left_out_of_format_1(status: str, problem: Problem, iterates: Sequence[Iterate]) -> dict[str, Any]:
    """The keys that a summary of format 1 lacks, as they follow from its iterates."""
    converged, ran_out = status == "converged", len(iterates) >= Recipe.of(problem.solver).iterations
    error = iterates[-1].error_left(converged) if iterates else 0.0 if converged else None
    ending = "plateau" if converged else "iterations" if ran_out else "overflow"
    return {"first_field": "myopic", "weight_error": error, "ending": ending, "fell_back": False}


@dataclass(frozen=True)
class SavedAudit:
    """What audit.json holds of an audit, finished or not. A resumed audit goes on from it."""

    problem: str  # its digest
    design: dict[str, Any]  # the keys in SHARED_BY_BANKS
    banks: tuple[Bank, ...]
    finished: Audit | None
    iterations: int | None  # of the run whose error was split


def audit_files(result: Result) -> dict[str, bytes]:
    assert result.audit
    closing = stored(result.audit, ("verdicts", "checks"))
    closing |= {"errors": stored(result.audit.errors, ERROR_KEYS), "iterations": result.iterations}
    contents = bank_files(digest(result.problem), Design.of(result.problem), result.audit.banks, **closing)
    return dict(reversed(contents.items()))


def bank_files(problem_digest: str, design: Design, banks: Sequence[Bank], **closing: object) -> dict[str, bytes]:
    """audit.json and audit.csv, with the banks so far. closing: the keys that only a finished audit has."""
    record = {"format": files.FORMAT, "problem": problem_digest, "design": stored(design, DESIGN_KEYS), **closing}
    record["banks"] = [stored(bank, BANK_KEYS) for bank in banks]
    return {
        files.AUDIT: files.json_file(record, indent=None),
        files.AUDIT_TABLE: files.table_file(COLUMNS, (bank.row() for bank in banks)),
    }


def load_audit(folder: Path) -> SavedAudit | None:
    if not (path := folder / files.AUDIT).exists():
        return None
    with files.reading(path, files.AUDIT_AGAIN):
        record, finished = json.loads(path.read_bytes()), None
        design, banks = {key: record["design"][key] for key in SHARED_BY_BANKS}, tuple(map(_bank, record["banks"]))
        if "errors" in record:
            errors = _parsed(record["errors"], ERROR_KEYS, advice=str(record["errors"]["advice"]))
            checks = {str(name): float(value) for name, value in record["checks"].items()}
            finished = Audit(float(design["gain"]), banks, checks, ErrorSplit(**errors))
        return SavedAudit(record["problem"], design, banks, finished, record.get("iterations"))


def _bank(saved: dict[str, Any]) -> Bank:
    verdict = _one_of(Verdict, saved["verdict"], "verdict")
    return Bank(**_parsed(saved, BANK_KEYS, iterate=int(saved["iterate"]), seed=int(saved["seed"]), verdict=verdict))


def _parsed(saved: Mapping[str, Any], keys: Iterable[str], **others: Any) -> dict[str, Any]:
    """The listed keys as floats, but for `others`, which the caller has read."""
    return {key: files.parse_number(saved[key]) for key in keys if key not in others} | others


def _one_of(literal: Any, value: Any, noun: str) -> Any:
    if value not in get_args(literal):
        raise ValueError(f"{value!r} is no {noun}")
    return value
