"""Checking the rows against what else a file says of their sum: totals, subtotals, and weights beside money."""

import numpy as np

from scapi.data.holdings import words
from scapi.data.holdings.amounts import Amounts
from scapi.data.holdings.columns import read_column
from scapi.data.holdings.rows import SortedRows, unknown_assets
from scapi.data.holdings.words import AssetNames, Content
from scapi.data.tables.errors import TableError
from scapi.data.tables.words import bare

WEIGHTS_AGREE = 0.002  # of wealth, beyond their rounding


def check_totals(amounts: Amounts, rows: SortedRows, names: AssetNames, rest: float) -> None:
    """Refuse a total that is not the sum of its rows. rest: the cash that has no row, in the amounts' unit."""
    listing, held = amounts.column.listing, np.array(rows.held)
    labels = {bare(cell) for cell in listing.sheet.text.flat}
    is_verified = any(words.is_total(listing.name(row)) for row in rows.totals)
    totals = [row for row in rows.totals if not np.isnan(amounts.values[row])]
    # The total of all comes last, so that a holding with "total" in its name is named before the sum that it spoils.
    for row in sorted(rows.totals, key=lambda row: words.is_total(listing.name(row))):
        name, value = listing.name(row), amounts.values[row]
        sums = [held, np.array(list(rows.assets), int)] if rest or rows.cash else [held]
        before, after = held[held < row], held[held > row]
        if not words.is_total(name) or len(totals) > 1:  # it may be of a section, above or below it
            parts = [before[at:] for at in range(len(before))] + [after[: at + 1] for at in range(len(after))]
            sums += parts if name else []
        if words.is_total(name) and len(totals) == 1 and rows.cash and not set(rows.cash) <= set(after):
            sums = [held]
        adds_up = any(_is_sum(amounts, row, part, 0.0) for part in sums) or _is_sum(amounts, row, held, rest)
        if not name:
            if value and not adds_up and not np.isnan(value):
                raise TableError(f"{amounts.column.place(row)} has no name beside it. Add one, or remove it.")
        elif words.is_total(name) or words.SUBTOTAL.search(name):
            if not adds_up and row in totals:
                raise _mismatch(amounts, rows, row)
        elif not adds_up or not (is_verified or bare(words.ANY_TOTAL.sub("", name)) in labels):
            raise unknown_assets(listing, [row], names)  # such as Total Stock Market
    grand = [row for row in totals if words.is_total(listing.name(row))]
    if len(totals) > 1 and grand:
        row = max(grand, key=lambda row: abs(amounts.values[row]))
        covers = any(_is_sum(amounts, at, held, cash) for at in grand for cash in (0.0, rest))
        is_of_section = len(grand) > 1 or (rows.cash and row < min(rows.cash))
        if not covers and not is_of_section:
            raise _mismatch(amounts, rows, row)


def check_lines_above(amounts: Amounts, rows: SortedRows, wealth: float | None, decimal: str | None) -> None:
    """Refuse cash above the headings that the table lacks, and a total there that is not `wealth`."""
    listing = amounts.column.listing
    sheet = listing.sheet
    for row in range(min(listing.header, default=0)) if not rows.cash else ():
        name = next(filter(None, sheet.text[row]), "")
        for column in np.flatnonzero(sheet.is_number[row])[:1].tolist():
            if words.is_cash(name):
                raise TableError(f"{sheet.place(row, column)} is cash above the headings. Move it into the table.")
            if wealth is not None and words.is_total(name):
                total = read_column(listing, column, [row], decimal)
                if abs(total.values[row] - wealth) > len(rows.held) * amounts.rounding + total.rounding([row]):
                    raise TableError(
                        f"{sheet.place(row, column)} is a total, but the holdings add up to {wealth:,.10g}. "
                        "If the rest is cash, add a row for it or give the total as --wealth."
                    )


def check_weights_beside(amounts: Amounts, rows: SortedRows, wealth: float) -> None:
    """Refuse money whose weights, in another column, show that wealth has more in it than the rows."""
    weights, held = amounts.weights, list(rows.assets)
    if weights is None or rows.cash or np.isnan(weights.values[held]).any():
        return
    stated, found = np.abs(weights.values[held]).sum(), np.abs(amounts.values[held]).sum() / wealth
    slack = len(held) * weights.rounding(held)
    if all(abs(stated / whole - found) > WEIGHTS_AGREE + min(slack / whole, 0.01) for whole in (1, 100)):
        raise TableError(
            f"{weights.listing.sheet.grid.label}: the weights in {weights.title} are not those of the money in "
            f"{amounts.source}, so cash may be missing. Add a row for cash, give --wealth, or go by the weights with "
            "--unit percent or --unit weights."
        )


def _is_sum(amounts: Amounts, row: int, part: np.ndarray, rest: float) -> bool:
    """Whether a row is the sum of some others and `rest`, but for rounding."""
    values, column = amounts.values[part], amounts.column
    # Round numbers such as 0.6 are more likely exact than rounded.
    slack = min((len(part) + 1) * amounts.rounding, 0.011 * np.abs(values).sum()) + 1e-9 * np.abs(values).sum()
    counts_shares = amounts.content is Content.QUANTITY and np.isclose(
        column.values[row], np.nansum(column.values[part])
    )
    return bool(counts_shares or abs(amounts.values[row] - values.sum() - rest) <= slack)


def _mismatch(amounts: Amounts, rows: SortedRows, row: int) -> TableError:
    listing, found = amounts.column.listing, amounts.values[rows.held].sum()
    fix = "Correct them" if rows.cash else "If the rest is cash, add a row for it. If not, correct them"
    return TableError(
        f"{listing.sheet.place(row, listing.side)} gives {amounts.values[row]:,.10g}, but the holdings add up to "
        f"{found:,.10g}. {fix}, or remove the total."
    )
