"""The investor: preferences, horizon, and the state of the world today."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem import limits
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.values import Axis, number_within, vector


@dataclass(frozen=True, eq=False)
class Investor:
    """An investor who maximizes the expected power utility of wealth at the horizon.

    risk_aversion: γ > 0, where 1 is log utility. horizon: in years.
    start: today's factors, as a list, or a Series or mapping by name. What is left out starts at `factor_mean`.
    """

    risk_aversion: float
    horizon: float
    start: Any = None

    def __post_init__(self) -> None:
        vars(self).update(
            risk_aversion=number_within(
                self.risk_aversion, "investor.risk_aversion", limits.RISK_AVERSION, "Usual values are 1 to 10."
            ),
            horizon=number_within(self.horizon, "investor.horizon", limits.HORIZON, "Give it in years."),
            start=deepcopy(self.start),
        )


def starting_state(investor: Investor, market: Market) -> Array:
    """Today's factors in the market's order. Returns (factors,)."""
    if investor.start is None:
        return market.factor_mean
    return read_state(investor.start, market, "investor.start", limits.MAX_START_DEVIATIONS)


def read_state(value: Any, market: Market, key: str, farthest: float) -> Array:
    """Read a value for each factor, at most `farthest` stationary standard deviations from its mean. (factors,)."""
    factors = Axis("factor", market.factors)
    start = vector(value, factors, key, default=market.factor_mean)
    deviations = np.abs(start - market.factor_mean) / np.sqrt(np.diag(market.stationary_covariance))
    if (far := np.flatnonzero(deviations > farthest)).size:
        raise BadKeyError(
            key,
            f"{factors.describe(far[:1])} starts at {digits(start[far[0]])}, which is {deviations[far[0]]:.4g} "
            f"stationary standard deviations from its mean of {digits(market.factor_mean[far[0]])}. "
            f"The limit is {farthest:g}. Give it in the units of factor_mean.",
        )
    return start
