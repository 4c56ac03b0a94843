"""A primal active-set method that starts from the last solution.

Only the linear term changes between solves, so the last solution stays feasible. A limit that blocks a step is
independent of those that bind already; that is why degenerate vertices, redundant rows and equalities need no case
of their own.
"""

from scapi.arrays import Array, Indices
from scapi.compiled.jit import inline, subroutine
from scapi.compiled.simd import WIDTH, find, full, largest, load, maximum, store, total
from scapi.qp.basis import enter, leave, multiply, pivot_of, rebuild
from scapi.qp.layout import COLUMN, GATHERED, RESIDUAL, RIGHT_SIDE, TARGET, Program, WarmStarts

TOLERANCE = 1e-12  # on limits and multipliers, in the scaled program
DRIFT = 1e-11  # on the equations of the basis
DEPENDENT = 1e-11  # a smaller pivot is rounding noise


@subroutine
def solve(program: Program, starts: WarmStarts, sequence: int, parameters: Array) -> float:
    """Move the sequence to the optimum at these parameters, and return its KKT gap.

    The weights are left in starts.level, and the multipliers of all binding limits in starts.work[RESIDUAL].
    """
    matrix, work, first_row = program.matrix, starts.work, program.first_row
    level, side, offset = starts.level[sequence], starts.side[sequence], starts.offset[sequence]
    basis, inverse, size = starts.basis[sequence], starts.inverse[sequence], starts.size[sequence]
    right, residual, target = work[RIGHT_SIDE], work[RESIDUAL], work[TARGET]
    slots = len(level)
    scale = _fill_right_side(program.linear, parameters, offset, right)
    care, gap = 0, 1e300
    for change in range(100 * slots):
        for i in range(size):
            work[GATHERED, i] = right[basis[i]]
        multiply(inverse, size, work[GATHERED], target)
        if care:
            _refine(matrix, basis, inverse, size, work)
        _fill_residual(matrix, basis, size, work, first_row, slots)
        slot, new_side = _advance(program, level, side, basis, inverse, size, work)
        if slot < 0:
            _fill_residual(matrix, basis, size, work, 0, first_row)
            drift = _collect_multipliers(basis, size, first_row, scale, work)
            if drift > DRIFT and care < 2:
                care += 1
                if care == 2:
                    rebuild(matrix, first_row, basis, inverse, size, work)
                continue
            # Past this many changes the method is cycling, which the lowest-slot rule ends.
            slot, pull = _worst_limit(program.releasable, side, residual, TOLERANCE * scale, change > 10 * slots)
            gap = max(drift, pull / scale)
            if slot < 0:
                break
        _set_side(program, slot, new_side, level, side, offset, right)
        if (slot < first_row) == (new_side == 0.0):
            enter(matrix, basis, inverse, size, slot, work)
            size += 1
        else:
            position = 0
            while basis[position] != slot:
                position += 1
            leave(basis, inverse, size, position, work)
            size -= 1
    starts.size[sequence] = size
    return gap


@inline
def risk_at_optimum(program: Program, starts: WarmStarts, sequence: int) -> float:
    """uᵀHu/2 just after `solve`, read off the stationarity condition in O(slots)."""
    sums = full(starts.level, 0.0)
    for start in range(0, len(program.matrix), WIDTH):
        linear_term = load(starts.work, (RIGHT_SIDE, start)) - load(starts.offset, (sequence, start))
        side = load(starts.side, (sequence, start))
        multipliers = side * side * load(starts.work, (RESIDUAL, start))
        sums += load(starts.level, (sequence, start)) * (linear_term - multipliers)
    return float(0.5 * total(sums))


@inline
def _fill_right_side(linear: Array, parameters: Array, offset: Array, right: Array) -> float:
    """Also returns the size of the linear term, at least 1, to which multipliers are compared."""
    sizes = full(right, 1.0)
    for start in range(0, len(right), WIDTH):
        term = load(linear, (0, start))
        for j in range(len(parameters)):
            term += load(linear, (1 + j, start)) * parameters[j]
        sizes = maximum(sizes, maximum(term, 0.0 - term))
        store(right, start, term + load(offset, start))
    return float(largest(sizes))


@inline
def _fill_residual(matrix: Array, basis: Indices, size: int, work: Array, first: int, last: int) -> None:
    """At the target: a bound's multiplier, minus a slack row's value, and 0 on the basis."""
    for start in range(first, last, WIDTH):
        sums = load(work, (RIGHT_SIDE, start))
        for i in range(size):
            sums -= load(matrix, (basis[i], start)) * work[TARGET, i]
        store(work, (RESIDUAL, start), sums)


