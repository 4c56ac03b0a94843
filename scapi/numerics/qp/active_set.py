"""The primal active-set method, warm-started from the last solution. `layout` defines slot, basis, place and width.

The method keeps a feasible point and a set of binding limits. The target is the optimum with those limits held as
equalities. It steps toward the target, and binds the first limit that blocks the way. At the target it releases the
limit with the largest pull, which is a multiplier of the wrong sign. Where nothing pulls, the point is optimal.

Only the linear term changes between solves, so the last solution stays feasible. A limit that blocks a step is
independent of those that bind already, so degenerate vertices, redundant rows and equalities need no special case.
The two searches for a limit work on whole vectors, since a mispredicted branch costs about as much as a change of
basis. Both return its slot (−1 for none) and its place in the basis (−1 if it is not there).
"""

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline
from scapi.numerics.compiled.simd import (
    WIDTH,
    Vector,
    full,
    if_positive,
    largest,
    load,
    maximum,
    minimum,
    store,
    tag_of,
    tagged,
    total,
)
from scapi.numerics.qp import layout
from scapi.numerics.qp.basis import (
    add_outer,
    copy_start,
    entering_column,
    fill_asset_residual,
    fill_row_residual,
    grow_basis,
    multiply,
    shrink_basis,
    solve_refined,
)
from scapi.numerics.qp.layout import (
    COLUMN,
    GATHERED,
    HIGH,
    INWARD,
    LEVEL,
    LOW,
    LOWER,
    MAGNIFY,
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
    WarmStarts,
)

ACCEPTED_GAP = 1e-11  # a larger KKT gap is worth another attempt
SMALL_PIVOT = 1e-5  # a smaller pivot is computed again, with iterative refinement
# For each attempt, a smaller pivot counts as 0. The last would rather miss a limit slightly than divide by noise.
ZERO_PIVOT = (1e-13, 1e-16, 1e-12)
ONLY_A_TAG = 1e-300  # less is a tagged 0, which is subnormal, and some processors are slow to divide those


@inline
def solve(
    program: Program, home: WarmStarts, starts: WarmStarts, sequence: int, linear: Array, parameters: Array
) -> float:
    """Move the sequence to the optimum for the linear term [1, parameters] @ linear, and return its KKT gap.

    The first attempt trusts the rank-one updates. If the gap is too large, the second solves every system to rounding,
    and the third does so from `home`. The weights stay in the state; `exposure` and `risk` hold until the next solve.
    """
    state, basis, inverse, work = starts.state[sequence], starts.basis[sequence], starts.inverse[sequence], starts.work
    gap, idle = np.inf, program.first_row - 1
    for attempt in range(3):
        if attempt == 2:
            copy_start(home, len(home.width) - 1, starts, sequence)
        scale = _fill_right_side(program, linear, parameters, state, work)
        width, pull = _iterate(program, state, basis, inverse, starts.width[sequence], work, scale, attempt)
        gap = _finish(program, state, basis, width, work, scale, pull)
        starts.width[sequence] = shrink_basis(idle, basis, inverse, width) if width > WIDTH else width
        if gap <= ACCEPTED_GAP:
            break
    return gap


@inline
def exposure(program: Program, starts: WarmStarts, term: int) -> float:
    """linear[term] @ u, at the last solution."""
    return float(-starts.work[RESIDUAL, program.last_row + term])


@inline
def risk(program: Program, starts: WarmStarts, sequence: int) -> float:
    """uᵀHu/2, read off the stationarity condition in O(slots)."""
    state, work = starts.state[sequence], starts.work
    sums = full(work, 0.0)
    for start in range(0, program.slots, WIDTH):
        linear_term = load(work, (RIGHT_SIDE, start)) - load(state, (OFFSET, start))
        side = load(state, (SIDE, start))
        sums += load(state, (LEVEL, start)) * (linear_term - side * side * load(work, (RESIDUAL, start)))
    return float(0.5 * total(sums))


@inline
def _fill_right_side(program: Program, linear: Array, parameters: Array, state: Array, work: Array) -> float:
    """Fill RIGHT_SIDE. Returns the size of the linear term, at least 1, to which multipliers are compared."""
    sizes, odd = full(work, 1.0), len(parameters) % 2
    for start in range(0, program.slots, WIDTH):
        term, other = load(linear, (0, start)), full(work, 0.0)
        if odd:
            other = load(linear, (1, start)) * parameters[0]
        for j in range(odd, len(parameters), 2):
            term += load(linear, (1 + j, start)) * parameters[j]
            other += load(linear, (2 + j, start)) * parameters[j + 1]
        term += other
        sizes = maximum(sizes, maximum(term, 0.0 - term))
        store(work, (RIGHT_SIDE, start), term + load(state, (OFFSET, start)))
    return float(largest(sizes))


