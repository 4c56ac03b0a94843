"""Layouts that would put a number under the wrong name or date."""

import numpy as np

from scapi.data.tables import words
from scapi.data.tables.cells.spellings import MONTHS, spelled
from scapi.data.tables.faults import TableError
from scapi.data.tables.grid import Grid
from scapi.data.tables.layout.date_column import DateColumn
from scapi.data.tables.layout.header import Header
from scapi.problem.messages import counted


def check_row_lengths(grid: Grid, header: Header, rows: np.ndarray) -> None:
    if grid.lengths is None:
        return
    rows = rows[grid.filled[rows] > 1]  # a date alone shifts nothing
    lengths = grid.lengths[rows]
    usual = int(np.bincount(lengths).argmax())
    named = max((index + 1 for index, name in enumerate(header.names) if name), default=usual)
    room = usual if header.row is None else max(named, int(grid.lengths[header.row]))
    last = np.zeros(len(rows), int)
    for index in range(named - 1, len(grid.columns)):
        last[grid.columns[index].is_filled()[rows]] = index + 1
    # Spare separators at a line's end are harmless, unless an empty last cell may have been pushed there.
    is_padded = (last == named) & bool((last >= named).all())
    expected = usual if named <= usual <= room or ((last <= named).all() and usual > named) else named
    wrong = (lengths < named) | (last > room) | ((lengths != expected) & (lengths != named) & ~is_padded)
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
    ours = grid.columns[dates.columns[0]].take(rows)
    for index in columns:
        cells = [grid.columns[index].cell(row) for row in rows[:2]]
        has_same_name = words.folded(names[index]) == words.folded(names[dates.columns[0]]) != ""
        found = [spelled(cell) for cell in cells]
        is_dates = all(
            part and (has_same_name or (part.kind != "number" and "." not in cells[0][2:3])) for part in found
        )
        if not (is_dates or (all(found) and words.bare(names[index]).startswith("dat"))):
            continue
        if dates.columns[0] + 1 < index < columns[-1]:
            differs = ours.written().to_numpy(False) != grid.columns[index].take(rows).written().to_numpy(False)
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
