"""The files of a run folder: their names and their contents. docs/running.md describes the format."""

from __future__ import annotations

import csv
import io
import json
import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, asdict, fields
from typing import Any, get_type_hints

import numpy as np

from scapi.loop.records import Iterate
from scapi.outputs.kinds import kind_of
from scapi.portfolio.findings import Audit
from scapi.portfolio.result import Certificate
from scapi.version import __version__

FORMAT = 2  # raise it when an older scapi would misread the folder

MANIFEST = "run.json"
PROBLEM = "problem.yaml"
MODEL = "model.json"  # in its place, for a Diffusion
ITERATES = "iterates.csv"
POLICY = "policy.npz"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
REPORT = "report.html"
AUDIT, AUDIT_TABLE, AUDIT_FIGURE = "audit.json", "audit.csv", "audit.png"
STUDY = "study.json"  # in the folder above the runs of several seeds or settings

logger = logging.getLogger("scapi")


def opening_files(name: str, problem_yaml: str) -> dict[str, bytes]:
    return {MANIFEST: manifest_file(name), PROBLEM: problem_yaml.encode()}


def manifest_file(name: str, **more: object) -> bytes:
    return json_file({"format": FORMAT, "scapi_version": __version__, "name": name, **more})


def iterates_file(iterates: Sequence[Iterate]) -> bytes:
    names = [field.name for field in fields(Iterate) if field.default is MISSING]
    return table_file(list(iterates[-1].measured()) if iterates else names, [each.measured() for each in iterates])


def arrays_file(arrays: Mapping[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    return content.getvalue()


def table_file(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    text = io.StringIO()
    table = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    return text.getvalue().encode()


def parse_iterates(text: str) -> tuple[Iterate, ...]:
    kinds = get_type_hints(Iterate)

    def numbers(row: dict[str, str]) -> dict[str, Any]:
        optional = {name: float(row[name]) for name, kind in kinds.items() if kind not in (int, float) and name in row}
        return optional | {name: kind(row[name]) for name, kind in kinds.items() if kind in (int, float)}

    return tuple(Iterate(**numbers(row)) for row in csv.DictReader(io.StringIO(text)))


def result_files(result: Any) -> dict[str, bytes]:
    """The files that end a run, in the order of writing: a folder that has a summary has everything."""
    first = {ITERATES: iterates_file(result.iterates), POLICY: arrays_file(result.policy.to_arrays())}
    return {**first, **picture_files(result), SUMMARY: json_file(_summary(result))}


def picture_files(result: Any) -> dict[str, bytes]:
    from scapi.outputs.report import draw_audit, render_report

    try:
        pictures = {AUDIT_FIGURE: draw_audit(result.audit)} if isinstance(result.audit, Audit) else {}
        return pictures | {REPORT: render_report(result).encode(errors="backslashreplace")}
    except Exception as error:  # no fault in a picture may cost the policy
        logger.warning("%s could not be made: %r. The result is unaffected.", REPORT, error)
        return {}


def _summary(result: Any) -> dict[str, Any]:
    return {
        "status": result.status,
        "iterations": result.iterations,
        "path_steps": int(result.path_steps),
        "seconds": float(result.seconds),
        **kind_of(result.problem).summary(result),
    }


def bounds(interval: Any) -> dict[str, float | None]:
    """JSON has no infinity, so a bound that could not be established is null."""
    return {name: float(rate) if math.isfinite(rate) else None for name, rate in asdict(interval).items()}


def with_nulls(value: Any) -> Any:
    """JSON has no NaN either, so a ratio of two zeros is null."""
    if isinstance(value, Mapping):
        return {key: with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(with_nulls, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def parse_rates(rates: dict[str, float | None]) -> Certificate:
    missing = {"estimate": math.nan, "lower": -math.inf, "upper": math.inf, "gap": math.inf}
    return Certificate(
        **{name: null if (rate := rates[name]) is None else float(rate) for name, null in missing.items()}
    )


def json_file(content: dict[str, Any], indent: int | None = 2) -> bytes:
    return (json.dumps(content, indent=indent, allow_nan=False) + "\n").encode()
