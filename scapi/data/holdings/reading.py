"""`read_holdings`: from a file to the share of wealth in each of a run's assets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scapi.arrays import Array
from scapi.data.holdings import totals
from scapi.data.holdings.amounts import PRICES_AGREE, Amounts, read_amounts
from scapi.data.holdings.layout import Listing, find_listing
from scapi.data.holdings.rows import SortedRows, sort_rows
from scapi.data.holdings.units import WHOLE, find_unit
from scapi.data.holdings.words import AssetNames, plain
from scapi.data.tables.errors import TableError
from scapi.data.tables.formats import file_grids
from scapi.data.tables.reading import file_status
from scapi.data.tables.table import Hints
from scapi.errors import InputError
from scapi.problem.messages import counted, joined, nearest, shown

MOST_ROUNDING = 0.011  # of wealth: 33, 33 and 33 are all of it, and 60, 30 and 8 are not
MOST_HELD = 20.0  # times wealth, in one asset: more is a slip of the unit


@dataclass(frozen=True, eq=False)
class HeldPortfolio:
    """What a file says is held, in the order of a run's assets."""

    weights: Array  # (assets,): shares of wealth. The rest is cash.
    wealth: float | None  # in money, with cash; None if neither the file nor the user gives it
    prices: Array  # (assets,): of one share; NaN where there is none
    unlisted: tuple[str, ...]  # the assets that the file leaves out, which are held at 0
    notes: tuple[str, ...]  # sentences that say how the file was read


