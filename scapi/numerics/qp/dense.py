"""The QP with a dense covariance over a general polyhedron."""

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.numerics.compiled.jit import kernel
from scapi.numerics.compiled.simd import TAGS, WIDTH, aligned_zeros
from scapi.numerics.qp import active_set
from scapi.numerics.qp.basis import copy_start
from scapi.numerics.qp.layout import (
    INWARD,
    LEVEL,
    LOWER,
    OFFSET,
    RELEASABLE,
    SIDE,
    TOLERANCE,
    UPPER,
    Program,
    WarmStarts,
    blank_starts,
    padded,
)
from scapi.problem.polyhedron import Polyhedron


class DenseQP:
    """Holds the scaled program and `home`, the optimum at p = 0, from which every sequence of solves starts."""

    def __init__(self, curvature: Array, linear: Array, limits: Polyhedron) -> None:
        self.limits = limits
        self.unit = _power_of_two(1 / np.sqrt(np.diag(curvature)))  # weight = unit × level
        self.metric = linear[1:] @ np.linalg.solve(curvature, linear[1:].T)  # of the parameters, were there no limits
        self.program = _scaled_program(curvature, linear, limits, self.unit)
        self.home = _feasible_start(self.program, limits.point / self.unit)
        optimum = blank_starts(1, len(self.program.matrix))
        self._continue_from(optimum, np.zeros((1, len(linear) - 1)))
        self.home = optimum
        self._spare: list[WarmStarts] = []  # making a workspace takes longer than one solve

    def solve(self, parameters: Array) -> tuple[Array, float]:
        """Weights (points, assets) at parameters (points, parameters), and the largest KKT gap.

        Each point starts from the one before, so neighbours are cheapest.
        """
        try:
            starts = self._spare.pop()
        except IndexError:  # the first call, or other threads hold them all
            starts = blank_starts(1, len(self.program.matrix))
        solved = self._continue_from(starts, parameters)
        self._spare.append(starts)
        return solved

    def _continue_from(self, starts: WarmStarts, parameters: Array) -> tuple[Array, float]:
        levels = np.empty((len(parameters), len(self.unit)))
        gap = _solve_in_turn(self.program, self.home, starts, np.array(parameters, float, order="C"), levels)
        levels *= self.unit
        return np.minimum(np.maximum(levels, self.limits.lower, out=levels), self.limits.upper, out=levels), gap


@kernel
def _solve_in_turn(program: Program, home: WarmStarts, starts: WarmStarts, parameters: Array, levels: Array) -> float:
    sequence, gap = len(starts.width) - 1, 0.0  # not the literal 0, for which Numba would compile the solver again
    copy_start(home, sequence, starts, sequence)
    for point in range(len(parameters)):
        gap = max(gap, active_set.solve(program, home, starts, sequence, parameters[point]))
        for asset in range(levels.shape[1]):
            levels[point, asset] = starts.state[sequence, LEVEL, asset]
    return gap


def _power_of_two(scale: Array) -> Array:
    """Scaling by these rounds nothing, so a weight at its bound comes back exactly."""
    return np.ldexp(1.0, np.round(np.log2(scale)).astype(int))


def _scaled_program(curvature: Array, linear: Array, limits: Polyhedron, unit: Array) -> Program:
    assets, first_row = len(unit), padded(len(unit) + 1)
    last_row = first_row + len(limits.rows)
    used_slots = padded(last_row + len(linear))
    slots = used_slots | WIDTH
    if 2 * slots > TAGS:
        raise InputError(
            f"constraints: {assets:,} assets and {len(limits.rows):,} rows are too many for the QP. "
            "Keep them under 32,000 together."
        )
    lengths = np.linalg.norm(limits.rows * unit, axis=1)
    row_unit = _power_of_two(np.where(lengths > 0, lengths, 1.0))
    terms = aligned_zeros((len(linear), slots))
    terms[:, :assets] = linear * unit
    matrix = aligned_zeros((slots, slots))
    matrix[:assets, :assets] = curvature * unit * unit[:, None]
    matrix[first_row:last_row, :assets] = limits.rows * unit / row_unit[:, None]
    matrix[last_row : last_row + len(linear)] = terms
    matrix[:assets, first_row:] = matrix[first_row:, :assets].T

    lower, upper, releasable, magnify = table = aligned_zeros((4, slots))
    lower[:], upper[:], magnify[:] = -np.inf, np.inf, 1.0
    used = np.r_[:assets, first_row:last_row]
    units = np.r_[unit, row_unit]
    lower[used], upper[used] = (
        np.r_[limits.lower, limits.row_lower] / units,
        np.r_[limits.upper, limits.row_upper] / units,
    )
    releasable[used] = lower[used] < upper[used]
    coefficients = np.abs(limits.rows).max(axis=1)
    magnify[used] = np.maximum(np.r_[unit, row_unit / np.where(coefficients > 0, coefficients, 1.0)], 1.0)
    return Program(first_row, last_row, used_slots, float(TOLERANCE / magnify.max()), matrix, terms, table)


def _feasible_start(program: Program, point: Array) -> WarmStarts:
    """Bind the bounds that the point touches, and no row: rows bind as soon as they block a step."""
    starts, assets = blank_starts(1, len(program.matrix)), len(point)
    state, lower, upper = starts.state[0], program.limits[LOWER, :assets], program.limits[UPPER, :assets]
    point = np.clip(point, lower, upper)
    side = np.where(point == lower, -1.0, np.where(point == upper, 1.0, 0.0))
    free = np.flatnonzero(side == 0)
    state[LEVEL] = program.matrix[:, :assets] @ point
    state[LEVEL, :assets], state[SIDE, :assets] = point, side
    state[INWARD] = -state[SIDE] * program.limits[RELEASABLE]
    state[OFFSET] = -program.matrix[:, :assets] @ (point * np.abs(side))
    starts.width[0], starts.basis[0] = padded(len(free) + 1), program.first_row - 1
    starts.basis[0, : len(free)] = free
    inverse = np.linalg.inv(program.matrix[np.ix_(free, free)])
    starts.inverse[0, : len(free), : len(free)] = (inverse + inverse.T) / 2
    return starts
