"""The exact QP whose curvature differs from point to point, over one shared polyhedron.

The method is a primal active-set method in reduced-gradient form. It takes Newton steps along a face of the polyhedron
and fixes each variable that meets a limit. At a face's optimum it frees a variable whose slope points into the set.

The variables are the actions and then the rows' values, as moves from the start, with each action scaled to unit
curvature. As in the simplex method, a tableau gives the basic variables in terms of the others, one for each column.
The first `free` columns are actions that may move, and the rest are fixed at a limit.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline, kernel, subroutine
from scapi.numerics.qp import FAILED_GAP
from scapi.problem.polyhedron import Polyhedron

TOLERANCE = 1e-13  # a slope that is a smaller share of its terms is rounding
SINGULAR = 1e-14  # a smaller Cholesky pivot, on a unit diagonal, cannot be told from 0
CANCELLED = 1e-9  # a tableau entry that shrinks by this factor at once is 0: its row is redundant
LEVERAGE = 8.0  # the most that a free action may move a basic one, which keeps the face's curvature well conditioned
REFINEMENTS = 3  # Newton steps on one face, at most
CYCLING = 10  # rounds per variable, past which the lowest-variable rule takes over and ends the cycle
GIVE_UP = 50  # rounds per variable
RETRIES = 3  # of a point that failed, each with the rows widened at random
SPLIT = 1e-10  # the most that a retry widens a row, as a share of its coefficients
ZERO: int = np.int64(0)  # type: ignore[assignment]  # Numba would compile each callee once more for a literal 0

# The rows of Face.work. By variable: its MOVE, the limits LOW and HIGH of that, its SCALE, the GRADIENT at the start,
# the SLOPE now, and scratch. By column: the REDUCED gradient, the SIZE of the terms that it sums, and the Newton STEP.
MOVE, LOW, HIGH, SCALE, GRADIENT, SLOPE, PRODUCT, REDUCED, SIZE, STEP = range(10)


def maximize_each(curvature: Array, gradient: Array, start: Array, limits: Polyhedron) -> tuple[Array, Array]:
    """Maximize gradientᵀ(a − start) − (a − start)ᵀ·curvature·(a − start)/2 within the limits, at each point.

    curvature: (points, actions, actions), or (1, actions, actions) for all; only its symmetric part counts.
    gradient, start: (points, actions). `start` is feasible, and the bounds that it lies on are the warm start.

    Returns the solutions, and the KKT gaps (points,): the largest slope in an open direction as a share of the terms
    that it sums, or the most by which a row is broken. Where the curvature is not positive definite or an input is not
    finite, the solution is `start` and the gap is NaN. It is `start` too where the gap is past FAILED_GAP.
    """
    curvature, gradient, start = _plain(curvature), _plain(gradient), _plain(start)
    points, actions = len(start), len(limits.lower)
    square = curvature.shape in ((points, actions, actions), (1, actions, actions))
    if not (square and gradient.shape == start.shape == (points, actions)):  # the kernel checks no index
        raise ValueError(f"shapes {curvature.shape}, {gradient.shape} and {start.shape} do not fit {actions} actions")
    lower, upper = np.append(limits.lower, limits.row_lower), np.append(limits.upper, limits.row_upper)
    rows = _plain(limits.rows).reshape(-1, actions)
    solution, gap = start.copy(), np.full(points, np.nan)
    face = Face.blank(actions, len(rows))
    _maximize_each(curvature, gradient, rows, _plain(lower), _plain(upper), face, solution, gap)
    for attempt in range(RETRIES):
        failed = np.flatnonzero(gap > FAILED_GAP)
        if not len(failed):
            break
        # Hundreds of pivots at one degenerate vertex pile up rounding. Moving the rows a little splits the vertex.
        slack = np.append(np.zeros(actions), abs(rows).sum(1) * np.random.default_rng(attempt).uniform(size=len(rows)))
        slack *= SPLIT * (lower < upper)
        again, left = start[failed], gap[failed]
        own = curvature[np.minimum(failed, len(curvature) - 1)]
        _maximize_each(own, gradient[failed], rows, lower - slack, upper + slack, face, again, left)
        solution[failed], gap[failed] = np.where(left[:, None] > FAILED_GAP, start[failed], again), left + SPLIT
    return solution, gap


def project(points: Array, limits: Polyhedron) -> Array:
    """The nearest feasible point to each of (points, actions). A point with a NaN keeps it."""
    nearest = np.clip(_plain(points), limits.lower, limits.upper)
    if len(limits.rows):
        levels = nearest @ limits.rows.T
        outside = np.any((levels < limits.row_lower) | (levels > limits.row_upper), axis=1)
        start = np.tile(limits.point, (int(outside.sum()), 1))
        nearest[outside] = maximize_each(np.eye(len(limits.point))[None], points[outside] - start, start, limits)[0]
    return nearest


def _plain(array: Array) -> Array:
    """The one type of array that the kernel is compiled for."""
    return np.require(array, np.float64, ["C", "W", "E"])


class Face(NamedTuple):
    """The face of the polyhedron on which the method stands, and the curvature along it."""

    curvature: Array  # (actions, actions), with a unit diagonal
    tableau: Array  # (rows, actions)
    basic: Indices  # (rows,): the variable of each row of the tableau
    column: Indices  # (actions,): the variable of each of its columns
    factor: Array  # (actions, actions): upper triangular, and its Gram matrix is the curvature in the free columns
    work: Array  # (10, actions + rows)

    @classmethod
    def blank(cls, actions: int, rows: int) -> "Face":
        basic, column = np.zeros(rows, np.int64), np.zeros(actions, np.int64)
        curvature, factor = np.zeros((2, actions, actions))
        return cls(curvature, np.zeros((rows, actions)), basic, column, factor, np.zeros((10, actions + rows)))


@kernel
def _maximize_each(
    curvature: Array, gradient: Array, rows: Array, lower: Array, upper: Array, face: Face, solution: Array, gap: Array
) -> None:
    """Solve each point in place, from the start in `solution`. lower, upper: the actions' limits, then the rows'."""
    for point in range(len(solution)):
        action = solution[point]
        if not _scale(face, curvature[min(point, len(curvature) - 1)], gradient[point], action):
            continue
        free = _first_face(face, action, rows, lower, upper)
        # The free columns come first, so the factor that proves the curvature definite serves the first step too.
        if _extend_factor(face, ZERO, len(action)) > SINGULAR:
            slope = _ascend(face, free)
            if np.isfinite(slope + face.work[MOVE, : len(action)].sum()):
                _store_solution(face, action, lower, upper)
                gap[point] = max(slope, _violation(action, rows, lower, upper))


@inline
def _scale(face: Face, curvature: Array, gradient: Array, start: Array) -> bool:
    """Scale the actions to unit curvature. False for unfit inputs; a bad entry off the diagonal shows in the factor."""
    work = face.work
    for j in range(len(start)):
        if not (0 < curvature[j, j] < np.inf and np.isfinite(gradient[j]) and np.isfinite(start[j])):
            return False
        work[SCALE, j] = 1 / np.sqrt(curvature[j, j])
        work[GRADIENT, j] = gradient[j] * work[SCALE, j]
        for k in range(j + 1):
            entry = 0.5 * (curvature[j, k] + curvature[k, j]) * work[SCALE, j] * work[SCALE, k]
            face.curvature[j, k] = face.curvature[k, j] = entry
    return True


@inline
def _first_face(face: Face, start: Array, rows: Array, lower: Array, upper: Array) -> int:
    """Make every row basic, and fix every action that is on a bound. Returns how many actions are free."""
    work, actions, free = face.work, len(start), ZERO
    for i in range(len(rows)):
        level, length, variable = 0.0, 0.0, actions + i
        for j in range(actions):
            level, length = level + rows[i, j] * start[j], max(length, abs(rows[i, j]) * work[SCALE, j])
        shrink = 1 / length if length > 0 else 1.0
        for j in range(actions):
            face.tableau[i, j] = rows[i, j] * work[SCALE, j] * shrink
        face.basic[i] = variable
        work[LOW, variable] = (lower[variable] - level) * shrink
        work[HIGH, variable] = (upper[variable] - level) * shrink
        work[MOVE, variable] = min(max(0.0, work[LOW, variable]), work[HIGH, variable])
    for j in range(actions):
        work[LOW, j], work[HIGH, j] = (lower[j] - start[j]) / work[SCALE, j], (upper[j] - start[j]) / work[SCALE, j]
        work[MOVE, j], face.column[j] = min(max(0.0, work[LOW, j]), work[HIGH, j]), j
        if work[LOW, j] < 0 < work[HIGH, j]:
            _swap_columns(face, j, free)
            free += 1
    return free


@inline
def _store_solution(face: Face, action: Array, lower: Array, upper: Array) -> None:
    """Add MOVE to the action. A fixed one lands exactly on its bound, where the next warm start will find it."""
    work = face.work
    for j in range(len(action)):
        moved = min(max(action[j] + work[MOVE, j] * work[SCALE, j], lower[j]), upper[j])
        action[j] = lower[j] if work[MOVE, j] <= work[LOW, j] else upper[j] if work[MOVE, j] >= work[HIGH, j] else moved


@inline
def _violation(action: Array, rows: Array, lower: Array, upper: Array) -> float:
    """The most by which a row is broken, as a share of its terms, in which an action counts for at least 1."""
    worst = 0.0
    for i in range(len(rows)):
        level, size = 0.0, 0.0
        for j in range(len(action)):
            level, size = level + rows[i, j] * action[j], size + abs(rows[i, j]) * max(abs(action[j]), 1.0)
        excess = max(lower[len(action) + i] - level, level - upper[len(action) + i])
        if excess > 0:
            worst = max(worst, excess / size)
    return worst


@inline
def _ascend(face: Face, free: int) -> float:
    """Take MOVE to the optimum, from a face whose factor is ready. Returns the largest relative slope that is left."""
    variables, steps, gap = face.work.shape[1], 0, np.inf
    for turn in range(GIVE_UP * variables):
        lowest = turn > CYCLING * variables
        _fill_reduced_gradient(face)
        unsettled, gap, released = _column_to_free(face, free, lowest)
        factored = free
        if unsettled > TOLERANCE and steps < REFINEMENTS:
            _fill_newton_step(face, free)
            row, blocked = _advance(face, free, lowest)
            steps = steps + 1 if blocked < 0 else 0
            if blocked < 0:
                continue
            if row < 0:
                _fix_column(face, blocked, free)
                free -= 1
                continue
            _exchange(face, row, blocked)
            _swap_columns(face, blocked, free - 1)
            free, factored = free - 1, 0
        elif released >= 0:
            _swap_columns(face, released, free)
            free, steps = free + 1, 0
        else:
            break
        if _rebalance(face, free):
            factored = 0
        if _extend_factor(face, factored, free) == 0:
            return np.nan
    return gap


@subroutine
def _fill_reduced_gradient(face: Face) -> None:
    """The objective's slope along each column, and the size of the terms that it sums."""
    work, actions = face.work, len(face.column)
    distance = 0.0
    for j in range(actions):
        work[SLOPE, j], distance = work[GRADIENT, j], distance + abs(work[MOVE, j])
    for j in range(actions):
        if work[MOVE, j] != 0:
            _add_multiple(work[SLOPE], -work[MOVE, j], face.curvature[j], ZERO, actions)
    for k in range(actions):
        variable = face.column[k]
        work[REDUCED, k] = work[SLOPE, variable]
        work[SIZE, k] = abs(work[GRADIENT, variable]) + distance if variable < actions else 0.0
    for i in range(len(face.basic)):
        variable = face.basic[i]
        for k in range(actions if variable < actions else 0):
            work[REDUCED, k] += face.tableau[i, k] * work[SLOPE, variable]
            work[SIZE, k] += abs(face.tableau[i, k]) * (abs(work[GRADIENT, variable]) + distance)


