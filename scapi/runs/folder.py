"""Write a run folder as the run goes."""

from __future__ import annotations

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from scapi.audit import Design
from scapi.iteration.findings import Bank
from scapi.iteration.records import Observer
from scapi.runs import files, loading
from scapi.runs.audit_files import audit_files
from scapi.runs.claims import Claim
from scapi.runs.kinds import kind_of
from scapi.runs.resuming import Earlier, read_earlier

if TYPE_CHECKING:
    from scapi.problem import AnyProblem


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
