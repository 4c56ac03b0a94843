"""Find the limit that blocks a step, and the limit that is worth releasing.

Both work on whole vectors, because a mispredicted branch costs about as much as a change of the basis. Both name a
limit by its slot (−1 for none) and its place in the basis (−1 if it is not there).
"""

from scapi.arrays import Array, Indices
from scapi.compiled.simd import WIDTH, Vector, find, full, largest, load, maximum, minimum, store
from scapi.qp.layout import (
    HIGH,
    LEVEL,
    LOW,
    LOWER,
    NOW,
    OUTWARD,
    RELEASABLE,
    RESIDUAL,
    SCORE,
    SIDE,
    SLOT_SCORE,
    TARGET,
    UPPER,
    Program,
)
from scapi.qp.rolled import inline


@inline
def blocking_limit(program: Program, state: Array, basis: Indices, width: int, work: Array) -> tuple[int, int]:
    """The first limit on the way to the target. Of those already touched it is the one hit hardest."""
    scores, limits, slack = full(work, 1.0), program.limits, program.slack
    for start in range(0, width, WIDTH):
        now = load(work, (NOW, start))
        change = load(work, (TARGET, start)) - now
        score = _overshoot(change, load(work, (LOW, start)) - now, load(work, (HIGH, start)) - now, slack)
        store(work, (SCORE, start), score)
        scores = maximum(score, scores)
    for start in range(program.first_row, program.last_row, WIDTH):
        now, side = load(state, (LEVEL, start)), load(state, (SIDE, start))
        change = (side * side - 1.0) * (load(work, (RESIDUAL, start)) + now)
        score = _overshoot(change, load(limits, (LOWER, start)) - now, load(limits, (UPPER, start)) - now, slack)
        store(work, (SLOT_SCORE, start), score)
        scores = maximum(score, scores)
    most = largest(scores)
    return _first_to_reach(most, basis, width, work, program.first_row, program.last_row) if most > 1.0 else (-1, -1)


@inline
def pulling_limit(
    program: Program, state: Array, basis: Indices, width: int, work: Array, floor: float, lowest: bool
) -> tuple[int, int, float]:
    """The binding limit whose multiplier has most the wrong sign, or with `lowest` the first to pass the floor.

    Also returns the largest such pull.
    """
    pulls = full(work, 0.0)
    for start in range(0, width, WIDTH):
        pull = 0.0 - load(work, (OUTWARD, start)) * load(work, (TARGET, start))
        store(work, (SCORE, start), pull)
        pulls = maximum(pull, pulls)
    for start in range(0, program.first_row, WIDTH):
        pull = 0.0 - load(state, (SIDE, start)) * load(program.limits, (RELEASABLE, start)) * load(
            work, (RESIDUAL, start)
        )
        store(work, (SLOT_SCORE, start), pull)
        pulls = maximum(pull, pulls)
    most = largest(pulls)
    if not most > floor:  # a NaN floor must find nothing
        return -1, -1, most
    slot, place = _first_to_reach(floor if lowest else most, basis, width, work, 0, program.first_row)
    return slot, place, most


@inline
def _overshoot(change: Vector, room_below: Vector, room_above: Vector, slack: float) -> Vector:
    return maximum(change / (minimum(room_below, 0.0) - slack), change / (maximum(room_above, 0.0) + slack))


@inline
def _first_to_reach(score: float, basis: Indices, width: int, work: Array, first: int, last: int) -> tuple[int, int]:
    """Among the slots from first to last, and then among the places."""
    slot = place = len(basis)
    for start in range(first, last, WIDTH):
        found = find(load(work, (SLOT_SCORE, start)), score)
        slot = min(slot, start + found + found // WIDTH * len(basis))
    if slot < len(basis):
        return slot, -1
    for start in range(0, width, WIDTH):
        found = find(load(work, (SCORE, start)), score)
        place = min(place, start + found + found // WIDTH * len(basis))
    return basis[place], place
