"""Finding the list of holdings in a grid: its names, its headings and its rows, whether it runs down or across."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from scapi.data.holdings.words import REMARK, AssetNames, Content, content_of, is_cash, is_total, plain
from scapi.data.tables.dates import is_date
from scapi.data.tables.errors import TableError, check_size
from scapi.data.tables.grid import CellGrid, Column
from scapi.data.tables.numbers import MISSING_WORDS, tidied
from scapi.problem.messages import shown

_MOST_CELLS = 1_000_000
_DIGITS = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_POINTED_DATE = re.compile(r"\d\d?\.\d\d?\.(\d\d|\d{4})|\d{4}\.\d\d?\.\d\d?")
_FORMULA_TEXT = re.compile(r'^="(.*)"$')  # how exports keep a spreadsheet from changing a cell


@dataclass(frozen=True, eq=False)
class HoldingsSheet:
    """A grid's cells by (row, column), turned if need be so that the names run down."""

    grid: CellGrid
    text: np.ndarray
    stored: np.ndarray  # the cells that a workbook stores as numbers; else NaN
    is_number: np.ndarray
    names_row: int | None = None  # of the grid, where the names run across. The sheet begins at that row.

    @classmethod
    def of(cls, grid: CellGrid) -> Self:
        shape = len(grid.columns), grid.height
        check_size(grid.label, shape[0] * shape[1], _MOST_CELLS, "cells")
        cells = [" ".join(column.cell(row).split()) for column in grid.columns for row in range(grid.height)]
        cells = [_FORMULA_TEXT.sub(r"\1", unicodedata.normalize("NFC", cell)) for cell in cells]
        tidy, is_number = tidied(Column.of(cells)), np.zeros(len(cells), bool)
        is_number[tidy.rows] = [
            bool(_DIGITS.fullmatch(cell)) and not _POINTED_DATE.fullmatch(cell) for cell in tidy.text.to_pylist()
        ]
        stored = [np.full(grid.height, np.nan) if column.stored is None else column.stored for column in grid.columns]
        text = np.array(cells, object).reshape(shape)
        return cls(grid, text.T, np.reshape(stored, shape).T, is_number.reshape(shape).T)

    def turned(self, top: int) -> Self:
        text, stored, is_number = (part[top:].T for part in (self.text, self.stored, self.is_number))
        return replace(self, text=text, stored=stored, is_number=is_number, names_row=top)

    def place(self, row: int, column: int) -> str:
        """A cell for a message, with its text."""
        return self.grid.place(*((row, column) if self.names_row is None else (column + self.names_row, row)))

    def has_words(self, row: int, column: int) -> bool:
        return not self.is_number[row, column] and self.text[row, column].lower() not in MISSING_WORDS

    def is_mistyped(self, row: int, column: int) -> bool:
        """Whether a cell seems meant as a number, as 6O% and `about 60` do, and is neither one nor a date."""
        cell = self.text[row, column]
        if not self.has_words(row, column) or is_date(cell):
            return False
        is_heading = content_of(cell) is not Content.UNKNOWN and not re.search(r"\d ?%", cell)
        return bool(re.fullmatch(r"\W{0,2}\d\S*", cell) or (re.search(r"(?<!\w)\d", cell) and not is_heading))


@dataclass(frozen=True, eq=False)
class Listing:
    """Where the holdings are in a sheet."""

    sheet: HoldingsSheet
    side: int  # the column of the names
    top: int  # the first row under the headings
    header: list[int]  # the rows of the headings
    numeric: list[int]  # the columns that have a number for an asset or for cash

    @property
    def rows(self) -> range:
        return range(self.top, len(self.sheet.text))

    @cached_property
    def headings(self) -> list[str]:
        return [" ".join(filter(None, cells)) for cells in self.sheet.text[self.header].T]

    def title(self, column: int) -> str:
        """A column for a message: its heading, or else its number."""
        if self.sheet.names_row is None:
            return f"column {shown(self.headings[column]) if self.headings[column] else column + 1}"
        line = self.sheet.grid.line(self.sheet.names_row + column)
        return f"{line} ({shown(self.headings[column])})" if self.headings[column] else line

    def name(self, row: int) -> str:
        """A row's name. That of cash or of a total may stand in another column than the assets' do."""
        cells = self.sheet.text[row]
        if cells[self.side].lower() not in ("", "-", "--", "n/a"):
            return str(cells[self.side])
        return next((cell for cell in cells if is_cash(cell) or is_total(cell)), "") if any(cells) else ""

    def remarks(self) -> str:
        """The text around the table: the lines above it, and those with only one cell."""
        grid, first = self.sheet.grid, self.sheet.names_row or min(self.header, default=self.top)
        return " ".join(" ".join(grid.row(row)) for row in range(grid.height) if row < first or grid.filled[row] == 1)


