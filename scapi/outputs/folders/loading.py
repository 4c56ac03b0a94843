"""Read a run folder back."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args, overload

import numpy as np
from numpy.typing import NDArray

from scapi.errors import InputError
from scapi.loop.records import Iterate, Status
from scapi.outputs.folders import files
from scapi.outputs.folders.audit_files import SavedAudit, parse_audit
from scapi.outputs.kinds import DIFFUSION, KINDS, PORTFOLIO, kind_named
from scapi.portfolio.policy import Policy

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion
    from scapi.diffusion.policy import DiffusionPolicy


SOLVE_AGAIN = "solve the problem again"


@overload
def load_policy(folder: str | os.PathLike[str], problem: None = None) -> Policy: ...
@overload
def load_policy(folder: str | os.PathLike[str], problem: Diffusion | str) -> DiffusionPolicy: ...
def load_policy(folder: str | os.PathLike[str], problem: Diffusion | str | None = None) -> Policy | DiffusionPolicy:
    """Load the policy that a run saved. It unpickles nothing, and runs no code from the folder.

    problem: for a Diffusion's run, the same Diffusion again, or its place as in "model.py:problem".
    A portfolio's policy needs none, and loads without importing Ray, MLflow or PyTorch.
    """
    folder = Path(folder).expanduser()
    if kind_in(folder) == DIFFUSION:
        from scapi.outputs.folders import model_folder

        return model_folder.load_policy(folder, problem)
    if problem is not None:
        raise InputError(f"{folder} holds a portfolio's policy, which needs no model. Give the folder alone.")
    arrays = read_policy_arrays(folder)
    with reading(folder / files.POLICY):
        return Policy.from_arrays(arrays)


def load_result(folder: Path) -> Any:
    """Everything that a finished run saved: a `Result`, or for a Diffusion a `model_folder.Solution`."""
    return kind_named(kind_in(folder)).load_result(folder)


def load_saved_problem(folder: Path) -> Any:
    """Under the name that the run gave it: a `Problem`, or a Diffusion's `Outline`."""
    return kind_named(kind_in(folder)).load_problem(folder)


def kind_in(folder: Path) -> str:
    kind: str = read_manifest(folder).get("kind", PORTFOLIO)
    if kind not in KINDS:
        raise InputError(f"{folder} holds a kind of run that this scapi does not know. Upgrade scapi.")
    return kind


def read_policy_arrays(folder: Path) -> dict[str, NDArray[Any]]:
    path = folder / files.POLICY
    if not path.exists() and not (folder / files.SUMMARY).exists():
        raise InputError(f"{folder} has no {files.POLICY}: its run is still going or was stopped. Use --resume.")
    with reading(path):
        return read_arrays(path)


@contextmanager
def summary_of(folder: Path) -> Iterator[dict[str, Any]]:
    path = folder / files.SUMMARY
    if not path.exists():
        raise InputError(f"{folder} has no {files.SUMMARY}: its run is still going or was stopped. Use --resume.")
    with reading(path):
        summary = json.loads(path.read_bytes())
        if summary["status"] not in get_args(Status):
            raise ValueError(f"{summary['status']!r} is no status")
        yield summary


def load_audit(folder: Path) -> SavedAudit | None:
    if not (path := folder / files.AUDIT).exists():
        return None
    with reading(path, "delete it and audit again"):
        return parse_audit(path)


def load_iterates(folder: Path) -> tuple[Iterate, ...]:
    path = folder / files.ITERATES
    if not path.exists() and not (folder / files.SUMMARY).exists():
        return ()
    with reading(path):
        return files.parse_iterates(path.read_text())


def run_folders(folder: Path) -> list[Path]:
    """The runs of a study, in its order, whether or not they have started. A run's own folder stands for itself."""
    if not (folder / files.STUDY).exists():
        return [folder]
    study = read_manifest(folder, files.STUDY)
    with reading(folder / files.STUDY):
        return [folder.joinpath(*_inside(run["folder"])) for run in study["runs"]]


def _inside(relative: str) -> list[str]:
    if {"", ".."} & set(parts := relative.split("/")):
        raise ValueError(f"the folder {relative!r} is not inside the study")
    return parts


@contextmanager
def reading(path: Path, remedy: str = SOLVE_AGAIN) -> Iterator[None]:
    """Whatever goes wrong in the block means that this file is damaged."""
    try:
        yield
    except FileNotFoundError as error:
        raise damaged(path, "it is missing", remedy) from error
    except KeyError as error:
        raise damaged(path, f"it lacks {error}", remedy) from error
    except Exception as error:  # zipfile, zlib and NumPy have a dozen ways to refuse a broken archive
        raise damaged(path, str(error), remedy) from error


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        return dict(arrays)


def read_manifest(folder: Path, name: str = files.MANIFEST) -> dict[str, Any]:
    """Refuses a folder that is not scapi's, or that a newer scapi wrote."""
    path = folder / name
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        version = manifest["format"]
    except (FileNotFoundError, NotADirectoryError):
        if (folder / files.STUDY).exists():
            raise InputError(f"{folder} holds several runs. Give one, such as {run_folders(folder)[0]}.") from None
        fault = f"is not a run folder: it has no {files.MANIFEST}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Give the folder that `scapi run` printed, such as runs/NAME.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if type(version) is not int or version < 1:
        raise damaged(path, "it states no format version")
    if version > files.FORMAT:
        raise InputError(f"{folder} has format {version}, and this scapi reads up to {files.FORMAT}. Upgrade scapi.")
    return manifest


def damaged(path: Path, reason: str, remedy: str = SOLVE_AGAIN) -> InputError:
    return InputError(f"{path} is damaged: {reason.rstrip('.')}. Restore it from a copy, or {remedy}.")