def read_holdings(
    path: Path,
    assets: Sequence[str],
    unit: str | None = None,
    wealth: float | None = None,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> HeldPortfolio:
    """Read a file of holdings. The arguments after `assets` settle what it leaves open, as `scapi trade`'s options do.

    unit: weights, percent, money or shares. wealth: all of it in money, with cash. column: the heading of the holdings.
    """
    names = AssetNames(assets)
    try:
        listing = _only_listing(path, names, sheet)
        rows = sort_rows(listing, names)
        amounts = read_amounts(listing, rows, unit, column, decimal)
        unit = find_unit(amounts, rows, unit, wealth)
        whole = _whole(amounts, rows, unit, wealth)
        totals.check_totals(amounts, rows, names, 0.0 if rows.cash else whole - amounts.values[rows.held].sum())
        is_summed = unit == "money" and wealth is None
        totals.check_lines_above(amounts, rows, whole if is_summed else None, decimal)
        if is_summed:
            totals.check_weights_beside(amounts, rows, whole)
        weights = np.zeros(len(assets))
        np.add.at(weights, list(rows.assets.values()), amounts.values[list(rows.assets)] / whole)
        if np.abs(weights).max() > MOST_HELD:
            largest = int(np.abs(weights).argmax())
            raise TableError(
                f"{listing.sheet.grid.label} has {weights[largest]:,.0f} times all wealth in {shown(assets[largest])}. "
                "Check --unit, --wealth and the cash."
            )
    except TableError as error:
        raise InputError(f"--holdings: {error.reason}{_fix(error)}") from None
    listed = set(rows.assets.values())
    unlisted = tuple(asset for at, asset in enumerate(assets) if at not in listed)
    notes = _notes(amounts, rows, names, unit, is_summed, unlisted)
    money = whole * amounts.scale if is_summed else wealth
    return HeldPortfolio(weights, money, _prices(amounts, rows, len(assets)), unlisted, notes)


def _only_listing(path: Path, names: AssetNames, sheet: str | None) -> Listing:
    try:
        if not path.exists():
            match = nearest(path.name, (other.name for other in path.parent.glob("*")))
            raise TableError(
                f"there is no file {path}. " + (f"Did you mean {shown(match)}?" if match else "Check the path.")
            )
        file_status(path)
        grids = list(file_grids(path, Hints(int(sheet) if sheet and sheet.isdecimal() else sheet), is_dated=False))
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None
    found = [listing for grid in grids if (listing := find_listing(grid, names))]
    if len(found) > 1:
        where = joined(listing.sheet.grid.label.removeprefix(f"{path.name}, ") for listing in found)
        raise TableError(f"{path.name} has holdings in {where}.", "sheet", "the name of today's")
    if not found:
        cells = (cell for grid in grids for row in range(min(grid.height, 20)) for cell in grid.row(row))
        seen = joined(map(shown, dict.fromkeys(cell for cell in cells if any(map(str.isalpha, cell)))), most=8)
        raise TableError(
            f"{path.name} has no asset of this run with a number beside or below it. It has {seen or 'no names'}, and "
            f"the assets are {joined(map(shown, names.assets), most=20)}."
        )
    return found[0]


def _fix(error: TableError) -> str:
    if error.setting == "encoding":
        return " Save it as CSV in UTF-8."
    return f" Add --{error.setting} with {error.choices}." if error.setting else ""


def _whole(amounts: Amounts, rows: SortedRows, unit: str, wealth: float | None) -> float:
    """All of wealth, in the amounts' unit."""
    values, label = amounts.values[rows.held], amounts.column.listing.sheet.grid.label
    net = float(values.sum())
    whole = WHOLE.get(unit) or (None if wealth is None else wealth / amounts.scale)
    if whole is None:
        if not rows.cash and values.min() < 0:
            raise TableError(f"{label} has short positions and no cash. Add a row for cash, or give --wealth.")
        if not net > 1e-9 * np.abs(values).sum():
            raise TableError(
                f"{label}: the holdings add up to {net:,.10g}, and wealth must be above 0. Check the cash."
            )
        return net
    if rows.cash and abs(net - whole) > min(len(values) * amounts.rounding, MOST_ROUNDING * whole) + 1e-9 * whole:
        fix = "Correct them, or leave --wealth out." if unit == "money" else "Correct them, or remove the row for cash."
        raise TableError(f"{label}: the holdings and cash add up to {net:,.10g}, and not to {whole:,.10g}. {fix}")
    return whole


def _prices(amounts: Amounts, rows: SortedRows, assets: int) -> Array:
    """Each asset's price. One whose rows have several, as several funds have, has none."""
    prices = np.full(assets, np.nan)
    rows_of: dict[int, list[int]] = {}
    for row, asset in rows.assets.items():
        rows_of.setdefault(asset, []).append(row)
    for asset, own_rows in rows_of.items():
        own = amounts.prices[own_rows]
        if own.min() > 0 and np.ptp(own) <= PRICES_AGREE * own.min():
            prices[asset] = own[0]
    return prices


def _notes(
    amounts: Amounts, rows: SortedRows, names: AssetNames, unit: str, is_summed: bool, unlisted: tuple[str, ...]
) -> tuple[str, ...]:
    listing = amounts.column.listing
    scale = f" in units of {amounts.scale:,.0f}" if unit == "money" and amounts.scale > 1 else ""
    notes = [f"Read {listing.sheet.grid.label} as {unit}{scale}, from {amounts.source}."]
    cash = [listing.name(row) for row in rows.cash]
    if not cash:
        rest = "none is held. If some is, add a row or give --wealth" if is_summed else "the rest of wealth is cash"
        notes.append(f"It has no row for cash, so {rest}.")
    elif len(cash) > 1 or plain(cash[0]).lower() != "cash":
        notes.append(f"Counted as cash: {joined(map(shown, cash))}.")
    if lots := [(asset, count) for asset, count in sorted(Counter(rows.assets.values()).items()) if count > 1]:
        added = joined(f"{counted(count, 'row')} of {shown(names.assets[asset])}" for asset, count in lots)
        notes.append(f"Added up: {added}.")
    if rows.passed_over:
        notes.append(f"Passed over, as no holding: {joined(map(shown, rows.passed_over), most=6)}.")
    if unlisted:
        notes.append(f"Not in the file, so held at 0: {joined(map(shown, unlisted))}.")
    return tuple(notes)
