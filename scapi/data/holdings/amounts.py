"""Choosing the columns that say how much is held, and reading an amount for each row from them."""

from dataclasses import dataclass, replace

import numpy as np

from scapi.arrays import Array
from scapi.data.holdings import words
from scapi.data.holdings.columns import NumberColumn, read_column
from scapi.data.holdings.layout import Listing
from scapi.data.holdings.rows import SortedRows, short_rows
from scapi.data.holdings.words import Content
from scapi.data.tables.errors import TableError
from scapi.data.tables.words import folded
from scapi.problem.messages import joined, shown

PRICES_AGREE = 0.01  # relative: a price is rounded, and may be a moment older than the value beside it

_VAGUE = (Content.VALUE, Content.POSITION, Content.AMOUNT, Content.UNKNOWN)
_SHARES_OF_WEALTH = (Content.PERCENT, Content.WEIGHT)
# What to take, by --unit: the first of these that the file has.
_PREFERRED = {
    None: (Content.MONEY, Content.VALUE, Content.QUANTITY, *_SHARES_OF_WEALTH, *_VAGUE),
    "money": (Content.MONEY, *_VAGUE, Content.QUANTITY, *_SHARES_OF_WEALTH),
    "shares": (Content.QUANTITY, Content.POSITION, Content.AMOUNT, Content.UNKNOWN),
    "percent": (*_SHARES_OF_WEALTH, *_VAGUE, Content.QUANTITY, Content.MONEY),
    "weights": (*_SHARES_OF_WEALTH[::-1], *_VAGUE, Content.QUANTITY, Content.MONEY),
}


@dataclass(frozen=True, eq=False)
class Amounts:
    """How much each row holds. Arrays have an entry for each row of the sheet."""

    column: NumberColumn  # the amounts' own, or that of the numbers of shares
    content: Content  # QUANTITY if they are shares times prices
    values: Array
    rounding: float  # the most by which one row was rounded
    source: str  # a phrase for the user
    prices: Array  # of one share, in money; NaN where the file gives none
    scale: float  # the money that 1 stands for in `values`, if they are money
    weights: NumberColumn | None  # those that stand beside amounts of money


def read_amounts(
    listing: Listing, rows: SortedRows, unit: str | None, heading: str | None, decimal: str | None
) -> Amounts:
    """The amounts of the holdings and totals. unit, heading, decimal: what the user has settled, or None."""
    contents = _contents(listing, rows)
    chosen = _choose(listing, contents, unit) if heading is None else _headed(listing, heading)

    def read(index: int) -> NumberColumn:
        return read_column(listing, index, sorted([*rows.held, *rows.totals]), decimal)

    def beside(*wanted: Content) -> NumberColumn | None:
        found = [at for at, content in contents.items() if content in wanted and at != chosen]
        return read(found[0]) if len(found) == 1 else None

    column, content = read(chosen), contents.get(chosen, Content.UNKNOWN)
    price, weights = beside(Content.PRICE), beside(*_SHARES_OF_WEALTH)
    is_priced = unit == "money" and price and words.content_of(column.heading) is Content.QUANTITY
    if unit == "shares" or is_priced or (unit is None and content is Content.QUANTITY):
        amounts = _at_prices(column, price, rows)
    elif unit is None and price and content in (Content.AMOUNT, Content.UNKNOWN):
        raise TableError(
            f"{listing.sheet.grid.label} has prices, and {column.title} may be money or numbers of shares. "
            "Add --unit money or --unit shares."
        )
    else:
        shares = beside(Content.QUANTITY)
        content = Content.MONEY if content is Content.VALUE and (shares or price or weights) else content
        amounts = _as_written(column, content, shares, price, rows, is_settled=bool(unit or heading))
    _require_one_currency(amounts.column, price if amounts.content is Content.QUANTITY else None, rows)
    values, short = amounts.values.copy(), short_rows(listing, rows)
    values[short] = -np.abs(values[short])
    return replace(amounts, values=values, weights=weights)


