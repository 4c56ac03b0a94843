"""The face of a polyhedron on which an active-set method stands, and the curvature along it.

The variables are the actions and then the rows' values, as moves from the start, with each action scaled to unit
curvature. As in the simplex method, a tableau gives the basic variables in terms of the others, one for each column.
The first `free` columns are actions that may move, and the rest are held at a limit.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.compiled.jit import inline, subroutine

ZERO: int = np.int64(0)  # type: ignore[assignment]  # Numba would compile each callee once more for a literal 0
CANCELLED = 1e-9  # a tableau entry that shrinks by this factor at once is 0: its row is redundant
LEVERAGE = 8.0  # the most that a free action may move a basic one, which keeps the face's curvature well conditioned


class Face(NamedTuple):
    curvature: Array  # (actions, actions), with a unit diagonal
    tableau: Array  # (rows, actions)
    basic: Indices  # (rows,): the variable of each row of the tableau
    column: Indices  # (actions,): the variable of each of its columns
    factor: Array  # (actions, actions): upper triangular, and its Gram matrix is the curvature in the free columns
    work: Array  # (10, actions + rows)


# The rows of Face.work. The first seven go by variable, and the last three by column.
MOVE, LOW, HIGH, SCALE, GRADIENT, SLOPE, PRODUCT, PULL, SIZE, STEP = range(10)


def blank_face(actions: int, rows: int) -> Face:
    basic, column = np.zeros(rows, np.int64), np.zeros(actions, np.int64)
    curvature, factor = np.zeros((2, actions, actions))
    return Face(curvature, np.zeros((rows, actions)), basic, column, factor, np.zeros((10, actions + rows)))


@inline
def add_multiple(target: Array, multiple: float, source: Array, first: int, last: int) -> None:
    for i in range(first, last):
        target[i] += multiple * source[i]


@inline
def forward_substitute(factor: Array, vector: Array, count: int) -> None:
    for k in range(count):
        vector[k] /= factor[k, k]
        add_multiple(vector, -vector[k], factor[k], k + 1, count)


@subroutine
def extend_factor(face: Face, factored: int, free: int) -> float:
    """Factor the columns from `factored` to `free`. Returns the smallest pivot, and stops at one that is not > 0."""
    curvature, tableau, basic, column, factor, work = face
    actions, product, entries, smallest = len(column), work[PRODUCT], work[STEP], 1.0
    for k in range(factored, free):
        for j in range(actions):
            product[j] = curvature[column[k], j]
        for i in range(len(basic)):
            if basic[i] < actions:
                add_multiple(product, tableau[i, k], curvature[basic[i]], ZERO, actions)
        for j in range(k + 1):
            entries[j] = product[column[j]]
        for i in range(len(basic)):
            if basic[i] < actions:
                add_multiple(entries, product[basic[i]], tableau[i], ZERO, k + 1)
        forward_substitute(factor, entries, k)
        pivot = entries[k]
        for j in range(k):
            factor[j, k] = entries[j]
            pivot -= entries[j] ** 2
        if not pivot > 0:
            return 0.0
        factor[k, k], smallest = np.sqrt(pivot), min(smallest, pivot)
    return smallest


@subroutine
def swap_columns(face: Face, j: int, k: int) -> None:
    face.column[j], face.column[k] = face.column[k], face.column[j]
    for i in range(len(face.basic)):
        face.tableau[i, j], face.tableau[i, k] = face.tableau[i, k], face.tableau[i, j]


@subroutine
def hold(face: Face, held: int, free: int) -> None:
    """Take a column out of the free ones, and rotate the factor back into a triangle."""
    factor = face.factor
    for i in range(free):
        for k in range(max(held + 1, i), free):
            factor[i, k - 1] = factor[i, k]
    for k in range(held, free - 1):
        swap_columns(face, k, k + 1)
        above, below = factor[k], factor[k + 1]
        length = np.sqrt(above[k] ** 2 + below[k] ** 2)
        cosine, sine = above[k] / length, below[k] / length
        for j in range(k, free - 1):
            above[j], below[j] = cosine * above[j] + sine * below[j], cosine * below[j] - sine * above[j]


@subroutine
def exchange(face: Face, row: int, k: int) -> None:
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
def rebalance(face: Face, free: int) -> bool:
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
        exchange(face, row, chosen)
        changed = True
