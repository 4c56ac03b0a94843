"""Telling whether amounts are weights, percents or money, where neither the user nor their signs say."""

import numpy as np

from scapi.data.holdings.amounts import Amounts
from scapi.data.holdings.rows import SortedRows
from scapi.data.holdings.words import Content
from scapi.data.tables.errors import TableError

WHOLE = {"weights": 1.0, "percent": 100.0}  # what all of wealth is in each unit
MOST_GROSS = 5.0  # in shares of wealth: numbers whose sizes add up to more are hardly weights, or percents
NEARLY_WHOLE = 0.002  # of wealth: a sum that is further from the whole does not show its unit


def find_unit(amounts: Amounts, rows: SortedRows, unit: str | None, wealth: float | None) -> str:
    """The amounts' unit: weights, percent or money. unit, wealth: what the user has given, or None."""
    column, content, values = amounts.column, amounts.content, amounts.values[rows.held]
    if content is Content.QUANTITY:
        return "money"
    if signed := [row for row in rows.held if column.is_percent[row]]:
        if unit not in (None, "percent"):
            raise TableError(f"{column.place(signed[0])} is a percent, against --unit {unit}. Leave the option out.")
        unsigned = [row for row in rows.held if amounts.values[row] and not column.is_percent[row]]
        if unsigned and (unit is None or column.currencies(unsigned)):
            raise TableError(
                f"{column.place(unsigned[0])} has no percent sign, but {column.place(signed[0])} has one. "
                "Write them in one way."
            )
        return "percent"
    if currencies := column.currencies(rows.held):
        if unit in WHOLE:
            raise TableError(f"{column.place(min(currencies.values()))} is money, against --unit {unit}. Leave it out.")
        unit = "money"
    if unit or content is Content.MONEY:
        return unit or "money"

    net, gross = float(values.sum()), float(np.abs(values).sum())
    is_share = content in (Content.PERCENT, Content.WEIGHT)
    if not gross:
        return "weights"
    for name, whole in WHOLE.items():
        slack = min(len(values) * amounts.rounding, NEARLY_WHOLE * whole) + 1e-9
        if abs(net - whole) <= slack and gross <= MOST_GROSS * whole:
            return name
    if is_share and MOST_GROSS < gross <= 100 * MOST_GROSS:
        return "percent"
    # A workbook stores a cell that it shows as 60% as 0.6, so small numbers under "%" may be either.
    is_small = gross <= 1 or (is_share and np.abs(values).max() <= 1 and gross <= MOST_GROSS / 2)
    if is_small and content is not Content.PERCENT:
        return "weights"
    is_large = gross > 100 * MOST_GROSS or amounts.scale > 1
    is_complete = gross > MOST_GROSS and (bool(rows.cash) or (wealth is not None and np.isclose(net, wealth)))
    # Under a vaguer heading than `value`, a sum near 100 may be percents with a row left out.
    is_money = is_large or (is_complete and (content is Content.VALUE or net > 150))
    if is_money and not is_share and content is not Content.UNKNOWN:
        return "money"
    raise TableError(_doubt(amounts, rows, net, gross))


def _doubt(amounts: Amounts, rows: SortedRows, net: float, gross: float) -> str:
    label = amounts.column.listing.sheet.grid.label
    found = f"{label}: the numbers in {amounts.source} add up to {net:,.10g}"
    if gross > 100 * MOST_GROSS:
        return f"{found}, and may be money or numbers of shares. Add --unit money, or --unit shares and their prices."
    unit = "weights" if gross <= MOST_GROSS else "percent"
    other = "percent" if unit == "weights" and amounts.content in (Content.PERCENT, Content.WEIGHT) else "money"
    if rows.cash:
        return f"{found} with cash, and not to {WHOLE[unit]:g}. Correct them, or add --unit money if they are money."
    return (
        f"{found}. They may be {unit}, with {100 - 100 * net / WHOLE[unit]:.4g}% of wealth in cash, or {other}. "
        f"Add --unit {unit} or --unit {other}, or a row for cash that brings the sum to {WHOLE[unit]:g}."
    )
