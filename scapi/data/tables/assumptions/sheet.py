"""A small grid with every cell at hand, both as text and as a number."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scapi.arrays import Array
from scapi.data.tables.errors import check_size
from scapi.data.tables.grid import CellGrid, Column
from scapi.data.tables.numbers import MISSING_WORDS, read_numbers
from scapi.data.tables.words import folded

_MOST_CELLS = 1_000_000
_FOOTNOTE = re.compile(r"(?<=\S)(\s*([*†‡§¹²³⁰⁴-⁹ᵃ-ᶻ]+|\((\d|[a-h])\)|\[(\d\d?|[a-h])\]))+$")
NO_ASSET = re.compile(
    r"(total( portfolio| fund)?|average|median|sources?|notes?|horizon|as of)( ?[:(].*)?", re.IGNORECASE
)
_NUMBERING = re.compile(r"[(\[]?\d{1,3}[.)\]:]?(\s+|(?<=[.)\]])(?=[^\W\d]))")


@dataclass(frozen=True, eq=False)
class Sheet:
    """A grid's cells, without its empty rows and columns or footnote marks. Arrays are (rows, columns)."""

    grid: CellGrid
    text: list[list[str]]  # "" for a blank, and for a word such as n/a
    numbers: Array  # NaN where there is none; a percent sign is already divided out
    is_percent: np.ndarray
    rows: list[int]  # where each is in the grid
    columns: list[int]
    is_turned: bool = False

    @classmethod
    def of(cls, grid: CellGrid) -> Self:
        rows = np.flatnonzero(grid.filled)
        columns = [index for index, column in enumerate(grid.columns) if column.is_filled().any()]
        check_size(grid.label, len(rows) * len(columns), _MOST_CELLS, "cells")
        kept = [grid.columns[index].take(rows) for index in columns]
        written = [" ".join(column.cell(row).split()) for row in range(len(rows)) for column in kept]
        written = [unicodedata.normalize("NFC", cell).removeprefix("**") for cell in written]  # Markdown's bold
        cells = [_FOOTNOTE.sub("", cell) if cell.lower() not in MISSING_WORDS else "" for cell in written]
        # Nothing here is in the thousands, so a comma is a decimal mark.
        read = read_numbers(Column.of([cell.replace(",", ".") for cell in cells] or [""]), (), lambda *_: ".")
        shape = len(rows), len(columns)
        numbers, is_percent = (part[: len(cells)].reshape(shape) for part in (read.values, read.is_percent))
        numbers[(numbers >= 1900) & (numbers <= 2200)] = np.nan  # a year, in a heading or a footnote
        text = [cells[row * shape[1] : (row + 1) * shape[1]] for row in range(shape[0])]
        return cls(grid, text, numbers, is_percent, rows.tolist(), columns)

    def turned(self) -> Self:
        """The sheet with its rows as columns, for a table that has its names across the top."""
        text = [list(column) for column in zip(*self.text, strict=True)]
        return replace(self, text=text, numbers=self.numbers.T, is_percent=self.is_percent.T, is_turned=True)

    @property
    def height(self) -> int:
        return self.numbers.shape[0]

    @property
    def width(self) -> int:
        return self.numbers.shape[1]

    def has_number(self, row: int, column: int) -> bool:
        return not np.isnan(self.numbers[row, column])

    def words(self, row: int, column: int) -> str:
        """The cell's text, unless it is a number."""
        return "" if self.has_number(row, column) else self.text[row][column]

    def place(self, row: int, column: int) -> str:
        """A cell for a message, with its text."""
        row, column = (column, row) if self.is_turned else (row, column)
        return self.grid.place(self.rows[row], self.columns[column])

    def names(self, rows: list[int], column: int) -> list[str]:
        """The names in a column, without the numbers that count them."""
        names = [self.text[row][column] for row in rows]
        counts = [_NUMBERING.match(name) for name in names]
        found = [int(re.sub(r"\D", "", count[0])) for count in counts if count]
        if len(found) > 1 and found == list(range(1, len(found) + 1)):
            return [name[count.end() :] if count else name for name, count in zip(names, counts, strict=True)]
        return names


def name_key(name: str) -> str:
    """What two spellings of a name within one file have in common."""
    return re.sub(r"[._'’-]", "", folded(name))


def is_count(numbers: Array) -> bool:
    """Whether they are 1, 2, 3, …, which count rows or columns. (1) reads as −1."""
    return len(numbers) > 1 and np.array_equal(np.abs(numbers), np.arange(1, len(numbers) + 1))
