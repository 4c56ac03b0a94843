"""The QPs of paths that step together, reduced to what the path loop needs.

`solve_blocks` reads `parameters`, blocks [1, p], and writes the blocks `exposures`: linear @ u, then uᵀHu/2. Both are
(blocks, rows, LANES). For a mean of several solutions in one block, `add_positions` sums them and `expose` follows.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Array32
from scapi.compiled.algebra import combine, combine_twice
from scapi.compiled.jit import by_first_argument, inline, subroutine
from scapi.compiled.simd import LANES, PAIRS, aligned_zeros, full, load, maximum, minimum, store
from scapi.qp import active_set
from scapi.qp.basis import copy_start
from scapi.qp.dense import DenseQP
from scapi.qp.layout import LEVEL, Program, WarmStarts, blank_starts
from scapi.qp.separable import SeparableQP
from scapi.qp.tour import MOST_PATHS, Tour, sort_paths


class DenseBlock(NamedTuple):
    """One thread's workspace for a DenseQP."""

    program: Program
    home: WarmStarts
    starts: WarmStarts  # a sequence for each lane, or the first for a whole tour
    point: Array  # (parameters,)
    tour: Tour


class SeparableBlock(NamedTuple):
    """One thread's workspace for a SeparableQP. The funds are taken two at a time, so an empty one may follow."""

    linear: Array32  # (1 + parameters, funds)
    by_fund: Array32  # its transpose
    lower: Array32
    upper: Array32
    positions: Array32  # (funds, LANES)


def open_block(qp: DenseQP | SeparableQP, factors: int) -> DenseBlock | SeparableBlock:
    """factors: how many of the parameters, from the first, are a path's state."""
    if isinstance(qp, DenseQP):
        terms, slots = qp.program.linear.shape
        tour = Tour.open(qp.metric[:factors, :factors])
        return DenseBlock(qp.program, qp.home, blank_starts(LANES, slots), np.zeros(terms - 1), tour)
    table = np.pad(np.vstack([qp.linear, qp.lower, qp.upper]), ((0, 0), (0, len(qp.lower) % 2)))
    tables = [np.array(part, np.float32, order="C") for part in (table[:-2], table[:-2].T, *table[-2:])]
    return SeparableBlock._make([*tables, aligned_zeros((table.shape[1], LANES), np.float32)])


def blocks_together(block: DenseBlock | SeparableBlock, blocks: int, push: Array32) -> int:
    """How many of these blocks should step together: one, unless a tour pays. push: a root of a step's covariance."""
    together = min(blocks, MOST_PATHS // LANES)
    return together if isinstance(block, DenseBlock) and block.tour.pays(together * LANES, push) else 1


def fund_count(qp: DenseQP | SeparableQP) -> int:
    """The rows of a block of positions."""
    return len(qp.unit) if isinstance(qp, DenseQP) else len(qp.lower) + len(qp.lower) % 2


@subroutine
def _solve_dense(block: DenseBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    """Returns the largest KKT gap. Several blocks make a tour. In one, each path starts from its own last solution,
    and at the first node from its neighbour's, which is often at the same anchor."""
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
        gap = max(gap, active_set.solve(program, block.home, starts, sequence, block.point))
        for j in range(terms):
            exposures[own, j, lane] = active_set.exposure(program, starts, j)
        exposures[own, terms, lane], before = active_set.risk(program, starts, sequence), sequence
    return gap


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
    return gap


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
def _expose_separable(block: SeparableBlock, positions: Array32, exposures: Array32) -> None:
    """Two sums at a time keep the multipliers busy."""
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


solve_blocks = by_first_argument({DenseBlock: _solve_dense, SeparableBlock: _solve_separable})
add_positions = by_first_argument({DenseBlock: _add_dense, SeparableBlock: _add_separable})
expose = by_first_argument({DenseBlock: _expose_dense, SeparableBlock: _expose_separable})
