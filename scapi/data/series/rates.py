"""The risk-free rate that was earned in each period."""

from dataclasses import replace
from numbers import Number

import numpy as np

from scapi.data.series.columns import Columns
from scapi.data.series.known import Known, as_known
from scapi.data.series.periods import Calendar, Window
from scapi.data.series.rate_units import ABSURD, HIGHEST, unit_of_rate
from scapi.data.series.returns import period_returns
from scapi.data.series.units import SCALES, Unit
from scapi.errors import InputError
from scapi.problem.messages import BadKeyError, digits, shown
from scapi.problem.scalars import to_float

LABEL = "the risk-free rate"
_YEARLY_LIMITS = (-0.25, 5.0)  # of any one period


def constant_rate(value: object, key: str) -> float | None:
    """The yearly rate, if `risk_free` is a number and not a source."""
    if isinstance(value, list | tuple):
        raise BadKeyError(key, "is a list. Give one source, or a yearly rate such as 0.02.")
    if not isinstance(value, str | Number):
        return None
    try:
        rate = to_float(value)
    except InputError as error:
        if isinstance(value, str) and any(map(str.isalpha, value)):
            return None
        raise BadKeyError(key, str(error)) from None
    if not abs(rate) <= (ABSURD if "%" in str(value) else HIGHEST):
        fix = "Write a yearly rate as a decimal or with its sign: 0.02 or 2%."
        raise BadKeyError(key, f"{shown(value)} would be {digits(100 * rate)}% a year. {fix}")
    return rate


def read_rate(picked: Columns, window: Window) -> tuple[Known, list[str]]:
    calendar, lag = window.calendar, picked.source.lag
    if len(picked.names) > 1:
        raise BadKeyError(picked.source.columns_key, f"{LABEL} is one column. Keep one.")
    unit, how = unit_of_rate(picked)
    if unit.per == "yearly":
        scale = 1.0 if picked.signed[0] else SCALES[str(unit.scale)]
        known = as_known(picked, 0, LABEL, calendar, 1 + lag, 1 / (scale * calendar.per_year))
        known = replace(known, values=np.expm1(known.values)) if unit.kind == "log" else known
        picked.remarks.append(f"a yield: the last one known when a {calendar.noun} begins is earned in it")
    else:
        known = _earned(picked, unit, window)
    if lag:
        picked.remarks.append(f"moved {calendar.count(lag)} later")
    _refuse_outliers(known, window)
    return known, picked.lines("risk-free rate", f"{unit} ({how})")


def _earned(picked: Columns, unit: Unit, window: Window) -> Known:
    calendar, own, lag = window.calendar, Calendar(picked.table.frequency), picked.source.lag
    if own.per_year >= calendar.per_year:
        rates = period_returns(picked, unit, window)[0].dropna()
        return Known(picked, LABEL, rates.index.to_numpy(), rates.index.to_numpy(), rates.to_numpy())
    start, end = (
        None if named is None else (int(own.of(calendar.first_days(np.array(named) - lag))[0]) + lag,) * 2
        for named in (window.start and window.start[:1], window.end and window.end[1:])
    )
    rates = period_returns(picked, unit, Window(own, start, end))[0].dropna()
    periods = rates.index.to_numpy() - lag
    since, after = (calendar.of(own.first_days(periods + step)) + lag for step in (0, 1))
    picked.remarks.append(f"each {own.noun}'s return is spread evenly over its {calendar.noun}s")
    return Known(picked, LABEL, since, after - 1, (1 + rates.to_numpy()) ** (1 / (after - since)) - 1)


def _refuse_outliers(known: Known, window: Window) -> None:
    """One cell in another unit, such as 5.2 among decimals."""
    calendar, picked = window.calendar, known.picked
    yearly = known.values * calendar.per_year
    finite = np.isfinite(yearly)
    high = min(_YEARLY_LIMITS[1], max(0.3, 5 * np.quantile(yearly[finite], 0.9)))
    odd = finite & ((yearly < _YEARLY_LIMITS[0]) | (yearly > high))
    odd &= window.holds(calendar.first_days(known.since), 0)
    if odd.any():
        index = int(odd.argmax())
        inside = np.flatnonzero(calendar.of(picked.dates) + picked.source.lag <= known.until[index])
        row = known.rows[index] if known.rows is not None else inside[-1]
        reason = f"{LABEL} of {calendar.name(known.since[index])} comes to {yearly[index]:,.0%} a year"
        raise BadKeyError(picked.source.key, f"{reason}: see {picked.place(row)}. Correct it, or add it to `missing`.")
