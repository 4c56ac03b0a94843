"""The QPs of a portfolio and of a trade under a risk model, by the method of `multipliers`."""

import math
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.numerics.compiled.jit import inline, kernel, subroutine
from scapi.numerics.compiled.simd import WIDTH, aligned_zeros, full, load, store, total
from scapi.numerics.qp import multipliers
from scapi.numerics.qp.multipliers import HELD, MULTIPLIER, SHARE, TERM, WEIGHT, DualProgram, DualWorkspace
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import RiskModel


class LowRankProgram(NamedTuple):
    """A portfolio's QP. A warm start is a row of the multipliers, then θ, then the parameters that they were for."""

    dual: DualProgram
    linear: Array  # (1 + parameters, assets)
    spread: Array  # (parameters, parameters): the mean square change of the linear term, as a form in theirs
    home: Array  # the warm start at p = 0


class LowRankQP:
    """The portfolio QP where H is a risk model. It takes no memory or time in the square of the assets."""

    def __init__(self, curvature: RiskModel, linear: Array, limits: Polyhedron) -> None:
        self.assets = len(curvature)
        dual = _dual_program(curvature, curvature.root, limits)
        home = np.r_[np.zeros(dual.gross + 2), 1.0, np.zeros(len(linear) - 1)]
        self.program = LowRankProgram(dual, _padded(linear), linear[1:] @ linear[1:].T / self.assets, home)
        self._spare = [workspace(dual)]
        _solve_in_turn(self.program, self._spare[0], home, np.zeros((1, len(linear) - 1)), np.empty((1, self.assets)))

    def solve(self, parameters: Array) -> tuple[Array, float]:
        """Weights (points, assets) at parameters (points, parameters), and the largest KKT gap.

        Each point starts from the one before, so neighbours are cheapest.
        """
        work, weights = _borrowed(self._spare, self.program.dual), np.empty((len(parameters), self.assets))
        points = np.array(parameters, float, order="C")
        gap = _solve_in_turn(self.program, work, self.program.home.copy(), points, weights)
        self._spare.append(work)
        return weights, gap


class LowRankTradeQP:
    """The QP of `trades` where H = D + RRᵀ and S = D′ + RWRᵀ."""

    def __init__(
        self, curvature: RiskModel, shaped: RiskModel, cost: Array, limits: Polyhedron, max_turnover: float
    ) -> None:
        """shaped: its exposures are R, and its covariance is the diagonal W."""
        program = _dual_program(curvature, shaped.exposures, limits)
        program.assets[multipliers.COST, : len(cost)] = cost
        program.assets[multipliers.SHAPED, : len(cost)] = shaped.specific
        program.slots[multipliers.SHAPED_WEIGHT, : program.risks] = np.diag(shaped.covariance)
        program.slots[multipliers.HIGH, program.gross + 1] = max_turnover
        self._program, self._spare = program._replace(has_kinks=True), list[DualWorkspace]()

    def solve(self, plain: float, shaped: float, linear: Array, holdings: Array) -> tuple[Array, float]:
        """The weights, and the largest KKT gap, for M = plain·H + shaped·S. The arrays are (points, assets)."""
        work, weights = _borrowed(self._spare, self._program), np.empty(holdings.shape)
        work.slots[MULTIPLIER], work.numbers[SHARE] = 0.0, 1.0
        linear, holdings = np.array(linear, float, order="C"), np.array(holdings, float, order="C")
        gap = _trade_each(self._program, work, float(plain), float(shaped), linear, holdings, weights)
        self._spare.append(work)
        return weights, gap


def workspace(program: DualProgram) -> DualWorkspace:
    """Work arrays for one thread. Only the corner of a Hessian that the binding rows reach takes memory."""
    assets, slots = program.by_asset.shape
    hessian, factor = aligned_zeros((2, slots, slots))
    active = np.zeros(slots, np.int64)
    return DualWorkspace(aligned_zeros((10, assets)), aligned_zeros((9, slots)), active, hessian, factor, np.zeros(3))


