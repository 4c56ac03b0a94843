"""Optimal spending, stated relative to that of a saver whose wealth grows at one riskless rate.

The investor spends a share s of wealth a year, and maximizes E[∫ exp(−δt) U(s·x) dt + exp(−δT) b^γ U(x_T)]. The best
s is F^(−1/γ), so g = 1/s is wealth in years of spending. At a riskless rate ρ, with τ years left and a = χ/γ,

    g₀ = (1 − exp(−ντ))/ν + b·exp(−ντ),        ν = δ/γ − aρ.

In a risky market, g = g₀·exp(aψ). The *level* ψ is smooth and 0 at the horizon, even where b = 0 or γ = 1, and its
gradient is the field G. It solves the equation that log F / χ solves without spending, with the growth c replaced by

    c − ρ + f,        f = (s − s₀)/a,

where s₀ = 1/g₀. The QP is unchanged. Since ∂f/∂ψ = −s, all that lies ahead is discounted by exp(−∫s).
"""

import math
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array

MOST_TIMES_USUAL = 100.0  # keeps a poor level's spending within what a time step can follow
NEARLY_LOG = 1e-6  # under this size of a, its first-order terms are beyond float64


@dataclass(frozen=True)
class Annuity:
    """The saver at the riskless rate ρ. Any rate serves, and one near the investor's keeps ψ small."""

    rate: float  # ρ
    discount: float  # δ
    bequest: float  # b, in years of spending
    risk_aversion: float
    horizon: float

    @property
    def power(self) -> float:
        """a = χ/γ."""
        return 1 / self.risk_aversion - 1

    @property
    def speed(self) -> float:
        """ν, the share that the saver would spend if the horizon were far off."""
        return self.discount / self.risk_aversion - self.power * self.rate

    def usual_share(self, remaining: Array | float) -> Array:
        """s₀, with so many years left. It is infinite at the horizon if there is no bequest."""
        return np.exp(-self.log_years(remaining))

    def share(self, remaining: Array | float, level: Array) -> Array:
        """s, the investor's yearly share of wealth."""
        return self.usual_share(remaining) * np.exp(-self.power * self.capped(level))

    def excess(self, level: Array) -> Array:
        """f/s₀, at a level that is capped already."""
        return -level * exprel(-self.power * level)

    def capped(self, level: Array, times_usual: float = MOST_TIMES_USUAL) -> Array:
        """The level, held to where s is at most so many times s₀."""
        if not self.power:
            return level
        return (np.maximum if self.power > 0 else np.minimum)(level, -math.log(times_usual) / self.power)

    def extended(self, level: Array, onward: Array) -> Array:
        """The level beyond the covered states, where its slope at their edge would add `onward`.

        Rising spending goes on in a straight line, as the true one nearly does. The fitted level would make it rise
        exponentially, and overspending far out can ruin the expected utility.
        """
        return level + self.damping(onward)[0]

    def damping(self, step: Array) -> tuple[Array, Array]:
        """A Newton step of the level as it is taken, and the share that is taken of the gradient's step.

        A rise in spending is taken as a step in s, in which the equation is nearly linear. As a step in ψ it would
        overshoot exponentially, and a policy that overspends for decades may be ruined.
        """
        rise = np.maximum(-self.power * step, 0)
        return step / exprel(np.log1p(rise)), 1 / (1 + rise)

    def unspent(self, start: float, times: Array) -> Array:
        """exp(−∫s₀), from the start to each later time."""
        logs = self.log_years(np.maximum(self.horizon - times, 0)) - self.log_years(self.horizon - start)
        return np.exp(logs - self.speed * (times - start))

    def log_years(self, remaining: Array | float, speed: Array | float | None = None) -> Array:
        """log g₀, by default at the saver's own ν. Logarithms keep a fast-growing plan within float64."""
        exponent = -np.multiply(self.speed if speed is None else speed, remaining)
        with np.errstate(divide="ignore"):
            spent = np.log(remaining * exprel(-np.abs(exponent))) + np.maximum(exponent, 0)
            return np.logaddexp(spent, np.log(self.bequest) + exponent)

    def duration(self, rate: Array | float) -> Array:
        """The mean time until wealth is spent at this riskless rate, and the slope of today's level in the rate."""
        speed = self.speed - self.power * np.subtract(rate, self.rate)
        nudge = 1e-4 * np.maximum(1 / self.horizon, speed)
        slower, faster = (self.log_years(self.horizon, speed + change) for change in (-nudge, nudge))
        return (slower - faster) / (2 * nudge)

    def certainty_equivalent(self, level: Array) -> Array:
        """The riskless rate at which the investor, spending optimally, is as well off as at this level today."""
        if abs(self.power) < NEARLY_LOG:
            return self.rate + level / self.duration(self.rate)
        extra, wanted = np.zeros_like(level), self.log_years(self.horizon) + self.power * level
        for _ in range(100):  # log g₀ is convex in ν, so Newton's method converges from anywhere
            found = self.log_years(self.horizon, self.speed - self.power * extra)
            change = (wanted - found) / (self.power * self.duration(self.rate + extra))
            extra = extra + change
            if not np.any(np.abs(change) > 1e-9 * (1 + np.abs(extra))):
                break
        return self.rate + extra


def exprel(y: Array) -> Array:
    """(exp(y) − 1)/y, which is 1 at 0. SciPy's is several times slower, and slow to import."""
    y = np.where(y == 0, np.finfo(np.float32).tiny, y)
    return np.expm1(y) / y


def mixed(levels: Array, shares: Array, power: float) -> Array:
    """log(Σ share·exp(power·level))/power over the first axis, for shares that add up to 1. At power 0, the mean."""
    mean = np.tensordot(shares, levels, 1)
    if abs(power) < NEARLY_LOG:
        return mean
    exponents = power * (levels - mean) + np.log(np.maximum(shares, 1e-300)).reshape(-1, *[1] * mean.ndim)
    largest = exponents.max(axis=0)
    return mean + (largest + np.log(np.exp(exponents - largest).sum(axis=0))) / power
