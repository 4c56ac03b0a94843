"""The assets of one source, as simple returns in decimals on the working calendar."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.data.series.columns import Columns, bare, candidates, inputs, pick
from scapi.data.series.compounding import from_prices, from_returns, refuse_shifted_periods
from scapi.data.series.periods import PER_YEAR, Window
from scapi.data.series.schema import Source
from scapi.data.series.sizes import measure, unit_of_returns
from scapi.data.series.units import SCALES, Unit
from scapi.data.tables.table import Table
from scapi.problem.messages import BadKeyError, digits, joined, named, shown

SUSPECT_GAIN = 4.0  # in one row


@dataclass(frozen=True, eq=False)
class Returns:
    frame: pd.DataFrame  # by ordinal and name
    excess: NDArray[np.bool_]  # (assets,)
    interest_on_excess: float  # total = excess + rate + this · excess · rate
    lines: list[str]

    def totals(self, periods: NDArray[np.int64], risk_free: Array) -> Array:
        returns = self.frame.reindex(periods).to_numpy()
        return np.where(self.excess, returns + risk_free[:, None] * (1 + self.interest_on_excess * returns), returns)


def pick_assets(source: Source, table: Table, others: list[Columns]) -> Columns:
    """others: the risk-free rate and the predictors that come from the same table."""
    if headers := inputs(source, table):
        return pick(source, table, headers)
    found = candidates(source, table)
    taken = {header for other in others if not other.source.formula for header in other.headers}
    taken |= {header for header in found if bare(header) in ("rf", "rfree", "riskfree")}
    read = [header for header in found if header not in taken and any(header in other.headers for other in others)]
    # A formula may read an asset, as momentum does, or a column such as a yield that is none.
    doubtful = [header for header in read if not measure(table.values([header]).to_numpy()[:, 0]).like_returns]
    headers = found if len(found) == 1 else [header for header in found if header not in {*taken, *doubtful}]
    if not headers:
        reason = f"every column of {table.label} is the risk-free rate or part of a predictor."
        raise BadKeyError(source.key, f"{reason} List the assets under `columns`.")
    picked = pick(source, table, headers)
    if doubtful and len(found) > 1 and all(measure(numbers).steady for numbers in picked.numbers.T[:20]):
        reason = (
            f"a formula reads {named('column', doubtful)} of {table.label}, which may also be the price of an asset."
        )
        raise BadKeyError(source.key, f"{reason} List the assets under `columns`.")
    if left := sorted(set(table.columns) - set(headers), key=table.columns.index):
        picked.remarks.append(f"not taken as assets: {joined(left, most=8)}")
    return picked


def read_returns(picked: Columns, window: Window) -> Returns:
    source, calendar, own = picked.source, window.calendar, picked.table.frequency
    unit, how = unit_of_returns(picked)
    frame = period_returns(picked, unit, window).set_axis(picked.names, axis=1)
    by_name = [not source.formula and re.search(r"[-−_]\s*rf$|excess", name, re.I) for name in picked.headers]
    excess = np.array([bool(found) for found in by_name[: len(picked.names)]]) & (unit.kind != "price")
    if source.excess is not None:
        excess[:] = source.excess
    if excess.any():
        which = "" if source.excess else f" by their names ({joined(np.array(picked.names)[excess], most=4)})"
        picked.remarks.append(f"excess returns{which}: the risk-free rate is added")
    if own == "weekly" and calendar.frequency != own:
        picked.remarks.append(f"each week counts in the {calendar.noun} in which it ends")
    if source.lag:
        picked.remarks.append(f"moved {calendar.count(source.lag)} later")
    # Excess returns that were compounded lack the interest on all but their last row.
    interest = 1.0 if unit.kind in ("log", "price") else 1 - calendar.per_year / PER_YEAR[own]
    return Returns(frame, excess, interest, picked.lines("returns", f"{unit} ({how})"))


def period_returns(picked: Columns, unit: Unit, window: Window) -> pd.DataFrame:
    """By ordinal. Cells outside `from` and `to` are not judged."""
    calendar, lag = window.calendar, picked.source.lag
    refuse_shifted_periods(picked)
    used = window.holds(picked.dates, lag, before=int(unit.kind == "price"))
    picked.refuse_failures(np.flatnonzero(used))
    numbers = picked.numbers / np.where(picked.signed, 1.0, SCALES[unit.scale or "decimal"])
    numbers[np.isinf(numbers)] = np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        if unit.kind == "price":
            _refuse(picked, numbers <= 0, used, "is not a positive price")
            numbers[numbers <= 0] = np.nan
            _warn_of_jumps(picked, numbers[1:] / numbers[:-1], used[1:], offset=1)
            frame = from_prices(picked, numbers, calendar)
        else:
            numbers = np.expm1(numbers) if unit.kind == "log" else numbers - 1 if unit.kind == "gross" else numbers
            _refuse(picked, numbers < -1, used, f"is a loss of more than 100% when its unit is {unit}")
            _refuse(picked, numbers > 1e4, used, f"is a gain of more than a million percent when its unit is {unit}")
            _warn_of_jumps(picked, 1 + numbers, used, offset=0)
            frame = from_returns(picked, numbers, calendar)
    if frame.isna().all(axis=None):
        reason = f"{picked.table.label} has no return for a whole {calendar.noun}."
        raise BadKeyError(picked.source.key, f"{reason} Give a longer history, or one with fewer gaps.")
    return frame.set_axis(frame.index + lag)


def _refuse(picked: Columns, wrong: NDArray[np.bool_], used: NDArray[np.bool_], reason: str) -> None:
    if len(rows := np.flatnonzero(wrong.any(axis=1) & used)):
        row, column = rows[0], int(wrong[rows[0]].argmax())
        code = f"if it stands for a missing value, add `missing: [{digits(picked.numbers[row, column])}]`"
        raise BadKeyError(picked.source.key, f"{picked.place(row, column)} {reason}. Correct it or `unit`; {code}.")


def _warn_of_jumps(picked: Columns, growth: Array, used: NDArray[np.bool_], offset: int) -> None:
    odd = ((growth > 1 + SUSPECT_GAIN) | (growth < 1 / (1 + SUSPECT_GAIN))) & used[:, None]
    if count := int(odd.sum()):
        row, column = np.unravel_index(odd.argmax(), odd.shape)
        change = f"{shown(picked.names[column])} moves by {growth[row, column] - 1:+,.0%}"
        more = f", the first of {count:,} such moves" if count > 1 else ""
        place = picked.place(int(row) + offset, int(column))
        picked.remarks.append(f"warning: {change} at {place}{more}. Is it a split, a typing error or a code?")
