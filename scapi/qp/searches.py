"""Find the limit that blocks a step, and the limit that is worth releasing.

Both work on whole vectors, because a mispredicted branch costs about as much as a change of the basis. Both name a
limit by its slot (−1 for none) and its place in the basis (−1 if it is not there).
"""

from scapi.arrays import Array, Indices
from scapi.compiled.jit import inline
from scapi.compiled.simd import WIDTH, Vector, full, if_positive, largest, load, maximum, minimum, tag_of, tagged
from scapi.qp.layout import (
    HIGH,
    INWARD,
    LEVEL,
    LOW,
    LOWER,
    NOW,
    RELEASE,
    RESIDUAL,
    SIDE,
    TARGET,
    UPPER,
    Program,
)

ONLY_A_TAG = 1e-300  # a tagged 0 is subnormal, and some processors are slow to divide those


@inline
def blocking_limit(program: Program, state: Array, basis: Indices, width: int, work: Array) -> tuple[int, int]:
    """The first limit on the way to the target. Of those already touched it is the one hit hardest."""
    scores, limits, slack = full(work, 0.0), program.limits, program.slack
    for start in range(0, width, WIDTH):
        now = load(work, (NOW, start))
        change = load(work, (TARGET, start)) - now
        score = _overshoot(change, load(work, (LOW, start)) - now, load(work, (HIGH, start)) - now, slack)
        scores = maximum(tagged(score, program.slots + start), scores)
    for start in range(program.first_row, program.last_row, WIDTH):
        now, side = load(state, (LEVEL, start)), load(state, (SIDE, start))
        change = (side * side - 1.0) * (load(work, (RESIDUAL, start)) + now)
        score = _overshoot(change, load(limits, (LOWER, start)) - now, load(limits, (UPPER, start)) - now, slack)
        scores = maximum(tagged(score, start), scores)
    most = largest(scores)
    return _named(program, basis, tag_of(most)) if most > 1.0 else (-1, -1)


@inline
def pulling_limit(
    program: Program, state: Array, basis: Indices, width: int, work: Array, floor: float, lowest: bool
) -> tuple[int, int, float]:
    """The binding limit whose multiplier has most the wrong sign, or with `lowest` the first to pass the floor.

    Also returns the largest such pull.
    """
    pulls = full(work, 0.0)
    for start in range(0, width, WIDTH):
        pull = load(work, (RELEASE, start)) * load(work, (TARGET, start))
        pulls = maximum(tagged(pull, program.slots + start), pulls)
    for start in range(0, program.first_row, WIDTH):
        pull = load(state, (INWARD, start)) * load(work, (RESIDUAL, start))
        pulls = maximum(tagged(pull, start), pulls)
    most = largest(pulls)
    if not most > floor:  # a NaN floor must find nothing
        return -1, -1, most if most > ONLY_A_TAG else 0.0
    slot, place = _named(program, basis, tag_of(most))
    if lowest:
        slot, place = _lowest_pulling(program, state, basis, width, work, floor, slot, place)
    return slot, place, most


@inline
def _overshoot(change: Vector, room_below: Vector, room_above: Vector, slack: float) -> Vector:
    return change / if_positive(change, maximum(room_above, 0.0) + slack, minimum(room_below, 0.0) - slack)


@inline
def _named(program: Program, basis: Indices, tag: int) -> tuple[int, int]:
    """The tags of the places follow those of the slots."""
    place = max(tag - program.slots, -1)
    return tag if place < 0 else basis[place], place


@inline
def _lowest_pulling(
    program: Program, state: Array, basis: Indices, width: int, work: Array, floor: float, slot: int, place: int
) -> tuple[int, int]:
    """Given one that pulls. In a basis only rows can, and elsewhere only assets."""
    for other in range(width):
        if work[RELEASE, other] * work[TARGET, other] > floor and basis[other] < slot:
            slot, place = basis[other], other
    for asset in range(min(slot, program.first_row)):
        if state[INWARD, asset] * work[RESIDUAL, asset] > floor:
            return asset, -1
    return slot, place
