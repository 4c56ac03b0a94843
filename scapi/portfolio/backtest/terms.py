"""What a `trading:` block means in a backtest: the costs that every strategy pays, and when it trades."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scapi.arrays import Array
from scapi.data.history import History
from scapi.data.mandate import Mandate
from scapi.problem.messages import BadKeyError, counted
from scapi.problem.trading import TradingTerms

ROUNDING = 0.015  # as a share, so that 0.33 dates a year are one every 36 months


def require_usable_terms(mandate: Mandate, stated_cost: float) -> None:
    """Refuse a `trading:` block that the data cannot follow, or that `backtest.cost` contradicts."""
    if not (terms := mandate.trading):
        return
    block: Mapping[str, Any] = mandate.backtest or {}
    if "cost" in block and not np.allclose(terms.cost, stated_cost, rtol=1e-9, atol=0):
        raise BadKeyError(
            "backtest.cost",
            f"is {cost_text(stated_cost)}, but trading.cost is {cost_text(terms.cost)}, and every strategy pays that. "
            "Leave backtest.cost out, and set trading.cost.",
        )
    if terms.per_year > (most := mandate.history.periods_per_year):
        raise BadKeyError(
            "trading.per_year",
            f"is {terms.per_year:g}{' (its default)' * (terms.per_year == TradingTerms.per_year)}, but the data have "
            f"only {counted(round(most), 'period')} a year, and a backtest cannot trade within one. "
            f"Set it to {most:g} or less, or give finer data.",
        )


def cost_paid(terms: TradingTerms | None, otherwise: float) -> float | Array:
    """The cost of a unit traded: one number, or one for each asset where they differ."""
    if not terms:
        return otherwise
    return terms.cost if np.ptp(terms.cost) else float(terms.cost[0])


def cost_text(cost: float | Array) -> str:
    low, high = 1e4 * np.min(cost), 1e4 * np.max(cost)
    return f"{low:g} bp" if low == high else f"{low:g} to {high:g} bp by asset"


def trading_periods(history: History, first: int, terms: TradingTerms | None) -> NDArray[np.bool_]:
    """Whether each period from `first` on begins with a trade: the first at or after each trading date does."""
    periods = history.periods[first:]
    if not terms:
        return np.ones(len(periods), bool)
    if (gap := round(12 / terms.per_year)) and abs(12 / terms.per_year - gap) <= ROUNDING * gap:
        months = np.asarray(12 * periods.year + periods.month, int)
        slots = (months - months[0]) // gap
    else:
        slots = np.floor(np.arange(len(periods)) * terms.per_year / history.periods_per_year + 1e-9)
    return np.asarray(np.diff(slots, prepend=-1) > 0)