def _contents(listing: Listing, rows: SortedRows) -> dict[int, Content]:
    """What each column of numbers holds, by its heading or else by the signs in its cells."""
    contents, text = {}, listing.sheet.text
    has_price = any(words.content_of(listing.headings[at]) is Content.PRICE for at in listing.numeric)
    for at, heading in enumerate(listing.headings):
        content, cells = words.content_of(heading), text[rows.held, at].tolist()
        if at not in listing.numeric:
            continue
        counts = [cell for cell in text[listing.top :, at] if cell]
        is_count = any(counts == [str(first + step) for step in range(len(counts))] for first in (0, 1))
        if is_count and content in _VAGUE and at < listing.side and len(listing.numeric) > 1:
            content = Content.OTHER
        elif content is not Content.OTHER and any(cell.endswith(("%", "%)")) for cell in cells):
            content = Content.PERCENT if content is not Content.UNKNOWN else content
        elif content in (*_VAGUE, Content.WEIGHT) and any(
            map(words.currency_of, text[list(rows.assets) or rows.cash, at])
        ):
            content = Content.MONEY if content is not Content.UNKNOWN else content
        elif content is Content.POSITION and has_price:
            content = Content.QUANTITY
        contents[at] = content
    return contents


def _choose(listing: Listing, contents: dict[int, Content], unit: str | None) -> int:
    order = _PREFERRED[unit]
    if unit is None and Content.PRICE not in contents.values():  # numbers of shares alone say nothing
        order = (*(content for content in order if content is not Content.QUANTITY), Content.QUANTITY)
    best = next((content for content in order if content in contents.values()), None)
    rivals = _VAGUE if best in _VAGUE[1:] else (best,)
    found = [at for at, content in contents.items() if content in rivals]
    if len(found) == 1:
        return found[0]
    label, listed = listing.sheet.grid.label, joined(map(listing.title, found or contents), word="or")
    if not all(listing.headings[at] for at in found):
        raise TableError(
            f"{label} may have the holdings in {listed}. Head them, as with `shares` and `price`, or keep only one. "
            "A number that has a comma needs quotes round it."
        )
    fault = f"may have the holdings in {listed}" if found else f"has numbers in {listed}, but none headed as holdings"
    raise TableError(f"{label} {fault}.", "column", "the heading of today's holdings")


def _headed(listing: Listing, heading: str) -> int:
    found = [at for at in listing.numeric if folded(listing.headings[at]) == folded(heading)]
    if len(found) != 1:
        raise TableError(
            f"{listing.sheet.grid.label} has {len(found) or 'no'} columns of numbers that are headed {shown(heading)}. "
            f"Its numbers are in {joined(map(listing.title, listing.numeric))}."
        )
    return found[0]


def _at_prices(shares: NumberColumn, price: NumberColumn | None, rows: SortedRows) -> Amounts:
    """Numbers of shares times their prices."""
    listing = shares.listing
    if price is None:
        raise TableError(
            f"{listing.sheet.grid.label} has numbers of shares in {shares.title}, and needs one column headed `price` "
            "with today's prices. If they are no numbers of shares, add --unit weights, percent or money."
        )
    if words.MINOR_UNIT.search(price.heading) or price.is_percent.any() or words.scale_of(shares.heading) > 1:
        raise TableError(
            f"{listing.sheet.grid.label}: {shares.title} times {price.title} is not in whole units of money. "
            "Convert them, or add a column headed `market value`."
        )
    shares.require(list(rows.assets), "number of shares")
    price.require(held := [row for row in rows.assets if shares.values[row]], "price")
    if bad := [row for row in held if price.values[row] <= 0]:
        raise TableError(
            f"{price.place(bad[0])} is no price. Give one above 0; a short has a negative number of shares."
        )
    first: dict[int, int] = {}
    for row in held:
        if abs(price.values[row] / price.values[first.setdefault(rows.assets[row], row)] - 1) > PRICES_AGREE:
            raise TableError(
                f"{price.place(row)} is a second price for {shown(listing.name(row))}. Give today's price for every "
                "lot, or add a column headed `market value`."
            )
    values = np.where(shares.values == 0, 0.0, shares.values * price.values)
    for row in (*rows.cash, *rows.totals):  # money needs no price, and may stand in either column
        if np.isnan(values[row]):
            values[row] = shares.values[row] if np.isnan(price.values[row]) else price.values[row]
    # A price of 1 beside a blank is the price of cash, and not its amount.
    shares.require([row for row in rows.cash if np.isnan(values[row]) or price.values[row] == 1], "amount")
    rounding = max(price.rounding(held) * float(np.abs(shares.values[held]).mean()), 0.5) if held else 0.5
    source = f"{shares.title} times {price.title}"
    return Amounts(shares, Content.QUANTITY, values, rounding, source, price.values, 1.0, None)


