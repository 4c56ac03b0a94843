"""Periods as consecutive integers, and the choice of those that a history spans: `from` to `to`, or all it can."""

import re
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scapi.problem.messages import BadKeyError, counted, joined, shown

Ordinals = NDArray[np.int64]

PER_YEAR = {"daily": 252.0, "weekly": 52.0, "monthly": 12.0, "quarterly": 4.0, "yearly": 1.0}
NOUNS = {"daily": "day", "weekly": "week", "monthly": "month", "quarterly": "quarter", "yearly": "year"}
_CODES = {"daily": "D", "weekly": "W-SUN", "monthly": "M", "quarterly": "Q", "yearly": "Y"}

_MONTH = r"(?P<month>\d\d?)"
_YEAR = r"(?P<year>\d{4})"
_SPELLINGS = [
    ("Y", _YEAR),
    ("Q", _YEAR + r"(?:[-/: ]?q)?(?P<quarter>[1-4])"),
    ("Q", r"q(?P<quarter>[1-4])[-/ ]?" + _YEAR),
    ("M", _YEAR + r"\.?(?P<month>\d\d)"),
    ("M", _YEAR + r"(?:[-/: ]|[- ]?m)" + _MONTH),
    ("M", _MONTH + r"[-/. ]" + _YEAR),
    ("D", _YEAR + r"(?P<month>\d\d)(?P<day>\d\d)"),
    ("D", _YEAR + r"[-/.]" + _MONTH + r"[-/.](?P<day>\d\d?)(?:[t ]\d\d:[\d:.+z-]+)?"),
]


@dataclass(frozen=True)
class Calendar:
    """The periods of one frequency, numbered by pandas' ordinals."""

    frequency: str

    @property
    def per_year(self) -> float:
        return PER_YEAR[self.frequency]

    @property
    def noun(self) -> str:
        return NOUNS[self.frequency]

    def of(self, dates: pd.DatetimeIndex) -> Ordinals:
        """The period in which each date falls."""
        return dates.to_period(_CODES[self.frequency]).asi8

    def periods(self, ordinals: Ordinals) -> pd.PeriodIndex:
        return pd.PeriodIndex.from_ordinals(ordinals, freq=_CODES[self.frequency])

    def first_days(self, ordinals: Ordinals) -> pd.DatetimeIndex:
        return self.periods(ordinals).asfreq("D", "start").to_timestamp()

    def last_days(self, ordinals: Ordinals) -> pd.DatetimeIndex:
        return self.periods(ordinals).asfreq("D", "end").to_timestamp()

    def name(self, ordinal: int) -> str:
        period = pd.Period(ordinal=int(ordinal), freq=_CODES[self.frequency])
        return str(period.asfreq("D", "end") if self.frequency == "weekly" else period)

    def span(self, first: int, last: int) -> str:
        return f"{self.name(first)} to {self.name(last)}"

    def count(self, periods: int) -> str:
        return counted(int(periods), self.noun)

    def named(self, value: object, key: str) -> tuple[int, int] | None:
        """The first and last periods in what the user wrote: 1969 holds twelve months."""
        if value is None:
            return None
        period, code = _period(value, key), _CODES[self.frequency]
        return period.asfreq(code, "start").ordinal, period.asfreq(code, "end").ordinal


@dataclass(frozen=True)
class Window:
    """The working calendar, with `from` and `to` as `Calendar.named` gives them."""

    calendar: Calendar
    start: tuple[int, int] | None
    end: tuple[int, int] | None

    def holds(self, dates: pd.DatetimeIndex, lag: int, before: int = 0) -> NDArray[np.bool_]:
        """Which rows can matter, when a period also needs the `before` periods ahead of it."""
        periods = self.calendar.of(dates) + lag
        first = self.start[0] - before if self.start else -np.inf
        return (periods >= first) & (periods <= (self.end[1] if self.end else np.inf))


class Coverage(NamedTuple):
    """The periods of returns that one source can serve."""

    label: str
    first: int
    last: int
    grace: int = 0  # periods for which its last value may be carried, when `to` asks for them


def choose_periods(covers: list[Coverage], window: Window) -> Ordinals:
    """The periods from `from` to `to` that every source covers."""
    calendar, start, end = window.calendar, window.start, window.end
    if start and end and start[0] > end[1]:
        raise BadKeyError("data.from", f"{calendar.name(start[0])} is after `to`, {calendar.name(end[1])}. Swap them.")
    latest = max(covers, key=lambda cover: cover.first)
    earliest = min(covers, key=lambda cover: cover.last + (cover.grace if end else 0))
    first, last = latest.first, earliest.last + (earliest.grace if end else 0)
    if first > last:
        spans = (f"{cover.label} can serve {calendar.span(cover.first, cover.last)}" for cover in (earliest, latest))
        reason = f"the sources share no {calendar.noun}: {joined(dict.fromkeys(spans))}."
        raise BadKeyError("data", f"{reason} Check their dates and lags.")
    fix = f"Write a {calendar.noun} from {calendar.span(first, last)}, or leave it out."
    for key, named in (("data.from", start), ("data.to", end)):
        if named and named[1] < first:
            reason = f"{latest.label} can serve no {calendar.noun} before {calendar.name(first)}."
            raise BadKeyError(key, f"is {calendar.name(named[1])}, but {reason} {fix}")
        if named and named[0] > last:
            reason = f"{earliest.label} can serve no {calendar.noun} after {calendar.name(last)}."
            raise BadKeyError(key, f"is {calendar.name(named[0])}, but {reason} {fix}")
    return np.arange(max(first, start[0]) if start else first, (min(last, end[1]) if end else last) + 1)


def _period(value: object, key: str) -> pd.Period:
    try:
        if isinstance(value, pd.Period):
            return value
        if isinstance(value, date | np.datetime64) and not pd.isna(value):
            return pd.Period(pd.Timestamp(value).date(), "D")
        if period := _parse_period(str(value).strip().casefold()[:60], key):
            return period
    except BadKeyError:
        raise
    except (ValueError, OverflowError):
        pass
    raise BadKeyError(key, f"{shown(value)} is not a period. Write one such as 1969-07, 1969Q3, 1969 or 1969-07-31.")


def _parse_period(text: str, key: str) -> pd.Period | None:
    for code, pattern in _SPELLINGS:
        if match := re.fullmatch(pattern, text):
            parts = {name: int(digits) for name, digits in match.groupdict().items()}
            month = parts.get("month", 3 * parts.get("quarter", 1))
            return pd.Period(date(parts["year"], month, parts.get("day", 1)), code)
    if match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", text):
        one, two, year = map(int, match.groups())
        if one != two and max(one, two) <= 12:
            both = f"{year}-{one:02}-{two:02} or {year}-{two:02}-{one:02}"
            raise BadKeyError(key, f"{shown(text)} may have the day or the month first. Write {both}.")
        return pd.Period(date(year, min(one, two), max(one, two)), "D")
    if re.search(r"\d{4}", text) and re.search(r"[a-z]{3}", text):
        return pd.Period(text)
    return None
