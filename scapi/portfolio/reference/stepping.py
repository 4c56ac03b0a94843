"""Stepping a linear PDE back from the horizon on a grid, and reading its solution between the nodes.

The steps are implicit: backward differentiation formulas of order up to four.
"""

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, gmres

from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.portfolio.reference.grid import SIDE, Grid, polynomial_weights

KRYLOV_TOLERANCE = 1e-4  # of the correction to an extrapolated guess, which is itself tiny

ROUNDING = 1e-12  # of the largest value: a residual this small is not worth solving for

SPACE_DEGREE, TIME_DEGREE = 5, 3


class BreakdownError(ScapiError):
    """A time step had no usable solution on this grid."""

    def __init__(self) -> None:
        super().__init__(
            "the finite-difference solution broke down: the grid is too coarse for this problem, or its value is "
            "infinite. Give more nodes and steps, bound the positions, or shorten the horizon."
        )


class Generator:
    """The operator L f = drift·∇f + tr(Q∇²f)/2 − decay @ f. drift: (nodes, factors); decay: a square matrix."""

    def __init__(self, grid: Grid, drift: Array, decay: Array, discount: Array | float = 0.0) -> None:
        """discount: a further decay at each node, of all components alike."""
        self.grid, self.decay, self.discount = grid, decay, discount
        self.drift = grid.region.rotation.T @ drift.T
        self.speed = np.abs(self.drift)

    def __call__(self, values: Array) -> Array:
        grid, result = self.grid, -self.decay @ values - self.discount * values
        for axis in range(len(grid.shape)):
            result += self.drift[axis] * grid.along(axis, grid.slopes[axis], values)
            result += self.speed[axis] * grid.along(axis, grid.dampings[axis], values)
            result += grid.along(axis, grid.diffusions[axis], values)
        return result

    def solve(self, rate: float, right: Array, floor: float) -> Array:
        """The f with rate·f − L f = right, where a residual of `floor` at each node is as good as none."""
        step = 1 / (rate + np.diag(self.decay).mean() + np.median(self.discount))
        bands = [self._mean_bands(axis, step) for axis in range(len(self.grid.shape))]
        if len(bands) == 1 and len(right) == 1:
            bands[0][SIDE] += step * (self.discount - np.median(self.discount))
            return step * solve_banded((SIDE, SIDE), bands[0], right[0], check_finite=False)[None]
        inverses = [solve_banded((SIDE, SIDE), part, np.eye(part.shape[1]), check_finite=False) for part in bands]

        def precondition(flat: Array) -> Array:
            values = step * flat.reshape(right.shape)
            for axis, inverse in enumerate(inverses):
                values = self.grid.along(axis, inverse, values)
            return values

        def apply(flat: Array) -> Array:
            values = precondition(flat)
            return (rate * values - self(values)).ravel()

        system = LinearOperator((right.size, right.size), apply, dtype=float)
        limits = {"rtol": KRYLOV_TOLERANCE, "atol": floor * right.size**0.5, "restart": 150, "maxiter": 4}
        solution, failed = gmres(system, right.ravel(), **limits)
        if failed:
            raise BreakdownError
        return precondition(solution)

    def _mean_bands(self, axis: int, step: float) -> Array:
        """The step along one axis alone, with the drift averaged over the others."""
        others = tuple(other for other in range(len(self.grid.shape)) if other != axis)
        drift, speed = (part[axis].reshape(self.grid.shape).mean(axis=others) for part in (self.drift, self.speed))
        return self.grid.axes[axis].implicit_bands(drift, speed, step)


class March:
    """Solves ∂f/∂τ = L f + source from f = 0, where τ is the time that remains. L and the source may change."""

    def __init__(self, grid: Grid, components: int) -> None:
        self.grid, self.level = grid, 0
        self.values = np.zeros((len(grid.remaining), components, len(grid.states)))

    @property
    def latest(self) -> Array:
        return self.values[self.level]

    def begin_step(self) -> None:
        """Move to the next time, with an extrapolation of the last few as the first guess."""
        self.level += 1
        past = slice(max(self.level - self.grid.order, 0), self.level)
        offsets = self.grid.remaining[past] - self.grid.remaining[self.level]
        derivative = polynomial_weights(np.r_[offsets, 0.0])[1]
        self._rate, self._history = derivative[-1], np.tensordot(derivative[:-1], self.values[past], 1)
        self.values[self.level] = np.tensordot(polynomial_weights(offsets)[0], self.values[past], 1)

    def correct(self, generator: Generator, source: Array) -> Array:
        """Make the latest values solve this step's equation. Returns the change."""
        residual = generator(self.latest) + source - self._rate * self.latest - self._history
        if not np.isfinite(residual).all():
            raise BreakdownError
        change = generator.solve(self._rate, residual, ROUNDING * self._rate * np.abs(self.latest).max())
        self.values[self.level] += change
        return change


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
