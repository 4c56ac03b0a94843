"""Read a run folder back."""

import json
import os
from pathlib import Path

import numpy as np

from scapi.errors import InputError
from scapi.iteration.policy import Policy
from scapi.runs import files


def load_policy(folder: str | os.PathLike[str]) -> Policy:
    """Load the policy that a run saved. This imports neither Ray, MLflow nor PyTorch, and unpickles nothing."""
    folder = Path(folder).expanduser()
    _check_format(folder)
    path = folder / files.POLICY
    if not path.exists():
        if (folder / files.SUMMARY).exists():
            raise _damaged(path, "it is missing")
        raise InputError(f"{folder} has no {files.POLICY}: its run is still going or was stopped. Let a run finish.")
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return Policy.from_arrays(dict(arrays))
    except KeyError as error:
        raise _damaged(path, f"it lacks the array {error}") from error
    except Exception as error:  # zipfile, zlib and NumPy have a dozen ways to refuse a broken archive
        raise _damaged(path, str(error)) from error


def _check_format(folder: Path) -> None:
    path = folder / files.MANIFEST
    try:
        version = json.loads(path.read_bytes())["format"]
    except (FileNotFoundError, NotADirectoryError):
        fault = f"is not a run folder: it has no {files.MANIFEST}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Give the folder that `scapi run` printed, such as runs/NAME.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if type(version) is not int or version < 1:
        raise _damaged(path, "it states no format version")
    if version > files.FORMAT:
        raise InputError(f"{folder} has format {version}, and this scapi reads up to {files.FORMAT}. Upgrade scapi.")


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is damaged: {reason.rstrip('.')}. Restore it from a copy, or solve the problem again.")
