"""The portfolio QP inside the CPU kernel, for blocks of LANES paths that step together.

`solve_blocks` reads `parameters`, blocks [1, p], and writes the blocks `exposures`: linear @ u, then uᵀHu/2. Both are
(blocks, rows, LANES). For a mean of several solutions in one block, `add_positions` sums them and `expose` follows.

A warm start pays for every limit that changes. Where few directions of the state matter, some other path is nearer than
a path's own last step. A dense QP then makes a tour: the paths are sorted into the cells of a grid, and solved in
serpentine order. The order depends on the paths alone, and nothing is kept from one call to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Array32, Indices
from scapi.numerics.compiled.algebra import combine, combine_twice, tanh
from scapi.numerics.compiled.jit import by_first_argument, inline, kernel, subroutine
from scapi.numerics.compiled.simd import LANES, PAIRS, aligned_zeros, full, load, maximum, minimum, store, total
from scapi.numerics.qp import active_set, low_rank, multipliers, tracking
from scapi.numerics.qp.basis import copy_start
from scapi.numerics.qp.dense import DenseQP
from scapi.numerics.qp.layout import LEVEL, Program, WarmStarts, blank_starts
from scapi.numerics.qp.low_rank import LowRankProgram, LowRankQP
from scapi.numerics.qp.separable import SeparableQP

MOST_PATHS = 4096  # in one tour
PATHS_A_CELL = 3  # the shortest serpentine tours have about so many
FINER = 8  # times as many cells along the last axis, which sorts the paths within a cell
TO_UNIFORM = 0.7  # tanh(TO_UNIFORM · x) is nearly uniform for a standard normal x
HOP = 6.0  # the mean square distance from a path to the next, over Σ (spread / cells)², for states like the anchors


class DenseBlock(NamedTuple):
    """One thread's workspace for a DenseQP."""

    program: Program
    home: WarmStarts
    starts: WarmStarts  # a sequence for each lane, or the first for a whole tour
    point: Array  # (parameters,) of the path being solved
    split: Indices  # the asset of each short part, whose slots follow the assets'
    tour: "Tour"


class LowRankBlock(NamedTuple):
    """One thread's workspace for a LowRankQP. A nearer start saves it little, so it makes no tours."""

    program: LowRankProgram
    work: multipliers.DualWorkspace
    starts: Array  # a warm start for each lane
    point: Array  # (parameters,) of the path being solved


class SeparableBlock(NamedTuple):
    """One thread's workspace for a SeparableQP. The funds are taken two at a time, so an empty one may follow."""

    linear: Array32  # (1 + parameters, funds)
    by_fund: Array32  # its transpose
    lower: Array32
    upper: Array32
    positions: Array32  # (funds, LANES)


QPBlock = DenseBlock | LowRankBlock | SeparableBlock


def open_block(qp: DenseQP | LowRankQP | SeparableQP, factors: int) -> QPBlock:
    """A workspace for one thread. factors: how many of the parameters, from the first, are a path's state."""
    if isinstance(qp, DenseQP):
        terms, slots = qp.program.linear.shape
        tour = Tour.open(qp.metric[:factors, :factors])
        return DenseBlock(qp.program, qp.home, blank_starts(LANES, slots), np.zeros(terms - 1), qp.parts.split, tour)
    if isinstance(qp, LowRankQP):
        work, starts = low_rank.workspace(qp.program.dual), np.zeros((LANES, len(qp.program.home)))
        return LowRankBlock(qp.program, work, starts, np.zeros(len(qp.program.spread)))
    table = np.pad(np.vstack([qp.linear, qp.lower, qp.upper]), ((0, 0), (0, fund_count(qp) - len(qp.lower))))
    tables = [np.array(part, np.float32, order="C") for part in (table[:-2], table[:-2].T, *table[-2:])]
    return SeparableBlock._make([*tables, aligned_zeros((table.shape[1], LANES), np.float32)])


