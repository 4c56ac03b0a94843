"""Which column holds the dates, or which columns hold their parts."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scapi.data.tables import words
from scapi.data.tables.cells.spellings import MONTHS, is_date, spelled, tidy
from scapi.data.tables.faults import MOST_DATES, NoTableError, check_size
from scapi.data.tables.grid import Column, Grid
from scapi.problem.messages import shown

_TOP = 100  # rows in which a header is looked for
_YEAR_FIRST = re.compile(r"(1[5-9]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)(\.0)?")


@dataclass(frozen=True, eq=False)
class DateColumn:
    columns: tuple[int, ...]  # one, or the year's and those of the smaller parts
    texts: list[str]  # the different ones
    codes: np.ndarray  # which of them each row has
    is_dated: np.ndarray  # by row


class _Candidate(NamedTuple):
    """The greatest is taken."""

    is_finer_than_years: bool
    name_rank: int
    is_unmistakable: bool
    leftness: int


def find_dates(grid: Grid, wanted: str | None) -> DateColumn:
    rows = np.flatnonzero(grid.filled)
    if not len(rows):
        raise NoTableError(f"{grid.label} is empty.")
    _check_dates_run_down(grid, rows)
    top = rows[: grid.header_rows or _TOP]
    heads = [[cell for cell in column.text.take(top).to_pylist() if _is_word(cell)] for column in grid.columns]
    names = [{words.bare(cell) for cell in head} for head in heads]
    if wanted is None:
        column = _likeliest(grid, rows, names)
    else:
        found = [index for index, head in enumerate(heads) if words.folded(wanted) in map(words.folded, head)]
        if not found:
            raise NoTableError(f"{grid.label} has no column {shown(wanted)}.", "date_column", "a name in its header")
        column = found[0]
    columns, cells = _with_parts(grid, column, names)
    distinct, codes = cells.distinct()
    check_size(grid.label, len(distinct), MOST_DATES, "different dates")
    texts = distinct.to_pylist()
    is_dated = np.array([is_date(text) for text in texts])[codes]
    is_dated[: grid.header_rows or 0] = False
    return DateColumn(columns, texts, codes, is_dated)


def _check_dates_run_down(grid: Grid, rows: np.ndarray) -> None:
    top = [[column.cell(row) for column in grid.columns[:30]] for row in rows[:8]]
    counts = [sum(map(_is_unmistakable, cells)) for cells in top]
    if max(counts) >= 3 and len(counts) > 1 and np.count_nonzero(counts) == 1 and not counts[-1]:
        raise NoTableError(f"{grid.label} seems to have its dates along a row. Transpose it, to one row for each date.")


def _is_unmistakable(cell: str) -> bool:
    found = spelled(cell)
    return found is not None and (found.kind != "number" or bool(_YEAR_FIRST.fullmatch(cell)))


def _is_word(cell: str) -> bool:
    return bool(cell) and (cell[0].isalpha() or not cell[-1].isdigit())


def _likeliest(grid: Grid, rows: np.ndarray, names: list[set[str]]) -> int:
    body = rows[grid.header_rows or 0 :]
    if not len(body):
        raise NoTableError(f"{grid.label} has no rows with a date and numbers beside it.")
    sample = body[np.unique(np.linspace(0, len(body) - 1, 150).astype(int))]
    used = [index for index, column in enumerate(grid.columns) if column.take(sample).is_filled().mean() > 0.3]
    named = [index for index, found in enumerate(names) if not found.isdisjoint(words.CALENDAR)]
    candidates = []
    for index in {*used[:12], *used[-3:], *named[:20]}:
        cells = [cell for cell in grid.columns[index].take(sample).written().to_pylist() if re.search(r"\d", cell)]
        dates = set(filter(is_date, cells))
        if not dates or sum(cell in dates for cell in cells) < 0.4 * len(cells):
            continue
        word = next((word for word in words.CALENDAR if word in names[index]), None)
        is_unmistakable = sum(map(_is_unmistakable, dates)) > 0.6 * len(dates)
        could_be_first = [index] == used[:1] and all(re.fullmatch(r"\d+|[12]\d{3}[.,]\d+", cell) for cell in dates)
        if word or is_unmistakable or could_be_first:
            rank = 0 if word is None else len(words.CALENDAR) - words.CALENDAR.index(word)
            is_finer = is_unmistakable or (word is not None and word not in words.YEAR)
            candidates.append(_Candidate(is_finer, rank, is_unmistakable, -index))
    if candidates:
        return -max(candidates).leftness
    raise NoTableError(
        f"{grid.label} has no rows with a date, such as 2020-01-31, 202001 or Jan 2020, and numbers beside it.",
        "date_column",
        "the name of the dates' column, if it has one",
    )


def _with_parts(grid: Grid, column: int, names: list[set[str]]) -> tuple[tuple[int, ...], Column]:
    """Years with a column of months or quarters beside them, and perhaps one of days, are joined into dates."""
    if names[column].isdisjoint(words.YEAR):
        return (column,), grid.columns[column]
    month, quarter, day = (
        next((index for index, found in enumerate(names) if index != column and not found.isdisjoint(kind)), None)
        for kind in (words.MONTH, words.QUARTER, words.DAY)
    )
    parts = [part for part in ([quarter] if month is None else [month, day]) if part is not None]
    years = joined = grid.columns[column].written()
    taken = [column]
    for part in parts:
        distinct, codes = grid.columns[part].distinct()
        texts = [_part(text, "Q" if part == quarter else "") for text in distinct[:MOST_DATES].to_pylist()]
        if len(distinct) > 100 or sum(text.lstrip("Q").isdigit() for text in texts) < len(texts) / 3:
            break  # a ticker such as MO or Q
        joined = pc.binary_join_element_wise(joined, pa.array(texts, pa.string()).take(codes), "-")
        taken.append(part)
    return tuple(taken), Column(pc.if_else(pc.utf8_is_digit(years), joined, years))


def _part(text: str, prefix: str) -> str:
    text = tidy(text).rstrip(".")
    if match := re.fullmatch(r"([mq]?)(\d\d?)", text):
        return ("Q" if match[1] == "q" else prefix) + str(int(match[2]))
    return str(MONTHS.get(text, "?"))
