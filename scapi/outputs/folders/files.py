"""The files that all folders share: their names, and how they are written and read. docs/running.md lists them.

Every stored key is listed by name, here or in the module of its format, and is never taken from a class's fields. So
a class can gain a field without changing what is written, or how a released folder is read.
"""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np

from scapi.errors import InputError
from scapi.loop.records import Iterate, Status
from scapi.outputs.text import spreadsheet_cell
from scapi.version import __version__

FORMAT = 3  # raise it when an older scapi would misread the folder

MANIFEST = "run.json"
PROBLEM = "problem.yaml"
MODEL = "model.json"  # a diffusion's, in place of PROBLEM
ITERATES = "iterates.csv"
POLICY = "policy.npz"
SUMMARY = "summary.json"
CHECKPOINT = "checkpoint.npz"
REPORT = "report.html"
AUDIT, AUDIT_TABLE, AUDIT_FIGURE = "audit.json", "audit.csv", "audit.png"
STUDY = "study.json"  # in the folder above the runs of several seeds or settings

ITERATE_KEYS = (
    *("number", "movement", "certainty_equivalent", "value", "fit_error", "weight_error", "effective_sample_share"),
    *("kkt_gap", "gain", "path_steps", "seconds", "anchors", "features", "knots", "steps"),
    *("error_on_policy", "error_broad", "error_tail"),
)
_WHOLE_NUMBERS = ("number", "path_steps", "anchors", "features", "knots", "steps")
_NOT_ALWAYS_MEASURED = ("certainty_equivalent", "value", "effective_sample_share", *ITERATE_KEYS[-3:])

# The keys of an interval and of a certificate, each with what null stands for.
INTERVAL = {"estimate": math.nan, "lower": -math.inf, "upper": math.inf}
CERTIFICATE = INTERVAL | {"gap": math.inf}

SOLVE_AGAIN, AUDIT_AGAIN = "solve the problem again", "delete it and audit again"


def stored(record: object, keys: Iterable[str]) -> dict[str, Any]:
    """The listed attributes of a record, in that order."""
    return {key: getattr(record, key) for key in keys}


def manifest_file(name: str, **more: object) -> bytes:
    """The file that marks a folder as scapi's, and states its format."""
    return json_file({"format": FORMAT, "scapi_version": __version__, "name": name, **more})


def json_file(content: dict[str, Any], indent: int | None = 2) -> bytes:
    """A number that is unknown, or a bound that could not be established, is written as null."""
    return (json.dumps(with_nulls(content), indent=indent, allow_nan=False) + "\n").encode()


def arrays_file(arrays: Mapping[str, Any]) -> bytes:
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    return content.getvalue()


