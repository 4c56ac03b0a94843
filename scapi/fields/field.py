"""The field G(t, x) = ∇ log F / χ, in whitened factors x.

The paper's hedging field is R = χG. G stays informative at γ = 1, where R vanishes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.spline import Spline


@dataclass(frozen=True)
class Field:
    """Linear in the features at each knot, cubic in time between knots, and exactly 0 at the horizon."""

    knots: Array  # (knots,) rising times before the horizon; earlier than the first, the field stays as it is there
    horizon: float
    features: Features
    coefficients: Array  # (knots, features.size, factors)
    pace: float = 0.0  # of the spline's clock

    @classmethod
    def zero(cls, horizon: float, factors: int) -> "Field":
        """The field of the myopic policy."""
        return cls(np.zeros(1), horizon, Features.affine(factors), np.zeros((1, 1 + factors, factors)))

    @property
    def factors(self) -> int:
        return self.coefficients.shape[2]

    @cached_property
    def spline(self) -> Spline:
        return Spline.through(np.append(self.knots, self.horizon), self.pace)

    def _knot_shares(self, times: Array) -> Array:
        """(times, knots). The spline itself ends at 0 only up to rounding."""
        return self.spline.shares(np.maximum(times, self.knots[0]))[:, :-1] * (times < self.horizon)[:, None]

    def coefficients_at(self, times: Array) -> Array:
        """(times,) -> (times, features.size, factors)."""
        by_knot = self.coefficients.reshape(len(self.knots), -1)
        return (self._knot_shares(times) @ by_knot).reshape(len(times), *self.coefficients.shape[1:])

    def cubics(self) -> Array:
        """(knots, 4, features.size, factors): from each knot to the next, by falling powers of the clock's gain."""
        return np.tensordot(self.spline.cubics[..., :-1], self.coefficients, 1)

    def at_time(self, time: float, x: Array) -> Array:
        """x: (points, factors) -> (points, factors)."""
        return self.features(x) @ self.coefficients_at(np.array([time]))[0]

    def roughly(self, times: Array, x: Array) -> Array:
        """times: (nodes,); x: (nodes, points, factors) -> (nodes, points, columns). To the paths' precision."""
        return self.features.roughly(x) @ self.coefficients_at(times)

    def equals(self, other: "Field") -> bool:
        same = np.array_equal(self.coefficients, other.coefficients) and np.array_equal(self.knots, other.knots)
        return same and self.pace == other.pace and self.features.equals(other.features)

    def __call__(self, times: Array, x: Array) -> Array:
        """times: (points,); x: (points, factors) -> (points, factors)."""
        at_knots = np.tensordot(self.features(x), self.coefficients, (1, 1))
        return np.einsum("pk,pkf->pf", self._knot_shares(times), at_knots)
