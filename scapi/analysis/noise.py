"""Whether two groups of runs differ by more than their seeds do."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr, stdtrit

from scapi.arrays import Array


def size(values: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values))))


def spread(samples: Array) -> float:
    """The standard deviation across seeds, as a root mean square over the rest. samples: (seeds, ...). NaN for one."""
    if len(samples) < 2:
        return math.nan
    return size(np.std(samples - samples[0], axis=0, ddof=1))  # the shift makes equal samples give exactly 0


@dataclass(frozen=True)
class Contrast:
    """The distance between two groups' means, and the distance that their noise alone would give."""

    distance: float
    noise: float
    freedom: int

    @property
    def p_value(self) -> float:
        """At most this often does noise alone give such a distance."""
        if not self.noise:
            return float(not self.distance)
        return float(2 * stdtr(self.freedom, -self.distance / self.noise))

    def threshold(self, level: float) -> float:
        """The distance whose p-value is `level`."""
        return float(-stdtrit(self.freedom, level / 2)) * self.noise


def contrast(first: Array, second: Array) -> Contrast:
    """Welch's statistic on samples (seeds, ...), with the cautious choice wherever a few seeds cannot settle one.

    The degrees of freedom are the smaller group's, which holds for any ratio of the variances. An array is judged as
    if all its noise lay in one direction, which has the heaviest tail. A group of one sample is taken to be exact.
    """
    noisy = [samples for samples in (first, second) if len(samples) > 1]
    return Contrast(
        distance=size(first.mean(axis=0) - second.mean(axis=0)),
        noise=math.sqrt(sum(spread(samples) ** 2 / len(samples) for samples in noisy)),
        freedom=min((len(samples) - 1 for samples in noisy), default=1),
    )
