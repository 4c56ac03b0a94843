"""Nodes along one factor, and differences on them."""

import math

import numpy as np
from scipy import sparse

from scapi.arrays import Array

SIDE = 3  # nodes on each side of a stencil's centre
STRETCH = 4.0  # stationary standard deviations from the core, at which the spacing has grown by √2


def stretched_length(low: float, high: float, margin: float) -> float:
    """How many nodes of unit spacing `stretched_nodes` would need."""
    return high - low + 2 * STRETCH * math.asinh(margin / STRETCH)


def stretched_nodes(low: float, high: float, margin: float, count: int) -> Array:
    """Even on the core from `low` to `high`, and ever sparser for `margin` beyond each end."""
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


class Axis:
    """Seven-point differences. Past each end a function goes on as a parabola, as log F does far from the mean.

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
