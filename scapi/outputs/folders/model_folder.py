"""A Diffusion's run in its folder. The functions are never stored, and nothing in a folder is ever run."""

from __future__ import annotations

import json
import math
import os
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.model.outline import Outline
from scapi.diffusion.result import AdjointAudit, Value
from scapi.errors import InputError
from scapi.loop.records import Iterate, Status, Totals
from scapi.outputs.folders import files, loading
from scapi.outputs.text import spreadsheet_cell
from scapi.problem.file.python import load_model
from scapi.problem.messages import joined

if TYPE_CHECKING:
    from scapi.diffusion.policy import DiffusionPolicy
    from scapi.diffusion.result import DiffusionResult


@dataclass(frozen=True)
class SavedDiffusion(Totals):
    """A finished run, as far as it can be read without its functions."""

    problem: Outline
    status: Status
    value: Value
    action: Array  # at the start
    iterates: tuple[Iterate, ...]
    faults: tuple[str, ...]
    audit: AdjointAudit | None
    action_error: float = math.nan


def summary(result: DiffusionResult) -> dict[str, Any]:
    action = dict(zip(result.problem.action_names, result.policy()[0].tolist(), strict=True))
    measured = files.with_nulls({"action": action, "action_error": result.action_error})
    return {"value": files.bounds(result.value), **measured, "faults": list(result.faults)}


def audit_rows(audit: AdjointAudit) -> list[dict[str, Any]]:
    """With a state of several numbers as text."""

    def cell(state: Any) -> Any:
        return " ".join(map(str, state)) if isinstance(state, tuple) else state

    return [row | {"state": cell(row["state"])} for row in audit.rows]


def audit_files(result: DiffusionResult) -> dict[str, bytes]:
    assert result.audit
    audit, rows = result.audit, audit_rows(result.audit)
    table = [row | {"component": spreadsheet_cell(row["component"])} for row in rows]
    record = {"format": files.FORMAT, "verdicts": audit.verdicts, "checks": audit.checks, "rows": audit.rows}
    return files.picture_files(result) | {
        files.AUDIT_TABLE: files.table_file(list(rows[0]), table),
        files.AUDIT: files.json_file(files.with_nulls(record), indent=None),
    }


def load_outline(folder: Path) -> Outline:
    manifest = loading.read_manifest(folder)
    with loading.reading(folder / files.MODEL):
        return Outline.from_json((folder / files.MODEL).read_bytes(), str(manifest["name"]))


def load_solution(folder: Path) -> SavedDiffusion:
    outline = load_outline(folder)
    loading.read_policy_arrays(folder)  # a run without a sound policy is not finished
    with loading.summary_of(folder) as saved:
        unknown = {"estimate": math.nan, "lower": -math.inf, "upper": math.inf}
        value = Value(**{key: _number(saved["value"][key], null) for key, null in unknown.items()})
        action = np.array([_number(saved["action"][name]) for name in outline.action_names])
        faults = tuple(map(str, saved["faults"]))
        error = _number(saved.get("action_error"))
    iterates = loading.load_iterates(folder)
    if "action_error" not in saved and iterates:  # a folder from before that key
        error = iterates[-1].weight_error
    return SavedDiffusion(outline, saved["status"], value, action, iterates, faults, _load_audit(folder), error)


def load_policy(folder: Path, problem: Any) -> DiffusionPolicy:
    """problem: the Diffusion, or what `scapi run` takes for it."""
    saved = load_outline(folder)
    if problem is None:
        model = shlex.quote(saved.source or "model.py:problem")
        raise InputError(
            f"{folder} holds the policy of a Diffusion, and a folder never holds its functions. Supply them again: "
            f"scapi.load_policy({str(folder)!r}, problem) with the same scapi.Diffusion, or on the command line "
            f"scapi weights {shlex.quote(str(folder))} --model {model}"
        )
    if isinstance(problem, str | os.PathLike):
        problem = load_model(os.fspath(problem))
    if getattr(problem, "kind", None) != saved.kind:
        raise InputError(f"{folder} holds the policy of a Diffusion, not of a {type(problem).__name__}. Pass that one.")
    if changes := saved.changed_arguments(Outline.of(problem)):
        raise InputError(
            f"{folder} holds the policy of another model. Changed since the run: {joined(changes)}. "
            "Supply the model as it was, or solve this one."
        )
    from scapi.diffusion.policy import DiffusionPolicy

    # With the run's own settings, whatever those of the model that was supplied.
    problem = problem.with_settings(**saved.solver.model_dump())
    arrays = loading.read_policy_arrays(folder)
    with loading.reading(folder / files.POLICY):
        return DiffusionPolicy.from_arrays(arrays, problem)


def _load_audit(folder: Path) -> AdjointAudit | None:
    def cell(value: Any) -> Any:
        return tuple(map(_number, value)) if isinstance(value, list) else math.nan if value is None else value

    if not (path := folder / files.AUDIT).exists():
        return None
    with loading.reading(path, "delete it and audit again"):
        record = json.loads(path.read_bytes())
        rows = tuple({key: cell(value) for key, value in row.items()} for row in record["rows"])
        audit = AdjointAudit(rows, {name: _number(value) for name, value in record["checks"].items()})
        if audit.verdicts != record["verdicts"]:
            raise ValueError("its verdicts are not those of its rows")
        return audit


def _number(value: Any, null: float = math.nan) -> float:
    return null if value is None else float(value)
