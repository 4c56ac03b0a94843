"""The power law by which marginal utility falls toward the horizon, which no cubic in time can follow.

With consumption and a small bequest, ψ is nearly power·log(T − t + offset). The spline is left with the remainder.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline

from scapi.arrays import Array

LEAST_OFFSET = 1e-6  # of the horizon; it stands for no terminal reward at all
OFFSETS = np.geomspace(LEAST_OFFSET, 1, 1200)
KNOTS, ORDER = 6, 3  # the last knots, and the differences of theirs that the law is to explain
UNEXPLAINED = 0.1  # the most that it may leave of their squares
LEAST_POWER, FIRST_POWER, MOST_POWER = 0.05, 1.0, 50.0


class Decay(NamedTuple):
    power: Array  # (states,); 0 where there is no such law
    end: Array  # (states,): T + offset

    @classmethod
    def of(cls, knots: Array, levels: Array) -> Self:
        """levels: ψ at one state, (knots, states)."""
        ends, none = knots[-1] * (1 + OFFSETS), np.zeros(levels.shape[1])
        if len(knots) < ORDER + 2:
            return cls(none, none + ends[-1])
        times = knots[-KNOTS:]
        seen, laws = (
            _differences(times, levels[-KNOTS:], ORDER),
            _differences(times, np.log(ends - times[:, None]), ORDER),
        )
        sizes = np.sum(laws**2, axis=0)[:, None]
        powers = np.clip(laws.T @ seen / sizes, 0, MOST_POWER)
        left = np.sum((seen[:, None] - laws[..., None] * powers) ** 2, axis=0)
        best = left.argmin(axis=0), np.arange(len(none))
        return cls(np.where(left[best] < UNEXPLAINED * np.sum(seen**2, axis=0), powers[best], 0), ends[best[0]])

    def __call__(self, t: float | Array, order: int = 0) -> Array:
        """Its value, or for order 1 its rate, (..., states)."""
        left = self.end - np.asarray(t)[..., None]
        return self.power * (-1 / left if order else np.log(left))


def vanishing(times: Array, levels: Array, horizon: float) -> Array:
    """ψ at the horizon where there is no terminal reward, from its levels, (times, states), at the knots before."""
    times, levels = times[-KNOTS:], levels[-KNOTS:]
    law, last = np.log(horizon * (1 + LEAST_OFFSET) - times[:, None]), np.log(horizon * LEAST_OFFSET)
    if len(times) == 1:
        return levels[0] + FIRST_POWER * (last - law[0])
    seen, unit = (_differences(times, values, min(ORDER, len(times) - 1)) for values in (levels, law))
    power = np.clip(unit[:, 0] @ seen / np.sum(unit**2), LEAST_POWER, MOST_POWER)
    return CubicSpline(times, levels - power * law)(horizon) + power * last


def _differences(times: Array, values: Array, order: int) -> Array:
    """Divided differences, down the columns."""
    for span in range(1, order + 1):
        values = np.diff(values, axis=0) / (times[span:] - times[:-span])[:, None]
    return values
