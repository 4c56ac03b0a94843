"""Returns and predictors on one calendar, with each predictor placed where it was known."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from scapi.arrays import Array


@dataclass(frozen=True, eq=False)
class History:
    """Returns and predictors over consecutive periods. NaN is missing; `states` has none in its first or last row."""

    periods: pd.PeriodIndex
    periods_per_year: float
    assets: tuple[str, ...]
    factors: tuple[str, ...]
    returns: Array  # (periods, assets): total, simple, in decimals
    risk_free: Array  # (periods,): earned in the period, in decimals; never missing
    states: Array  # (periods + 1, factors): row t was known when period t began, and the last row after them all
    understood: tuple[str, ...] = ()  # lines for the user: each source's table, unit, frequency, span and rows dropped

    def first(self, count: int) -> Self:
        """What was known when period `count` began."""
        past = {name: getattr(self, name)[:count] for name in ("periods", "returns", "risk_free")}
        return replace(self, states=self.states[: count + 1], **past)
