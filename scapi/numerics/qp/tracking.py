"""The QP under a limit on tracking error, (u − b)ᵀH(u − b) ≤ most, as a search along one line of ordinary QPs.

With a multiplier on that limit, the optimum for the linear term q is that of the QP without it for Hb + θ(q − Hb), at
some share θ in (0, 1]. The error rises with θ. While the same limits bind it is `base` + θ²·slope, where `base` depends
on those limits alone and the slope comes from the basis's inverse. So a sequence that keeps its limits finds the next θ
before it solves, and otherwise takes Newton's steps in θ², within a bracket.
"""

import math

import numpy as np

from scapi.arrays import Array
from scapi.numerics.compiled.jit import inline
from scapi.numerics.compiled.simd import WIDTH, full, load, store, total
from scapi.numerics.qp import active_set
from scapi.numerics.qp.basis import multiply
from scapi.numerics.qp.layout import (
    BASE,
    CENTRE,
    COLUMN,
    DIRECTION,
    GATHERED,
    LEVEL,
    MET,
    MOST_TRIALS,
    SHARE,
    STRIDE,
    TRIAL,
    Program,
    WarmStarts,
)


@inline
def solve(program: Program, home: WarmStarts, starts: WarmStarts, sequence: int, parameters: Array) -> float:
    """`active_set.solve` at these parameters, within the program's tracking limit if it has one."""
    work, is_tracked = starts.work, program.most_error < np.inf
    linear = work[CENTRE : DIRECTION + 1] if is_tracked else program.linear
    multiples = work[TRIAL][:1] if is_tracked else parameters
    share, base, low, high, gap, miss = 1.0, 0.0, 0.0, np.inf, 0.0, 0.0
    if is_tracked:
        _fill_line(program, parameters, work)
        share, base = starts.search[sequence, SHARE], starts.search[sequence, BASE]
        root = _root(program, base, _slope(starts, sequence)) if share < 1.0 else 0.0
        if root > 0.0:
            share = min(root, STRIDE * share, 1.0)
    for _ in range(MOST_TRIALS):
        work[TRIAL, 0] = share
        gap = active_set.solve(program, home, starts, sequence, linear, multiples)  # one call, since it is inlined
        if not is_tracked:
            return gap
        error = _error(program, starts, sequence)
        excess = (error - program.most_error) / program.error_size
        miss = abs(excess) if share < 1.0 else max(excess, 0.0)
        low, high = (low, share) if excess > 0.0 else (share, high)
        if not (miss > MET and gap < np.inf and low < (1 - 1e-15) * high):
            break
        slope = _slope(starts, sequence)
        base = error - share * share * slope
        share = min(_root(program, base, slope), STRIDE * share, 1.0)
        if not low < share < high:
            share = min(math.sqrt(low * high), 1.0) if low > 0.0 else high / STRIDE
    starts.search[sequence, SHARE], starts.search[sequence, BASE] = share, base
    return max(gap, miss)


@inline
def _fill_line(program: Program, parameters: Array, work: Array) -> None:
    """Fill CENTRE with Hb, and DIRECTION with q − Hb."""
    for start in range(0, program.first_row, WIDTH):
        centre = load(program.centre, start)
        direction = load(program.linear, (0, start)) - centre
        for j in range(len(parameters)):
            direction += load(program.linear, (1 + j, start)) * parameters[j]
        store(work, (CENTRE, start), centre)
        store(work, (DIRECTION, start), direction)


@inline
def _error(program: Program, starts: WarmStarts, sequence: int) -> float:
    """(u − b)ᵀH(u − b), at the last solution."""
    shared = full(starts.work, 0.0)
    for start in range(0, program.first_row, WIDTH):
        shared += load(starts.state, (sequence, LEVEL, start)) * load(program.centre, start)
    return float(2 * (active_set.risk(program, starts, sequence) - total(shared)) + program.cash_error)


@inline
def _slope(starts: WarmStarts, sequence: int) -> float:
    """The slope of the error in θ², while the limits that bind now go on binding."""
    work, width, products = starts.work, starts.width[sequence], full(starts.work, 0.0)
    for place in range(width):
        work[GATHERED, place] = work[DIRECTION, starts.basis[sequence, place]]
    multiply(starts.inverse[sequence], width, work[GATHERED], work[COLUMN])
    for start in range(0, width, WIDTH):
        products += load(work, (GATHERED, start)) * load(work, (COLUMN, start))
    return float(total(products))


@inline
def _root(program: Program, base: float, slope: float) -> float:
    """The θ at which base + θ²·slope meets the limit: 0 if it is always over, and infinite if it never gets there."""
    room = program.most_error - base
    return (math.sqrt(room / slope) if slope > 0.0 else np.inf) if room > 0.0 else 0.0