def blocks_together(block: QPBlock, blocks: int, push: Array32) -> int:
    """How many of these blocks should step together: one, unless a tour pays. push: a root of a step's covariance."""
    together = min(blocks, MOST_PATHS // LANES)
    return together if isinstance(block, DenseBlock) and block.tour.pays(together * LANES, push) else 1


def fund_count(qp: DenseQP | LowRankQP | SeparableQP) -> int:
    """The rows of a block of positions: the assets, or a separable QP's funds padded to an even count."""
    if isinstance(qp, LowRankQP):
        return qp.assets
    return len(qp.unit) if isinstance(qp, DenseQP) else len(qp.lower) + len(qp.lower) % 2


@subroutine
def _solve_dense(block: DenseBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    """Solve each path's QP, and return the largest KKT gap. Several blocks make a tour.

    In one block a path starts from its own last solution, or if `first` from its neighbour's, often at the same anchor.
    """
    program, starts, terms, gap = block.program, block.starts, parameters.shape[1], 0.0
    touring, before = len(parameters) > 1, 0
    if touring:
        sort_paths(block.tour, parameters)
    for turn in range(len(parameters) * LANES):
        path = block.tour.order[turn] if touring else turn // 2 + turn % 2 * PAIRS
        sequence, own, lane = 0 if touring else path, path // LANES, path % LANES
        if turn == 0 if touring else first:
            copy_start(starts if turn else block.home, before, starts, sequence)
        for j in range(1, terms):
            block.point[j - 1] = parameters[own, j, lane]
        gap = max(gap, tracking.solve(program, block.home, starts, sequence, block.point))
        for j in range(terms):
            exposures[own, j, lane] = active_set.exposure(program, starts, j)
        exposures[own, terms, lane], before = active_set.risk(program, starts, sequence), sequence
    return gap


@subroutine
def _solve_lane(block: LowRankBlock, parameters: Array32, turn: int, first: bool) -> tuple[int, float]:
    """Solve one path's QP, with its antithetic twin's next. Returns its lane and the KKT gap."""
    lane, before = turn // 2 + turn % 2 * PAIRS, (turn - 1) // 2 + (turn - 1) % 2 * PAIRS
    for j in range(block.starts.shape[1] if first else 0):
        block.starts[lane, j] = block.starts[before, j] if turn else block.program.home[j]
    for j in range(len(block.point)):
        block.point[j] = parameters[0, 1 + j, lane]
    return lane, low_rank.solve_from(block.program, block.work, block.starts[lane], block.point)


@subroutine
def _solve_low_rank(block: LowRankBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    terms, worst = parameters.shape[1], 0.0
    for turn in range(LANES):
        lane, gap = _solve_lane(block, parameters, turn, first)
        for j in range(terms):
            exposures[0, j, lane] = low_rank.exposure(block.program, block.work, j)
        exposures[0, terms, lane], worst = multipliers.risk(block.program.dual, block.work, 0.0) / 2, max(worst, gap)
    return worst


@inline
def _solve_separable(block: SeparableBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    for own in range(len(parameters)):
        _clip(block, parameters[own])
        _expose_separable(block, block.positions, exposures[own])
    return 0.0


@inline
def _clip(block: SeparableBlock, parameters: Array32) -> None:
    by_fund, lower, upper = block.by_fund, block.lower, block.upper
    for fund in range(0, len(lower), 2):
        one, other = full(parameters, by_fund[fund, 0]), full(parameters, by_fund[fund + 1, 0])
        one, other = combine_twice(by_fund[fund, 1:], by_fund[fund + 1, 1:], parameters[1:], one, other)
        store(block.positions, fund, minimum(maximum(one, lower[fund]), upper[fund]))
        store(block.positions, fund + 1, minimum(maximum(other, lower[fund + 1]), upper[fund + 1]))


@inline
def _add_dense(
    block: DenseBlock, parameters: Array32, spare: Array32, first: bool, share: float, positions: Array32
) -> float:
    gap = _solve_dense(block, parameters, spare, first)
    for lane in range(LANES):
        for asset in range(len(positions)):
            positions[asset, lane] += share * block.starts.state[lane, LEVEL, asset]
        for part in range(len(block.split)):  # netted here, or one term's long and another's short would be charged
            positions[block.split[part], lane] += share * block.starts.state[lane, LEVEL, len(positions) + part]
    return gap


@inline
def _add_low_rank(
    block: LowRankBlock, parameters: Array32, spare: Array32, first: bool, share: float, positions: Array32
) -> float:
    worst = 0.0
    for turn in range(LANES):
        lane, gap = _solve_lane(block, parameters, turn, first)
        for asset in range(len(positions)):
            positions[asset, lane] += share * block.work.assets[multipliers.WEIGHT, asset]
        worst = max(worst, gap)
    return worst


@inline
def _add_separable(
    block: SeparableBlock, parameters: Array32, spare: Array32, first: bool, share: float, positions: Array32
) -> float:
    _clip(block, parameters[0])
    for fund in range(len(positions)):
        store(positions, fund, load(positions, fund) + share * load(block.positions, fund))
    return 0.0


@inline
def _expose_dense(block: DenseBlock, positions: Array32, exposures: Array32) -> None:
    assets, terms, risk = len(positions), len(block.program.linear), full(positions, 0.0)
    for asset in range(assets):
        risk += load(positions, asset) * combine(block.program.matrix[asset, :assets], positions)
    for j in range(terms):
        store(exposures, j, combine(block.program.linear[j, :assets], positions))
    store(exposures, terms, 0.5 * risk)


@inline
def _expose_low_rank(block: LowRankBlock, positions: Array32, exposures: Array32) -> None:
    dual, assets, terms, risk = block.program.dual, len(positions), len(block.program.linear), full(positions, 0.0)
    for asset in range(assets):
        risk += load(positions, asset) * load(positions, asset) * dual.assets[multipliers.SPECIFIC, asset]
    for slot in range(dual.risks):
        common = combine(dual.normals[slot, :assets], positions)
        risk += common * common
    for j in range(terms):
        store(exposures, j, combine(block.program.linear[j, :assets], positions))
    store(exposures, terms, 0.5 * risk)


@inline
def _expose_separable(block: SeparableBlock, positions: Array32, exposures: Array32) -> None:
    """The exposures of these positions, two sums at a time to keep the multipliers busy."""
    linear, terms, zero = block.linear, len(block.linear), full(positions, 0.0)
    constant = squares = zero
    for fund in range(len(positions)):
        position = load(positions, fund)
        constant, squares = constant + position * linear[0, fund], squares + position * position
    store(exposures, 0, constant)
    store(exposures, terms, 0.5 * squares)
    for j in range(1, terms, 2):
        following = min(j + 1, terms - 1)
        one, other = combine_twice(linear[j], linear[following], positions, zero, zero)
        store(exposures, j, one)
        store(exposures, following, other)


class Tour(NamedTuple):
    """The grid that orders the paths, and its work arrays. Only `axes` outlasts a sort."""

    axes: Array32  # (axes, factors): distances along them are those of the QP's solutions. The last runs fastest
    spreads: Array  # (axes,): the paths' standard deviations
    cells: Indices  # (axes,): how many on each
    places: Array32  # (blocks, axes, LANES), from 0 to 1
    cell_of: Indices  # (paths,)
    counts: Indices  # (1 + all cells,)
    order: Indices  # (paths,)

    @classmethod
    def open(cls, metric: Array) -> "Tour":
        """An empty tour. metric: (factors, factors), the squared change of the solution for a change of state."""
        values, vectors = np.linalg.eigh(metric)
        axes = np.array((vectors * np.sqrt(np.maximum(values, 0))).T, np.float32, order="C")
        places = aligned_zeros((MOST_PATHS // LANES, len(axes), LANES), np.float32)
        cell_of, counts, order = (np.zeros(size, np.int64) for size in (MOST_PATHS, FINER * MOST_PATHS, MOST_PATHS))
        return cls(axes, np.zeros(len(axes)), np.ones(len(axes), np.int64), places, cell_of, counts, order)

    def pays(self, paths: int, push: Array32) -> bool:
        """Whether the next path is nearer than a time step, of covariance push @ pushᵀ. The states are whitened."""
        spreads = np.linalg.norm(self.axes, axis=1).astype(float)
        _count_cells(spreads, paths, self.cells)
        return bool(HOP * np.sum((spreads / self.cells) ** 2) < np.sum((self.axes @ push) ** 2))


@subroutine
def sort_paths(tour: Tour, parameters: Array32) -> None:
    """Fill the tour's `order`. parameters: (blocks, 1 + parameters, LANES), with the state after the constant."""
    _, _, cells, places, cell_of, counts, order = tour
    paths = len(parameters) * LANES
    for axis in range(len(cells)):
        _place_along(tour, parameters, axis)
    bins = FINER * _count_cells(tour.spreads, paths, cells)
    cells[len(cells) - 1] *= FINER
    for cell in range(1 + bins):
        counts[cell] = 0
    for path in range(paths):
        cell = 0
        for axis in range(len(cells)):
            place = min(int(places[path // LANES, axis, path % LANES] * cells[axis]), cells[axis] - 1)
            cell = cell * cells[axis] + place + (cell & 1) * (cells[axis] - 1 - 2 * place)
        cell_of[path] = cell
        counts[cell + 1] += 1
    for cell in range(bins):
        counts[cell + 1] += counts[cell]
    for path in range(paths):
        order[counts[cell_of[path]]] = path
        counts[cell_of[path]] += 1


@inline
def _place_along(tour: Tour, parameters: Array32, axis: int) -> None:
    """Measure the paths' spread, and place each between 0 and 1, even one that has overflowed."""
    places, blocks = tour.places, len(parameters)
    sums = squares = full(places, 0.0)
    for block in range(blocks):
        along = combine(tour.axes[axis], parameters[block, 1:])
        sums, squares = sums + along, squares + along * along
        store(places, (block, axis), along)
    mean = total(sums) / (blocks * LANES)
    tour.spreads[axis] = spread = math.sqrt(max(total(squares) / (blocks * LANES) - mean * mean, 0.0))
    for block in range(blocks):
        store(places, (block, axis), 0.5 + 0.5 * tanh((load(places, (block, axis)) - mean) * (TO_UNIFORM / spread)))


@kernel
def _count_cells(spreads: Array, paths: int, cells: Indices) -> int:
    """Cut the widest cells until there are enough. Returns how many there are, which is under `paths`."""
    count = 1
    for axis in range(len(cells)):
        cells[axis] = 1
    while count * PATHS_A_CELL < paths:
        widest = 0
        for axis in range(len(cells)):
            widest = axis if spreads[axis] * cells[widest] >= spreads[widest] * cells[axis] else widest
        count += count // cells[widest]
        cells[widest] += 1
    return count


solve_blocks = by_first_argument(
    {DenseBlock: _solve_dense, LowRankBlock: _solve_low_rank, SeparableBlock: _solve_separable}
)
add_positions = by_first_argument({DenseBlock: _add_dense, LowRankBlock: _add_low_rank, SeparableBlock: _add_separable})
expose = by_first_argument(
    {DenseBlock: _expose_dense, LowRankBlock: _expose_low_rank, SeparableBlock: _expose_separable}
)
