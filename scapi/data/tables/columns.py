"""Which cells make each series: the columns of a wide table, one field of a download, or a long table's groups.

The `Table` of a grid. A column is read when it is asked for, so a fault in another does no harm.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from dataclasses import field as default

import numpy as np
import pandas as pd

from scapi.data.tables.grid import CellGrid, Column
from scapi.data.tables.header import Header, distinct_names, spread
from scapi.data.tables.numbers import (
    Numbers,
    Tidied,
    count_numbers,
    is_number,
    marks_shown,
    read_numbers,
    read_roughly,
    tidied,
)
from scapi.data.tables.table import (
    ASSET,
    FIELDS,
    MOST_COLUMNS,
    PREFERRED_FIELDS,
    TICKER,
    UNIT,
    Frequency,
    Hints,
    TableError,
    bare,
    check_size,
    folded,
)
from scapi.problem.messages import BadKeyError, joined, shown, suggestion

_PLAIN = re.compile(r"(?!-99|-0[.,]9999)-?\d+([.,]\d+)?(e-\d+)?")  # a number, and no code for a missing one


@dataclass
class Selection:
    columns: list[tuple[str, int]]  # a name, and its column of the grid
    others: list[tuple[str, int]] = field(default_factory=list)  # found only when asked for by name
    taken: str | None = None  # the field
    groups: np.ndarray | None = None  # of a long table: for each row, its place in `columns`


def is_numeric(column: Column, missing: tuple[str, ...] = ()) -> bool:
    """A few numbers are enough, so that a column with faults raises rather than passes for text."""
    text = tidied(column, missing).text
    stored = 0 if column.stored is None else int(np.count_nonzero(~np.isnan(column.stored)))
    numbers = stored + count_numbers(text)
    return numbers > 0 and numbers >= 0.2 * (stored + len(text))


def wide(grid: CellGrid, header: Header, columns: list[int], rows: np.ndarray, wanted: str | None) -> Selection:
    if levels := _field_and_name_levels(header, columns, wanted):
        fields, assets = levels
        # A download keeps an empty Adj Close for a ticker that failed, though the others have only Close.
        sizes = Counter(fields[index] for index in columns if wanted or _has_number(grid.columns[index], rows))
        whole = [name for name, size in sizes.items() if wanted or size == max(sizes.values())]
        taken = _choose_field(whole, wanted, grid.label)
        chosen = [(assets[index], index) for index in columns if fields[index] == taken]
        others = [(f"{assets[index]} {fields[index]}", index) for index in columns]
        if len(chosen) == 1:
            others += [(fields[index], index) for index in columns]
        return Selection(chosen, others, taken)
    names, full = distinct_names(header, columns)
    every = [(name, index) for index, name in names.items()]
    aliases = [(name, index) for index, name in full.items()]
    if wanted is not None:
        taken = _choose_field(list(names.values()), wanted, grid.label)
        return Selection([pair for pair in every if pair[0] == taken], every + aliases, taken)
    is_field = len(every) == 1 and bare(every[0][0]) in FIELDS
    return Selection(every, aliases, every[0][0] if is_field else None)


def _has_number(column: Column, rows: np.ndarray) -> bool:
    return is_number(column.cell(rows[-1])) or is_numeric(column.take(rows))


def _field_and_name_levels(
    header: Header, columns: list[int], wanted: str | None
) -> tuple[list[str], list[str]] | None:
    for other in (*header.upper[-1:], *header.lower[:1]):
        levels = (_without_suffixes(spread(other)), header.names)
        pairs = {(levels[0][index], levels[1][index]) for index in columns}
        if len(pairs) < len(columns) or not all(map(all, pairs)):
            continue
        found = [{bare(level[index]) for index in columns} for level in levels]
        known = {*FIELDS, *([bare(wanted)] if wanted else [])}
        # LOW and OPEN are tickers too, so the level with the greater share of fields is taken.
        shares = [len(names & known) / len(names) for names in found]
        best = int(shares[1] > shares[0] or (shares[1] == shares[0] and len(found[1]) > len(found[0])))
        is_asked = wanted is not None and bare(wanted) in found[best]
        if is_asked or (shares[best] >= 0.5 and found[best] & set(PREFERRED_FIELDS)):
            is_product = len(found[0]) * len(found[1]) <= 1.5 * len(columns) or len(found[best] & known) >= 3
            if is_product and not UNIT.fullmatch(levels[0][columns[0]]):
                return levels[best], levels[1 - best]
        elif len(found[1]) == 1 < len(columns):
            return levels[1], levels[0]
    return None


def _without_suffixes(cells: list[str]) -> list[str]:
    """pandas tells repeated names apart as Close, Close.1, Close.2."""
    present = set(cells)
    parts = [cell.rpartition(".") for cell in cells]
    return [stem if stem in present and end.isdigit() else stem + dot + end for stem, dot, end in parts]


def _choose_field(fields: list[str], wanted: str | None, label: str) -> str:
    choices = joined(map(shown, fields), word="or")
    if wanted is not None:
        for same in (folded, bare):
            if found := [name for name in fields if same(name) == same(wanted)]:
                return found[0]
        raise TableError(f"{label} has no field {shown(wanted)}.", "field", choices)
    if len(fields) == 1:
        return fields[0]
    by_word = {bare(name): name for name in reversed(fields)}
    for word in PREFERRED_FIELDS:
        if word in by_word:
            return by_word[word]
    raise TableError(f"{label} has several values for each date and name.", "field", choices)


def long(
    grid: CellGrid, names: list[str], columns: list[int], rows: np.ndarray, days: np.ndarray, wanted: str | None
) -> Selection | None:
    """The table as rows of date, name and values, if it is one. `days` numbers each row's date."""
    dates = int(days.max()) + 1
    sample = rows[:: max(1, len(rows) // 2000)]
    best: tuple[tuple[int, int], int, list[str], np.ndarray] | None = None
    for index in columns if len(columns) <= 100 else ():
        word = bare(names[index])
        is_text = not is_numeric(grid.columns[index].take(sample))
        if not is_text and not (word in ASSET and _is_whole(grid.columns[index].take(sample))):
            continue
        if len(rows) < 1.2 * dates and word not in ASSET:
            continue
        labels, groups = _groups(grid.columns[index].take(rows))
        pairs = _count_distinct(groups.astype(np.int64) * dates + days)
        is_one_ticker = len(labels) == 1 and labels != [""] and word in (ASSET if is_text else TICKER)
        if is_one_ticker or (pairs > dates and (word in TICKER or len(labels) <= len(rows) / 2)):
            rank = (pairs, -ASSET.index(word) if word in ASSET else -len(ASSET))
            if best is None or rank > best[0]:
                best = (rank, index, labels, groups)
    if best is None:
        return None
    _, key, labels, groups = best
    check_size(grid.label, len(labels), MOST_COLUMNS, "names")
    if "" in labels:
        row = int(rows[(groups == labels.index("")).argmax()])
        raise TableError(f"{grid.place(row, key, names[key])} does not say whose value this is. Fill it in.")
    values = [index for index in columns if index != key and bare(names[index]) not in TICKER]
    numeric = [index for index in values if is_numeric(grid.columns[index].take(sample))]
    fields = {names[index]: index for index in numeric or values}
    if not fields:
        return None
    is_plain = wanted or len(fields) == 1 or any(bare(name) in PREFERRED_FIELDS for name in fields)
    if len(labels) == 1 and not is_plain:
        return None
    taken = _choose_field(list(fields), wanted, grid.label)
    chosen = [(label, fields[taken]) for label in labels]
    return Selection(chosen, [], taken, groups) if len(labels) > 1 else Selection(chosen, list(fields.items()), taken)


def _is_whole(column: Column) -> bool:
    return all(cell.isdigit() for cell in column.written().to_pylist())


def _count_distinct(numbers: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.sort(numbers)))) + 1


