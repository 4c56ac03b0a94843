"""The realized certainty equivalent, and its bootstrap interval.

The certificate's rate is log E[(W_T / W_0)^χ] / (χT), with χ = 1 − γ. Here the mean is over the test's spans of T
years. The mean utility of single periods would be another quantity: it cannot see that losses are followed by better
returns, which is all that hedging is for.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from scapi.arrays import Array

LEVEL, RESAMPLES = 0.95, 2000
FEWEST_SPANS = 10  # end to end in the test; with fewer, the mean would miss the bad spans that decide it
FEWEST_BLOCKS = 4


@dataclass(frozen=True)
class ResampledRate:
    """A yearly rate, continuously compounded, with its interval at LEVEL and its standard error. NaN is unknown."""

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    standard_error: float = math.nan


@dataclass(frozen=True)
class Spans:
    """The stretches of a test over which wealth is judged."""

    length: int  # in periods
    overlap: bool  # one begins in every period, and the last ones wrap around, so that all periods count alike

    @classmethod
    def of(cls, periods: int, horizon: int, fixed: bool) -> "Spans":
        """Spans as long as the horizon, if the test has enough. Whole plans of a fixed horizon then do not overlap."""
        length = max(min(horizon, periods // FEWEST_SPANS), 1)
        return cls(length, overlap=not (fixed and length == horizon))

    def sums(self, values: Array) -> Array:
        totals = np.r_[0, np.cumsum(np.r_[values, values[: self.length - 1]] if self.overlap else values)]
        sums = totals[self.length :] - totals[: -self.length]
        return np.asarray(sums if self.overlap else sums[:: self.length])

    def block(self, count: int) -> int:
        """How many spans in a row to resample: enough for their overlap and for slower dependence."""
        return max(2 * self.length if self.overlap else 1, round(count ** (1 / 3)))


@dataclass(frozen=True)
class Realized:
    """A rate and its resamples. Those of one test and seed are drawn alike, so they can be subtracted."""

    estimate: float
    resamples: Array
    blocks: int

    @classmethod
    def of(cls, log_returns: Array, spans: Spans, risk_aversion: float, periods_per_year: float) -> "Realized":
        """Resample by the circular block bootstrap of the spans, not of the periods, so that no span is cut."""
        growth, chi, years = spans.sums(log_returns), 1 - risk_aversion, spans.length / periods_per_year
        count, length = len(growth), min(spans.block(len(growth)), len(growth))
        blocks = max(count // length, 1)
        by_block = _equivalent(
            np.lib.stride_tricks.sliding_window_view(np.r_[growth, growth[: length - 1]], length), chi
        )
        picks = np.random.default_rng(0).integers(count, size=(RESAMPLES, blocks))
        return cls(float(_equivalent(growth, chi)) / years, _equivalent(by_block[picks], chi) / years, blocks)

    def __sub__(self, other: "Realized") -> "Realized":
        return Realized(self.estimate - other.estimate, self.resamples - other.resamples, self.blocks)

    def interval(self) -> ResampledRate:
        """A symmetric interval by the longer tail, widened as Student's t: with few blocks, percentiles miss often.

        Resamples can leave a crash out but add no worse one, so their short tail is on the wrong side.
        """
        if self.blocks < FEWEST_BLOCKS:
            return ResampledRate(self.estimate)
        tail, freedom = (1 + LEVEL) / 2, self.blocks - 1
        unbiasing = math.sqrt(self.blocks / freedom)
        widening = stats.t.ppf(tail, freedom) / stats.norm.ppf(tail) * unbiasing
        reach = float(widening * np.abs(np.quantile(self.resamples, [1 - tail, tail]) - self.estimate).max())
        error = unbiasing * float(np.std(self.resamples))
        return ResampledRate(self.estimate, self.estimate - reach, self.estimate + reach, error)


def rate_by_period(log_returns: Array, risk_aversion: float, periods_per_year: float) -> float:
    """The yearly rate of an investor who judges each period alone, as most published backtests do."""
    return float(_equivalent(log_returns, 1 - risk_aversion)) * periods_per_year


def _equivalent(growth: Array, chi: float) -> Array:
    """The sure log growth that is worth as much as those along the last axis."""
    if abs(chi) < 1e-7:
        return np.asarray(growth.mean(axis=-1))
    return np.asarray((special.logsumexp(chi * growth, axis=-1) - math.log(growth.shape[-1])) / chi)
