"""The QP with a dense covariance over a general polyhedron."""

import numpy as np

from scapi.arrays import Array
from scapi.compiled.jit import kernel
from scapi.compiled.simd import aligned_zeros
from scapi.problem.polyhedron import Polyhedron
from scapi.qp import active_set
from scapi.qp.basis import copy_start
from scapi.qp.layout import Program, WarmStarts, blank_starts, padded


class DenseQP:
    """Holds the scaled program and `home`, the optimum at p = 0, from which every sequence of solves starts."""

    def __init__(self, curvature: Array, linear: Array, limits: Polyhedron) -> None:
        self.limits = limits
        self.unit = _power_of_two(1 / np.sqrt(np.diag(curvature)))  # weight = unit × level
        self.program = _scaled_program(curvature, linear, limits, self.unit)
        self.home = _feasible_start(self.program, limits.point / self.unit)
        self._continue_from(self.home, np.zeros((1, len(linear) - 1)))

    def solve(self, parameters: Array) -> tuple[Array, float]:
        """Weights (points, assets) at parameters (points, parameters), and the largest KKT gap.

        Each point starts from the one before, so neighbours are cheapest.
        """
        return self._continue_from(blank_starts(1, len(self.program.matrix)), parameters)

    def _continue_from(self, starts: WarmStarts, parameters: Array) -> tuple[Array, float]:
        levels = np.empty((len(parameters), len(self.unit)))
        gap = _solve_in_turn(self.program, self.home, starts, np.array(parameters, float, order="C"), levels)
        return np.clip(levels * self.unit, self.limits.lower, self.limits.upper), gap


@kernel
def _solve_in_turn(program: Program, home: WarmStarts, starts: WarmStarts, parameters: Array, levels: Array) -> float:
    sequence, gap = len(starts.size) - 1, 0.0  # not the literal 0, for which Numba would compile the solver again
    copy_start(home, sequence, starts, sequence)
    for point in range(len(parameters)):
        gap = max(gap, active_set.solve(program, starts, sequence, parameters[point]))
        for asset in range(levels.shape[1]):
            levels[point, asset] = starts.level[sequence, asset]
    return gap


def _power_of_two(scale: Array) -> Array:
    """Scaling by these rounds nothing, so a weight at its bound comes back exactly."""
    return 2.0 ** np.round(np.log2(scale))


def _scaled_program(curvature: Array, linear: Array, limits: Polyhedron, unit: Array) -> Program:
    assets, first_row = len(unit), padded(len(unit))
    last_row = first_row + len(limits.rows)
    slots = padded(last_row)
    lengths = np.linalg.norm(limits.rows * unit, axis=1)
    row_unit = _power_of_two(np.where(lengths > 0, lengths, 1.0))
    matrix = aligned_zeros((slots, slots))
    matrix[:assets, :assets] = curvature * unit * unit[:, None]
    matrix[first_row:last_row, :assets] = limits.rows * unit / row_unit[:, None]
    matrix[:assets, first_row:] = matrix[first_row:, :assets].T
    terms = aligned_zeros((len(linear), slots))
    terms[:, :assets] = linear * unit
    lower, upper = bounds = np.zeros((2, slots))
    bounds[:, :assets] = limits.lower / unit, limits.upper / unit
    bounds[:, first_row:last_row] = limits.row_lower / row_unit, limits.row_upper / row_unit
    return Program(first_row, last_row, matrix, terms, lower, upper, (lower < upper).astype(float))


def _feasible_start(program: Program, point: Array) -> WarmStarts:
    """Bind the bounds that the point touches, and no row: rows bind as soon as they block a step."""
    starts, assets = blank_starts(1, len(program.matrix)), len(point)
    lower, upper = program.lower[:assets], program.upper[:assets]
    point = np.clip(point, lower, upper)
    side = np.where(point == lower, -1.0, np.where(point == upper, 1.0, 0.0))
    free = np.flatnonzero(side == 0)
    starts.level[0] = program.matrix[:, :assets] @ point
    starts.level[0, :assets], starts.side[0, :assets] = point, side
    starts.offset[0] = -program.matrix[:, :assets] @ (point * np.abs(side))
    starts.size[0], starts.basis[0, : len(free)] = len(free), free
    inverse = np.linalg.inv(program.matrix[np.ix_(free, free)])
    starts.inverse[0, : len(free), : len(free)] = (inverse + inverse.T) / 2
    return starts