def _groups(column: Column) -> tuple[list[str], np.ndarray]:
    """The names in order of appearance, whatever their letter case, and each row's."""
    distinct, codes = column.distinct()
    seen: dict[str, tuple[int, str]] = {}
    merged = [seen.setdefault(folded(text), (len(seen), text))[0] for text in distinct.to_pylist()]
    return [text for _, text in seen.values()], np.array(merged)[codes]


@dataclass(frozen=True, eq=False)
class Cells:
    """Where one series is in the grid."""

    name: str
    column: int
    rows: np.ndarray  # for each date; -1 where a long table has none


@dataclass(eq=False)
class GridTable:
    label: str
    notes: str
    field: str | None
    dates: pd.DatetimeIndex
    names_periods: bool
    frequency: Frequency
    columns: tuple[str, ...]
    dropped: dict[str, int]
    grid: CellGrid
    series: dict[str, Cells]  # by folded name, with those that are not listed in `columns`
    hints: Hints
    key: str = ""
    # Shared by the copies that other sources of the same file get.
    _read: dict[str, Numbers] = default(default_factory=dict)
    _marks: dict[int | None, set[str]] = default(default_factory=dict)

    def find(self, name: str) -> str | None:
        cells = self.series.get(folded(name))
        return cells.name if cells else None

    def is_numeric(self, column: str) -> bool:
        cells = self._cells(column)
        rows = cells.rows[cells.rows >= 0]
        source = self.grid.columns[cells.column]
        if not self.hints.missing and all(_PLAIN.fullmatch(source.cell(row)) for row in rows[-5:]):
            return True
        source = source.take(rows)
        if not is_numeric(source, self.hints.missing):
            return False
        numbers = read_roughly(source, self.hints.missing)
        return bool((numbers.is_bad | ~np.isnan(numbers.values)).any())

    def values(self, columns: Sequence[str]) -> pd.DataFrame:
        values = np.full((len(columns), len(self.dates)), np.nan)
        for index, column in enumerate(columns):
            cells, numbers = self._cells(column), self._numbers(column)
            try:
                self._check(cells, numbers)
            except TableError as error:
                raise error.at(self.key) from None
            values[index, cells.rows >= 0] = numbers.values
        return pd.DataFrame(values.T, self.dates, list(columns), copy=False)

    def has_percent_signs(self, column: str) -> bool:
        return bool(self._numbers(column).is_percent.any())

    def place(self, column: str, date: pd.Timestamp) -> str:
        cells = self._cells(column)
        position = self.dates.get_indexer([date])[0]
        if position < 0 or cells.rows[position] < 0:
            return f"{self.grid.label}, column {cells.name}, which has no row for {date:%Y-%m-%d}"
        return self.grid.place(int(cells.rows[position]), cells.column, cells.name)

    def _cells(self, column: str) -> Cells:
        if cells := self.series.get(folded(column)):
            return cells
        hint = suggestion(column, self.columns, "columns")
        raise BadKeyError(self.key, f"{self.label} has no column {shown(column)}. {hint}")

    def _place(self, cells: Cells, position: int) -> str:
        return self.grid.place(int(cells.rows[cells.rows >= 0][position]), cells.column, cells.name)

    def _numbers(self, column: str) -> Numbers:
        cells = self._cells(column)
        if cells.name not in self._read:
            source = self.grid.columns[cells.column].take(cells.rows[cells.rows >= 0])
            self._read[cells.name] = read_numbers(
                source, self.hints.missing, lambda text, either: self._decimal_mark(cells, text, either)
            )
        return self._read[cells.name]

    def _check(self, cells: Cells, numbers: Numbers) -> None:
        if numbers.is_bad.any():
            place = self._place(cells, int(numbers.is_bad.argmax()))
            raise TableError(
                f"{place} is not a number as the column's others are written. Correct it, unless it is a code for a "
                "missing value.",
                "missing",
                "a list of such codes",
            )
        if numbers.is_percent.any():
            # A spreadsheet stores a typed 5% as 0.05, beside those that it left as text.
            stored = self.grid.columns[cells.column].stored
            is_stored = stored is not None and ~np.isnan(stored[cells.rows[cells.rows >= 0]])
            lacks_sign = ~numbers.is_percent & (np.abs(numbers.values) > np.where(is_stored, 1, 0))
            if lacks_sign.any():
                raise TableError(
                    f"{self._place(cells, int(lacks_sign.argmax()))} has no percent sign, but "
                    f"{self._place(cells, int(numbers.is_percent.argmax()))} has one. Write the column in one way."
                )

    def _decimal_mark(self, cells: Cells, text: Tidied, either: int | None) -> str:
        """The column's own mark. Where a cell such as 1.234 has two readings, the other columns must agree."""
        if self.hints.decimal:
            return self.hints.decimal
        own = marks_shown(text.text[:8]) or marks_shown(text.text)
        if either is None:
            return min(own) if len(own) == 1 else "."
        marks = own | self._table_marks(sample=100) or self._table_marks(sample=None)
        cell = text.text[int(np.searchsorted(text.rows, either))].as_py()
        if self.grid.separator == "," and "." in cell:  # where commas separate the cells, a point is decimal
            marks = own | {"."} if marks != {","} else set()
        if len(marks) == 1:
            return min(marks)
        reason = f"{self._place(cells, either)} may have a decimal mark or a thousands mark."
        raise TableError(reason, "decimal", 'the file\'s decimal mark, "." or ","').at(self.key)

    def _table_marks(self, sample: int | None) -> set[str]:
        if sample not in self._marks:
            marks: set[str] = set()
            every = list({cells.name: cells for cells in self.series.values()}.values())
            for cells in every[:: max(1, len(every) // sample)] if sample else every:
                rows = cells.rows[cells.rows >= 0]
                rows = rows[:: max(1, len(rows) // sample)] if sample else rows
                marks |= marks_shown(tidied(self.grid.columns[cells.column].take(rows), self.hints.missing).text)
            self._marks[sample] = marks
        return self._marks[sample]