@inline
def _column_to_free(face: Face, free: int, lowest: bool) -> tuple[float, float, int]:
    """The largest relative slope along the face, the same in any open direction, and the column to release or −1."""
    work, unsettled, gap, released, best = face.work, 0.0, 0.0, -1, -np.inf
    for k in range(len(face.column)):
        variable, slope = face.column[k], work[REDUCED, k]
        if slope == 0 or (k >= free and work[MOVE, variable] == work[HIGH if slope > 0 else LOW, variable]):
            continue
        share = abs(slope) / work[SIZE, k]
        gap = max(gap, share)
        score = -float(variable) if lowest else abs(slope)
        if k < free:
            unsettled = gap
        elif share > TOLERANCE and score > best:
            released, best = k, score
    return unsettled, gap, released


@inline
def _fill_newton_step(face: Face, free: int) -> None:
    step, factor = face.work[STEP], face.factor
    for k in range(free):
        step[k] = face.work[REDUCED, k]
    _forward_substitute(factor, step, free)
    for k in range(free - 1, -1, -1):
        step[k] /= factor[k, k]
        for j in range(k):
            step[j] -= step[k] * factor[j, k]


@inline
def _advance(face: Face, free: int, lowest: bool) -> tuple[int, int]:
    """Follow STEP as far as the first limit. Returns its row (−1 if it is not basic) and the column to give up."""
    work, rows = face.work, len(face.basic)
    length, first, best, limit = 1.0, -1, np.inf, 0.0
    for i in range(rows):
        change, size = 0.0, 0.0
        for k in range(free):
            term = face.tableau[i, k] * work[STEP, k]
            change, size = change + term, size + abs(term)
        work[STEP, free + i] = change if abs(change) > TOLERANCE * size else 0.0
    for place in range(free + rows):
        variable, change = face.column[place] if place < free else face.basic[place - free], work[STEP, place]
        if change != 0:
            ahead = work[HIGH if change > 0 else LOW, variable]
            room = max((ahead - work[MOVE, variable]) / change, 0.0)
            score = -float(variable) if lowest else abs(change)  # of limits that tie, the steepest is the safest pivot
            if room < length or (room == length and score > best):
                length, first, best, limit = room, place, score, ahead
    for place in range(free + rows):
        variable = face.column[place] if place < free else face.basic[place - free]
        work[MOVE, variable] = limit if place == first else work[MOVE, variable] + length * work[STEP, place]
    if first < free:
        return -1, first
    row, widest = first - free, 0
    for k in range(free):
        widest = k if abs(face.tableau[row, k]) > abs(face.tableau[row, widest]) else widest
    return row, widest