def find_listing(grid: CellGrid, names: AssetNames) -> Listing | None:
    """The holdings in a grid, or None if no asset and no cash has a number beside or below it."""
    listing = _find(HoldingsSheet.of(grid), names)
    if listing is None and grid.lengths is not None:
        listing = _find(HoldingsSheet.of(_split_at_spaces(grid)), names)
    return listing


def _find(sheet: HoldingsSheet, names: AssetNames) -> Listing | None:
    if not sheet.is_number.any():
        return None
    cash = len(names.assets)
    meaning = {cell: names.find(cell) for cell in set(sheet.text.flat)}
    meaning = {cell: (cash if is_cash(cell) else -1) if at is None else at for cell, at in meaning.items()}
    known = np.vectorize(meaning.get, otypes=[int])(sheet.text)
    beside = np.where(sheet.is_number.sum(axis=1, keepdims=True) > sheet.is_number, known, -1)
    above = np.where(np.cumsum(sheet.is_number[::-1], axis=0)[::-1] > sheet.is_number, known, -1)

    def merit(line: np.ndarray) -> float:
        """The number of different names. Cash counts for less, as it may also be a type of account or a currency."""
        return sum(0.5 if at == cash else 1 for at in set(line.tolist()) - {-1})

    down, across = [merit(line) for line in beside.T], [merit(line) for line in above]
    if max(across) > max(down):
        top = int(np.argmax(across))
        return _listing(sheet.turned(top), names, 0, np.flatnonzero(above[top] >= 0))
    if not max(down):
        return None
    side = int(np.argmax(down))
    for other in range(side + 1, len(down)):
        differs = (beside[:, other] != beside[:, side]) & (beside[:, other] >= 0) & (beside[:, other] < cash)
        if differs.any() and (down[other] == down[side] or (beside[differs, side] < 0).any()):
            raise TableError(
                f"{sheet.place(int(differs.argmax()), other)} names an asset, but so does column {side + 1}. "
                "Keep the assets' names in one column."
            )
    return _listing(sheet, names, side, np.flatnonzero(beside[:, side] >= 0))


def _listing(sheet: HoldingsSheet, names: AssetNames, side: int, named: np.ndarray) -> Listing:
    """Find the headings above the rows that are `named` as assets or cash."""
    assets = [row for row in named if not is_cash(sheet.text[row, side])] or list(named)
    numeric = [int(at) for at in np.flatnonzero(sheet.is_number[named].any(axis=0)) if at != side]
    own = [at for at in numeric if sheet.is_number[assets, at].any()]

    def may_head(row: int) -> bool:
        name = sheet.text[row, side]
        has_digits = any(map(str.isdigit, "".join(sheet.text[row, own])))
        if (names.find(name) is not None or is_cash(name)) and (has_digits or not is_understood(row)):
            return False
        has_words = any(sheet.has_words(row, at) and not sheet.is_mistyped(row, at) for at in own)
        return has_words and sheet.is_number[row, own].sum() <= (len(own) - 1) / 2

    def is_understood(row: int) -> bool:
        return any(sheet.has_words(row, at) and content_of(sheet.text[row, at]) is not Content.UNKNOWN for at in own)

    candidates = [row for row in range(assets[0]) if may_head(row)]
    if not candidates:
        return Listing(sheet, side, 0, [], numeric)
    # A first holding whose number is mistyped looks like headings too, but not like any that are understood.
    last = candidates[-1]
    if last - 1 in candidates and is_understood(last - 1) and not is_understood(last):
        above, own_name = sheet.text[[last - 1, last], side]
        last -= bool(above and own_name and not REMARK.fullmatch(plain(above)))
    has_two_rows = last - 1 in candidates and not sheet.text[[last - 1, last], side].all()
    return Listing(sheet, side, last + 1, [last - 1, last] if has_two_rows else [last], numeric)


def _split_at_spaces(grid: CellGrid) -> CellGrid:
    """The grid of a typed list, such as `stocks 60%` or `stocks: 60%`, where no usual separator was found."""
    assert grid.lengths is not None
    rows, numbers = [], []
    for row, length in enumerate(grid.lengths):
        line = grid.separator.join(grid.row(row)[:length]).removeprefix("- ").strip()
        for entry in re.split(r"(?<=[\d%])[,;] *(?=[^\W\d])", line):
            parts = re.split(r"\s*[:=]\s*", entry, maxsplit=1)
            parts = parts if len(parts) > 1 else re.split(r"\s+(?=[-−+($€£.]*\d[^a-zA-Z]*$)", entry)
            rows.append(parts if len(parts) > 1 else entry.split())
            numbers.append(grid.row_numbers[row])
    width, lengths = max(map(len, rows)), np.array(list(map(len, rows)))
    columns = [Column.of([cells[at] if at < len(cells) else "" for cells in rows]) for at in range(width)]
    return replace(grid, columns=columns, row_numbers=np.array(numbers), lengths=lengths, separator=" ")
