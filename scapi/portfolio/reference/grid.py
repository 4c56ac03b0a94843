"""The finite-difference grid: the region of states that it covers, its axes, and its times."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from scapi.arrays import Array, Flags
from scapi.portfolio.dynamics import Dynamics

REACH = 8.0  # stationary standard deviations
_UNGUARDED = ContextVar("unguarded", default=False)

SIDE = 3  # nodes on each side of a stencil's centre
STRETCH = 4.0  # stationary standard deviations from the core, at which the spacing has grown by √2


@dataclass(frozen=True)
class Region:
    """A box around the factors' mean and their expected path from the start, widened by `reach` on every side.

    Its axes are the principal axes of the whitened factors' noise, so the PDEs have no mixed derivative.
    """

    rotation: Array  # (factors, factors): x @ rotation is in the box's axes
    variances: Array  # of the noise along each axis
    low: Array  # before widening
    high: Array
    reach: float

    @classmethod
    def of(cls, model: Dynamics, reach: float = REACH) -> Self:
        variances, rotation = np.linalg.eigh(model.factor_covariance)
        times = model.horizon * np.linspace(0, 1, 33) ** 3
        path = np.array([0 * model.start, *(expm(-model.mean_reversion * t) @ model.start for t in times)]) @ rotation
        return cls(rotation, np.maximum(variances, 0), path.min(axis=0), path.max(axis=0), reach)

    def covers(self, x: Array) -> Flags:
        """Whether each state is inside the widened box."""
        along = x @ self.rotation
        inside = (along >= self.low - self.reach) & (along <= self.high + self.reach)
        return np.logical_or(inside.all(axis=1), _UNGUARDED.get())


@contextmanager
def unguarded() -> Iterator[None]:
    """Let every grid solution answer at any state.

    The outer nodes of one grid lie past the region of another, and need only a rough policy. This is a context
    and no argument, because the caller's policy may hide a reference inside a function of its own.
    """
    token = _UNGUARDED.set(True)
    try:
        yield
    finally:
        _UNGUARDED.reset(token)


def stretched_length(low: float, high: float, margin: float) -> float:
    """How many nodes of unit spacing `stretched_nodes` would need."""
    return high - low + 2 * STRETCH * math.asinh(margin / STRETCH)


def stretched_nodes(low: float, high: float, margin: float, count: int) -> Array:
    """Nodes that are even on the core from `low` to `high`, and ever sparser for `margin` beyond each end."""
    overhang = STRETCH * math.asinh(margin / STRETCH)
    even = np.linspace(low - overhang, high + overhang, count)
    core = np.clip(even, low, high)
    return core + STRETCH * np.sinh((even - core) / STRETCH)


def polynomial_weights(offsets: Array) -> Array:
    """For rows of distinct offsets, (..., n): weights (..., n, n), whose row d gives the d-th derivative at 0."""
    orders = np.arange(offsets.shape[-1])
    scale = np.abs(offsets).max(axis=-1)[..., None, None]
    taylor = (offsets[..., None] / scale) ** orders / np.cumprod(np.maximum(orders, 1))
    return np.linalg.inv(taylor) / scale ** orders[:, None]


class GridAxis:
    """Seven-point differences along one axis. Past each end a function goes on as a parabola, as log F does.

    `damping` times the speed of a drift turns the central slope into the upwind one of fifth order. Without it,
    ripples would last wherever the drift outruns the noise.
    """

    def __init__(self, nodes: Array, variance: float) -> None:
        self.nodes, count = nodes, len(nodes)
        steps = np.arange(1, SIDE + 1)
        before, after = nodes[0] - steps[::-1] * (nodes[1] - nodes[0]), nodes[-1] + steps * (nodes[-1] - nodes[-2])
        extension = sparse.lil_array(sparse.eye_array(count + 2 * SIDE, count, k=-SIDE))
        extension[:SIDE, :3], extension[-SIDE:, -3:] = _parabola(nodes[:3], before), _parabola(nodes[-3:], after)
        stencils = np.lib.stride_tricks.sliding_window_view(np.r_[before, nodes, after], 2 * SIDE + 1)
        weights = polynomial_weights(stencils - nodes[:, None])

        def matrix(rows: Array) -> sparse.csr_array:
            return sparse.csr_array(sparse.diags_array(rows.T, offsets=range(7), shape=extension.T.shape) @ extension)

        self.slope = matrix(weights[:, 1])
        self.damping = matrix(weights[:, 6] * np.gradient(nodes)[:, None] ** 5 / 60)
        self.diffusion = matrix(weights[:, 2] * variance / 2)
        self._bands = np.array([_diagonals(part) for part in (self.slope, self.damping, self.diffusion)])

    def implicit_bands(self, drift: Array, speed: Array, step: float) -> Array:
        """I − step × (drift·slope + speed·damping + diffusion), laid out for `scipy.linalg.solve_banded`."""
        scales = np.pad([drift, speed, np.ones_like(drift)], ((0, 0), (SIDE, SIDE)))
        bands = -step * (self._bands * np.lib.stride_tricks.sliding_window_view(scales, len(drift), axis=1)).sum(axis=0)
        bands[SIDE] += 1
        return bands


def _parabola(nodes: Array, places: Array) -> Array:
    return polynomial_weights(nodes - places[:, None])[:, 0]


def _diagonals(matrix: sparse.csr_array) -> Array:
    offsets = range(SIDE, -SIDE - 1, -1)
    return np.array([np.pad(matrix.diagonal(k), (max(k, 0), max(-k, 0))) for k in offsets])


class Grid:
    """A tensor grid in the whitened factors and in time.

    A function on it is an array (components, nodes). Vectors are in whitened factors, not in the region's axes.
    """

    def __init__(self, model: Dynamics, region: Region, nodes: tuple[int, ...], steps: int, margin: float) -> None:
        self.model, self.region, self.shape = model, region, nodes
        self.axes = [
            GridAxis(stretched_nodes(low, high, margin, count), variance)
            for low, high, count, variance in zip(region.low, region.high, nodes, region.variances, strict=True)
        ]
        self.states = np.array(list(product(*(axis.nodes for axis in self.axes)))) @ region.rotation.T
        self.remaining, self.order = _remaining_times(model, steps), _stable_order(model)
        self.slopes = [self.fastest(axis.slope) for axis in self.axes]
        self.dampings = [self.fastest(axis.damping) for axis in self.axes]
        self.diffusions = [self.fastest(axis.diffusion) for axis in self.axes]

    def fastest(self, matrix: Any) -> Any:
        """The matrix in its quicker form. With several axes each is short, and a dense product beats a sparse one."""
        return matrix if len(self.shape) == 1 else matrix.toarray()

    def along(self, axis: int, matrix: Any, values: Array) -> Array:
        """Apply a matrix to every line of nodes in one direction."""
        count, stride = self.shape[axis], math.prod(self.shape[axis + 1 :])
        if stride > 1:
            return (matrix @ values.reshape(-1, count, stride)).reshape(values.shape)
        lines = values.reshape(-1, count)
        return ((matrix @ lines.T).T if len(self.shape) == 1 else lines @ matrix.T).reshape(values.shape)

    def gradient(self, values: Array) -> Array:
        """The gradient, (nodes, factors), of a function with one component."""
        slopes = [self.along(axis, slope, values) for axis, slope in enumerate(self.slopes)]
        return np.reshape(slopes, self.states.T.shape).T @ self.region.rotation.T


def _stable_order(model: Dynamics) -> int:
    """The highest stable order in time. Orders 4, 3 and 2 damp the modes within 73°, 86° and 90° of the real axis."""
    angle = np.abs(np.angle(np.linalg.eigvals(model.mean_reversion), deg=True)).max(initial=0)
    return 4 if angle < 70 else 3 if angle < 86 else 2


def _remaining_times(model: Dynamics, steps: int) -> Array:
    """Years to the horizon, from 0 up. Steps grow geometrically, as the fast factors settle one after another.

    The first is of the order of 1/steps², because it is taken by a formula of first order.
    """
    growth = math.log(2 + model.horizon * model.speed)
    even = np.linspace(0, 1, steps + 1)
    return model.horizon * np.expm1(growth * even**2 * (2 - even) ** 0.5) / math.expm1(growth)