@subroutine
def _extend_factor(face: Face, factored: int, free: int) -> float:
    """Extend the Cholesky factor from `factored` columns to `free`. Returns the smallest pivot, or 0 if one is ≤ 0."""
    curvature, tableau, basic, column, factor, work = face
    actions, product, entries, smallest = len(column), work[PRODUCT], work[STEP], 1.0
    for k in range(factored, free):
        for j in range(actions):
            product[j] = curvature[column[k], j]
        for i in range(len(basic)):
            if basic[i] < actions:
                _add_multiple(product, tableau[i, k], curvature[basic[i]], ZERO, actions)
        for j in range(k + 1):
            entries[j] = product[column[j]]
        for i in range(len(basic)):
            if basic[i] < actions:
                _add_multiple(entries, product[basic[i]], tableau[i], ZERO, k + 1)
        _forward_substitute(factor, entries, k)
        pivot = entries[k]
        for j in range(k):
            factor[j, k] = entries[j]
            pivot -= entries[j] ** 2
        if not pivot > 0:
            return 0.0
        factor[k, k], smallest = np.sqrt(pivot), min(smallest, pivot)
    return smallest


@subroutine
def _swap_columns(face: Face, j: int, k: int) -> None:
    face.column[j], face.column[k] = face.column[k], face.column[j]
    for i in range(len(face.basic)):
        face.tableau[i, j], face.tableau[i, k] = face.tableau[i, k], face.tableau[i, j]


