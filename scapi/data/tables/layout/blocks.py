"""The tables stacked in a grid, and what each row without a date is: title, header, note, total or mistake."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from scapi.data.tables import words
from scapi.data.tables.cells.numbers import MISSING_WORDS, is_number
from scapi.data.tables.faults import NoTableError, TableError
from scapi.data.tables.grid import Grid
from scapi.data.tables.layout.date_column import DateColumn
from scapi.problem.messages import joined, shown

_MOST_UNDATED_ROWS = 5_000


@dataclass(eq=False)
class Block:
    above: list[int]  # the rows with text between the table before and this one's first date
    runs: list[np.ndarray] = field(default_factory=list)  # of dated rows
    between: list[int] = field(default_factory=list)  # rows without a date among them
    below: list[int] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self.runs)


def find_blocks(grid: Grid, dates: DateColumn) -> list[Block]:
    has_values = dates.is_dated & (grid.filled > len(dates.columns))
    if not has_values.any():
        raise NoTableError(f"{grid.label} has no rows with a date and numbers beside it.")
    rows = np.flatnonzero(grid.filled)
    is_dated = dates.is_dated[rows]
    if (undated := np.count_nonzero(~is_dated)) > _MOST_UNDATED_ROWS:
        example = grid.place(int(rows[~is_dated][undated // 2]), dates.columns[0])
        raise TableError(f"{example} is not a date, like {undated - 1:,} other rows. Give every row its date.")
    blocks: list[Block] = []
    gap: list[int] = []
    for run in np.split(rows, np.flatnonzero(np.diff(is_dated)) + 1):
        is_footnote = len(run) == 1 and bool(blocks) and not has_values[run[0] :].any()
        if not dates.is_dated[run[0]] or is_footnote or (not blocks and _is_in_title(grid, run, has_values, rows[-1])):
            gap += run.tolist()
            continue
        if not blocks or _starts_table(grid, dates.columns[0], blocks[-1], gap, int(run[0])):
            blocks.append(Block(gap))
        else:
            blocks[-1].between += gap
        blocks[-1].runs.append(run)
        gap = []
    if not blocks:
        raise NoTableError(f"{grid.label} has no rows with a date and numbers beside it.")
    if len(blocks) > 1 and len(blocks[0].rows) == 1 and (grid.filled[blocks[0].above] < 2).all():
        # A date and numbers in the title.
        title = blocks.pop(0)
        blocks[0].above[:0] = [*title.above, *title.rows.tolist()]
    for block, following in zip(blocks, [*(block.above for block in blocks[1:]), gap], strict=True):
        block.below = following if following is gap else _attached(following[:-1], int(block.runs[-1][-1]))
    return blocks


def _is_in_title(grid: Grid, run: np.ndarray, has_values: np.ndarray, last: int) -> bool:
    """A date among the details of an export, such as `Created, 2024-01-05`."""
    if not has_values[run].any():
        return run[0] == 0 or grid.filled[run[0] - 1] < 2 or len(run) == 1
    return len(run) <= 3 and run[-1] < last and not any(_count_numbers(grid.row(row)) for row in run)


def _attached(rows: list[int], last: int) -> list[int]:
    return [row for offset, row in enumerate(rows, 1) if row == last + offset]


def _starts_table(grid: Grid, date: int, block: Block, gap: list[int], first: int) -> bool:
    header = next((row for row in reversed(gap[-3:]) if _is_header(grid, date, block, row, first)), None)
    if header is None:
        return False
    known = {_signature(grid, row) for row in block.above[-30:]}
    new = [row for row in gap if _signature(grid, row) not in known]
    return any(not _is_page_break_or_total(grid, row) for row in new)


def _is_header(grid: Grid, date: int, block: Block, row: int, first: int) -> bool:
    cells = grid.row(row)
    corner = words.bare(cells.pop(date))
    names = [cell for cell in cells if cell.lower() not in MISSING_WORDS]
    if grid.separator == " " and corner not in words.CALENDAR:
        return grid.filled[row] == grid.filled[first] - 1 and not grid.filled[row - 2 : row].all()
    if not names or len(names) < 0.8 * (grid.filled[first] - 1):
        return False
    if _count_numbers(names) > len(names) / 2:
        return corner in words.CALENDAR or _signature(grid, row) in {_signature(grid, r) for r in block.above[-3:]}
    corners = {"", *words.CALENDAR, *(words.bare(grid.columns[date].cell(above)) for above in block.above[-3:])}
    return corner in corners or (not grid.filled[row - 2 : row].all() and len(corner) < 15)


def _is_page_break_or_total(grid: Grid, row: int) -> bool:
    text = row_text(grid, row)
    is_total = words.SUMMARY.match(text) and _count_numbers(grid.row(row)) > 0
    return bool(is_total or re.search(r"\bpage \d|\bcontinued\b|^[-=_ ]+$", text, re.IGNORECASE))


def _signature(grid: Grid, row: int) -> str:
    return words.folded("\x00".join(grid.row(row)))


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def row_text(grid: Grid, row: int) -> str:
    return " ".join(filter(None, grid.row(row)))


def account_for_undated(grid: Grid, dates: DateColumn, block: Block) -> list[str]:
    """Counts the rows among and below the dated ones, and gives their notes. Numbers that lost their date raise."""
    headers = {_signature(grid, row) for row in block.above[-30:] if grid.filled[row] > 1}
    notes = []
    inside = set(block.between)
    for row in (*block.between, *block.below):
        corner = dates.texts[dates.codes[row]]
        cells = enumerate(grid.row(row))
        others = [cell for index, cell in cells if index not in dates.columns and cell.lower() not in MISSING_WORDS]
        numbers = _count_numbers(others)
        is_next = row in inside or row == block.below[0]
        if _signature(grid, row) in headers:
            block.dropped["repeated header"] += 1
        elif is_next and not others and _is_unsplit(corner):
            raise TableError(f"{grid.place(row, dates.columns[0])} is not split into cells as the other rows are.")
        elif numbers and any(words.SUMMARY.search(cell) for cell in (corner, others[0], others[-1])):
            block.dropped["totals"] += 1
        elif numbers and ((is_next and is_mistyped(corner)) or (row in inside and numbers > len(others) / 3)):
            raise not_a_date(grid, dates, row)
        elif numbers > len(others) / 3:
            block.dropped["no date, below the table"] += 1
        else:
            notes.append(row_text(grid, row))
            block.dropped["text among the dates"] += row in inside
    return notes


def _is_unsplit(cell: str) -> bool:
    """A whole row in one cell, as after a change of separator halfway."""
    return bool(re.fullmatch(r"\d[\d./-]{3,9}[,;\t|][-+\d.,;\t|% ]+", cell))


def is_mistyped(corner: str) -> bool:
    return len(corner) <= 25 and sum(map(str.isdigit, corner)) >= max(2, len(corner) / 3)


def not_a_date(grid: Grid, dates: DateColumn, row: int) -> TableError:
    return TableError(
        f"{grid.place(row, dates.columns[-1])} is not a date, but its row has numbers. "
        "Write a date such as 2020-01-31, or remove the row."
    )


def choose_block(titles: list[str], wanted: str | int | None, label: str) -> int:
    if wanted is None:
        return 0
    if isinstance(wanted, int) and 1 <= wanted <= len(titles):
        return wanted - 1
    asked = re.findall(r"\w+", str(wanted).casefold())
    split = [re.findall(r"\w+", title.casefold()) for title in titles]
    found = [index for index, title in enumerate(split) if title == asked]
    found = found or [index for index, title in enumerate(split) if asked and set(asked) <= set(title)]
    if len(found) == 1:
        return found[0]
    listed = (f"{index + 1} ({shown(titles[index])})" for index in found or range(len(titles)))
    fault = f"has {len(found)} tables that fit" if found else "has no table"
    raise TableError(f"{label} {fault} {shown(wanted)}.", "table", joined(listed, word="or"))
