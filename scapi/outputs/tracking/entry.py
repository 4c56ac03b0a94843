"""What ties a folder to its MLflow run: an id that the folder keeps, and that the run carries as a tag.

The id is scapi's own, so it exists before any server has answered and holds for any number of stores.

One MLflow run, and what scapi logs to it.
"""

from __future__ import annotations

import json
import math
import posixpath
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, TypeVar

from scapi.errors import ScapiError
from scapi.loop.records import Iterate
from scapi.outputs.folders import files
from scapi.outputs.folders.claims import Claim
from scapi.outputs.kinds import kind_of
from scapi.outputs.text import printable
from scapi.outputs.tracking.connection import Connection
from scapi.outputs.tracking.store import without_passwords
from scapi.portfolio.findings import VALUES, Audit, Bank
from scapi.portfolio.result import Result
from scapi.version import __version__

FILE = "mlflow.json"

LONGEST_NAME = 240  # MLflow takes 250 characters in a key, and a resumed run's tags put a word in front
LONGEST_VALUE, LONGEST_TAG = 6000, 5000
BANK_TABLE, ADJOINT_TABLE = "banks.json", "adjoints.json"

Ending = Literal["FINISHED", "FAILED", "KILLED"]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Identity:
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    placement: dict[str, str] = field(default_factory=dict)  # where the run last ran; no other file says
    is_new: bool = True  # so no store can know it yet


def identify(folder: Path | None, placement: Mapping[str, object] | None = None) -> Identity:
    """Read the folder's identity, or give it one. A placement replaces the one that the folder remembers."""
    fresh = Identity(placement={key: without_passwords(str(value)) for key, value in (placement or {}).items()})
    if folder is None:
        return fresh
    saved = _read(folder / FILE)
    identity = Identity(saved.id, fresh.placement or saved.placement, is_new=False) if saved else fresh
    if identity != saved:
        content = json.dumps({"id": identity.id, "placement": identity.placement}, indent=2) + "\n"
        try:
            Claim(folder, FILE, None).write(FILE, content.encode())
        except ScapiError:  # a folder that cannot be written is known by its place
            place = uuid.uuid5(uuid.NAMESPACE_URL, f"{folder.resolve().as_uri()}#{folder.stat().st_mtime_ns}")
            return Identity(saved.id if saved else place.hex, identity.placement, is_new=False)
    return identity


def forget_if_idle(folder: Path) -> None:
    """A run that stops before its first iterate gives its folder back, which this file would prevent."""
    with suppress(OSError):
        names = {path.name for path in folder.iterdir() if not path.name.startswith(".")}
        if names <= {FILE, files.MANIFEST, files.STUDY, files.PROBLEM, files.MODEL}:
            (folder / FILE).unlink()


