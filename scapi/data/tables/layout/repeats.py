"""Rows and columns that occur twice: the same again is dropped, and anything else is an error."""

import numpy as np
import pyarrow.compute as pc

from scapi.data.tables.cells.numbers import read_roughly
from scapi.data.tables.faults import TableError
from scapi.data.tables.grid import Column, Grid, as_numpy
from scapi.data.tables.words import folded
from scapi.problem.messages import shown


def first_rows(grid: Grid, rows: np.ndarray, slots: np.ndarray, size: int, names: dict[int, str]) -> np.ndarray:
    """The row that fills each slot (a date, or a date and name), or -1. Its repeats must agree in `names`' columns."""
    first = np.full(size, -1, np.int32)
    first[slots[::-1]] = rows[::-1]
    is_repeat = first[slots] != rows
    repeats, originals = rows[is_repeat], first[slots[is_repeat]]
    for index, name in names.items() if len(repeats) else ():
        differs = _differ(grid.columns[index].take(repeats), grid.columns[index].take(originals))
        if differs.any():
            repeat, original = int(repeats[differs.argmax()]), int(originals[differs.argmax()])
            raise TableError(
                f"{grid.place(repeat, index, name)} has the same date as {grid.line(original)}, which has "
                f"{shown(grid.columns[index].cell(original))}. Keep one row for each date."
            )
    return first


def without_repeated_columns(grid: Grid, rows: np.ndarray, columns: list[tuple[str, int]]) -> list[tuple[str, int]]:
    kept: dict[str, tuple[str, int]] = {}
    for name, index in columns:
        _, first = kept.setdefault(folded(name), (name, index))
        if first != index and _differ(grid.columns[first].take(rows), grid.columns[index].take(rows)).any():
            raise TableError(
                f"{grid.label} has two columns named {shown(name)}, {first + 1} and {index + 1}, which differ. "
                "Rename or remove one."
            )
    return list(kept.values())


def _differ(one: Column, other: Column) -> np.ndarray:
    """Neither the same text nor the same number, as 1.5 and 1.50 are."""
    differs = as_numpy(pc.not_equal(one.written(), other.written()))
    if not differs.any():
        return differs
    a, b = read_roughly(one), read_roughly(other)
    is_same = (a.values == b.values) | (np.isnan(a.values) & np.isnan(b.values))
    return differs & (a.is_bad | b.is_bad | ~is_same)
