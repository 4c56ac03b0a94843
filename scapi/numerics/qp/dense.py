"""The portfolio QP with a dense covariance over a general polyhedron, as Python calls it."""

from functools import cached_property

import numpy as np

from scapi.arrays import Array
from scapi.numerics.compiled.jit import kernel
from scapi.numerics.qp import tracking
from scapi.numerics.qp.basis import copy_start
from scapi.numerics.qp.layout import (
    LEVEL,
    Program,
    WarmStarts,
    blank_starts,
    feasible_start,
    scaled_program,
    tracked_program,
)
from scapi.problem.long_short import LongShort
from scapi.problem.polyhedron import Polyhedron


class DenseQP:
    """A QP for the active-set method: its scaled `program`, and `home`, the optimum at p = 0 where solves begin.

    Its unknowns are `parts`: the weights, which a limit on gross exposure splits into long and short ones.
    """

    def __init__(self, curvature: Array, linear: Array, limits: Polyhedron) -> None:
        self._curvature, self._linear, self.limits = curvature, linear, limits
        self.parts = parts = LongShort.of(limits)
        self.program, unit = scaled_program(parts.curvature(curvature), parts.repeated(linear), parts.limits)
        self.unit = unit[: len(curvature)]  # weight = unit × level; an asset's two parts have the same
        if limits.tracking:
            self.program = tracked_program(self.program, curvature, limits.tracking, parts.split, unit)
        self.home = feasible_start(self.program, parts.limits.point / unit)
        optimum = blank_starts(1, len(self.program.matrix))
        self._solve_in(optimum, np.zeros((1, len(linear) - 1)))
        self.home = optimum
        self._spare: list[WarmStarts] = []  # making a workspace takes longer than one solve

    @cached_property
    def metric(self) -> Array:
        """(parameters, parameters): ΔuᵀHΔu as a quadratic form in Δp, were there no limits."""
        return self._linear[1:] @ np.linalg.solve(self._curvature, self._linear[1:].T)

    def solve(self, parameters: Array) -> tuple[Array, float]:
        """Weights (points, assets) at parameters (points, parameters), and the largest KKT gap.

        Each point starts from the one before, so neighbours are cheapest.
        """
        try:
            starts = self._spare.pop()
        except IndexError:  # the first call, or other threads hold them all
            starts = blank_starts(1, len(self.program.matrix))
        solved = self._solve_in(starts, parameters)
        self._spare.append(starts)
        return solved

    def _solve_in(self, starts: WarmStarts, parameters: Array) -> tuple[Array, float]:
        levels = np.empty((len(parameters), len(self.parts.limits.lower)))
        gap = _solve_in_turn(self.program, self.home, starts, np.array(parameters, float, order="C"), levels)
        if len(self.parts.split):
            levels = self.parts.netted(levels)
        levels *= self.unit
        return np.minimum(np.maximum(levels, self.limits.lower, out=levels), self.limits.upper, out=levels), gap


@kernel
def _solve_in_turn(program: Program, home: WarmStarts, starts: WarmStarts, parameters: Array, levels: Array) -> float:
    sequence, gap = len(starts.width) - 1, 0.0  # not the literal 0, for which Numba would compile the solver again
    copy_start(home, sequence, starts, sequence)
    for point in range(len(parameters)):
        gap = max(gap, tracking.solve(program, home, starts, sequence, parameters[point]))
        for asset in range(levels.shape[1]):
            levels[point, asset] = starts.state[sequence, LEVEL, asset]
    return gap
