"""A table without dates: one row of headings, and under it rows of names and numbers."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from scapi.arrays import Array, Indices
from scapi.data.tables.errors import TableError
from scapi.data.tables.formats import file_grids
from scapi.data.tables.grid import CellGrid, Column
from scapi.data.tables.numbers import MISSING_WORDS, Tidied, is_number, is_numeric, marks_shown, read_numbers, tidied
from scapi.data.tables.reading import file_status
from scapi.data.tables.table import Hints
from scapi.data.tables.words import ASSET, DATE, UNIT, bare, folded
from scapi.problem.messages import joined, shown

_DATES = frozenset((*DATE, "datadate", "modeldate", "effectivedate")) - {"data", "time"}
_NAMES = frozenset((*ASSET, "factor", "factor1", "barrid", "axiomaid")) - {"name", "id", "code", "portfolio", "fund"}
_COMMENT = re.compile(r"\s*[!#]\s*(columns\s*:\s*)?", re.IGNORECASE)  # as vendors begin the lines above a table
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """The table of one file or sheet. A column is known by its place in the grid."""

    grid: CellGrid
    headings: dict[int, str]  # of the columns that are still to be read
    units: list[str]  # by column, from a row of them under the headings
    rows: Indices  # of the grid, under the headings
    decimal: str | None  # the mark, if the user gave it

    @classmethod
    def of(cls, path: Path, hints: Hints) -> Self:
        grid = _only_grid(path, hints)
        top = _heading_row(grid)
        headings = [_tidy(cell) for cell in grid.row(top)]
        first = next(column for column, cells in enumerate(grid.columns) if cells.is_filled()[top:].any())
        headings[first] = (
            headings[first][mark.end() :] if (mark := _COMMENT.match(headings[first])) else headings[first]
        )
        units = grid.row(min(top + 1, grid.height - 1))
        has_units = all(UNIT.fullmatch(cell) and not is_number(cell) for cell in units if cell)
        top, units = (top + 1, units) if has_units else (top, [""] * len(units))
        is_comment = np.isin(np.array(grid.columns[first].text.to_pylist(), "U1"), ["#", "!"])
        rows = np.flatnonzero((np.arange(grid.height) > top) & (grid.filled > 1) & ~is_comment)
        filled = [
            column for column, cells in enumerate(grid.columns) if headings[column] or cells.is_filled()[rows].any()
        ]
        return cls(grid, {column: headings[column] for column in filled}, units, rows, hints.decimal)._of_one_date()

    @property
    def label(self) -> str:
        return self.grid.label

    def without(self, columns: Iterable[int]) -> Self:
        dropped = set(columns)
        return replace(self, headings={at: heading for at, heading in self.headings.items() if at not in dropped})

    def among(self, is_kept: np.ndarray) -> Self:
        return replace(self, rows=self.rows[is_kept])

    def column(self, heading: str, setting: str) -> int:
        """The column with the heading that the user gave under `setting`."""
        found = [column for column, own in self.headings.items() if folded(own) == folded(heading)]
        if len(found) != 1:
            count = "several columns" if found else "no column"
            raise TableError(f"{self.label} has {count} {shown(heading)}.", setting, self.choices(self.headings))
        return found[0]

    def title(self, column: int) -> str:
        """The heading with its unit."""
        return f"{self.headings[column]} {self.units[column]}".strip()

    def choices(self, columns: Iterable[int]) -> str:
        return joined((shown(self.headings[column]) for column in columns), word="or")

    def has_numbers(self, column: int) -> bool:
        return is_numeric(self._cells(column))

    def names(self, column: int) -> list[str]:
        return [_tidy(name) for name in self._cells(column).written().to_pylist()]

    def numbers(self, columns: list[int]) -> tuple[Array, bool]:
        """The columns as (rows, columns), with NaN for no number, and whether they have percent signs, divided out."""
        cells = [self._cells(column) for column in columns]
        marks = {self.decimal} if self.decimal else marks_shown(pa.concat_arrays([tidied(each).text for each in cells]))

        def mark_for(found: Tidied, doubtful: int | None) -> str:
            # No risk model is in thousands with points, but 1,234 may be a variance in percent squared.
            if not marks and any("," in text for text in found.text.to_pylist()):
                raise TableError(
                    f"{self.label} has commas that may mark decimals or thousands.", "decimal", "',' or '.'"
                )
            return max(marks or ".")

        read = [read_numbers(each, (), mark_for) for each in cells]
        for column, each in zip(columns, read, strict=True):
            if each.is_bad.any():
                raise TableError(f"{self.place(int(each.is_bad.argmax()), column)} is not a number. Correct it.")
        values, is_percent = (
            np.column_stack([getattr(each, part) for each in read]) for part in ("values", "is_percent")
        )
        if is_percent.any() and len(plain := np.argwhere(~is_percent & (np.abs(values) > 0))):
            where = self.place(plain[0, 0], columns[plain[0, 1]])
            raise TableError(f"{where} has no percent sign, and other cells have one. Write them alike.")
        return values, bool(is_percent.any())

    def is_blank(self, column: int) -> np.ndarray:
        """Which cells are empty, and not cut off with the end of their line."""
        lengths = self.grid.lengths
        return ~self._cells(column).is_filled() & (True if lengths is None else lengths[self.rows] > column)

    def place(self, row: int, column: int) -> str:
        """A cell for a message, with its text. row: counted from the first under the headings."""
        return self.grid.place(self.rows[row], column, shown(self.headings[column]) if self.headings[column] else "")

    def _cells(self, column: int) -> Column:
        return self.grid.columns[column].take(self.rows)

    def _of_one_date(self) -> Self:
        """The table without its columns of dates, or an error if they hold several."""
        columns = [column for column, heading in self.headings.items() if bare(heading) in _DATES]
        for column in columns:
            if len(dates := sorted(set(self.names(column)) - {""})) > 1:
                found = f"{self.label} has the dates {joined(map(shown, dates), most=3)}"
                raise TableError(f"{found}, and a risk model is of one date. Keep only that date's rows.")
        return self.without(columns)


def _only_grid(path: Path, hints: Hints) -> CellGrid:
    file_status(path)
    try:
        grids = [grid for grid in file_grids(path, hints, is_dated=False) if grid.filled.any()]
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None
    tables = [grid for grid in grids if any(map(is_numeric, grid.columns))]
    if len(tables) > 1:
        sheets = joined((grid.label.removeprefix(f"{path.name}, sheet ") for grid in tables), word="or")
        raise TableError(f"{path.name} has numbers in several sheets.", "sheet", sheets)
    if not tables:
        raise TableError(f"{path.name} has no table of names and numbers. Check the file.")
    return tables[0]


def _heading_row(grid: CellGrid) -> int:
    """The row of words above the first numbers that is as wide as the table. Titles and comments may come before it."""
    if grid.header_rows:
        return grid.header_rows - 1
    rows, top = np.flatnonzero(grid.filled), None
    for row in rows[:_MOST_TITLE_ROWS].tolist():
        cells = grid.row(row)
        words, is_wide = (
            [cell for cell in cells if cell],
            grid.filled[row] + 1 >= np.median(grid.filled[rows[rows >= row]]),
        )
        has_numbers = any(is_number(word) or word.lower() in MISSING_WORDS for word in words)
        if top is not None and has_numbers and len(words) > 1 and not _is_remark(words[0]):
            return top
        if not is_wide or len(words) + (not cells[0]) < 2 or words[0].endswith(":"):
            continue
        # After a matrix's corner the names may be numbers too.
        if (top is None and not cells[0] and len(words) > 2) or (not has_numbers and _NAMES & set(map(bare, words))):
            return row
        if bare(cells[0]) == "factor" or not has_numbers:
            top = row if top is None or not _is_remark(words[0]) or _is_remark(grid.row(top)[0]) else top
    raise TableError(f"{grid.label} has no row of headings over its numbers. Add one, such as asset,factor,exposure.")


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\xa0", " ")


def _is_remark(cell: str) -> bool:
    """Whether a line that begins so is a comment or a `key: value` above the table."""
    mark = _COMMENT.match(cell)
    return not mark[1] if mark else cell.endswith(":")
