"""The differenced generator of a diffusion, and the linear system of one implicit step."""

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse.linalg import LinearOperator, gmres

from scapi.arrays import Array
from scapi.errors import ScapiError
from scapi.reference.axis import SIDE
from scapi.reference.grid import Grid

KRYLOV_TOLERANCE = 1e-4  # of the correction to an extrapolated guess, which is itself tiny


class BreakdownError(ScapiError):
    """A time step had no usable solution on this grid."""

    def __init__(self) -> None:
        super().__init__(
            "the finite-difference solution broke down: the grid is too coarse for this problem, or its value is "
            "infinite. Give more nodes and steps, bound the positions, or shorten the horizon."
        )


class Generator:
    """L f = drift·∇f + tr(Q∇²f)/2 − decay @ f, with drift (nodes, factors) and decay (components, components)."""

    def __init__(self, grid: Grid, drift: Array, decay: Array) -> None:
        self.grid, self.decay = grid, decay
        self.drift = grid.region.rotation.T @ drift.T
        self.speed = np.abs(self.drift)

    def __call__(self, values: Array) -> Array:
        grid, result = self.grid, -self.decay @ values
        for axis in range(len(grid.shape)):
            result += self.drift[axis] * grid.along(axis, grid.slopes[axis], values)
            result += self.speed[axis] * grid.along(axis, grid.dampings[axis], values)
            result += grid.along(axis, grid.diffusions[axis], values)
        return result

    def solve(self, rate: float, right: Array, floor: float) -> Array:
        """The f with rate·f − L f = right, where a residual of `floor` at each node is as good as none."""
        step = 1 / (rate + np.diag(self.decay).mean())
        bands = [self._mean_bands(axis, step) for axis in range(len(self.grid.shape))]
        if len(bands) == 1 and len(right) == 1:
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
