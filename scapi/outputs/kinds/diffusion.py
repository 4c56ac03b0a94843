"""Runs of a `Diffusion`. PyTorch is imported only by what needs the functions, so that a folder reads without it."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scapi.diffusion.model.outline import Outline, change
from scapi.diffusion.result import DiffusionResult
from scapi.loop.jobs import MeteredRunner
from scapi.outputs.folders import files, model_folder
from scapi.outputs.kinds.advice import advice_on_iterations
from scapi.problem.messages import counted

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.loop.iteration import Engine
    from scapi.loop.jobs import Runner
    from scapi.loop.records import Observer
    from scapi.outputs.tracking.entry import Entry
    from scapi.portfolio.findings import Bank


OWNER = "scapi.problem"  # the checkpoint's array that holds the digest

logger = logging.getLogger("scapi")


class Diffusions:
    outdated: tuple[str, ...] = (files.SUMMARY, files.AUDIT, files.AUDIT_TABLE)

    summary = staticmethod(model_folder.summary)
    audit_files = staticmethod(model_folder.audit_files)
    load_problem = staticmethod(model_folder.load_outline)
    load_result = staticmethod(model_folder.load_solution)

    def describe(self, problem: Diffusion) -> str:
        sizes = ((problem.states, "state"), (problem.noises, "noise"), (len(problem.action_names), "action"))
        return f"{problem.name}: {', '.join(counted(*size) for size in sizes)}, a horizon of {problem.horizon:g}"

    def require_possible(self, problem: Diffusion, audit: bool) -> None:
        """Every Diffusion can be audited, and its settings were checked at the door."""

    def warn_of_input(self, problem: Diffusion) -> None:
        """Its units are its own, so no number is suspect."""

    def has_shards(self, problem: Diffusion) -> bool:
        return True

    def engine(self, problem: Diffusion) -> Engine[DiffusionResult]:
        from scapi.diffusion.engine import DiffusionEngine

        return DiffusionEngine(problem)

    def audit(
        self, result: DiffusionResult, runner: Runner, observers: Sequence[Observer], banks: Sequence[Bank]
    ) -> DiffusionResult:
        from scapi.diffusion.audit import PATH_STEPS, audit_adjoints
        from scapi.diffusion.budget import effort

        metered = MeteredRunner(runner, observers)
        metered.expect("auditing", 2 * PATH_STEPS / effort(result.problem))  # a guess: frozen, and reacting
        result = audit_adjoints(result, metered)
        for observer in observers:
            observer.on_audit(result)
        return result

    def warn_of_outcome(self, result: DiffusionResult, subject: str) -> None:
        if result.faults:
            logger.warning("%s did not converge. %s", subject, " ".join(result.faults))
        elif result.status != "converged":
            logger.warning(
                "%s did not converge in %s. Its policy is feasible, and may be far from the best. %s.",
                subject,
                counted(result.iterations, "iteration"),
                advice_on_iterations(result.problem.solver),
            )

    def opening_files(self, problem: Diffusion) -> dict[str, bytes]:
        manifest = files.manifest_file(problem.name, kind=problem.kind)
        return {files.MANIFEST: manifest, files.MODEL: Outline.of(problem).to_json().encode()}

    def digest(self, problem: Diffusion) -> str:
        """Without the functions' values, whose last bits may differ on the machine that resumes."""
        content = hashlib.sha256(str(problem.solver.seed).encode())
        for part in problem.numbers.values():
            content.update((np.asarray(part, "<f4") + 0).tobytes())
        return content.hexdigest()

    def checkpoint_file(self, state: Any, problem_digest: str) -> bytes:
        return files.arrays_file(state.to_arrays() | {OWNER: np.array(problem_digest)})

    def parse_checkpoint(self, arrays: Mapping[str, Any], problem: Diffusion) -> Any:
        from scapi.diffusion.state import DiffusionState

        if str(arrays[OWNER]) != self.digest(problem):
            raise ValueError(f"it belongs to another problem or seed than the folder's {files.MODEL}")
        return DiffusionState.from_arrays({name: arrays[name] for name in arrays if name != OWNER}, problem)

    def changes(self, saved: Outline, problem: Diffusion, allowed: Sequence[str]) -> list[str]:
        now = Outline.of(problem)
        before, after = ({key: _spelled(value) for key, value in each.settings().items()} for each in (saved, now))
        settings = [key for key in after if before[key] != after[key] and key not in allowed]
        return [
            *saved.changed_arguments(now),
            *(key for key in ("state_names", "action_names") if getattr(saved, key) != getattr(now, key)),
            *(change(key, before[key], after[key]) for key in settings),
        ]

    def how_to_continue(self, folder: Path) -> str:
        return f"Restore the model and the settings that {folder / files.MODEL} records"

    def resumed_result(self, folder: Path, problem: Diffusion) -> DiffusionResult:
        saved, problem = model_folder.load_solution(folder), copy(problem)
        vars(problem)["name"] = saved.problem.name
        policy = model_folder.load_policy(folder, problem)
        return DiffusionResult(
            problem=problem,
            policy=policy,
            status=saved.status,
            value=saved.value,
            iterates=saved.iterates,
            faults=saved.faults,
            audit=saved.audit,
            action_error=saved.action_error,
        )

    def params(self, problem: Diffusion | Outline) -> dict[str, object]:
        outline = Outline.of(problem)
        return {
            "kind": outline.kind,
            "states": len(outline.state_names),
            "noises": outline.noises,
            "actions": len(outline.action_names),
            "horizon": outline.horizon,
            "start": outline.numbers["start"].tolist(),
            **outline.settings(),
        }

    def log_result(self, entry: Entry, result: Any, folder: Path, at: float | None) -> None:
        """No model is logged: it could not predict without the functions."""
        faults = {"scapi.faults": " ".join(result.faults)} if result.faults else {}
        groups = {"value": asdict(result.value), "total": {"faults": len(result.faults)}}
        entry.log_outcome(result, groups | {"result": {"action_error": result.action_error}}, faults, at)
        if audit := result.audit:
            rows = model_folder.audit_rows(audit)
            for step, row in enumerate(rows):
                entry.log_audit_row(row, step, at)
            entry.log_totals({f"audit.{key}": value for key, value in (audit.verdicts | audit.checks).items()}, {}, at)
            entry.log_audit_table(rows, at)
        entry.log_files(folder)


def _spelled(value: object) -> object:
    return "auto" if value is None else value
