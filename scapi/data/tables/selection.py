"""Which cells make each series: the columns of a wide table, one field of a download, or a long table's groups."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from scapi.data.tables.errors import MOST_COLUMNS, TableError, check_size
from scapi.data.tables.grid import CellGrid, Column, thinned
from scapi.data.tables.header import Header, column_names, fill_merged
from scapi.data.tables.numbers import is_number, is_numeric
from scapi.data.tables.words import ASSET, FIELDS, PREFERRED_FIELDS, TICKER, UNIT, bare, folded
from scapi.problem.messages import joined, shown


@dataclass
class Selection:
    """The series of a table, and the columns of the grid that hold them."""

    columns: list[tuple[str, int]]  # a name, and its column of the grid
    others: list[tuple[str, int]] = field(default_factory=list)  # found only when asked for by name
    taken: str | None = None  # the field
    groups: np.ndarray | None = None  # of a long table: for each row, its place in `columns`


def select_wide(grid: CellGrid, header: Header, columns: list[int], rows: np.ndarray, wanted: str | None) -> Selection:
    """The series of a table with a row for each date. Of several fields for each asset, one is taken."""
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
    names, full = column_names(header, columns)
    every = [(name, index) for index, name in names.items()]
    aliases = [(name, index) for index, name in full.items()]
    if wanted is not None:
        taken = _choose_field(list(names.values()), wanted, grid.label)
        return Selection([pair for pair in every if pair[0] == taken], every + aliases, taken)
    is_field = len(every) == 1 and bare(every[0][0]) in FIELDS
    return Selection(every, aliases, every[0][0] if is_field else None)


def select_long(
    grid: CellGrid, names: list[str], columns: list[int], rows: np.ndarray, days: np.ndarray, wanted: str | None
) -> Selection | None:
    """The series of a table with rows of date, name and values, or None for another. `days` numbers the dates."""
    dates = int(days.max()) + 1
    sample = thinned(rows, 2000)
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


def _has_number(column: Column, rows: np.ndarray) -> bool:
    return is_number(column.cell(rows[-1])) or is_numeric(column.take(rows))


def _field_and_name_levels(
    header: Header, columns: list[int], wanted: str | None
) -> tuple[list[str], list[str]] | None:
    """Each column's field and asset, if two rows of the header give them, as in a download of quotes."""
    for other in (*header.upper[-1:], *header.lower[:1]):
        levels = (_without_suffixes(fill_merged(other)), header.names)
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
    """The names without the suffixes by which pandas tells repeats apart: Close, Close.1, Close.2."""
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
