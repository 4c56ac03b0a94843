"""When to refit, and which refit starts from which."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd

from scapi.backtest.rules import Rules
from scapi.data.history import History
from scapi.problem.messages import BadKeyError, counted

CHAIN = 3  # refits in a row, of which all but the first start warm
MOST_YEARS_TESTED, FIRST_FIT_YEARS = 30, 10  # unless `from` is set
FEWEST_TESTED = 2  # periods


@dataclass(frozen=True)
class Schedule:
    """A refit is known by the number of the first period that it may not see."""

    first: int  # the first period to trade in
    chains: tuple[tuple[int, ...], ...]  # the first may begin before `first`, only to warm up what follows

    @property
    def traded(self) -> list[int]:
        return [start for chain in self.chains for start in chain if start >= self.first]

    @classmethod
    def of(cls, history: History, rules: Rules, first_day: pd.Period | None) -> "Schedule":
        """Dates and chains count from `first_day`, or else follow the calendar. Later data moves neither."""
        months = np.asarray(12 * history.periods.year + history.periods.month - 1, int)
        if first_day is not None:
            return cls._counted_from(_period_of(first_day, history), months, rules)
        earliest, slots = _first_fit(history), months // rules.refit_months
        starts = np.flatnonzero(np.diff(slots)) + 1
        recent = months[starts] > months[-1] - 12 * MOST_YEARS_TESTED
        possible = starts[recent & (starts >= earliest) & (starts <= len(months) - FEWEST_TESTED)]
        if not possible.size:
            return cls._counted_from(earliest, months, rules)
        first = int(possible[0])
        # The whole of the first chain is solved, or a weight would depend in its last digits on where the test begins.
        needed = slots[starts] // CHAIN >= slots[first] // CHAIN if history.factors else starts >= first
        return cls(first, _chains(starts[needed], slots))

    @classmethod
    def _counted_from(cls, first: int, months: np.ndarray, rules: Rules) -> "Schedule":
        slots = (months - months[first]) // rules.refit_months
        return cls(first, _chains(np.r_[first, first + 1 + np.flatnonzero(np.diff(slots[first:]))], slots))


def date_labels(periods: pd.PeriodIndex) -> list[str]:
    """A week is known by its last day."""
    return [label.rpartition("/")[2] for label in periods.astype(str).tolist()]


def _chains(starts: np.ndarray, slots: np.ndarray) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(chain) for _, chain in groupby(starts.tolist(), lambda start: slots[start] // CHAIN))


def _first_fit(history: History) -> int:
    """The periods to leave to the first fit."""
    count, decade = len(history.periods), round(FIRST_FIT_YEARS * history.periods_per_year)
    if count < 2 * FEWEST_TESTED:
        reason = f"has only {counted(count, 'period')}, too few to fit on some and test on the rest. Give more history."
        raise BadKeyError("data", reason)
    has_decade = count - decade >= max(history.periods_per_year, FEWEST_TESTED)
    return max(math.ceil(count / 3), decade) if has_decade else count // 2


def _period_of(day: pd.Period, history: History) -> int:
    first = int(history.periods.asfreq("D", "end").searchsorted(day))
    if not 0 < first <= len(history.periods) - FEWEST_TESTED:
        began, ended = date_labels(history.periods[[0, -1]])
        raise BadKeyError(
            "backtest.from",
            f"{day} leaves {'too little to test on' if first else 'nothing to fit on'}: the returns run from {began} "
            f"to {ended}. Give a date well inside that span, or leave it out.",
        )
    return first
