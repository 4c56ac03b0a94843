"""The entry: a file or a DataFrame becomes a `Table`, and a file that several sources name is read once."""

import stat
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import pandas as pd

from scapi.data.tables.assembly import assemble
from scapi.data.tables.dated import GridTable
from scapi.data.tables.faults import NoTableError, TableError
from scapi.data.tables.sources.files import file_grids
from scapi.data.tables.sources.frames import frame_grid
from scapi.data.tables.table import Hints, Table
from scapi.problem.messages import nearest, shown


def read_table(source: Path | pd.DataFrame | pd.Series, hints: Hints, key: str) -> Table:
    """`key` is the source's place in the problem, such as "data.returns", for errors."""
    try:
        if isinstance(source, pd.DataFrame | pd.Series):
            label = "the Series" if isinstance(source, pd.Series) else "the DataFrame"
            table = assemble(frame_grid(source, label), hints)
        else:
            table = _read_file(Path(source), hints)
    except TableError as error:
        raise error.at(key) from None
    return replace(table, key=key, dropped=dict(table.dropped))


def _read_file(path: Path, hints: Hints) -> GridTable:
    try:
        about = path.stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        match = nearest(path.name, (other.name for other in path.parent.glob("*"))) if path.parent.is_dir() else None
        fix = f"Did you mean {shown(match)}?" if match else "Paths are relative to the problem file."
        raise TableError(f"there is no file {path}. {fix}") from None
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None
    if not stat.S_ISREG(about.st_mode):
        raise TableError(f"{path} is not a file. Name a CSV file, a workbook or a Parquet file.")
    return _cached(path.absolute(), (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns), hints)


@lru_cache(maxsize=4)
def _cached(path: Path, version: tuple[int, ...], hints: Hints) -> GridTable:
    faults = []
    try:
        for grid in file_grids(path, hints):
            try:
                return assemble(grid, hints)
            except NoTableError as fault:
                faults.append(fault)
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None
    if len(faults) == 1:
        raise faults[0]
    raise TableError(
        " ".join([f"{path.name} has no sheet with a dated table.", *(fault.reason for fault in faults[:3])])
    )
