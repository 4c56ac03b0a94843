"""What was known at a date. Nothing else of a history reaches a refit or a trade."""

from dataclasses import replace

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.history import History


def known_states(history: History) -> Array:
    """(periods + 1, factors): where a predictor is missing, its last known value."""
    return np.asarray(pd.DataFrame(history.states).ffill(), float)


def sample_before(history: History, start: int, window: float | None) -> History:
    """The periods before `start`, or their last `window` years, cut to begin and end with a whole state.

    An asset that had no return in the last period is blanked, so that one that has stopped trading is not bought.
    """
    past = history.first(start)
    whole = np.flatnonzero(~np.isnan(past.states).any(axis=1))
    oldest = 0 if window is None else start - round(window * history.periods_per_year)
    last = int(whole[-1])
    first = int(whole[whole >= min(oldest, last)][0])
    return replace(
        past,
        periods=past.periods[first:last],
        returns=np.where(np.isnan(past.returns[-1]), np.nan, past.returns[first:last]),
        risk_free=past.risk_free[first:last],
        states=past.states[first : last + 1],
    )


def without_predictors(sample: History, assets: tuple[str, ...]) -> History:
    returns = sample.returns[:, columns_of(sample, assets)]
    return replace(sample, assets=assets, returns=returns, factors=(), states=sample.states[:, :0])


def columns_of(history: History, assets: tuple[str, ...]) -> list[int]:
    column = {name: index for index, name in enumerate(history.assets)}
    return [column[name] for name in assets]
