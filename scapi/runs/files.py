"""The files of a run folder: their names and their contents. docs/running.md describes the format."""

from __future__ import annotations

import csv
import io
import json
import logging
import math
from collections.abc import Iterable
from dataclasses import asdict, astuple, fields
from typing import Any, get_type_hints

import numpy as np

from scapi import __version__
from scapi.iteration.records import Certificate, Iterate, Result

FORMAT = 1  # raise it when an older scapi would misread the folder

MANIFEST = "run.json"
PROBLEM = "problem.yaml"
ITERATES = "iterates.csv"
POLICY = "policy.npz"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
REPORT = "report.html"
STUDY = "study.json"  # in the folder above the runs of several seeds or settings

logger = logging.getLogger("scapi")


def opening_files(name: str, problem_yaml: str) -> dict[str, bytes]:
    return {MANIFEST: manifest_file(name), PROBLEM: problem_yaml.encode()}


def manifest_file(name: str, **more: object) -> bytes:
    return _json({"format": FORMAT, "scapi_version": __version__, "name": name, **more})


def iterates_file(iterates: Iterable[Iterate]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(field.name for field in fields(Iterate))
    table.writerows(map(astuple, iterates))
    return text.getvalue().encode()


def parse_iterates(text: str) -> tuple[Iterate, ...]:
    kinds = get_type_hints(Iterate)
    rows = csv.DictReader(io.StringIO(text))
    return tuple(Iterate(**{name: kind(row[name]) for name, kind in kinds.items()}) for row in rows)


def result_files(result: Result) -> dict[str, bytes]:
    """The files that end a run, in the order of writing: a folder that has a summary has everything."""
    policy = io.BytesIO()
    np.savez(policy, allow_pickle=False, **result.policy.to_arrays())
    first = {ITERATES: iterates_file(result.iterates), POLICY: policy.getvalue()}
    return {**first, **_report(result), SUMMARY: _json(_summary(result))}


def _report(result: Result) -> dict[str, bytes]:
    from scapi.runs.report import render_report

    try:
        return {REPORT: render_report(result).encode(errors="backslashreplace")}
    except Exception as error:  # no fault in a picture may cost the policy
        logger.warning("%s could not be made: %r. The result is unaffected.", REPORT, error)
        return {}


def _summary(result: Result) -> dict[str, Any]:
    return {
        "status": result.status,
        "iterations": result.iterations,
        "path_steps": int(result.path_steps),
        "seconds": float(result.seconds),
        "certainty_equivalent": _rates(result.certainty_equivalent),
        "myopic": _rates(result.myopic),
    }


def _rates(certificate: Certificate) -> dict[str, float | None]:
    """JSON has no infinity, so a bound that could not be established is null."""
    return {name: float(rate) if math.isfinite(rate) else None for name, rate in asdict(certificate).items()}


def parse_rates(rates: dict[str, float | None]) -> Certificate:
    missing = {"estimate": math.nan, "lower": -math.inf, "upper": math.inf, "gap": math.inf}
    return Certificate(
        **{name: null if (rate := rates[name]) is None else float(rate) for name, null in missing.items()}
    )


def _json(content: dict[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()