@inline
def _iterate(
    program: Program, state: Array, basis: Indices, inverse: Array, width: int, work: Array, scale: float, attempt: int
) -> tuple[int, float]:
    """Change one limit at a time until none blocks or pulls. Returns the new width and the pull that is left."""
    matrix, first_row, slots, idle = program.matrix, program.first_row, program.slots, program.first_row - 1
    for place in range(width):
        _copy_to_place(first_row, program.limits, state, work, place, basis[place])
        work[GATHERED, place] = work[RIGHT_SIDE, basis[place]]
    multiply(inverse, width, work[GATHERED], work[TARGET])
    careful, new_target = attempt > 0, True
    for change in range(layout.GIVE_UP * slots):
        if new_target:
            if careful:
                for place in range(width):
                    work[GATHERED, place] = work[RIGHT_SIDE, basis[place]]
                solve_refined(matrix, first_row, basis, inverse, width, work[TARGET], work)
            fill_row_residual(program, basis, width, work)
        slot, place = _limit_to_bind(program, state, basis, width, work)
        blocked = slot >= 0
        if not blocked:
            _step(program, state, width, work, 1.0)
            fill_asset_residual(program, basis, width, work)
            if not new_target:
                fill_row_residual(program, basis, width, work)
            floor, lowest = layout.TOLERANCE * scale, change > layout.CYCLING * slots
            slot, place, pull = _limit_to_release(program, state, basis, width, work, floor, lowest)
            if slot < 0:
                return width, pull

        pivot = _pivot(program, basis, inverse, width, work, slot, place, careful)
        side, level = 0.0, state[LEVEL, slot]
        new_target = not blocked or pivot < -ZERO_PIVOT[attempt]
        if blocked:
            now, target = (level, -work[RESIDUAL, slot]) if place < 0 else (work[NOW, place], work[TARGET, place])
            if not new_target:  # the binding limits hold this one still, and it only seemed to move
                if place < 0:
                    work[RESIDUAL, slot] = -now
                else:
                    work[TARGET, place] = now
                continue
            side, level = np.sign(target - now), program.limits[UPPER if target > now else LOWER, slot]
            _step(program, state, width, work, max((level - now) / (target - now), 0.0))
        _set_side(program, state, work, slot, side, level)

        bound = level if blocked else 0.0
        if place < 0:
            place = width
            for other in range(width - 1, -1, -1):
                place = other if basis[other] == idle else place
            if place == width:
                grow_basis(idle, basis, inverse, width, work)
                width += WIDTH
            basis[place], shift = slot, bound + work[RESIDUAL, slot]
            work[COLUMN, place], work[TARGET, place] = -1.0, level - bound
        else:
            basis[place], shift = idle, bound - work[TARGET, place]
        _copy_to_place(first_row, program.limits, state, work, place, basis[place])
        add_outer(inverse, width, work, 1.0 / pivot, shift)
    return width, np.inf


@inline
def _pivot(
    program: Program, basis: Indices, inverse: Array, width: int, work: Array, slot: int, place: int, careful: bool
) -> float:
    """Fill COLUMN for the slot to enter, or to leave its place. The pivot is negative where a limit is to bind."""
    matrix = program.matrix
    if place < 0:
        pivot = entering_column(matrix, basis, inverse, width, slot, work)
    else:
        for start in range(0, width, WIDTH):
            store(work, (COLUMN, start), load(inverse, (place, start)))
        pivot = -inverse[place, place]
    if careful or abs(pivot) < SMALL_PIVOT:
        for i in range(width):
            work[GATHERED, i] = matrix[slot, basis[i]] if place < 0 else 1.0 * (i == place)
        solve_refined(matrix, program.first_row, basis, inverse, width, work[COLUMN], work)
        pivot = matrix[slot, slot] if place < 0 else 0.0
        for i in range(width):
            pivot -= work[GATHERED, i] * work[COLUMN, i]
    return float(pivot)