@subroutine
def _refine(matrix: Array, basis: Indices, inverse: Array, size: int, work: Array) -> None:
    _fill_residual(matrix, basis, size, work, 0, len(matrix))
    for i in range(size):
        work[GATHERED, i] = work[RESIDUAL, basis[i]]
    multiply(inverse, size, work[GATHERED], work[COLUMN])
    for i in range(size):
        work[TARGET, i] += work[COLUMN, i]


@inline
def _advance(
    program: Program, level: Array, side: Array, basis: Indices, inverse: Array, size: int, work: Array
) -> tuple[int, float]:
    """Go toward the target as far as the limits allow. Returns the blocking slot and side, or (−1, 0)."""
    step, blocking, blocked_side = 1.0, -1, 0.0
    for i in range(size):
        slot = basis[i]
        if slot < program.first_row:
            reach, crossed = _reach(level[slot], work[TARGET, i], program.lower[slot], program.upper[slot])
            if reach < step and inverse[i, i] > DEPENDENT:
                step, blocking, blocked_side = reach, slot, crossed
    for slot in range(program.first_row, program.last_row):
        if side[slot] == 0.0:
            reach, crossed = _reach(level[slot], -work[RESIDUAL, slot], program.lower[slot], program.upper[slot])
            if reach < step and pivot_of(program.matrix, basis, inverse, size, slot, work) < -DEPENDENT:
                step, blocking, blocked_side = reach, slot, crossed
    for i in range(size):
        if basis[i] < program.first_row:
            level[basis[i]] = (1.0 - step) * level[basis[i]] + step * work[TARGET, i]
    for slot in range(program.first_row, program.last_row):
        if side[slot] == 0.0:
            level[slot] = (1.0 - step) * level[slot] - step * work[RESIDUAL, slot]
    return blocking, blocked_side


@inline
def _reach(now: float, target: float, lower: float, upper: float) -> tuple[float, float]:
    """The share of the way to the target that stays within the limits, and the side crossed."""
    if target > upper + TOLERANCE:
        return ((upper - now) / (target - now) if now < upper else 0.0), 1.0
    if target < lower - TOLERANCE:
        return ((lower - now) / (target - now) if now > lower else 0.0), -1.0
    return 1.0, 0.0


@inline
def _collect_multipliers(basis: Indices, size: int, first_row: int, scale: float, work: Array) -> float:
    """Put the binding rows' multipliers beside the bounds', and return the largest error in the basis's equations."""
    drift = 0.0
    for i in range(size):
        slot = basis[i]
        error = abs(work[RESIDUAL, slot])
        if slot < first_row:
            drift = max(drift, error / scale)
        else:
            drift = max(drift, error)
            work[RESIDUAL, slot] = work[TARGET, i]
    return drift


@inline
def _worst_limit(releasable: Array, side: Array, multipliers: Array, floor: float, lowest: bool) -> tuple[int, float]:
    """The binding limit whose multiplier has most the wrong sign (−1 if none passes the floor), and by how much."""
    pulls = full(side, 0.0)
    for start in range(0, len(side), WIDTH):
        pulls = maximum(pulls, 0.0 - load(side, start) * load(releasable, start) * load(multipliers, start))
    pull = largest(pulls)
    if pull > floor:
        for start in range(0, len(side), WIDTH):
            pulls = 0.0 - load(side, start) * load(releasable, start) * load(multipliers, start)
            position = find(pulls, floor if lowest else pull * (1.0 - 1e-9))
            if position < WIDTH:
                return start + position, pull
    return -1, pull


@inline
def _set_side(
    program: Program, slot: int, new_side: float, level: Array, side: Array, offset: Array, right: Array
) -> None:
    """Bind or release a limit, and move its share of the right-hand side with it."""
    if new_side != 0.0:
        level[slot] = program.upper[slot] if new_side > 0.0 else program.lower[slot]
    amount = level[slot] if new_side != 0.0 else -level[slot]
    side[slot] = new_side
    if slot >= program.first_row:
        offset[slot] += amount
        right[slot] += amount
    elif amount != 0.0:
        for start in range(0, len(right), WIDTH):
            shift = load(program.matrix, (slot, start)) * amount
            store(offset, start, load(offset, start) - shift)
            store(right, start, load(right, start) - shift)
