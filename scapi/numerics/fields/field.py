"""A portfolio's fitted field G(t, x) = ∇ log F / χ, in whitened factors x.

The paper's hedging field is R = χG. G stays informative at γ = 1, where R vanishes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.numerics.fields.features import Features, features_arrays, read_features
from scapi.numerics.fields.spline import Spline

NUMBERS_AT_ONCE = 2**16  # keeps a chunk of paths in the cache


@dataclass(frozen=True)
class Field:
    """Linear in the features at each knot, cubic in time between knots, and exactly 0 at the horizon."""

    knots: Array  # (knots,) rising times before the horizon; earlier than the first, the field stays as it is there
    horizon: float
    features: Features
    coefficients: Array  # (knots, features.size, factors)
    pace: float = 0.0  # of the spline's clock

    @classmethod
    def zero(cls, horizon: float, factors: int, columns: int | None = None) -> "Field":
        """The field that is 0 everywhere, by default with one column for each factor."""
        return cls(np.zeros(1), horizon, Features.affine(factors), np.zeros((1, 1 + factors, columns or factors)))

    @property
    def factors(self) -> int:
        return self.features.slopes.shape[1]

    @property
    def columns(self) -> int:
        return self.coefficients.shape[2]

    @cached_property
    def spline(self) -> Spline:
        return Spline.through(np.append(self.knots, self.horizon), self.pace)

    def _knot_shares(self, times: Array) -> Array:
        """Each knot's weight at each time, (times, knots). The spline itself ends at 0 only up to rounding."""
        return self.spline.shares(np.maximum(times, self.knots[0]))[:, :-1] * (times < self.horizon)[:, None]

    def coefficients_at(self, times: Array) -> Array:
        """(times,) -> (times, features.size, factors)."""
        by_knot = self.coefficients.reshape(len(self.knots), -1)
        return (self._knot_shares(times) @ by_knot).reshape(len(times), *self.coefficients.shape[1:])

    def cubics(self) -> Array:
        """The polynomials from each knot to the next, (knots, 4, features.size, factors), as in `Spline.cubics`."""
        return np.tensordot(self.spline.cubics[..., :-1], self.coefficients, 1)

    def at_time(self, time: float, x: Array) -> Array:
        """The values at one time. x: (points, factors) -> (points, factors)."""
        return self.features(x) @ self.coefficients_at(np.array([time]))[0]

    def roughly(self, times: Array, x: Array) -> Array:
        """The values to the paths' precision. times: (nodes,); x: (nodes, points, factors) -> the same shape."""
        return self.features.roughly(x) @ self.coefficients_at(times)

    def equals(self, other: "Field") -> bool:
        same = np.array_equal(self.coefficients, other.coefficients) and np.array_equal(self.knots, other.knots)
        return same and self.pace == other.pace and self.features.equals(other.features)

    def __call__(self, times: Array, x: Array) -> Array:
        """The values at a time for each point. times: (points,); x: (points, factors) -> (points, factors)."""
        at_knots = np.tensordot(self.features(x), self.coefficients, (1, 1))
        return np.einsum("pk,pkf->pf", self._knot_shares(times), at_knots)


class PathReader:
    """Evaluates many fields along paths on one time grid. Fields that share their features pay for them once."""

    def __init__(self, times: Array) -> None:
        self._times = times
        self._tables: dict[int, tuple[Field, Array]] = {}  # holding the field keeps its id from being reused

    def chunks(self, states: Array, numbers_a_node: int) -> Iterator[Array]:
        """Split states, (paths, nodes, factors), into groups of whole paths that fit in the cache."""
        paths = max(NUMBERS_AT_ONCE // (numbers_a_node * len(self._times)), 1)
        return (states[first : first + paths] for first in range(0, len(states), paths))

    def on(self, x: Array) -> Callable[[Field], Array]:
        """A function that evaluates a field at x, (paths, nodes, ..., factors), as (points, columns) in that order."""
        by_node = x.swapaxes(0, 1)
        designs: list[tuple[Features, Array]] = []

        def values(field: Field) -> Array:
            if not designs or not designs[-1][0].equals(field.features):
                designs.append((field.features, field.features(by_node.reshape(len(by_node), -1, x.shape[-1]))))
            if id(field) not in self._tables:
                self._tables[id(field)] = field, field.coefficients_at(self._times)
            read = designs[-1][1] @ self._tables[id(field)][1]
            return np.reshape(read.reshape(*by_node.shape[:-1], -1).swapaxes(0, 1), (-1, read.shape[-1]))

        return values


def field_arrays(field: Field, prefix: str = "") -> dict[str, Any]:
    """The field as named arrays, a stored format."""
    horizon, pace = np.array(field.horizon, float), np.array(field.pace, float)
    own = {"knots": field.knots, "horizon": horizon, "coefficients": field.coefficients, "pace": pace}
    named = {f"{prefix}field.{name}": array for name, array in own.items()}
    return named | features_arrays(field.features, f"{prefix}features.")


def read_field(arrays: Arrays, prefix: str = "") -> Field:
    knots, horizon, coefficients = (arrays[f"{prefix}field.{name}"] for name in ("knots", "horizon", "coefficients"))
    pace = float(arrays.get(f"{prefix}field.pace", 0.0))  # format 1 has none
    return Field(knots, float(horizon), read_features(arrays, f"{prefix}features."), coefficients, pace)