@subroutine
def _fix_column(face: Face, fixed: int, free: int) -> None:
    """Take a column out of the free ones, and rotate the factor back into a triangle."""
    factor = face.factor
    for i in range(free):
        for k in range(max(fixed + 1, i), free):
            factor[i, k - 1] = factor[i, k]
    for k in range(fixed, free - 1):
        _swap_columns(face, k, k + 1)
        above, below = factor[k], factor[k + 1]
        length = np.sqrt(above[k] ** 2 + below[k] ** 2)
        cosine, sine = above[k] / length, below[k] / length
        for j in range(k, free - 1):
            above[j], below[j] = cosine * above[j] + sine * below[j], cosine * below[j] - sine * above[j]


@subroutine
def _exchange(face: Face, row: int, k: int) -> None:
    """Make the variable of column k basic in place of this row's. The factor is then stale."""
    tableau = face.tableau
    face.basic[row], face.column[k] = face.column[k], face.basic[row]
    pivot, tableau[row, k] = tableau[row, k], -1.0
    for j in range(tableau.shape[1]):
        tableau[row, j] /= -pivot
    for i in range(len(tableau)):
        if i != row:
            multiple, tableau[i, k] = tableau[i, k], 0.0
            for j in range(tableau.shape[1]):
                entry = tableau[i, j] + multiple * tableau[row, j]
                tableau[i, j] = entry if abs(entry) > CANCELLED * abs(tableau[i, j]) else 0.0


@subroutine
def _rebalance(face: Face, free: int) -> bool:
    """Make basic the free rows, and the free actions with too much leverage. Returns whether there were any."""
    actions, changed = len(face.column), False
    while True:
        row, chosen, largest = ZERO - 1, ZERO, 0.0
        for i in range(len(face.basic)):
            for k in range(free if face.basic[i] < actions else 0):
                leverage = abs(face.tableau[i, k])
                if leverage > largest and (leverage > LEVERAGE or face.column[k] >= actions):
                    row, chosen, largest = i, k, leverage
        if row < 0:
            return changed
        _exchange(face, row, chosen)
        changed = True


@inline
def _add_multiple(target: Array, multiple: float, source: Array, first: int, last: int) -> None:
    for i in range(first, last):
        target[i] += multiple * source[i]


@inline
def _forward_substitute(factor: Array, vector: Array, count: int) -> None:
    for k in range(count):
        vector[k] /= factor[k, k]
        _add_multiple(vector, -vector[k], factor[k], k + 1, count)
