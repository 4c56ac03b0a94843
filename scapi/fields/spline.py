"""The cubic spline through values at given times, as shares of those values.

It is SciPy's `CubicSpline`, which would take longer to import than all else that a saved policy needs.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from scapi.arrays import Array


@dataclass(frozen=True)
class Spline:
    times: Array  # (times,), rising; at least two
    cubics: Array  # (times − 1, 4, times): from each time to the next, by falling powers of the time since it

    @staticmethod
    def through(times: Array) -> "Spline":
        return _through(tuple(times.tolist()))

    def shares(self, times: Array) -> Array:
        """(points,) -> (points, times). The first and the last cubic go on beyond the ends."""
        piece = np.searchsorted(self.times[1:-1], times, "right")
        since, cubics = (times - self.times[piece])[:, None], self.cubics[piece]
        return ((cubics[:, 0] * since + cubics[:, 1]) * since + cubics[:, 2]) * since + cubics[:, 3]


@lru_cache(32)
def _through(knots: tuple[float, ...]) -> Spline:
    """Solve for the second derivatives. The two pieces at each end are one cubic, or with three times one parabola."""
    times, values = np.array(knots), np.eye(len(knots))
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
    return Spline(times, np.stack([np.diff(bends, axis=0) / (6 * spans), bends[:-1] / 2, slopes, values[:-1]], axis=1))
