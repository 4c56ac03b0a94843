"""What a run needs to know of its kind of problem. Each kind has its own types of problem, state and result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from scapi.loop.iteration import Engine
    from scapi.loop.jobs import Runner
    from scapi.loop.records import Observer
    from scapi.outputs.tracking.entry import Entry
    from scapi.portfolio.findings import Bank


class Kind(Protocol):
    outdated: tuple[str, ...]  # the files that no longer hold once a run goes on

    # Solving

    def describe(self, problem: Any) -> str: ...

    def require_possible(self, problem: Any, audit: bool) -> None:
        """Refuse, before any work, what does not apply."""

    def warn_of_input(self, problem: Any) -> None: ...

    def has_shards(self, problem: Any) -> bool: ...

    def engine(self, problem: Any) -> Engine[Any]: ...

    def audit(self, result: Any, runner: Runner, observers: Sequence[Observer], banks: Sequence[Bank]) -> Any:
        """The result with its audit. banks: those already done."""

    def warn_of_outcome(self, result: Any, subject: str) -> None: ...

    # The folder

    def opening_files(self, problem: Any) -> dict[str, bytes]: ...

    def checkpoint_file(self, state: Any, problem_digest: str) -> bytes: ...

    def parse_checkpoint(self, arrays: Mapping[str, Any], problem: Any) -> Any: ...

    def digest(self, problem: Any) -> str:
        """It ties a checkpoint to its folder's problem and seed."""

    def summary(self, result: Any) -> dict[str, Any]:
        """The kind's own keys of summary.json."""

    def audit_files(self, result: Any) -> dict[str, bytes]:
        """In the order of writing: the record that says the audit is finished comes last."""

    def load_problem(self, folder: Path) -> Any:
        """As far as the folder holds it."""

    def load_result(self, folder: Path) -> Any:
        """Likewise."""

    def changes(self, saved: Any, problem: Any, allowed: Sequence[str]) -> list[str]:
        """What forbids resuming. allowed: the keys that may differ."""

    def how_to_continue(self, folder: Path) -> str: ...

    def resumed_result(self, folder: Path, problem: Any) -> Any:
        """The whole result of a finished run of this problem."""

    # MLflow

    def params(self, problem: Any) -> dict[str, object]: ...

    def log_result(self, entry: Entry, result: Any, folder: Path, at: float | None) -> None: ...
