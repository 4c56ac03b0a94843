"""What the active-set method does to one sequence: step toward the target, and bind or release a limit."""

import numpy as np

from scapi.arrays import Array, Indices
from scapi.compiled.jit import inline, subroutine
from scapi.compiled.simd import WIDTH, load, store
from scapi.qp.layout import (
    COLUMN,
    HIGH,
    INWARD,
    LEVEL,
    LOW,
    LOWER,
    NOW,
    OFFSET,
    RELEASABLE,
    RELEASE,
    RESIDUAL,
    RIGHT_SIDE,
    SIDE,
    TARGET,
    UPPER,
    Program,
)


@inline
def seat(first_row: int, limits: Array, state: Array, work: Array, place: int, slot: int) -> None:
    """Copy what the searches need of a slot to its place in the basis."""
    lower, upper = limits[LOWER, slot], limits[UPPER, slot]
    work[NOW, place] = state[LEVEL, slot]
    work[LOW, place] = lower if slot < first_row else -np.inf
    work[HIGH, place] = upper if slot < first_row else np.inf
    work[RELEASE, place] = state[INWARD, slot]


@inline
def step(program: Program, state: Array, width: int, work: Array, share: float) -> None:
    """Move the free assets and the slack rows by this share of the way to the target."""
    for start in range(0, width, WIDTH):
        store(work, (NOW, start), (1.0 - share) * load(work, (NOW, start)) + share * load(work, (TARGET, start)))
    for start in range(program.first_row, program.last_row, WIDTH):
        side = load(state, (SIDE, start))
        shares = share - share * side * side
        now = load(state, (LEVEL, start))
        store(state, (LEVEL, start), (1.0 - shares) * now - shares * load(work, (RESIDUAL, start)))


@inline
def set_side(program: Program, state: Array, work: Array, slot: int, side: float, level: float) -> None:
    """Bind a limit at this level, or with side 0 release it from there, and move its share of the right-hand side."""
    state[SIDE, slot], state[LEVEL, slot] = side, level
    state[INWARD, slot] = -side * program.limits[RELEASABLE, slot]
    amount = level if side != 0.0 else -level
    if slot >= program.first_row:
        state[OFFSET, slot] += amount
        work[RIGHT_SIDE, slot] += amount
    elif amount != 0.0:
        for start in range(0, program.slots, WIDTH):
            shift = load(program.matrix, (slot, start)) * amount
            store(state, (OFFSET, start), load(state, (OFFSET, start)) - shift)
            store(work, (RIGHT_SIDE, start), load(work, (RIGHT_SIDE, start)) - shift)


@subroutine
def widen(idle: int, basis: Indices, inverse: Array, width: int, work: Array) -> None:
    """Add a vector of empty places to a basis of this width."""
    for i in range(width + WIDTH):
        store(inverse, (i, width), 0.0)
    for place in range(width, width + WIDTH):
        basis[place] = idle
        work[NOW, place] = work[TARGET, place] = work[RELEASE, place] = work[COLUMN, place] = 0.0
        work[LOW, place], work[HIGH, place] = -np.inf, np.inf
        for start in range(0, width, WIDTH):
            store(inverse, (place, start), 0.0)


@inline
def narrow(idle: int, basis: Indices, inverse: Array, width: int) -> int:
    """Move the last slots of a basis into its empty places, since every change costs by the width. Returns the new."""
    used = 0
    for place in range(width):
        used += basis[place] != idle
    needed, empty = max(used + WIDTH - 1, WIDTH) // WIDTH * WIDTH, 0
    for place in range(needed, width):
        if basis[place] != idle:
            while basis[empty] != idle:
                empty += 1
            basis[empty] = basis[place]
            for start in range(0, width, WIDTH):
                store(inverse, (empty, start), load(inverse, (place, start)))
            for i in range(width):
                inverse[i, empty] = inverse[i, place]
    return needed
