"""Where the plan takes a factor: its law from today's state, pooled over the dates up to the horizon."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import ndtr

from scapi.arrays import Array
from scapi.portfolio.dynamics import Dynamics
from scapi.problem.provenance import FactorHistory

COVERED = 0.95  # of the plan's time, by a chart
MARGIN = 0.04  # of a range: the least room on each side of today
DATES = 64
LEAST_SPREAD = 1e-3  # in stationary standard deviations, so that a factor that hardly moves still has a range


@dataclass(frozen=True)
class Reach:
    """One factor's normal law at evenly spread dates of the plan, in its own units."""

    today: float
    means: Array  # (dates,)
    spreads: Array  # (dates,)

    @classmethod
    def of(cls, model: Dynamics, factor: int) -> "Reach":
        own_units = np.linalg.inv(model.whitening)[factor]
        half_step = expm(-model.horizon / (2 * DATES) * model.mean_reversion)
        decayed = [own_units @ half_step]
        while len(decayed) < DATES:
            decayed.append(decayed[-1] @ half_step @ half_step)
        rows, long_run, mean = np.array(decayed), own_units @ own_units, model.factor_mean[factor]
        variances = np.maximum(long_run - np.sum(rows**2, axis=1), LEAST_SPREAD**2 * long_run)
        return cls(float(mean + own_units @ model.start), mean + rows @ model.start, np.sqrt(variances))

    def share_below(self, value: float) -> float:
        """The expected share of the plan's time for which the factor is under this value."""
        return float(ndtr((value - self.means) / self.spreads).mean())

    def share_outside(self, history: FactorHistory) -> float:
        """The same, for being lower or higher than it ever was in the history."""
        return self.share_below(history.percentiles[0]) + 1 - self.share_below(history.percentiles[-1])

    def charted(self, history: FactorHistory | None = None) -> tuple[float, float]:
        """A chart's ends: where the plan spends COVERED of its time, cut to the history's range. Today is inside."""
        low, high = self._padded(self._quantile((1 - COVERED) / 2), self._quantile((1 + COVERED) / 2))
        if history is None or not np.ptp(history.percentiles):
            return low, high
        least, most = self._padded(history.percentiles[0], history.percentiles[-1])
        return max(low, least), min(high, most)

    def _padded(self, low: float, high: float) -> tuple[float, float]:
        """The range, widened where it would leave today at its edge or outside."""
        margin = MARGIN * (max(high, self.today) - min(low, self.today))
        return float(min(low, self.today - margin)), float(max(high, self.today + margin))

    def _quantile(self, share: float) -> float:
        low, high = (self.means - 5 * self.spreads).min(), (self.means + 5 * self.spreads).max()
        return float(brentq(lambda value: self.share_below(value) - share, low, high, xtol=1e-9 * (high - low)))
