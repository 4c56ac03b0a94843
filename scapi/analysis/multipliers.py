"""What loosening each limit alone would add to the QP's value.

That is the smallest multiplier that the limit has in any solution of the optimality conditions. There are many at a
degenerate vertex, such as ten assets at a cap of 10% under a budget of 100%, and a solver's own is an arbitrary one.

Limits are indexed (side, limit): side 0 is a minimum and 1 a maximum, and the assets come before the rows.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import linprog

from scapi.arrays import Array, Flags
from scapi.problem.polyhedron import Polyhedron

TOUCHING = 1e-9  # in shares of wealth, or of the largest weight
RANK = 1e-9
MOST_ENTRIES = 2 * 10**6  # of all the linear programs of one call
FAR = 1e5  # stands for infinity in them, in units of the gradient


def binding(limits: Polyhedron, weights: Array) -> Flags:
    """Whether each limit is met exactly. weights: (points, assets). Returns (points, 2, assets + rows)."""
    levels = np.hstack([weights, weights @ limits.rows.T])
    scales = np.r_[np.ones(weights.shape[1]), np.abs(limits.rows).max(axis=1)]
    near = TOUCHING * scales * np.maximum(np.abs(weights).max(axis=1, keepdims=True), 1)
    low, high = bounds(limits)
    return np.stack([levels <= low + near, levels >= high - near], axis=1)


def bounds(limits: Polyhedron) -> Array:
    """(2, assets + rows)."""
    return np.array([np.r_[limits.lower, limits.row_lower], np.r_[limits.upper, limits.row_upper]])


def shadow_prices(limits: Polyhedron, weights: Array, gradient: Array) -> Array:
    """The gain for each unit of loosening, (points, 2, assets + rows). NaN where finding it would take too long.

    weights and gradient: (points, assets), the QP's optimum and its objective's gradient there.
    With y the rows' multipliers and a an asset's coefficients in the rows, gradient − a·y is that asset's multiplier.
    So all that is needed is the range of each y, and of a·y for each kind of asset, over the solutions y.
    """
    assets, scales = weights.shape[1], np.abs(limits.rows).max(axis=1)
    kinds, kind_of = np.unique(limits.rows.T / scales, axis=0, return_inverse=True)
    met = binding(limits, weights)
    at_min, at_max = met[:, 0], met[:, 1]

    def by_kind(reduce: np.ufunc, values: Array | Flags) -> Array:
        order = np.argsort(kind_of)
        return reduce.reduceat(values[:, order], np.searchsorted(kind_of[order], range(len(kinds))), axis=1)

    low = by_kind(np.maximum, np.where(at_max[:, :assets], -np.inf, gradient))
    high = by_kind(np.minimum, np.where(at_min[:, :assets], np.inf, gradient))
    slack = ~(at_min | at_max)
    least, most = _ranges(
        forms=np.vstack([kinds, np.eye(len(scales))]),
        low=np.hstack([low, np.where(at_min[:, assets:], -np.inf, 0)]),
        high=np.hstack([high, np.where(at_max[:, assets:], np.inf, 0)]),
        pinned=np.hstack([by_kind(np.logical_or, slack[:, :assets]), slack[:, assets:]]).astype(bool),
    )
    lowering = np.hstack([least[:, kind_of] - gradient, -most[:, len(kinds) :] / scales])
    raising = np.hstack([gradient - most[:, kind_of], least[:, len(kinds) :] / scales])
    return np.where(met, np.maximum(np.stack([lowering, raising], axis=1), 0), 0)


def _ranges(forms: Array, low: Array, high: Array, pinned: Flags) -> tuple[Array, Array]:
    """The least and the most of each of forms @ y, over low ≤ forms @ y ≤ high. Where pinned, low = high.

    forms: (forms, rows), which ends with the identity. The rest, and the results: (points, forms).
    """
    least, most = np.zeros(low.shape), np.zeros(low.shape)
    first_row, spans = len(forms) - forms.shape[1], []
    patterns, pattern_of = np.unique(pinned, axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        points, active = np.flatnonzero(pattern_of == number), forms[:, ~pattern[first_row:]]
        known = np.flatnonzero(pattern[:first_row])
        centre = low[np.ix_(points, known)] @ np.linalg.pinv(active[known], RANK).T @ active.T
        least[points] = most[points] = centre
        slopes = active @ null_space(active[known], RANK)
        loose = np.flatnonzero((np.linalg.norm(slopes, axis=1) > RANK) & ~pattern)
        if not len(loose):
            continue
        block = np.ix_(points, loose)
        room = low[block] - centre[:, loose], high[block] - centre[:, loose]
        spans.append((block, slopes[loose], room))

    entries = sum(4 * room[0].size * slopes.size for _, slopes, room in spans if slopes.shape[1] > 1)
    for block, slopes, room in spans:
        if slopes.shape[1] == 1:
            down, up = _along_line(slopes[:, 0], *room)
        elif entries <= MOST_ENTRIES:
            down, up = _over_polytope(slopes, *room)
        else:
            down = up = np.full_like(room[0], np.nan)
        least[block] += down
        most[block] += up
    return least, most


def _along_line(slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    ends = np.where(slopes > 0, [low, high], [high, low]) / slopes
    reach = np.array([ends[0].max(axis=1), ends[1].min(axis=1)])[:, :, None] * slopes
    return reach.min(axis=0), reach.max(axis=0)


def _over_polytope(slopes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A small linear program for each point, form and direction, all passed to the solver as one."""
    room = np.hstack([high, -low])
    unit = np.maximum(np.where(np.isfinite(room), np.abs(room), 0).max(axis=1, keepdims=True), 1e-12)
    normals = np.vstack([slopes, -slopes])
    limits = np.repeat(room / unit + RANK, len(normals), axis=0).ravel()  # rounding must not empty the polytope
    matrix = sparse.kron(sparse.eye(len(room) * len(normals)), normals, format="csr")[np.isfinite(limits)]
    costs = np.tile(normals.ravel(), len(room))
    solution = linprog(costs, matrix, limits[np.isfinite(limits)], bounds=(-FAR, FAR))
    reached = costs * (solution.x if solution.success else np.nan)
    least, negated_most = np.hsplit(unit * reached.reshape(len(room), len(normals), -1).sum(axis=2), 2)
    return least, -negated_most
