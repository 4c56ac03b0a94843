"""An audit in a run folder. audit.json is the record, from which it resumes; audit.csv and audit.png are made of it."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, get_args

from scapi.outputs.folders import files
from scapi.portfolio.findings import COLUMNS, Audit, Bank, ErrorSplit, Verdict

SHARED_BY_BANKS = ("gain", "anchors", "paths")  # the keys of the design that a bank's numbers depend on


@dataclass(frozen=True)
class SavedAudit:
    problem: str  # its digest
    design: dict[str, Any]
    banks: tuple[Bank, ...]
    finished: Audit | None
    iterations: int | None  # of the run whose error was split


def audit_files(
    problem_digest: str, design: Mapping[str, Any], banks: Iterable[Bank], **ending: object
) -> dict[str, bytes]:
    ordered = list(banks)
    record = {"format": files.FORMAT, "problem": problem_digest, "design": design, **ending}
    record["banks"] = [vars(bank) for bank in ordered]
    return {
        files.AUDIT: files.json_file(files.with_nulls(record), indent=None),
        files.AUDIT_TABLE: files.table_file(COLUMNS, (bank.row() for bank in ordered)),
    }


def ending(audit: Audit, iterations: int) -> dict[str, object]:
    return {
        "verdicts": audit.verdicts,
        "checks": audit.checks,
        "errors": asdict(audit.errors),
        "iterations": iterations,
    }


def parse_audit(path: Path) -> SavedAudit:
    record = json.loads(path.read_bytes())
    design, banks = {key: record["design"][key] for key in SHARED_BY_BANKS}, tuple(map(_bank, record["banks"]))
    finished = None
    if "errors" in record:
        errors = {name: str(value) if name == "advice" else _number(value) for name, value in record["errors"].items()}
        checks = {str(name): float(value) for name, value in record["checks"].items()}
        finished = Audit(float(design["gain"]), banks, checks, ErrorSplit(**errors))  # type: ignore[arg-type]
    return SavedAudit(record["problem"], design, banks, finished, record.get("iterations"))


def _bank(stored: dict[str, Any]) -> Bank:
    if stored["verdict"] not in get_args(Verdict):
        raise ValueError(f"{stored['verdict']!r} is no verdict")
    exact = {"iterate": int(stored["iterate"]), "seed": int(stored["seed"]), "verdict": stored["verdict"]}
    return Bank(**{name: _number(value) for name, value in stored.items() if name not in exact}, **exact)


def _number(value: Any) -> Any:
    return tuple(map(_number, value)) if isinstance(value, list) else math.nan if value is None else float(value)
