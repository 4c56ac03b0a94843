"""The stored format of a diffusion's run. It is a `loading.RunFormat`.

The functions are never stored, and nothing in a folder is ever run. Only what needs them imports PyTorch.
"""

from __future__ import annotations

import hashlib
import json
import os
import shlex
from collections.abc import Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.diffusion.model.outline import Outline, change
from scapi.diffusion.result import AdjointAudit, DiffusionResult, Value
from scapi.errors import InputError
from scapi.outputs.folders import files
from scapi.outputs.text import spreadsheet_cell
from scapi.outputs.view import SavedDiffusion, view_of
from scapi.problem.file.python import load_model
from scapi.problem.messages import joined

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.diffusion.policy import DiffusionPolicy
    from scapi.diffusion.state import DiffusionState

OUTDATED: tuple[str, ...] = (files.SUMMARY, files.AUDIT, files.AUDIT_TABLE)
_DIGEST = "scapi.problem"  # the checkpoint's array that holds it


def opening_files(problem: Diffusion) -> dict[str, bytes]:
    manifest = files.manifest_file(problem.name, kind=problem.kind)
    return {files.MANIFEST: manifest, files.MODEL: Outline.of(problem).to_json().encode()}


def load_problem(folder: Path) -> Outline:
    manifest = files.read_manifest(folder)
    with files.reading(folder / files.MODEL):
        return Outline.from_json((folder / files.MODEL).read_bytes(), str(manifest["name"]))


def changes(saved: Outline, problem: Diffusion, allowed: Sequence[str]) -> list[str]:
    now = Outline.of(problem)
    before, after = (
        {key: "auto" if to is None else to for key, to in each.settings().items()} for each in (saved, now)
    )
    return [
        *saved.changed_arguments(now),
        *(key for key in ("state_names", "action_names") if getattr(saved, key) != getattr(now, key)),
        *(change(key, before[key], after[key]) for key in after if before[key] != after[key] and key not in allowed),
    ]


def how_to_continue(folder: Path) -> str:
    return f"Restore the model and the settings that {folder / files.MODEL} records"


def digest(problem: Diffusion) -> str:
    """A hash of the numbers and the seed. The functions' values are left out: their last bits differ by machine."""
    content = hashlib.sha256(str(problem.solver.seed).encode())
    for part in problem.numbers.values():
        content.update((np.asarray(part, "<f4") + 0).tobytes())
    return content.hexdigest()


def checkpoint_file(state: DiffusionState, problem_digest: str) -> bytes:
    return files.arrays_file(state.to_arrays() | {_DIGEST: np.array(problem_digest)})


def parse_checkpoint(arrays: Mapping[str, Any], problem: Diffusion) -> DiffusionState:
    from scapi.diffusion.state import DiffusionState

    if str(arrays[_DIGEST]) != digest(problem):
        raise ValueError(f"it belongs to another problem or seed than the folder's {files.MODEL}")
    return DiffusionState.from_arrays({name: arrays[name] for name in arrays if name != _DIGEST}, problem)


def summary(result: DiffusionResult) -> dict[str, Any]:
    value, action = files.stored(result.value, files.INTERVAL), view_of(result).today
    return {"value": value, "action": action, "action_error": result.action_error, "faults": result.faults}


def load_result(folder: Path) -> SavedDiffusion:
    outline = load_problem(folder)
    files.read_policy_arrays(folder)  # a run without a sound policy is not finished
    with files.summary_of(folder) as saved:
        value = Value(**files.parse_interval(saved["value"], files.INTERVAL))
        action = np.array([float(files.parse_number(saved["action"][name])) for name in outline.action_names])
        faults, error = tuple(map(str, saved["faults"])), float(files.parse_number(saved.get("action_error")))
    iterates = files.load_iterates(folder)
    if "action_error" not in saved and iterates:  # a folder from before that key
        error = iterates[-1].weight_error
    return SavedDiffusion(outline, saved["status"], value, action, iterates, faults, _load_audit(folder), error)


def resumed_result(folder: Path, problem: Diffusion) -> DiffusionResult:
    saved, problem = load_result(folder), copy(problem)
    vars(problem)["name"] = saved.problem.name
    outcome = files.stored(saved, ("status", "value", "iterates", "faults", "audit", "action_error"))
    return DiffusionResult(problem, load_policy(folder, problem), **outcome)


def load_policy(folder: Path, problem: Any) -> DiffusionPolicy:
    """The saved policy, joined to its functions. problem: the Diffusion, or what `scapi run` takes for it."""
    saved = load_problem(folder)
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
    arrays = files.read_policy_arrays(folder)
    with files.reading(folder / files.POLICY):
        return DiffusionPolicy.from_arrays(arrays, problem)


def audit_files(result: DiffusionResult) -> dict[str, bytes]:
    assert result.audit
    rows = [row | {"component": spreadsheet_cell(row["component"])} for row in audit_rows(result.audit)]
    record = {"format": files.FORMAT, **files.stored(result.audit, ("verdicts", "checks", "rows"))}
    return {files.AUDIT_TABLE: files.table_file(list(rows[0]), rows), files.AUDIT: files.json_file(record, indent=None)}


def audit_rows(audit: AdjointAudit) -> list[dict[str, Any]]:
    """The audit's rows for a table, in which a state of several numbers is one cell of text."""
    return [
        row | {"state": " ".join(map(str, row["state"]))} if isinstance(row["state"], tuple) else row
        for row in audit.rows
    ]


def _load_audit(folder: Path) -> AdjointAudit | None:
    def cell(value: Any) -> Any:
        return files.parse_number(value) if isinstance(value, list | None) else value

    if not (path := folder / files.AUDIT).exists():
        return None
    with files.reading(path, files.AUDIT_AGAIN):
        record = json.loads(path.read_bytes())
        rows = tuple({key: cell(value) for key, value in row.items()} for row in record["rows"])
        audit = AdjointAudit(rows, {name: float(files.parse_number(value)) for name, value in record["checks"].items()})
        if audit.verdicts != record["verdicts"]:
            raise ValueError("its verdicts are not those of its rows")
        return audit
