"""The exact QP whose curvature differs from point to point, over one shared polyhedron."""

import numpy as np

from scapi.arrays import Array
from scapi.compiled.jit import inline, kernel
from scapi.problem.polyhedron import Polyhedron
from scapi.qp import FAILED_GAP
from scapi.qp.varying_ascent import ascend
from scapi.qp.varying_face import GRADIENT, HIGH, LOW, MOVE, SCALE, ZERO, Face, blank_face, extend_factor, swap_columns

SINGULAR = 1e-14  # a smaller Cholesky pivot, on a unit diagonal, cannot be told from 0
RETRIES = 3
SPLIT = 1e-10  # the most that a retry widens a row, as a share of its coefficients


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
    face = blank_face(actions, len(rows))
    _maximize_each(curvature, gradient, rows, _plain(lower), _plain(upper), face, solution, gap)
    for attempt in range(RETRIES):
        failed = np.flatnonzero(gap > FAILED_GAP)
        if not len(failed):
            break
        # Hundreds of pivots at one degenerate vertex wear the tableau out. Moving the rows a little splits the vertex.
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


@kernel
def _maximize_each(
    curvature: Array, gradient: Array, rows: Array, lower: Array, upper: Array, face: Face, solution: Array, gap: Array
) -> None:
    """`solution` holds the starts on entry. lower, upper: the actions' limits, then the rows'."""
    for point in range(len(solution)):
        action = solution[point]
        if not _scale(face, curvature[min(point, len(curvature) - 1)], gradient[point], action):
            continue
        free = _stand_at(face, action, rows, lower, upper)
        # The free columns come first, so the factor that proves the curvature definite serves the first step too.
        if extend_factor(face, ZERO, len(action)) > SINGULAR:
            slope = ascend(face, free)
            if np.isfinite(slope + face.work[MOVE, : len(action)].sum()):
                _move(face, action, lower, upper)
                gap[point] = max(slope, _violation(action, rows, lower, upper))


@inline
def _scale(face: Face, curvature: Array, gradient: Array, start: Array) -> bool:
    """Returns whether the inputs are fit to go on. A bad entry off the diagonal shows in the factor."""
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
def _stand_at(face: Face, start: Array, rows: Array, lower: Array, upper: Array) -> int:
    """Every row is basic, and every action that is on a bound is held there. Returns how many are free."""
    work, actions, free = face.work, len(start), ZERO
    for i in range(len(rows)):
        level, length, variable = 0.0, 0.0, actions + i
        for j in range(actions):
            level, length = level + rows[i, j] * start[j], max(length, abs(rows[i, j]) * work[SCALE, j])
        shrink = 1 / length if length > 0 else 1.0
        for j in range(actions):
            face.tableau[i, j] = rows[i, j] * work[SCALE, j] * shrink
        face.basic[i] = variable
        work[LOW, variable], work[HIGH, variable] = (
            (lower[variable] - level) * shrink,
            (upper[variable] - level) * shrink,
        )
        work[MOVE, variable] = min(max(0.0, work[LOW, variable]), work[HIGH, variable])
    for j in range(actions):
        work[LOW, j], work[HIGH, j] = (lower[j] - start[j]) / work[SCALE, j], (upper[j] - start[j]) / work[SCALE, j]
        work[MOVE, j], face.column[j] = min(max(0.0, work[LOW, j]), work[HIGH, j]), j
        if work[LOW, j] < 0 < work[HIGH, j]:
            swap_columns(face, j, free)
            free += 1
    return free


@inline
def _move(face: Face, action: Array, lower: Array, upper: Array) -> None:
    """An action that is held lands exactly on its bound, where the next warm start will find it."""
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