@subroutine
def solve_from(program: LowRankProgram, work: DualWorkspace, start: Array, point: Array) -> float:
    """Solve at these parameters from a warm start, which is then this solution's. Returns the KKT gap."""
    slots, term, moved = program.dual.gross + 2, work.assets[TERM], 0.0
    for first in range(0, len(term), WIDTH):
        store(term, first, load(program.linear, (0, first)))
    multipliers.add_combination(term, program.linear[1:], point, 1.0)
    for i in range(len(point)):
        for j in range(len(point)):
            moved += (point[i] - start[slots + 1 + i]) * program.spread[i, j] * (point[j] - start[slots + 1 + j])
    for slot in range(slots):
        work.slots[MULTIPLIER, slot] = start[slot]
    work.numbers[SHARE], plain = start[slots], 1.0
    gap = multipliers.solve(program.dual, work, plain, 0.0, math.sqrt(abs(moved)) / 2)
    for slot in range(slots):
        start[slot] = work.slots[MULTIPLIER, slot]
    start[slots] = work.numbers[SHARE]
    for i in range(len(point)):
        start[slots + 1 + i] = point[i]
    return gap


@inline
def exposure(program: LowRankProgram, work: DualWorkspace, term: int) -> float:
    """One row of linear @ u, at the last solution."""
    sums = full(work.assets, 0.0)
    for first in range(0, work.assets.shape[1], WIDTH):
        sums += load(program.linear, (term, first)) * load(work.assets, (WEIGHT, first))
    return float(total(sums))


@kernel
def _solve_in_turn(
    program: LowRankProgram, work: DualWorkspace, start: Array, parameters: Array, weights: Array
) -> float:
    gap = 0.0
    for point in range(len(parameters)):
        gap = max(gap, solve_from(program, work, start, parameters[point]))
        for asset in range(weights.shape[1]):
            weights[point, asset] = work.assets[WEIGHT, asset]
    return gap


@kernel
def _trade_each(
    program: DualProgram, work: DualWorkspace, plain: float, shaped: float, linear: Array, held: Array, weights: Array
) -> float:
    gap = 0.0
    for point in range(len(held)):
        for asset in range(held.shape[1]):
            work.assets[TERM, asset], work.assets[HELD, asset] = linear[point, asset], held[point, asset]
        gap = max(gap, multipliers.solve(program, work, plain, shaped, np.inf))
        for asset in range(held.shape[1]):
            weights[point, asset] = work.assets[WEIGHT, asset]
    return gap


def _dual_program(curvature: RiskModel, root: Array, limits: Polyhedron) -> DualProgram:
    """The program without costs. root: any R with H = D + RRᵀ."""
    count, risks = root.shape
    sizes = np.abs(limits.rows).max(axis=1, initial=0)
    sizes[sizes == 0] = 1
    normals, tracking = np.vstack([root.T, limits.rows / sizes[:, None]]), limits.tracking
    # The feasible point may miss a row by a rounding error, and the dual has no minimum unless some point is inside.
    known, is_equality = limits.rows @ limits.point, limits.row_lower == limits.row_upper
    low = np.where(is_equality, known, np.minimum(limits.row_lower, known)) / sizes
    high = np.where(is_equality, known, np.maximum(limits.row_upper, known)) / sizes
    benchmark, zeros = tracking.benchmark if tracking else np.zeros(count), np.zeros(count)
    assets = _padded(
        np.array([limits.lower, limits.upper, zeros, curvature.specific, zeros, benchmark, curvature @ benchmark])
    )
    assets[multipliers.SPECIFIC, count:] = curvature.specific.mean()
    slots = _padded(np.zeros((4, len(normals) + 2)))
    slots[multipliers.LOW, risks : len(normals) + 2] = np.r_[low, -np.inf, -np.inf]
    slots[multipliers.HIGH, risks : len(normals) + 2] = np.r_[
        high, max(limits.gross, np.abs(limits.point).sum()), np.inf
    ]
    slots[multipliers.BENCHMARK_LEVEL, :risks] = benchmark @ root
    by_asset = aligned_zeros((assets.shape[1], slots.shape[1]))
    by_asset[:count, : len(normals)] = normals.T
    most = tracking.most_in(curvature) if tracking else np.inf
    has_kinks, variance = math.isfinite(limits.gross), float(curvature.diagonal().mean())
    return DualProgram(risks, len(normals), has_kinks, float(most), variance, _padded(normals), by_asset, assets, slots)


def _padded(rows: Array) -> Array:
    """The rows, with zeros up to whole vectors."""
    padded = aligned_zeros((len(rows), -(-rows.shape[1] // WIDTH) * WIDTH))
    padded[:, : rows.shape[1]] = rows
    return padded


def _borrowed(spare: list[DualWorkspace], program: DualProgram) -> DualWorkspace:
    try:
        return spare.pop()
    except IndexError:  # other threads hold them all
        return workspace(program)
