"""The QPs of a block of paths, reduced to what the path loop needs.

`solve_block` reads `parameters`, the block [1, p], and writes the block `exposures`: linear @ u, then uᵀHu/2.
For a mean of several solutions, `add_positions` sums them and `expose` then writes the same block.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Array32
from scapi.compiled.algebra import combine
from scapi.compiled.jit import by_first_argument, inline
from scapi.compiled.simd import LANES, Vector, aligned_zeros, full, load, maximum, minimum, store
from scapi.qp import active_set
from scapi.qp.basis import copy_start
from scapi.qp.dense import DenseQP
from scapi.qp.layout import LEVEL, Program, WarmStarts, blank_starts
from scapi.qp.rolled import subroutine
from scapi.qp.separable import SeparableQP


class DenseBlock(NamedTuple):
    """One thread's workspace for a DenseQP."""

    program: Program
    home: WarmStarts
    starts: WarmStarts  # a sequence for each lane
    point: Array  # (parameters,)


class SeparableBlock(NamedTuple):
    """One thread's workspace for a SeparableQP."""

    linear: Array32  # (1 + parameters, funds)
    by_fund: Array32  # its transpose
    lower: Array32
    upper: Array32
    positions: Array32  # (funds, LANES)


def open_block(qp: DenseQP | SeparableQP) -> DenseBlock | SeparableBlock:
    if isinstance(qp, DenseQP):
        terms, slots = qp.program.linear.shape
        return DenseBlock(qp.program, qp.home, blank_starts(LANES, slots), np.zeros(terms - 1))
    tables = [np.array(table, np.float32, order="C") for table in (qp.linear, qp.linear.T, qp.lower, qp.upper)]
    return SeparableBlock._make([*tables, aligned_zeros((len(qp.lower), LANES), np.float32)])


def fund_count(qp: DenseQP | SeparableQP) -> int:
    """The rows of a block of positions."""
    return len(qp.unit if isinstance(qp, DenseQP) else qp.lower)


@subroutine
def solve_dense(block: DenseBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    """Returns the largest KKT gap. At the first node a path starts from its neighbour, often at the same anchor."""
    program, starts, terms, gap = block.program, block.starts, len(parameters), 0.0
    for lane in range(LANES):
        if first:
            copy_start(starts if lane else block.home, max(lane - 1, 0), starts, lane)
        for j in range(1, terms):
            block.point[j - 1] = parameters[j, lane]
        gap = max(gap, active_set.solve(program, block.home, starts, lane, block.point))
        for j in range(terms):
            exposures[j, lane] = active_set.exposure(program, starts, j)
        exposures[terms, lane] = active_set.risk(program, starts, lane)
    return gap


@inline
def solve_separable(block: SeparableBlock, parameters: Array32, exposures: Array32, first: bool) -> float:
    for fund in range(len(block.lower)):
        store(block.positions, fund, _clipped(block, parameters, fund))
    _expose_separable(block, block.positions, exposures)
    return 0.0


@inline
def _clipped(block: SeparableBlock, parameters: Array32, fund: int) -> Vector:
    return minimum(maximum(combine(block.by_fund[fund], parameters), block.lower[fund]), block.upper[fund])


@inline
def _add_dense(
    block: DenseBlock, parameters: Array32, spare: Array32, first: bool, share: float, positions: Array32
) -> float:
    gap = solve_dense(block, parameters, spare, first)
    for lane in range(LANES):
        for asset in range(len(positions)):
            positions[asset, lane] += share * block.starts.state[lane, LEVEL, asset]
    return gap


@inline
def _add_separable(
    block: SeparableBlock, parameters: Array32, spare: Array32, first: bool, share: float, positions: Array32
) -> float:
    for fund in range(len(positions)):
        store(positions, fund, load(positions, fund) + share * _clipped(block, parameters, fund))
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
    squares = full(positions, 0.0)
    for fund in range(len(positions)):
        squares += load(positions, fund) * load(positions, fund)
    for j in range(len(block.linear)):
        store(exposures, j, combine(block.linear[j], positions))
    store(exposures, len(block.linear), 0.5 * squares)


solve_block = by_first_argument({DenseBlock: solve_dense, SeparableBlock: solve_separable})
add_positions = by_first_argument({DenseBlock: _add_dense, SeparableBlock: _add_separable})
expose = by_first_argument({DenseBlock: _expose_dense, SeparableBlock: _expose_separable})
