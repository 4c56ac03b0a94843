"""Sorting the rows under the headings into holdings, totals, and lines that are neither."""

from dataclasses import dataclass, field

from scapi.data.holdings import words
from scapi.data.holdings.layout import Listing
from scapi.data.holdings.words import AssetNames
from scapi.data.tables.dates import is_date
from scapi.data.tables.errors import TableError
from scapi.data.tables.words import folded
from scapi.problem.messages import joined, nearest, shown


@dataclass
class SortedRows:
    """The rows of a listing, by what they stand for."""

    assets: dict[int, int] = field(default_factory=dict)  # each row's asset
    cash: list[int] = field(default_factory=list)
    totals: list[int] = field(default_factory=list)  # with subtotals, and numbers that have no name
    passed_over: list[str] = field(default_factory=list)  # names with no number, as of a section or in a footnote

    @property
    def held(self) -> list[int]:
        return sorted([*self.assets, *self.cash])


def sort_rows(listing: Listing, names: AssetNames) -> SortedRows:
    """Account for every row. A number under a name that the run does not have is an error."""
    sheet, found, unknown = listing.sheet, SortedRows(), []
    numbered = [row for row in listing.rows if sheet.is_number[row, listing.numeric].any()]
    with_numbers = {folded(listing.name(row)) for row in numbered}
    header = [list(map(folded, sheet.text[row])) for row in listing.header]
    for row in listing.rows:
        name, cells = listing.name(row), sheet.text[row]
        asset, has_number = names.find(name), sheet.is_number[row, listing.numeric].any()
        is_section = sum(map(bool, cells)) == 1 and not has_number and folded(name) in with_numbers
        if is_section or not any(cells) or list(map(folded, cells)) in header:
            continue
        if asset is not None:
            found.assets[row] = asset
        elif words.is_cash(name):
            found.cash.append(row)
        elif words.REMARK.fullmatch(words.plain(name)):
            found.passed_over += [name] * bool(has_number)
        elif (
            not has_number
            and name
            and row <= numbered[-1] + 1
            and any(sheet.is_mistyped(row, at) for at in listing.numeric)
        ):
            unknown.append(row)
        elif not has_number:
            if numbered[0] < row < numbered[-1] and _begins_table(listing, row, names, found):
                raise TableError(
                    f"{sheet.place(row, listing.side)} is no asset of this run, and seems to begin another table. "
                    "Keep only today's holdings in the file."
                )
            found.passed_over += [name] * (any(map(str.isalnum, name)) and not words.is_total(name))
        elif not name or words.is_total(name) or words.SUBTOTAL.search(name) or words.ANY_TOTAL.search(name):
            found.totals.append(row)
        else:
            unknown.append(row)
    if unknown:
        raise unknown_assets(listing, unknown, names)
    _require_whole_cells(listing, found)
    _require_one_date(listing, found)
    return found


def unknown_assets(listing: Listing, rows: list[int], names: AssetNames) -> TableError:
    first, *others = dict.fromkeys(map(listing.name, rows))
    more = f", nor {'is' if len(others) == 1 else 'are'} {joined(map(shown, others), word='or')}" if others else ""
    match = nearest(first, names.assets)
    hint = f"Did you mean {shown(match)}?" if match else f"Its assets are {joined(map(shown, names.assets), most=20)}."
    return TableError(
        f"{listing.sheet.place(rows[0], listing.side)} is no asset of this run{more}. {hint} Give each holding the "
        "name of an asset or `cash`, or remove it from the file and from any total."
    )


def short_rows(listing: Listing, rows: SortedRows) -> list[int]:
    """The rows that a column of Long and Short marks as short. A list of buys and sells is refused."""
    short = []
    for column, heading in enumerate(listing.headings):
        marks = {row: listing.sheet.text[row, column].lower() for row in rows.assets if column != listing.side}
        is_side = words.SIDE.fullmatch(heading)
        marked = [row for row, mark in marks.items() if mark == "short" or (is_side and mark == "s")]
        if sold := [row for row, mark in marks.items() if mark in ("sell", "sold") and "rating" not in heading.lower()]:
            raise TableError(
                f"{listing.sheet.place(sold[0], column)} is a trade. Give what is held, not what was done."
            )
        if marked and not is_side and not words.TAX_TERM.search(heading):
            raise TableError(
                f"{listing.sheet.place(marked[0], column)} may mark a short position. If so, head its column `side`. "
                "If not, remove the column."
            )
        short += marked if is_side else []
    return short


def _begins_table(listing: Listing, row: int, names: AssetNames, above: SortedRows) -> bool:
    """Whether a row has other headings, or is a title such as `Target` over assets that were listed already."""
    if any(listing.sheet.has_words(row, at) for at in listing.numeric):
        return True
    title = listing.name(row)
    if words.content_of(title) is not words.Content.OTHER and not is_date(title):
        return False
    return any(names.find(listing.name(below)) in above.assets.values() for below in range(row, listing.rows.stop))


def _require_whole_cells(listing: Listing, rows: SortedRows) -> None:
    """Refuse a line with more cells than headings: a comma within a number has split it."""
    sheet = listing.sheet
    if sheet.names_row is not None or sheet.grid.lengths is None or not listing.header:
        return
    width = int(sheet.grid.lengths[listing.header].max())
    for row in rows.held:
        if extra := [at for at in range(width, sheet.text.shape[1]) if sheet.is_number[row, at]]:
            raise TableError(
                f"{sheet.place(row, extra[0])} is under no heading. Give it one, or put quotes round a number that has "
                "a comma."
            )


def _require_one_date(listing: Listing, rows: SortedRows) -> None:
    """Refuse a history of holdings, whose dates would otherwise be added up as lots."""
    for column, heading in enumerate(listing.headings):
        if heading and not words.DATED.fullmatch(heading.replace("_", " ")):
            continue
        dates: dict[int, str] = {}
        for row, asset in rows.assets.items():
            date = listing.sheet.text[row, column]
            is_dated = heading or (is_date(date) and column not in listing.numeric)
            if is_dated and dates.setdefault(asset, date) != date:
                raise TableError(
                    f"{listing.sheet.place(row, column)} is a second date for {shown(listing.name(row))}. Keep only "
                    "today's holdings. If these are lots and their dates of purchase, head the column `acquired`."
                )
