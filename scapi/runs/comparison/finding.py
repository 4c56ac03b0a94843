"""Find the runs behind the folders given."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from scapi.errors import InputError
from scapi.runs import files, loading


def find_runs(folders: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """Those that have finished, and those skipped. One asked for by name is never skipped: reading it says why."""
    if not folders:
        raise InputError("There is nothing to compare. Give the folders of runs, or of a study.")
    finished: dict[Path, Path] = {}
    skipped: dict[Path, Path] = {}
    for given in (Path(folder).expanduser() for folder in folders):
        for folder in _expanded(given):
            found = finished if folder == given or (folder / files.SUMMARY).exists() else skipped
            found.setdefault(folder.resolve(), folder)
    if not finished:
        raise InputError(f"No run in {', '.join(map(str, folders))} has finished. Wait for one, or use --resume.")
    return list(finished.values()), list(skipped.values())


def shared_kind(runs: Sequence[Path]) -> str:
    by_kind = {loading.kind_in(run): run for run in runs}
    if len(by_kind) > 1:
        found = " and ".join(f"{run} holds a {kind}" for kind, run in by_kind.items())
        raise InputError(f"{found}, which have no measure in common. Compare runs of one kind.")
    return next(iter(by_kind))


def _expanded(folder: Path) -> Iterator[Path]:
    """One setting of a sweep is a folder of seeds with no study.json of its own."""
    is_known = (folder / files.MANIFEST).exists() or (folder / files.STUDY).exists()
    seeds = [] if is_known else [path for path in folder.glob("seed-*") if re.fullmatch(r"seed-\d+", path.name)]
    yield from sorted(seeds, key=lambda path: int(path.name.removeprefix("seed-"))) or loading.run_folders(folder)
