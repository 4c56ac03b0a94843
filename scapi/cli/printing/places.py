"""The last lines of a command: where its results are, and how to open them."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import TYPE_CHECKING

from scapi.outputs.folders import files
from scapi.outputs.text import printable
from scapi.outputs.tracking.trackers import Tracking

if TYPE_CHECKING:
    from scapi.engines import AnyProblem


def print_places(folder: Path, run: Path, tracker: Tracking | None, problem: AnyProblem) -> None:
    """Print where a run or a study went. run: the folder itself, or one of a study's runs."""
    model = problem.source if problem.kind == "diffusion" else None
    scapi, functions = _own_command(), ["--model", model] if model else []
    pictures = {"Report": run / files.REPORT, "Audit": run / files.AUDIT_TABLE, "Figure": folder / "comparison.png"}
    places = {
        "Saved in": str(folder),
        **{label: str(path) for label, path in pictures.items() if path.exists()},
        "Other times and states": f"{scapi} weights {shlex.join([str(run), *functions])}",
    }
    print_pairs(places | mlflow_place(tracker))


def mlflow_place(tracker: Tracking | None) -> dict[str, str]:
    """How to open what was logged, if all of it was."""
    if not (tracker and tracker.page):
        return {}
    return {"Open the MLflow UI": tracker.store.link(tracker.page) or f"{_own_command()} ui"}


def print_pairs(pairs: dict[str, str]) -> None:
    for label, text in pairs.items():
        print(f"{label + ':':<24}{printable(text)}")


def _own_command() -> str:
    """How the user's shell reaches this scapi. After `make demo`, its environment is not on the PATH."""
    script = Path(sysconfig.get_path("scripts"), "scapi")
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m scapi"
    found = shutil.which("scapi")
    if found and script.samefile(found):
        return "scapi"
    nearby = os.path.relpath(script)
    return shlex.quote(nearby if script.is_relative_to(Path.cwd()) and os.sep in nearby else str(script))
