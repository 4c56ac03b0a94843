"""A tensor grid in the whitened factors and in time."""

import math
from itertools import product
from typing import Any

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.reference.axis import Axis, stretched_nodes
from scapi.reference.region import Region


class Grid:
    """A function on it is an array (components, nodes). Vectors are in whitened factors, not in the region's axes."""

    def __init__(self, model: Model, region: Region, nodes: tuple[int, ...], steps: int, margin: float) -> None:
        self.model, self.region, self.shape = model, region, nodes
        self.axes = [
            Axis(stretched_nodes(low, high, margin, count), variance)
            for low, high, count, variance in zip(region.low, region.high, nodes, region.variances, strict=True)
        ]
        self.states = np.array(list(product(*(axis.nodes for axis in self.axes)))) @ region.rotation.T
        self.remaining, self.order = _remaining_times(model, steps), _stable_order(model)
        self.slopes = [self.fastest(axis.slope) for axis in self.axes]
        self.dampings = [self.fastest(axis.damping) for axis in self.axes]
        self.diffusions = [self.fastest(axis.diffusion) for axis in self.axes]

    def fastest(self, matrix: Any) -> Any:
        """Several axes are each short and have many lines, where a dense product beats a sparse one."""
        return matrix if len(self.shape) == 1 else matrix.toarray()

    def along(self, axis: int, matrix: Any, values: Array) -> Array:
        """Apply a matrix to every line of nodes in one direction."""
        count, stride = self.shape[axis], math.prod(self.shape[axis + 1 :])
        if stride > 1:
            return (matrix @ values.reshape(-1, count, stride)).reshape(values.shape)
        lines = values.reshape(-1, count)
        return ((matrix @ lines.T).T if len(self.shape) == 1 else lines @ matrix.T).reshape(values.shape)

    def gradient(self, values: Array) -> Array:
        """Of a function with one component. Returns (nodes, factors)."""
        slopes = [self.along(axis, slope, values) for axis, slope in enumerate(self.slopes)]
        return np.reshape(slopes, self.states.T.shape).T @ self.region.rotation.T


def _stable_order(model: Model) -> int:
    """The formulas of order 4, 3 and 2 damp the modes within 73°, 86° and 90° of the real axis, whatever the step."""
    angle = np.abs(np.angle(np.linalg.eigvals(model.mean_reversion), deg=True)).max(initial=0)
    return 4 if angle < 70 else 3 if angle < 86 else 2


def _remaining_times(model: Model, steps: int) -> Array:
    """Years to the horizon, from 0 up. Steps grow geometrically, as the fast factors settle one after another.

    The first is of the order of 1/steps², because it is taken by a formula of first order.
    """
    speed = np.linalg.norm(model.mean_reversion, 2) if model.factors else 0.0
    growth = math.log(2 + model.horizon * speed)
    even = np.linspace(0, 1, steps + 1)
    return model.horizon * np.expm1(growth * even**2 * (2 - even) ** 0.5) / math.expm1(growth)