def _as_written(
    column: NumberColumn,
    content: Content,
    shares: NumberColumn | None,
    price: NumberColumn | None,
    rows: SortedRows,
    is_settled: bool,
) -> Amounts:
    """One column's numbers, with the price of a share where the others give it."""
    if shares and content is Content.MONEY:  # aligned text has no blank cells, so cash may slip under the shares
        sheet, column = column.listing.sheet, replace(column, values=column.values.copy())
        slipped = [row for row in rows.cash if sheet.is_number[row].sum() == 1 and not sheet.text[row, column.index]]
        column.values[slipped] = shares.values[slipped]
    column.require(rows.held, "amount")
    scale, rounding = words.scale_of(column.heading, column.listing.remarks()), column.rounding(rows.held)
    prices = np.full(len(column.values), np.nan)
    if price and not words.MINOR_UNIT.search(price.heading):
        prices = price.values.copy()
    if shares and content is Content.MONEY:
        for row in rows.assets:
            money, count = abs(scale * column.values[row]), abs(shares.values[row])
            gap = abs(count * prices[row] - money)
            if gap > PRICES_AGREE * money + scale * rounding and not is_settled:
                raise TableError(
                    f"{column.place(row)} is not the shares times the price, which is {count * prices[row]:,.2f}. "
                    "Correct it, or add --unit money to go by the values or --unit shares to go by the prices."
                )
            if count > 0 and not gap <= PRICES_AGREE * money:  # a bond's price is per 100, and another's is foreign
                prices[row] = money / count
    # A short may have its sign only on the number of shares.
    values = column.values if shares is None else np.where(shares.values < 0, -np.abs(column.values), column.values)
    content = Content.UNKNOWN if content is Content.QUANTITY else content
    return Amounts(column, content, values, rounding, column.title, prices, scale, None)


def _require_one_currency(column: NumberColumn, price: NumberColumn | None, rows: SortedRows) -> None:
    """Refuse to add up amounts in several currencies."""
    listing = column.listing
    found = column.currencies(rows.held) | (price.currencies(rows.held) if price else {})
    # A heading that names a currency says that the amounts were converted.
    is_converted = words.currency_of((price or column).heading) or "base" in column.heading.lower()
    is_share = words.content_of(column.heading) in _SHARES_OF_WEALTH or column.is_percent.any()
    if not is_converted and not is_share:
        found |= {code: row for row in rows.cash if (code := words.currency_of(listing.name(row)))}
        for at in (at for at, heading in enumerate(listing.headings) if words.CURRENCY_HEADING.fullmatch(heading)):
            found |= {listing.sheet.text[row, at].upper(): row for row in rows.held if listing.sheet.has_words(row, at)}
    for sign, codes in (("$", ("USD", "CAD", "AUD", "NZD", "HKD", "SGD")), ("¥", ("JPY", "CNY"))):
        if found.keys() & codes:
            found.pop(sign, None)
    if len(found) > 1:
        where = joined(f"{shown(code)} for {shown(listing.name(row))}" for code, row in sorted(found.items()))
        raise TableError(
            f"{listing.sheet.grid.label} has several currencies: {where}. Give all amounts in one, and name it in the "
            "heading, as in `value (USD)`."
        )
