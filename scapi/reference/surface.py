"""A grid solution between its nodes."""

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from scapi.arrays import Array, Flags
from scapi.reference.march import March

SPACE_DEGREE, TIME_DEGREE = 5, 3


class Surface:
    """The interpolating spline in the time that remains and the whitened factors."""

    def __init__(self, march: March) -> None:
        grid = march.grid
        self.region = grid.region
        self.low, self.high = ([axis.nodes[end] for axis in grid.axes] for end in (0, -1))
        places = [grid.remaining, *(axis.nodes for axis in grid.axes)]
        degrees = (TIME_DEGREE, *[SPACE_DEGREE] * len(grid.axes))
        coefficients = np.moveaxis(march.values, 1, -1).reshape(*map(len, places), march.values.shape[1])
        knots = []
        for axis, (nodes, degree) in enumerate(zip(places, degrees, strict=True)):
            spline = make_interp_spline(nodes, coefficients, degree, axis=axis)
            coefficients = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
        self._spline = NdBSpline(tuple(knots), coefficients, degrees)

    def covers(self, x: Array) -> Flags:
        return self.region.covers(x)

    def components(self, remaining: Array, x: Array) -> Array:
        return self._spline(self._places(remaining, x))

    def value(self, remaining: Array, x: Array) -> Array:
        return self.components(remaining, x)[:, 0]

    def gradient(self, remaining: Array, x: Array) -> Array:
        places = self._places(remaining, x)
        slopes = [self._spline(places, nu=order)[:, 0] for order in np.eye(places.shape[1], dtype=int)[1:]]
        return np.reshape(slopes, x.T.shape).T @ self.region.rotation.T

    def _places(self, remaining: Array, x: Array) -> Array:
        return np.column_stack([remaining, np.clip(x @ self.region.rotation, self.low, self.high)])
