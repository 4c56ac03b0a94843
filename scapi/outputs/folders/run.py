"""What a folder already holds of a run, if it is the same run.

Write a run folder as the run goes.
"""

from __future__ import annotations

import json
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from scapi.errors import InputError
from scapi.loop.records import Iterate, Observer
from scapi.outputs.folders import files, loading
from scapi.outputs.folders.audit_files import SavedAudit, audit_files
from scapi.outputs.folders.checkpoint import digest
from scapi.outputs.folders.claims import Claim
from scapi.outputs.kinds import kind_of
from scapi.portfolio.audit.design import Design
from scapi.portfolio.findings import Bank, Place
from scapi.problem.messages import counted
from scapi.problem.settings import Recipe

if TYPE_CHECKING:
    from scapi.engines import AnyProblem
    from scapi.problem import Problem


MAY_CHANGE = ("solver.iterations", "solver.threads", "solver.backend", "solver.device")
MOST_NAMED = 6


@dataclass(frozen=True)
class Earlier:
    state: Any = None  # after the last finished iterate
    result: Any = None  # if the solving is done
    banks: tuple[Bank, ...] = ()  # of the audit that is asked for

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        done = self.result or self.state
        return done.iterates if done else ()

    def is_finished(self, audit: bool) -> bool:
        return bool(self.result and (self.result.audit or not audit))


def read_earlier(folder: Path, problem: AnyProblem, audit: bool = False) -> Earlier:
    """Refuses a changed problem and a damaged folder, and changes nothing."""
    earlier = _read_run(folder, problem)
    # Only a portfolio's audit is long enough to be saved in parts.
    if not audit or problem.kind != "portfolio" or not (saved := loading.load_audit(folder)):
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


def _read_run(folder: Path, problem: AnyProblem) -> Earlier:
    kind, present = kind_of(problem), {path.name for path in folder.iterdir()}
    if not present & {files.PROBLEM, files.MODEL, files.CHECKPOINT, files.ITERATES, files.POLICY, files.SUMMARY}:
        return Earlier()  # stopped while it was claiming the folder
    _require_same(folder, loading.load_saved_problem(folder), problem)
    if files.SUMMARY in present:
        result = kind.resumed_result(folder, problem)
        stopped_early = result.status == "converged" and problem.solver.stop == "plateau"
        if stopped_early or not kind.has_shards(problem) or result.iterations >= Recipe.of(problem.solver).iterations:
            return Earlier(result=result)
    if files.CHECKPOINT not in present and not loading.load_iterates(folder):
        return Earlier()
    with loading.reading(folder / files.CHECKPOINT):
        return Earlier(kind.parse_checkpoint(loading.read_arrays(folder / files.CHECKPOINT), problem))


def _require_same(folder: Path, saved: Any, problem: AnyProblem) -> None:
    kind, changes = kind_of(saved), [f"it was a {saved.kind}, and is now a {problem.kind}"]
    if saved.kind == problem.kind:
        changes = kind.changes(saved, problem, MAY_CHANGE)
    if changes:
        more = [f"{len(changes) - MOST_NAMED} more"] if len(changes) > MOST_NAMED else []
        raise InputError(
            f"--resume: {folder} holds a run of another problem. Changed: {'; '.join(changes[:MOST_NAMED] + more)}. "
            f"{kind.how_to_continue(folder)} to continue that run, or give another --out to start a new one."
        )


class RunFolder(Observer):
    """Entering claims and locks the folder, and reads `earlier` if the run resumes."""

    path: Path
    earlier: Earlier

    def __init__(self, out: Path | None, problem: AnyProblem, resume: bool = False, audit: bool = False) -> None:
        self._out, self._problem, self._resume, self._audit = out, problem, resume, audit
        self._kind = kind_of(problem)
        self._digest = self._kind.digest(problem)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._claim = Claim.of(self._out, self._problem.name, files.MANIFEST, self._resume)
            self.path = self._claim.path
            stack.callback(self._claim.give_back)
            stack.enter_context(self._claim.locked())
            self.earlier = read_earlier(self.path, self._problem, self._audit)
            self._banks = {bank.place: bank for bank in self.earlier.banks}
            if not self.earlier.is_finished(self._audit):
                self._write_opening_files()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def on_state(self, state: Any) -> None:
        for name in self._kind.outdated:  # of a run that had not converged and now goes on
            (self.path / name).unlink(missing_ok=True)
        self._claim.write(files.CHECKPOINT, self._kind.checkpoint_file(state, self._digest))
        self._claim.write(files.ITERATES, files.iterates_file(state.iterates))

    def on_result(self, result: Any) -> None:
        self._write(files.result_files(result))

    def on_bank(self, bank: Bank, row: int) -> None:
        assert self._problem.kind == "portfolio"
        self._banks[bank.place] = bank
        design = Design.of(self._problem)
        banks = (self._banks[place] for place in design.places() if place in self._banks)
        self._write(audit_files(self._digest, vars(design), banks))

    def on_audit(self, result: Any) -> None:
        self._write(self._kind.audit_files(result))

    def _write(self, contents: dict[str, bytes]) -> None:
        for name, content in contents.items():
            self._claim.write(name, content)

    def _write_opening_files(self) -> None:
        contents = self._kind.opening_files(self._problem)
        if self.earlier.state or self.earlier.result:  # it keeps its name, but what it writes is of today's format
            kept = json.loads(contents[files.MANIFEST]) | {"name": loading.read_manifest(self.path)["name"]}
            contents[files.MANIFEST] = files.json_file(kept)
        self._write(contents)