def table_file(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    text = io.StringIO()
    table = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    table.writerows(rows)
    return text.getvalue().encode()


def with_nulls(value: Any) -> Any:
    """Replace NaN and infinity, at any depth, by None: neither JSON nor a spreadsheet has them."""
    if isinstance(value, Mapping):
        return {key: with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(with_nulls, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def spreadsheet_file(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """A CSV file that may hold a user's names, none of which a spreadsheet would run as a formula."""
    text = io.StringIO()
    cells = ([spreadsheet_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in (header, *rows))
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def iterates_file(iterates: Sequence[Iterate]) -> bytes:
    """iterates.csv, with a column for each number that the last iterate measured."""
    rows = [stored(iterate, ITERATE_KEYS) for iterate in iterates]
    unmeasured = [key for key in ITERATE_KEYS if rows[-1][key] is None] if rows else _NOT_ALWAYS_MEASURED
    return table_file([key for key in ITERATE_KEYS if key not in unmeasured], rows)


def load_iterates(folder: Path) -> tuple[Iterate, ...]:
    """The iterates that a run has finished so far."""

    def numbers(row: dict[str, str]) -> dict[str, Any]:
        keys = (key for key in ITERATE_KEYS if key in row or key not in _NOT_ALWAYS_MEASURED)
        return {key: (int if key in _WHOLE_NUMBERS else float)(row[key]) for key in keys}

    if not (path := folder / ITERATES).exists() and not (folder / SUMMARY).exists():
        return ()
    with reading(path):
        return tuple(Iterate(**numbers(row)) for row in csv.DictReader(io.StringIO(path.read_text())))


def parse_number(value: Any) -> Any:
    """Undo `with_nulls` for a number, or for a list of them, which becomes a tuple."""
    return tuple(map(parse_number, value)) if isinstance(value, list) else math.nan if value is None else float(value)


def parse_interval(ends: Mapping[str, Any], nulls: Mapping[str, float]) -> dict[str, float]:
    """Read an interval's numbers. nulls: INTERVAL or CERTIFICATE."""
    return {key: null if ends[key] is None else float(ends[key]) for key, null in nulls.items()}


def read_manifest(folder: Path, name: str = MANIFEST) -> dict[str, Any]:
    """Read a folder's manifest. It refuses a folder that is not scapi's, or that a newer scapi wrote."""
    path = folder / name
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        version = manifest["format"]
    except (FileNotFoundError, NotADirectoryError):
        if (folder / STUDY).exists():
            raise InputError(f"{folder} holds several runs. Give one, such as {run_folders(folder)[0]}.") from None
        fault = f"is not a run folder: it has no {MANIFEST}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Give the folder that `scapi run` printed, such as runs/NAME.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if type(version) is not int or version < 1:
        raise damaged(path, "it states no format version")
    if version > FORMAT:
        raise InputError(f"{folder} has format {version}, and this scapi reads up to {FORMAT}. Upgrade scapi.")
    return manifest


def run_folders(folder: Path) -> list[Path]:
    """The runs of a study, in its order, whether or not they have started. A run's own folder stands for itself."""
    if not (folder / STUDY).exists():
        return [folder]
    study = read_manifest(folder, STUDY)
    with reading(folder / STUDY):
        return [folder.joinpath(*_inside(run["folder"])) for run in study["runs"]]


@contextmanager
def summary_of(folder: Path) -> Iterator[dict[str, Any]]:
    """Read a finished run's summary.json. What goes wrong in the block is blamed on that file."""
    path = folder / SUMMARY
    if not path.exists():
        raise InputError(f"{folder} has no {SUMMARY}: its run is still going or was stopped. Use --resume.")
    with reading(path):
        summary = json.loads(path.read_bytes())
        if summary["status"] not in get_args(Status):
            raise ValueError(f"{summary['status']!r} is no status")
        yield summary


def read_policy_arrays(folder: Path) -> dict[str, Any]:
    path = folder / POLICY
    if not path.exists() and not (folder / SUMMARY).exists():
        raise InputError(f"{folder} has no {POLICY}: its run is still going or was stopped. Use --resume.")
    with reading(path):
        return read_arrays(path)


def read_arrays(path: Path) -> dict[str, Any]:
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
        return dict(arrays)


@contextmanager
def reading(path: Path, remedy: str = SOLVE_AGAIN) -> Iterator[None]:
    """Report whatever goes wrong in the block as damage to this file."""
    try:
        yield
    except FileNotFoundError as error:
        raise damaged(path, "it is missing", remedy) from error
    except KeyError as error:
        raise damaged(path, f"it lacks {error}", remedy) from error
    except Exception as error:  # zipfile, zlib and NumPy have a dozen ways to refuse a broken archive
        raise damaged(path, str(error), remedy) from error


def damaged(path: Path, reason: str, remedy: str = SOLVE_AGAIN) -> InputError:
    return InputError(f"{path} is damaged: {reason.rstrip('.')}. Restore it from a copy, or {remedy}.")


def _inside(relative: str) -> list[str]:
    if {"", ".."} & set(parts := relative.split("/")):
        raise ValueError(f"the folder {relative!r} is not inside the study")
    return parts
