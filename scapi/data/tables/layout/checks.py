"""Layouts that would put a number under the wrong name or date."""

import re

import numpy as np
import pyarrow.compute as pc

from scapi.data.tables import words
from scapi.data.tables.cells.spellings import MONTHS, is_date
from scapi.data.tables.faults import TableError
from scapi.data.tables.grid import Grid, as_numpy
from scapi.data.tables.layout.date_column import DateColumn
from scapi.data.tables.layout.header import Header
from scapi.problem.messages import counted


def check_row_lengths(grid: Grid, header: Header, rows: np.ndarray) -> None:
    if grid.lengths is None:
        return
    rows = rows[grid.lengths[rows] > 1]  # a date alone shifts nothing
    if not len(rows):
        return
    lengths = grid.lengths[rows]
    usual = int(np.bincount(lengths).argmax())
    named = max((index + 1 for index, name in enumerate(header.names) if name), default=usual)
    room = usual if header.row is None else max(named, int(grid.lengths[header.row]))
    last = np.zeros(len(rows), int)
    for index in range(named - 1, len(grid.columns)):
        last[grid.columns[index].is_filled()[rows]] = index + 1
    # Spare separators at a line's end are harmless, unless an empty last cell may have been pushed there.
    is_padded = (last == named) & bool((last >= named).all())
    expected = usual if usual <= room or (last <= named).all() else named
    wrong = (lengths < named) | (last > room) | ((lengths != expected) & (lengths != named) & ~is_padded)
    wrong &= (grid.filled[rows] > 1) | (lengths > max(room, usual))
    if wrong.any():
        first = int(wrong.argmax())
        fix = "Leave a missing value empty between its separators, or write NA."
        if lengths[first] > named:
            fix = "Remove the extra cell, or put quotation marks around a number or text that holds the separator."
        raise TableError(
            f"{grid.label}, {grid.line(rows[first])} has {counted(int(lengths[first]), 'cell')}, "
            f"but the table has {counted(named, 'column')}. {fix}"
        )


def check_one_calendar(grid: Grid, dates: DateColumn, rows: np.ndarray, columns: list[int], names: list[str]) -> None:
    """Series pasted side by side each have their own dates, which need not line up."""
    ours = grid.columns[dates.columns[0]]
    for index in columns:
        if not dates.columns[0] + 1 < index < columns[-1]:
            continue
        cells = [grid.columns[index].cell(row) for row in rows[:2]]
        is_named = words.bare(names[index]).rstrip("0123456789") in words.DATE
        is_named |= words.folded(names[index]) == words.folded(names[dates.columns[0]])
        if not all(is_date(cell) and (is_named or not re.fullmatch(r"\d+([.,]\d+)?", cell)) for cell in cells):
            continue
        differs = as_numpy(pc.not_equal(ours.take(rows).written(), grid.columns[index].take(rows).written()))
        if differs.any():
            raise TableError(
                f"{grid.place(int(rows[differs.argmax()]), index)} is a second date in its row, as where tables "
                "stand side by side. Give each its own sheet or file, unless one column dates them all.",
                "date_column",
                "that column's name",
            )


def check_not_months_across(label: str, names: list[str]) -> None:
    if len({MONTHS.get(words.bare(name)) for name in names} - {None}) == 12:
        raise TableError(f"{label} has a row for each year and a column for each month. Give each month its own row.")
