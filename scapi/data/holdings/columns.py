"""The numbers in a column of holdings, with the signs around them that tell their unit."""

import re
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.holdings.layout import Listing
from scapi.data.holdings.words import currency_of
from scapi.data.tables.errors import TableError
from scapi.data.tables.grid import Column
from scapi.data.tables.numbers import Tidied, marks_shown, read_numbers, tidied
from scapi.problem.messages import shown

LARGEST = 1e18


@dataclass(frozen=True, eq=False)
class NumberColumn:
    """One column's numbers. Arrays have an entry for each row of the sheet."""

    listing: Listing
    index: int
    values: Array  # as written, so 60% is 60; NaN where there is no number
    is_percent: np.ndarray

    @property
    def heading(self) -> str:
        return self.listing.headings[self.index]

    @property
    def title(self) -> str:
        return self.listing.title(self.index)

    def place(self, row: int) -> str:
        return self.listing.sheet.place(row, self.index)

    def currencies(self, rows: list[int]) -> dict[str, int]:
        """The currencies that some rows' cells name, each with its first row."""
        return {sign: row for row in rows[::-1] if (sign := currency_of(self.listing.sheet.text[row, self.index]))}

    def rounding(self, rows: list[int]) -> float:
        """Half of the last digit that these rows show: the most by which one of them was rounded."""
        digits = (f"{value:.9f}".rstrip("0").partition(".")[2] for value in self.values[rows])
        return 0.5 * 10.0 ** -max(map(len, digits), default=0)

    def require(self, rows: list[int], noun: str) -> None:
        """Refuse a blank or a word in any of these rows."""
        for row in rows:
            if np.isnan(self.values[row]):
                name, is_code = shown(self.listing.name(row)), self.listing.sheet.is_number[row, self.index]
                fix = "Write 0 if none is held." if noun != "price" else "Give today's price."
                fix = "It is a usual code for a missing one. If it is meant, split it in two rows." if is_code else fix
                raise TableError(f"{self.place(row)} gives no {noun} for {name}. {fix}")


def read_column(listing: Listing, index: int, rows: list[int], decimal: str | None) -> NumberColumn:
    """Parse some rows of a column. decimal: the file's decimal mark, if the user has given it."""
    sheet, marks = listing.sheet, []

    def mark_for(cells: Tidied, either: int | None) -> str:
        marks.append(decimal or _decimal_mark(listing, index, rows, cells, either))
        return marks[0]

    read = read_numbers(_cells(listing, index, rows), (), mark_for)
    if (bad := np.flatnonzero(read.is_bad & sheet.is_number[rows, index])).size:
        raise TableError(
            f"{sheet.place(rows[bad[0]], index)} is no number with the decimal mark {shown(marks[0])}. "
            "Write all numbers in one way."
        )
    if (huge := np.flatnonzero(np.abs(read.values) > LARGEST)).size:
        raise TableError(f"{sheet.place(rows[huge[0]], index)} is too large to be a holding or a price. Correct it.")
    values, is_percent = np.full(len(sheet.text), np.nan), np.zeros(len(sheet.text), bool)
    values[rows], is_percent[rows] = np.where(read.is_percent, 100 * read.values, read.values), read.is_percent
    return NumberColumn(listing, index, values, is_percent)


def _cells(listing: Listing, index: int, rows: list[int]) -> Column:
    text, stored = listing.sheet.text[rows, index], listing.sheet.stored[rows, index]
    return Column.of([cell if np.isnan(number) else number for cell, number in zip(text, stored, strict=True)])


def _decimal_mark(listing: Listing, index: int, rows: list[int], cells: Tidied, either: int | None) -> str:
    """The column's own mark. Where a cell such as 1,234 has two readings, something else in the file must decide."""
    own = marks_shown(cells.text)
    if either is None:
        return min(own) if len(own) == 1 else "."
    cell, separator = listing.sheet.text[rows[either], index], listing.sheet.grid.separator
    marks = own or set().union(*(marks_shown(tidied(_cells(listing, at, rows)).text) for at in listing.numeric))
    if not marks and cell.endswith("%"):  # no holding is thousands of percent
        marks = {"." if "." in cell else ","}
    elif not marks and (re.search(r"[$£].*,", cell) or (separator == "," and re.search(r"\.|,000", cell))):
        marks = {"."}
    if len(marks) != 1:
        reason = f"{listing.sheet.place(rows[either], index)} may have a decimal mark or a thousands mark."
        raise TableError(reason, "decimal", 'the file\'s decimal mark, "." or ","')
    return min(marks)