@inline
def _finish(
    program: Program, state: Array, basis: Indices, width: int, work: Array, scale: float, pull: float
) -> float:
    """Store the solution. Returns its KKT gap, from residuals that owe nothing to the inverse."""
    limits, first_row = program.limits, program.first_row
    broken = full(work, 0.0)
    for start in range(first_row, program.last_row, WIDTH):
        side, residual = load(state, (SIDE, start)), load(work, (RESIDUAL, start))
        value = side * side * load(state, (LEVEL, start)) - residual
        excess = maximum(value - load(limits, (UPPER, start)), load(limits, (LOWER, start)) - value)
        broken = maximum(broken, maximum(excess, side * residual) * load(limits, (MAGNIFY, start)))
    violation, size, checksum = largest(broken), 1.0, 0.0
    for place in range(width):
        slot, value = basis[place], work[TARGET, place]
        checksum += value
        if slot < first_row:
            excess = max(value - limits[UPPER, slot], limits[LOWER, slot] - value)
            violation = max(violation, excess * limits[MAGNIFY, slot])
            state[LEVEL, slot], size, pull = value, max(size, abs(value)), max(pull, abs(work[RESIDUAL, slot]))
        else:
            work[RESIDUAL, slot] = value  # the multiplier, beside those of the bounds
    gap = max(violation / size, pull / max(size, scale))
    return float(gap) if np.isfinite(checksum) else np.inf


@inline
def _limit_to_bind(program: Program, state: Array, basis: Indices, width: int, work: Array) -> tuple[int, int]:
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
    return _slot_and_place(program, basis, tag_of(most)) if most > 1.0 else (-1, -1)


@inline
def _overshoot(change: Vector, room_below: Vector, room_above: Vector, slack: float) -> Vector:
    """A change over the room that it has in its direction: above 1 where a limit blocks it."""
    return change / if_positive(change, maximum(room_above, 0.0) + slack, minimum(room_below, 0.0) - slack)


@inline
def _limit_to_release(
    program: Program, state: Array, basis: Indices, width: int, work: Array, floor: float, lowest: bool
) -> tuple[int, int, float]:
    """The binding limit with the largest pull, and that pull. `lowest` takes the lowest slot that passes the floor."""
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
    slot, place = _slot_and_place(program, basis, tag_of(most))
    if lowest:
        slot, place = _lowest_pulling(program, state, basis, width, work, floor, slot, place)
    return slot, place, most


@inline
def _lowest_pulling(
    program: Program, state: Array, basis: Indices, width: int, work: Array, floor: float, slot: int, place: int
) -> tuple[int, int]:
    """Bland's rule against cycling, given one slot that pulls. In the basis only rows can, and outside it assets."""
    for other in range(width):
        if work[RELEASE, other] * work[TARGET, other] > floor and basis[other] < slot:
            slot, place = basis[other], other
    for asset in range(min(slot, program.first_row)):
        if state[INWARD, asset] * work[RESIDUAL, asset] > floor:
            return asset, -1
    return slot, place


@inline
def _slot_and_place(program: Program, basis: Indices, tag: int) -> tuple[int, int]:
    """Decode a search's tag: a slot as it is, or a place in the basis plus the number of slots."""
    place = max(tag - program.slots, -1)
    return tag if place < 0 else basis[place], place


@inline
def _copy_to_place(first_row: int, limits: Array, state: Array, work: Array, place: int, slot: int) -> None:
    """Copy what the searches need of a slot to its place in the basis."""
    lower, upper = limits[LOWER, slot], limits[UPPER, slot]
    work[NOW, place] = state[LEVEL, slot]
    work[LOW, place] = lower if slot < first_row else -np.inf
    work[HIGH, place] = upper if slot < first_row else np.inf
    work[RELEASE, place] = state[INWARD, slot]


@inline
def _step(program: Program, state: Array, width: int, work: Array, share: float) -> None:
    """Move the free assets and the slack rows by this share of the way to the target."""
    for start in range(0, width, WIDTH):
        store(work, (NOW, start), (1.0 - share) * load(work, (NOW, start)) + share * load(work, (TARGET, start)))
    for start in range(program.first_row, program.last_row, WIDTH):
        side = load(state, (SIDE, start))
        shares = share - share * side * side
        now = load(state, (LEVEL, start))
        store(state, (LEVEL, start), (1.0 - shares) * now - shares * load(work, (RESIDUAL, start)))


@inline
def _set_side(program: Program, state: Array, work: Array, slot: int, side: float, level: float) -> None:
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
