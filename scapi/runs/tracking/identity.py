"""What ties a folder to its MLflow run: an id that the folder keeps, and that the run carries as a tag.

The id is scapi's own, so it exists before any server has answered and holds for any number of stores.
"""

import json
import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from scapi.errors import ScapiError
from scapi.runs import files
from scapi.runs.claims import Claim
from scapi.runs.store import without_passwords

FILE = "mlflow.json"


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
