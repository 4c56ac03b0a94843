"""The basis that a field is linear in: a constant, the factors, and ridge functions of them, called units."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from scapi.arrays import Array, Arrays


class Shape(IntEnum):
    """The function that each unit applies to its argument. The numbers are a stored format."""

    TANH = 0
    SQUARE = 1  # along each axis and each pair of axes, these span the quadratics
    KINK = 2  # |·|; at the nodes of a grid, these span its piecewise linear tables


@dataclass(frozen=True)
class View:
    """The factors as a field observes them: x is clamped, then yᵢ = sinh(warp·xᵢ)/warp + coupling·tanh(xᵢ₋₁).

    The index wraps around. With |coupling| < 1 the second map loses no information.
    """

    lower: Array  # (factors,)
    upper: Array
    warp: float
    coupling: float

    def __call__(self, x: Array) -> Array:
        x = np.clip(x, self.lower, self.upper)
        stretched = np.sinh(self.warp * x) / self.warp if self.warp else x
        return stretched + self.coupling * np.tanh(np.roll(x, 1, axis=-1))


@dataclass(frozen=True)
class Features:
    """The basis [1, y, shape(slopes @ y + offsets)], shared by all knots. Without a view, y is x."""

    slopes: Array  # (units, factors)
    offsets: Array  # (units,)
    shape: Shape = Shape.TANH
    view: View | None = None

    @classmethod
    def affine(cls, factors: int) -> "Features":
        return cls(np.zeros((0, factors)), np.zeros(0))

    @classmethod
    def quadratic(cls, factors: int) -> "Features":
        """The basis that spans all polynomials of degree two."""
        axes, (first, second) = np.eye(factors), np.triu_indices(factors)
        return cls((axes[first] + axes[second]) / 2, np.zeros(len(first)), Shape.SQUARE)

    @classmethod
    def table(cls, nodes: Array) -> "Features":
        """The basis of functions of one factor that are linear between these inner nodes, and beyond them."""
        return cls(np.ones((len(nodes), 1)), -nodes, Shape.KINK)

    @property
    def units(self) -> int:
        return len(self.offsets)

    @property
    def size(self) -> int:
        return 1 + self.slopes.shape[1] + self.units

    @property
    def can_guide(self) -> bool:
        """Whether a field on this basis can guide paths, whose loop differentiates only tanh units of x itself."""
        return self.shape == Shape.TANH and self.view is None

    def seen(self, x: Array) -> Array:
        """The factors as the basis observes them: y."""
        return self.view(x) if self.view else x

    def __call__(self, x: Array) -> Array:
        """The design matrix: (..., factors) -> (..., size)."""
        return self._design(x, np.float64)

    def roughly(self, x: Array) -> Array:
        """The design matrix with tanh units in float32, as the paths see them. That takes a fifth of the time."""
        return self._design(x, np.float32 if self.shape == Shape.TANH else np.float64)

    def _design(self, x: Array, precision: type) -> Array:
        y = self.seen(x)
        design = np.empty((*y.shape[:-1], self.size))
        first = self.size - self.units
        design[..., 0], design[..., 1:first] = 1, y
        arguments = y @ self.slopes.T
        arguments += self.offsets
        arguments = arguments.astype(precision, copy=False)
        design[..., first:] = (np.tanh, np.square, np.abs)[self.shape](arguments, out=arguments)  # in place is faster
        return design

    def equals(self, other: "Features") -> bool:
        return self is other or all(map(np.array_equal, self._parts(), other._parts()))

    def _parts(self) -> tuple[Any, ...]:
        return self.shape, self.slopes, self.offsets, *(vars(self.view).values() if self.view else [None])


def features_arrays(features: Features, prefix: str) -> dict[str, Any]:
    """The basis as named arrays, a stored format. Tanh units without a view need only slopes and offsets."""
    arrays: dict[str, Any] = {"slopes": features.slopes, "offsets": features.offsets}
    if features.shape != Shape.TANH:
        arrays["shape"] = np.array(int(features.shape))
    if view := features.view:
        arrays |= {"box": np.array([view.lower, view.upper]), "warp": np.array([view.warp, view.coupling])}
    return {prefix + name: array for name, array in arrays.items()}


def read_features(arrays: Arrays, prefix: str) -> Features:
    view = None
    if prefix + "box" in arrays:
        (lower, upper), (warp, coupling) = arrays[prefix + "box"], arrays[prefix + "warp"].tolist()
        view = View(lower, upper, warp, coupling)
    shape = Shape(int(arrays.get(prefix + "shape", Shape.TANH)))
    return Features(arrays[prefix + "slopes"], arrays[prefix + "offsets"], shape, view)
