"""From a grid to its table: find the dates, the block of rows, the header and the series."""

import numpy as np
import pandas as pd

from scapi.data.tables import words
from scapi.data.tables.cells.dates import frequency_of, read_dates, usual_gap
from scapi.data.tables.dated import Cells, GridTable
from scapi.data.tables.faults import MOST_CELLS, NoTableError, TableError, check_size
from scapi.data.tables.grid import Column, Grid
from scapi.data.tables.layout import checks, series
from scapi.data.tables.layout.blocks import account_for_undated, choose_block, find_blocks
from scapi.data.tables.layout.date_column import DateColumn, find_dates
from scapi.data.tables.layout.header import Header, read_header
from scapi.data.tables.layout.repeats import first_rows, without_repeated_columns
from scapi.data.tables.table import Hints
from scapi.problem.messages import joined, shown

_MOST_READ_SINGLY = 50_000  # rows. In a series of over a century, Jan-26 is two different dates.


def assemble(grid: Grid, hints: Hints) -> GridTable:
    dates = find_dates(grid, hints.date_column)
    blocks = find_blocks(grid, dates)
    titles = [read_header(grid, dates, block).title for block in blocks] if hints.table is not None else []
    number = choose_block(titles, hints.table, grid.label)
    block = blocks[number]
    header, rows = read_header(grid, dates, block), block.rows
    checks.check_row_lengths(grid, header, rows)
    columns, unnamed = _value_columns(grid, dates, header, rows)
    notes = [*header.notes, *account_for_undated(grid, dates, block)]
    calendar, days, names_periods = _calendar(grid, dates, header, rows, hints)

    selection = series.long(grid, header.names, columns, rows, days, hints.field)
    if selection is None:
        if hints.date_column is None:
            checks.check_one_calendar(grid, dates, rows, sorted(columns + unnamed), header.names)
        checks.check_not_months_across(grid.label, header.names)
        selection = series.wide(grid, header, columns, rows, hints.field)
    listed, by_name, kept = _place_series(grid, selection, rows, days, len(calendar))
    block.dropped["repeated"] = len(rows) - kept
    frequency = frequency_of(calendar)
    if frequency is None:
        fault = f"dates about {usual_gap(calendar)} days apart" if len(calendar) > 1 else "only one date"
        raise TableError(f"{grid.label} has {fault}. Give daily, weekly, monthly, quarterly or yearly rows.")

    label = [f"{grid.label} ({grid.remark})" if grid.remark else grid.label]
    if len(blocks) > 1:
        label.append(f"table {number + 1} of {len(blocks)}" + f" ({shown(header.title)})" * bool(header.title))
    if selection.taken:
        label.append(f"field {shown(selection.taken)}")
    if nameless := [str(index + 1) for index in unnamed if series.is_numeric(grid.columns[index].take(rows))]:
        label.append(f"without the unnamed column {joined(nameless)}")
    return GridTable(
        label=", ".join(label),
        notes="\n".join(notes),
        field=selection.taken,
        dates=pd.DatetimeIndex(calendar.astype("datetime64[us]")),
        names_periods=names_periods,
        frequency=frequency,
        columns=listed,
        dropped=dict(+block.dropped),
        grid=grid,
        series=by_name,
        hints=hints,
    )


def _value_columns(grid: Grid, dates: DateColumn, header: Header, rows: np.ndarray) -> tuple[list[int], list[int]]:
    """The named and the unnamed columns, without those that only count the rows or repeat a part of the date."""
    named: list[int] = []
    unnamed: list[int] = []
    corner = words.folded(header.names[dates.columns[0]])
    for index, name in enumerate(header.names):
        if index in dates.columns:
            continue
        if _is_bookkeeping(grid.columns[index], words.bare(name), rows, is_leading=index < dates.columns[0]):
            continue
        (named if name and words.folded(name) != corner else unnamed).append(index)
    parts = (rows[:: max(1, len(rows) // 500)], rows)
    if not any(series.is_numeric(grid.columns[index].take(part)) for part in parts for index in named):
        example = f": see {grid.place(int(rows[0]), named[0], header.names[named[0]])}" if named else ""
        raise NoTableError(f"{grid.label} has dates, but no named column of numbers beside them{example}.")
    return named, unnamed


def _is_bookkeeping(column: Column, word: str, rows: np.ndarray, is_leading: bool) -> bool:
    if not is_leading and word not in ("", "index", "no", "row", "obs", "n", *words.CALENDAR):
        return False
    cells = column.take(rows[:50]).written().to_pylist()
    if word in words.CALENDAR:
        return all(cell.isdigit() for cell in cells)
    return cells in ([str(start + offset) for offset in range(len(cells))] for start in (0, 1))


def _calendar(
    grid: Grid, dates: DateColumn, header: Header, rows: np.ndarray, hints: Hints
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The distinct dates in order, each row's place among them, and whether they name periods."""
    codes, used = pd.factorize(dates.codes[rows])
    if len(rows) <= _MOST_READ_SINGLY:
        codes, used = np.arange(len(rows)), dates.codes[rows]
    column = dates.columns[-1]

    def place(index: int) -> str:
        return grid.place(int(rows[(codes == index).argmax()]), column, header.names[column])

    days, names_periods = read_dates([dates.texts[code] for code in used], hints.date_order, place)
    calendar, positions = np.unique(days, return_inverse=True)
    return calendar, positions[codes], names_periods


def _place_series(
    grid: Grid, selection: series.Selection, rows: np.ndarray, days: np.ndarray, dates: int
) -> tuple[tuple[str, ...], dict[str, Cells], int]:
    """The names to list, the cells of every name, and the number of rows that are kept."""
    compared = {index: name for name, index in selection.columns}
    if selection.groups is None:
        first = first_rows(grid, rows, days, dates, {index: name for name, index in selection.others} | compared)
        listed = [Cells(*pair, first) for pair in without_repeated_columns(grid, rows, selection.columns)]
    else:
        size = len(selection.columns) * dates
        check_size(grid.label, size, MOST_CELLS, "cells, with a column for each name")
        first = first_rows(
            grid, rows, selection.groups * dates + days, size, dict.fromkeys(compared, selection.taken or "")
        )
        listed = [Cells(*pair, own) for pair, own in zip(selection.columns, first.reshape(-1, dates), strict=True)]
    by_name = {words.folded(cells.name): cells for cells in listed}
    by_column = {cells.column: cells for cells in listed}
    for name, index in selection.others:
        if words.folded(name) not in by_name:
            by_name[words.folded(name)] = by_column.setdefault(index, Cells(name, index, first))
    return tuple(cells.name for cells in listed), by_name, int(np.count_nonzero(first >= 0))
