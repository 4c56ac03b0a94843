"""The nearest valid correlations to some that are not valid, in the sum of squared changes.

Both problems are convex, and are solved by the alternating direction method of multipliers.
"""

import numpy as np

from scapi.arrays import Array
from scapi.problem.covariances import is_positive_definite

_MOST_DECIMALS = 12
_EIGENVALUE_WORK = 5e10  # the budget of one search, in cubes of the matrix's size


def decimals_of(numbers: Array) -> int:
    """The fewest decimals that write all these numbers."""
    enough = (count for count in range(_MOST_DECIMALS) if np.allclose(numbers.round(count), numbers, 1e-13, 0))
    return next(enough, _MOST_DECIMALS)


def nearest_correlation(given: Array, slack: Array, floor: float) -> Array | None:
    """The nearest matrix with no eigenvalue much under `floor`, if each entry may move by its `slack`. Else None."""
    size = len(given)
    low, high, identity = np.maximum(given - slack, -1), np.minimum(given + slack, 1), np.eye(size)
    boxed, pressure, stiffness = given, np.zeros_like(given), 4.0
    for step in range(int(np.clip(_EIGENVALUE_WORK / size**3, 50, 3000))):
        values, vectors = np.linalg.eigh(boxed - pressure)
        lift = (vectors * np.maximum(floor - values, 0)) @ vectors.T
        # Any valid matrix X has Σ lift·X ≥ floor·trace(lift), so this proves that the box holds none.
        if np.sum(lift * np.where(lift > 0, high, low)) < floor * np.trace(lift) * (1 - 1e-9):
            return None
        before, wanted = boxed, boxed + lift
        boxed = np.clip((given + stiffness * (wanted + wanted.T) / 2) / (1 + stiffness), low, high)
        pressure = wanted - boxed
        if np.abs(boxed - before).max() < 1e-3 * floor and is_positive_definite(boxed - 0.9 * floor * identity):
            return boxed
        if step % 100 == 99:  # slow progress means that little room is left, and validity must weigh more
            stiffness, pressure = 2 * stiffness, pressure / 2
    return boxed if is_positive_definite(boxed - 0.5 * floor * identity) else None


def nearest_cross_correlation(cross: Array, rows: Array, columns: Array) -> Array:
    """The nearest P to `cross` for which [[rows, P], [Pᵀ, columns]] is positive semidefinite.

    Those P are rows^½ U columns^½ for a U with no singular value over 1. In the eigenvectors of the two correlation
    matrices that product goes entry by entry, so a step costs one thin singular value decomposition.
    """
    (row_values, left), (column_values, right) = np.linalg.eigh(rows), np.linalg.eigh(columns)
    scales = np.sqrt(np.outer(np.maximum(row_values, 0), np.maximum(column_values, 0)))
    target = left.T @ cross @ right
    valid, pressure, stiffness = np.zeros_like(target), np.zeros_like(target), 0.1
    for step in range(2000):
        free = (scales * target + stiffness * (valid - pressure)) / (scales**2 + stiffness)
        u, singular, vt = np.linalg.svd(free + pressure, full_matrices=False)
        before, valid = valid, (u * np.minimum(singular, 1 - 1e-10)) @ vt
        pressure += free - valid
        apart, moved = np.abs(free - valid).max(), np.abs(valid - before).max()
        if max(apart, moved) < 1e-11:
            break
        if step % 10 == 9 and step < 1000 and not moved / 5 <= apart <= 5 * moved:
            change = 2 if apart > moved else 0.5
            stiffness, pressure = stiffness * change, pressure / change
    return left @ (scales * valid) @ right.T
