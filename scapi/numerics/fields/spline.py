"""The cubic spline through values at given times, as shares of those values.

It is SciPy's `CubicSpline`, which would take longer to import than all else that a saved policy needs.

With a pace κ the spline is cubic in −log(1 + κ·time left)/κ. That clock slows away from the last time, so a few knots
can follow a field that forms in its last weeks and then stands still for decades.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from scapi.arrays import Array

Times = TypeVar("Times", float, Array)


@dataclass(frozen=True)
class Spline:
    """A not-a-knot cubic spline on fixed times, which is linear in the values at those times."""

    readings: Array  # (times,) of the clock, rising; at least two
    cubics: Array  # (times − 1, 4, times): from each reading to the next, by falling powers of their difference
    end: float  # the last time
    pace: float  # per year; at 0 the clock reads the time itself

    @staticmethod
    def through(times: Array, pace: float = 0.0) -> "Spline":
        return _through(tuple(times.tolist()), pace)

    def clock(self, times: Times) -> Times:
        return _clock(times, self.end, self.pace)

    def shares(self, times: Array) -> Array:
        """Each value's weight at these times: (points,) -> (points, times). The end cubics go on beyond the ends."""
        readings = self.clock(times)
        piece = np.searchsorted(self.readings[1:-1], readings, "right")
        since, cubics = (readings - self.readings[piece])[:, None], self.cubics[piece]
        return ((cubics[:, 0] * since + cubics[:, 1]) * since + cubics[:, 2]) * since + cubics[:, 3]


def _clock(times: Times, end: float, pace: float) -> Times:
    return -np.log1p(pace * (end - times)) / pace if pace else times


@lru_cache(32)
def _through(knots: tuple[float, ...], pace: float) -> Spline:
    """Solve for the second derivatives. The two pieces at each end are one cubic, or with three times one parabola."""
    times, values = _clock(np.array(knots), knots[-1], pace), np.eye(len(knots))
    if len(times) < 2 or not np.all(np.diff(times) > 0):
        raise ValueError("the knots do not rise")
    spans = np.diff(times)[:, None]
    chords = np.diff(values, axis=0) / spans
    bends = np.zeros_like(values)
    if len(times) > 2:
        smooth = (spans[:-1] * values[:-2] + 2 * (spans[:-1] + spans[1:]) * values[1:-1] + spans[1:] * values[2:]) / 6
        ends = chords if len(times) == 3 else np.diff(chords, axis=0)[[0, -1]]
        bends = np.linalg.solve(np.vstack([smooth, ends]), np.vstack([np.diff(chords, axis=0), 0 * ends]))
    slopes = chords - spans * (2 * bends[:-1] + bends[1:]) / 6
    cubics = np.stack([np.diff(bends, axis=0) / (6 * spans), bends[:-1] / 2, slopes, values[:-1]], axis=1)
    return Spline(times, cubics, knots[-1], pace)
