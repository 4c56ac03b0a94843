"""The wealth of one strategy, after the costs of its trades."""

import math
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array

HELD = 1e-9  # a smaller weight is rounding


@dataclass(frozen=True)
class Account:
    """Its arrays have a value for each period, and end with the period of ruin if there is one."""

    returns: Array  # simple, after costs; −1 at ruin
    risk_free: Array
    traded: Array  # bought plus sold at the start of the period, as a share of wealth
    missing: int  # returns of held assets that were missing

    @classmethod
    def of(cls, weights: Array, returns: Array, risk_free: Array, cost: float) -> "Account":
        """weights, returns: (periods, assets). It starts in cash, and a missing return is that of cash."""
        is_missing = np.isnan(returns)
        returns = np.where(is_missing, risk_free[:, None], returns)
        growth = 1 + risk_free + np.sum(weights * (returns - risk_free[:, None]), axis=1)
        drifted = weights * (1 + returns) / np.where(growth > 0, growth, 1)[:, None]
        traded = np.abs(weights - np.vstack([np.zeros_like(weights[:1]), drifted[:-1]])).sum(axis=1)
        net = np.maximum(1 - cost * traded, 0) * np.maximum(growth, 0)
        lived = slice(None if net.all() else int(np.argmin(net)) + 1)
        missing = int(np.sum(is_missing[lived] & (np.abs(weights[lived]) > HELD)))
        return cls(net[lived] - 1, risk_free[lived], traded[lived], missing)

    @property
    def is_ruined(self) -> bool:
        return bool(self.returns[-1] <= -1)

    @property
    def log_wealth(self) -> Array:
        """(periods + 1,), from 0. In logarithms, since a long simulated history overflows."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.r_[0, np.cumsum(np.log1p(self.returns))])

    @property
    def drawdown(self) -> Array:
        """(periods + 1,): the share lost since the highest wealth so far."""
        log_wealth = self.log_wealth
        return np.asarray(0 - np.expm1(log_wealth - np.maximum.accumulate(log_wealth)))

    def statistics(self, periods_per_year: float) -> dict[str, float]:
        """Yearly, but for the drawdown. NaN where one is not defined."""
        excess = self.returns - self.risk_free
        spread = float(np.std(excess, ddof=1)) if len(excess) > 1 else math.nan
        return {
            "growth": float(np.expm1(self.log_wealth[-1] * periods_per_year / len(excess))),
            "volatility": spread * math.sqrt(periods_per_year),
            "sharpe_ratio": float(excess.mean()) / spread * math.sqrt(periods_per_year) if spread > 1e-12 else math.nan,
            "max_drawdown": float(self.drawdown.max()),
            "turnover": float(self.traded.mean()) * periods_per_year,
        }