def _read(path: Path) -> Identity | None:
    """A damaged file counts as none: the cost is a second MLflow run."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        saved = json.loads(path.read_bytes())
        if re.fullmatch("[0-9a-f]{32}", saved["id"]):
            return Identity(saved["id"], {key: str(value) for key, value in saved["placement"].items()}, is_new=False)
    return None


class Entry:
    """Sending the same thing again, from this process or another, changes nothing. `at` is a Unix time, or now."""

    def __init__(self, connection: Connection, identity: Identity, folder: Path | None, parent: Entry | None) -> None:
        self.id, self.folder = identity.id, folder.absolute() if folder else None
        self._connection, self._identity, self._parent = connection, identity, parent

    def open(self, name: str, params: Mapping[str, object], at: float | None = None, host: str | None = None) -> None:
        """Without `at` the run is live. `host` is the id of a run that `mlflow run` made for this one to fill."""
        parent = self._parent
        if parent and parent.folder and self.folder and self.folder.is_relative_to(parent.folder):
            name = self.folder.relative_to(parent.folder).as_posix()
        texts = {key: printable(str(value))[:LONGEST_VALUE] for key, value in params.items()}
        tags = {"scapi.version": __version__} | ({"scapi.folder": printable(str(self.folder))} if self.folder else {})
        self._send(
            "open",
            at,
            name=printable(name)[:LONGEST_NAME],
            params=_with_valid_keys(texts | self._identity.placement),
            tags=tags,
            parent=parent.id if parent else None,
            host=host,
            is_new=self._identity.is_new,
            is_live=at is None,
        )

    def log_iterate(self, iterate: Iterate, at: float | None = None) -> None:
        metrics = {key: float(value) for key, value in iterate.measured().items() if key != "number"}
        self._send("iterate", at, step=int(iterate.number), metrics=metrics)

    def log_step(self, step: int, metrics: Mapping[str, float]) -> None:
        """Every step of a series must have the same first key."""
        self._send("iterate", None, step=step, metrics={k: v for k, v in metrics.items() if math.isfinite(v)})

    def log_bank(self, bank: Bank, row: int, at: float | None = None) -> None:
        """Its step is its row of audit.csv, from 0."""
        values = {name: getattr(bank, name) for name in ("iterate", "time", *VALUES)} | {
            "holds": bank.verdict == "holds"
        }
        metrics = {f"bank.{name}": float(value) for name, value in values.items() if math.isfinite(value)}
        self._send("iterate", at, step=row, metrics=metrics)

    def log_audit(self, audit: Audit, at: float | None = None) -> None:
        for row, bank in enumerate(audit.banks):
            self.log_bank(bank, row, at)
        metrics = {"threshold": audit.threshold, **audit.verdicts, **audit.checks}
        metrics |= {f"largest_{name}": value for name, value in audit.largest.items()}
        metrics |= {f"error_{cause.replace(' ', '_')}": error for cause, error in audit.errors.by_cause().items()}
        self.log_totals(
            {f"audit.{name}": value for name, value in metrics.items()}, {"scapi.advice": audit.errors.advice}, at
        )
        self._send("table", at, name=BANK_TABLE, content=json.loads(audit.table().to_json(orient="split", index=False)))

    def log_audit_row(self, row: Mapping[str, Any], step: int, at: float | None = None) -> None:
        """Of a Diffusion's audit. Its step is its row of audit.csv, from 0."""
        values = {"holds": row["verdict"] == "holds", **{key: row[key] for key in row if key != "state"}}
        numbers = {key: value for key, value in values.items() if not isinstance(value, str | None)}
        metrics = {f"audit_row.{key}": float(value) for key, value in numbers.items() if math.isfinite(value)}
        self._send("iterate", at, step=step, metrics=_with_valid_keys(metrics))

    def log_audit_table(self, rows: Sequence[Mapping[str, Any]], at: float | None = None) -> None:
        columns = list(dict.fromkeys(key for row in rows for key in row))
        cells = files.with_nulls([[row.get(key) for key in columns] for row in rows])
        self._send("table", at, name=ADJOINT_TABLE, content={"columns": columns, "data": cells})

    def log_result(self, result: Any, folder: Path, at: float | None = None) -> None:
        kind_of(result.problem).log_result(self, result, folder, at)

    def log_outcome(
        self, result: Any, groups: Mapping[str, Mapping[str, float]], tags: dict[str, str], at: float | None
    ) -> None:
        """The totals and the status of any run, with its kind's own groups of metrics and tags."""
        metrics = {f"{group}.{key}": value for group, values in groups.items() for key, value in values.items()}
        metrics |= {f"total.{key}": getattr(result, key) for key in ("iterations", "path_steps", "seconds")}
        texts = {key: printable(text)[:LONGEST_TAG] for key, text in tags.items()}
        self.log_totals(metrics, {"scapi.status": result.status} | texts, at)

    def log_model(self, result: Result, folder: Path, at: float | None) -> None:
        policy = result.policy
        self._send(
            "model",
            at,
            step=result.iterations,
            folder=str(folder.absolute()),
            files=[files.MANIFEST, files.POLICY],
            start=dict(zip(policy.factors, map(float, policy.start), strict=True)),
            assets=policy.assets,
        )

    def log_totals(self, metrics: Mapping[str, float], tags: dict[str, str], at: float | None = None) -> None:
        """At step 0, which the UI draws as bars. It would show infinity as 1.8e308, so that is left out."""
        finite = {key: float(value) for key, value in metrics.items() if math.isfinite(value)}
        self._send("totals", at, step=0, metrics=_with_valid_keys(finite), tags=tags)

    def log_files(self, folder: Path) -> None:
        self._send("files", None, folder=str(folder.absolute()), but=[files.CHECKPOINT])

    def close(self, status: Ending, at: float | None = None) -> None:
        self._send("close", at, status=status)

    def _send(self, kind: str, at: float | None, **content: Any) -> None:
        self._connection.send(kind=kind, id=self.id, time=int(1000 * (time.time() if at is None else at)), **content)


def problem_params(problem: Any) -> dict[str, object]:
    own = kind_of(problem).params(problem)
    return {"problem": problem.name[:LONGEST_NAME]} | {key: "auto" if own[key] is None else own[key] for key in own}


def _with_valid_keys(values: Mapping[str, Value]) -> dict[str, Value]:
    """A study's keys can hold the user's names. MLflow takes few characters, and only what is a tidy relative path."""
    valid: dict[str, Value] = {}
    for key, value in values.items():
        spelled = name = re.sub(r"[^\w./ :-]", "_", key)[:LONGEST_NAME]
        if name != posixpath.normpath(name) or name.startswith((".", "/")):
            spelled = name = re.sub(r"^\.|/|^$", "_", name)
        twins = 1
        while spelled in valid:
            spelled = f"{name}_{(twins := twins + 1)}"
        valid[spelled] = value
    return valid
