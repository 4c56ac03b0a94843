"""What a folder already holds of a run, if it is the same run."""

from dataclasses import dataclass, replace
from pathlib import Path

from scapi.audit import Design
from scapi.errors import InputError
from scapi.iteration.findings import Bank, Place
from scapi.iteration.records import Iterate, Result
from scapi.iteration.step import State
from scapi.problem import Problem
from scapi.problem.differences import described, differing_keys
from scapi.problem.portfolio import renamed
from scapi.problem.recipe import Recipe
from scapi.runs import files, loading
from scapi.runs.audit_files import SavedAudit
from scapi.runs.checkpoint import digest, parse_checkpoint
from scapi.runs.text import counted

MAY_CHANGE = ("solver.iterations", "solver.threads", "solver.backend", "solver.device")
MOST_NAMED = 6


@dataclass(frozen=True)
class Earlier:
    state: State | None = None  # after the last finished iterate
    result: Result | None = None  # if the solving is done
    banks: tuple[Bank, ...] = ()  # of the audit that is asked for

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        done = self.result or self.state
        return done.iterates if done else ()

    def is_finished(self, audit: bool) -> bool:
        return bool(self.result and (self.result.audit or not audit))


def read_earlier(folder: Path, problem: Problem, audit: bool = False) -> Earlier:
    """Refuses a changed problem and a damaged folder, and changes nothing."""
    earlier = _read_run(folder, problem)
    if not audit or not (saved := loading.load_audit(folder)):
        return earlier
    places = _require_same_audit(folder / files.AUDIT, saved, problem)
    if earlier.result and [bank.place for bank in saved.banks] != places:
        earlier = replace(earlier, result=replace(earlier.result, audit=None))
    return replace(earlier, banks=saved.banks)


def _require_same_audit(path: Path, saved: SavedAudit, problem: Problem) -> list[Place]:
    """A design may gain banks, but lose none that is finished."""
    if saved.problem != digest(problem):
        raise loading.damaged(path, "it belongs to another problem or seed", "delete it and audit again")
    design = Design.of(problem)
    changes = [
        f"audit.{key} was {value or 'auto'}, and is now {getattr(design, key) or 'auto'}"
        for key, value in saved.design.items()
        if value != getattr(design, key)
    ]
    if lost := {bank.place for bank in saved.banks} - set(design.places()):
        changes.append(f"{counted(len(lost), 'finished bank')} would be left out")
    if changes:
        raise InputError(
            f"--resume: {path} holds an audit of another design: {'; '.join(changes)}. Give the same design, with more "
            "iterates, times, states or seeds if you like, or delete that file to start the audit afresh."
        )
    return design.places()


def _read_run(folder: Path, problem: Problem) -> Earlier:
    present = {path.name for path in folder.iterdir()}
    if not present & {files.PROBLEM, files.CHECKPOINT, files.ITERATES, files.POLICY, files.SUMMARY}:
        return Earlier()  # stopped while it was claiming the folder
    _require_same(folder, loading.load_saved_problem(folder), problem)
    if files.SUMMARY in present:
        result = loading.load_result(folder)
        stopped_early = result.status == "converged" and problem.solver.stop == "plateau"
        if stopped_early or not result.policy.factors or result.iterations >= Recipe.of(problem.solver).iterations:
            return Earlier(result=replace(result, problem=renamed(problem, result.problem.name)))
    if files.CHECKPOINT not in present and not loading.load_iterates(folder):
        return Earlier()
    with loading.reading(folder / files.CHECKPOINT):
        return Earlier(parse_checkpoint(loading.read_arrays(folder / files.CHECKPOINT), digest(problem)))


def _require_same(folder: Path, saved: Problem, problem: Problem) -> None:
    keys = [key for key in differing_keys(saved, problem) if key not in MAY_CHANGE]
    if keys:
        changes = [described(key, saved, problem) for key in keys[:MOST_NAMED]]
        changes += [f"{len(keys) - MOST_NAMED} more"] if len(keys) > MOST_NAMED else []
        raise InputError(
            f"--resume: {folder} holds a run of another problem. Changed: {'; '.join(changes)}. "
            f"Give {folder / files.PROBLEM} as the problem to continue that run, or another --out to start a new one."
        )
