"""The names of a table's columns, from the one or several rows above its first date.

Layouts that would put a number under the wrong name or date.

Rows and columns that occur twice: the same again is dropped, and anything else is an error.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow.compute as pc

from scapi.data.tables.dates import MONTHS, is_date
from scapi.data.tables.grid import CellGrid, Column, as_numpy
from scapi.data.tables.numbers import MISSING_WORDS, is_number, read_roughly
from scapi.data.tables.rows import DateColumn, RowBlock, is_mistyped, not_a_date, row_text
from scapi.data.tables.table import ASSET, CALENDAR, DATE, UNIT, TableError, bare, folded
from scapi.problem.messages import counted, shown

_MOST_ROWS = 8
_LEVEL_NAMES = {"", "price", "attributes", "field", *ASSET, *CALENDAR}


@dataclass
class Header:
    names: list[str]  # for each column of the grid; "" if it has none
    upper: list[list[str]] = field(default_factory=list)  # other rows of names, from the top
    lower: list[list[str]] = field(default_factory=list)
    row: int | None = None
    notes: list[str] = field(default_factory=list)
    title: str = ""


def read_header(grid: CellGrid, dates: DateColumn, block: RowBlock) -> Header:
    sample = block.rows[:: max(1, len(block.rows) // 50)]
    used = [
        i for i, column in enumerate(grid.columns) if i not in dates.columns and column.take(sample).is_filled().any()
    ]
    length = int(np.median(grid.lengths[sample])) if grid.lengths is not None else 0
    corner = dates.columns[0]
    rows = {row: _cells(grid, row, corner, length) for row in block.above[-_MOST_ROWS - 20 :]}
    rows = {row: cells for row, cells in rows.items() if not _is_annotation(cells, used, corner)}
    covering = [row for row, cells in rows.items() if _names_columns(grid, cells, used, length)]
    covering = covering or [row for row, cells in rows.items() if _names_dates_and_more(grid, cells, used, corner)]
    if not covering:
        notes = [row_text(grid, row) for row in block.above]
        if grid.separator == " " and notes:
            raise TableError(
                f"{grid.label}, {grid.line(block.above[-1])} does not have one name for each of the {length} columns "
                "below it. Remove the spaces within names, or save the table as CSV."
            )
        names = [f"column {index + 1}" if index in used else "" for index in range(len(grid.columns))]
        return Header(names, notes=notes, title=notes[-1] if notes else "")
    for row in (row for row in rows if row >= covering[-1]):
        above = [rows[other] for other in covering if other < row]
        _check_is_no_data(grid, dates, row, rows[row], used, above[-1] if above else None)
    stack = [covering[-1]]
    while len(stack) < _MOST_ROWS and stack[0] - 1 in rows and any(rows[stack[0] - 1][index] for index in used):
        stack.insert(0, stack[0] - 1)
    main = _row_of_names([row for row in stack if row in covering], rows, used, corner)
    levels = [row for row in stack if row != main and _is_level(rows[row], used, corner)]
    if grid.separator == " ":  # where a title has as many cells as words
        levels = [row for row in levels if row in covering]
    texts = {row: row_text(grid, row) for row in block.above if row != main}
    titles = [text for row, text in texts.items() if row < main and row not in levels]
    upper = [rows[row] for row in levels if row < main]
    lower = [rows[row] for row in levels if row > main]
    notes = [text for row, text in texts.items() if row not in levels or _is_units(rows[row], used)]
    return Header(rows[main], upper, lower, main, notes, titles[-1] if titles else "")


def _cells(grid: CellGrid, row: int, corner: int, length: int) -> list[str]:
    cells = [
        "" if re.fullmatch(r"Unnamed: \d+(_level_\d+)?", cell) else " ".join(cell.split()) for cell in grid.row(row)
    ]
    # Aligned text and R's tables leave out the name of the dates' column.
    lacks_corner = grid.lengths is not None and grid.lengths[row] == length - 1 and grid.separator in (" ", "\t")
    if lacks_corner and corner == 0 and bare(cells[0]) not in CALENDAR:
        return ["", *cells[:-1]]
    return cells


def _is_annotation(cells: list[str], used: list[int], corner: int) -> bool:
    """Such as FRED-MD's `Transform:, 5, 2`."""
    return cells[corner].endswith(":") and all(is_number(cells[index]) for index in used)


def _names_columns(grid: CellGrid, cells: list[str], used: list[int], length: int) -> bool:
    if grid.separator == " ":
        return sum(map(bool, cells)) == length - (not cells[0])
    names = [cells[index] for index in used if cells[index] and not re.fullmatch("[-=:_ ]+", cells[index])]
    return len(names) > len(used) / 2


