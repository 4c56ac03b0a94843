"""The files of a run folder: their names and their contents. docs/running.md describes the format."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable
from dataclasses import asdict, astuple, fields
from typing import Any

import numpy as np

from scapi import __version__
from scapi.iteration.records import Certificate, Iterate, Result

FORMAT = 1  # raise it when an older scapi would misread the folder

MANIFEST = "run.json"
PROBLEM = "problem.yaml"
ITERATES = "iterates.csv"
POLICY = "policy.npz"
SUMMARY = "summary.json"


def opening_files(name: str, problem_yaml: str) -> dict[str, bytes]:
    manifest = {"format": FORMAT, "scapi_version": __version__, "name": name}
    return {MANIFEST: _json(manifest), PROBLEM: problem_yaml.encode()}


def iterates_file(iterates: Iterable[Iterate]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(field.name for field in fields(Iterate))
    table.writerows(map(astuple, iterates))
    return text.getvalue().encode()


def result_files(result: Result) -> dict[str, bytes]:
    """The files that end a run, in the order of writing: a folder that has a summary has everything."""
    policy = io.BytesIO()
    np.savez(policy, allow_pickle=False, **result.policy.to_arrays())
    return {ITERATES: iterates_file(result.iterates), POLICY: policy.getvalue(), SUMMARY: _json(_summary(result))}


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


def _json(content: dict[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()