def _names_dates_and_more(grid: CellGrid, cells: list[str], used: list[int], corner: int) -> bool:
    return grid.separator != " " and bare(cells[corner]) in CALENDAR and any(cells[i] for i in used)


def _check_is_no_data(
    grid: CellGrid, dates: DateColumn, row: int, cells: list[str], used: list[int], above: list[str] | None
) -> None:
    """A first row whose date is mistyped or lost must not become the names, though names may be numbers."""
    filled = [cells[index] for index in used if cells[index].lower() not in MISSING_WORDS]
    numbers = [cell for cell in filled if is_number(cell)]
    corner = cells[dates.columns[0]]
    if not numbers or row < (grid.header_rows or 0) or bare(corner) in (*CALENDAR, *ASSET):
        return
    is_below_names = (
        above is not None
        and bare(above[dates.columns[0]]) in ("", *CALENDAR)
        and (
            any(re.search("[.,%]", cell) for cell in numbers) or len({above[index] for index in used}) == len(used) > 1
        )
    )
    if grid.header_rows or is_mistyped(corner) or (is_below_names and len(numbers) >= len(filled) / 2):
        raise not_a_date(grid, dates, row)


def _row_of_names(candidates: list[int], rows: dict[int, list[str]], used: list[int], corner: int) -> int:
    """The lowest row that is not one of units, unless a higher one names the dates and each column apart."""
    candidates = [row for row in candidates if not _is_units(rows[row], used)] or candidates[:1]
    for row in reversed(candidates):
        if bare(rows[row][corner]) in CALENDAR:
            is_distinct = len({rows[row][index] for index in used}) == len(used)
            return row if is_distinct else candidates[-1]
    return candidates[-1]


def _is_units(cells: list[str], used: list[int]) -> bool:
    filled = [cells[index] for index in used if cells[index]]
    if bare(cells[0]) in CALENDAR and len(set(filled)) == len(filled):
        return False  # Date, USD, EUR
    return sum(bool(UNIT.fullmatch(cell)) for cell in filled) > len(filled) / 2


def _is_level(cells: list[str], used: list[int], corner: int) -> bool:
    return bare(cells[corner]) in _LEVEL_NAMES or (all(cells[index] for index in used) and len(used) > 1)


def distinct_names(header: Header, columns: list[int]) -> tuple[dict[int, str], dict[int, str]]:
    """Each column's name and its full name. Names that repeat are told apart by the words above them."""
    upper = header.upper
    counts = Counter(folded(header.names[index]) for index in columns)
    if len(upper) == 1 and max(counts.values(), default=0) > 1:
        upper = [spread(upper[0])]
    elif len(upper) > 1:  # "Dividend" under "Real" is not the column that has "Dividend" over "D"
        symbols = [index for index in columns if len(header.names[index]) == 1]
        counts.update(folded(row[index]) for row in upper for index in symbols)
    full = {index: " ".join(filter(None, (row[index] for row in (*upper, header.names)))) for index in columns}
    names = {i: header.names[i] if counts[folded(header.names[i])] == 1 else full[i] for i in columns}
    return names, full


def spread(cells: list[str]) -> list[str]:
    """A merged cell names the columns to its right too."""
    found = list(cells)
    for index in range(1, len(found)):
        found[index] = found[index] or found[index - 1]
    return found


def check_row_lengths(grid: CellGrid, header: Header, rows: np.ndarray) -> None:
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


def check_one_calendar(
    grid: CellGrid, dates: DateColumn, rows: np.ndarray, columns: list[int], names: list[str]
) -> None:
    """Series pasted side by side each have their own dates, which need not line up."""
    ours = grid.columns[dates.columns[0]]
    for index in columns:
        if not dates.columns[0] + 1 < index < columns[-1]:
            continue
        cells = [grid.columns[index].cell(row) for row in rows[:2]]
        is_named = bare(names[index]).rstrip("0123456789") in DATE
        is_named |= folded(names[index]) == folded(names[dates.columns[0]])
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
    if len({MONTHS.get(bare(name)) for name in names} - {None}) == 12:
        raise TableError(f"{label} has a row for each year and a column for each month. Give each month its own row.")


def first_rows(grid: CellGrid, rows: np.ndarray, slots: np.ndarray, size: int, names: dict[int, str]) -> np.ndarray:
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


def without_repeated_columns(grid: CellGrid, rows: np.ndarray, columns: list[tuple[str, int]]) -> list[tuple[str, int]]:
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
