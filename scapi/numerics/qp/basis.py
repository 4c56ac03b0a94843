"""Linear algebra on the active-set method's basis: the inverse of its KKT matrix, kept up at O(width²) a change."""

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline, subroutine
from scapi.numerics.compiled.simd import WIDTH, Vector, full, load, store, total
from scapi.numerics.qp import layout
from scapi.numerics.qp.layout import COLUMN, ERROR, GATHERED, RESIDUAL, RIGHT_SIDE, TARGET, Program, WarmStarts

FourColumns = tuple[tuple[Array, ...], tuple[float, ...]]  # of the matrix, and what multiplies each


@inline
def multiply(inverse: Array, width: int, vector: Array, product: Array) -> None:
    for start in range(0, width, WIDTH):
        even, odd = full(inverse, 0.0), full(inverse, 0.0)
        for i in range(0, width, 2):
            even += load(inverse, (i, start)) * vector[i]
            odd += load(inverse, (i + 1, start)) * vector[i + 1]
        store(product, start, even + odd)


@inline
def fill_row_residual(program: Program, basis: Indices, width: int, work: Array) -> None:
    """Fill the rows' RESIDUAL at the target: minus a slack row's value, and 0 on the basis."""
    for start in range(program.first_row, program.slots, WIDTH):
        even, odd = load(work, (RIGHT_SIDE, start)), full(work, 0.0)
        for i in range(0, width, 2):
            even -= load(program.matrix, (basis[i], start)) * work[TARGET, i]
            odd -= load(program.matrix, (basis[i + 1], start)) * work[TARGET, i + 1]
        store(work, (RESIDUAL, start), even + odd)


@inline
def fill_asset_residual(program: Program, basis: Indices, width: int, work: Array) -> None:
    """Fill the assets' RESIDUAL at the target: a bound's multiplier, and 0 on the basis. A pass takes 8 columns."""
    matrix, source = program.matrix, RIGHT_SIDE
    for i in range(0, width, 8):
        these, those = _four_columns(matrix, basis, work, i), _four_columns(matrix, basis, work, i + 4)
        for start in range(0, program.first_row, WIDTH):
            one, other = _subtract(load(work, (source, start)), these, start), _subtract(full(work, 0.0), those, start)
            store(work, (RESIDUAL, start), one + other)
        source = RESIDUAL


@inline
def _four_columns(matrix: Array, basis: Indices, work: Array, i: int) -> FourColumns:
    columns = matrix[basis[i]], matrix[basis[i + 1]], matrix[basis[i + 2]], matrix[basis[i + 3]]
    return columns, (work[TARGET, i], work[TARGET, i + 1], work[TARGET, i + 2], work[TARGET, i + 3])


@inline
def _subtract(sums: Vector, columns: FourColumns, start: int) -> Vector:
    (a, b, c, d), (w, x, y, z) = columns
    return sums - load(a, start) * w - load(b, start) * x - load(c, start) * y - load(d, start) * z


@inline
def entering_column(matrix: Array, basis: Indices, inverse: Array, width: int, slot: int, work: Array) -> float:
    """Fill COLUMN with inverse @ the slot's column. Returns the Schur complement: 0 if it depends on the basis."""
    for i in range(width):
        work[GATHERED, i] = matrix[slot, basis[i]]
    multiply(inverse, width, work[GATHERED], work[COLUMN])
    products = full(work, 0.0)
    for start in range(0, width, WIDTH):
        products += load(work, (GATHERED, start)) * load(work, (COLUMN, start))
    return float(matrix[slot, slot] - total(products))


@inline
def add_outer(inverse: Array, width: int, work: Array, scale: float, shift: float) -> None:
    """With c the COLUMN: inverse += scale·ccᵀ and TARGET −= scale·shift·c. Every change of basis is one of these."""
    for start in range(0, width, WIDTH):
        scaled = load(work, (COLUMN, start)) * scale
        store(work, (TARGET, start), load(work, (TARGET, start)) - scaled * shift)
        for i in range(0, width, 2):
            one, other = scaled * work[COLUMN, i], scaled * work[COLUMN, i + 1]
            store(inverse, (i, start), load(inverse, (i, start)) + one)
            store(inverse, (i + 1, start), load(inverse, (i + 1, start)) + other)


@subroutine
def solve_refined(
    matrix: Array, first_row: int, basis: Indices, inverse: Array, width: int, solution: Array, work: Array
) -> None:
    """Solve matrix @ solution = GATHERED by iterative refinement, and invert afresh if that does not converge."""
    for fresh in range(2):
        for start in range(0, width, WIDTH):
            store(solution, start, 0.0)
        for _ in range(3 + 3 * fresh):
            if _refine(matrix, basis, inverse, width, solution, work) < 1e-15:
                return
        if not fresh:
            _invert(matrix, first_row, basis, inverse, width, work[ERROR])


@subroutine
def _refine(matrix: Array, basis: Indices, inverse: Array, width: int, solution: Array, work: Array) -> float:
    """One Newton step toward matrix @ solution = GATHERED on the basis.

    Returns the largest share of an equation's terms that failed to cancel before the step.
    """
    worst = 0.0
    for i in range(width):
        error = work[GATHERED, i]
        size = 1.0 + abs(error)
        for j in range(width):
            term = matrix[basis[i], basis[j]] * solution[j]
            error -= term
            size += abs(term)
        work[ERROR, i], worst = error, max(worst, abs(error) / size)
    for i in range(width):
        for j in range(width):
            solution[i] += inverse[i, j] * work[ERROR, j]
    return worst


@subroutine
def _invert(matrix: Array, first_row: int, basis: Indices, inverse: Array, width: int, column: Array) -> None:
    """Invert afresh, by entering the slots one by one. Assets go first, which keeps every pivot regular."""
    for i in range(width):
        for start in range(0, width, WIDTH):
            store(inverse, (i, start), 0.0)
    for turn in range(2 * width):
        place = turn % width
        slot = basis[place]
        if slot == first_row - 1 or (slot < first_row) != (turn < width):
            continue
        pivot = matrix[slot, slot]
        for i in range(width):
            column[i] = -1.0 if i == place else 0.0
            for j in range(width):
                column[i] += inverse[i, j] * matrix[slot, basis[j]]
            pivot -= 0.0 if i == place else column[i] * matrix[slot, basis[i]]
        for i in range(width):
            for j in range(width):
                inverse[i, j] += column[i] * column[j] / pivot


@subroutine
def grow_basis(idle: int, basis: Indices, inverse: Array, width: int, work: Array) -> None:
    """Add a vector of empty places to a basis of this width."""
    for i in range(width + WIDTH):
        store(inverse, (i, width), 0.0)
    for place in range(width, width + WIDTH):
        basis[place] = idle
        work[layout.NOW, place] = work[TARGET, place] = work[layout.RELEASE, place] = work[COLUMN, place] = 0.0
        work[layout.LOW, place], work[layout.HIGH, place] = -np.inf, np.inf
        for start in range(0, width, WIDTH):
            store(inverse, (place, start), 0.0)


@inline
def shrink_basis(idle: int, basis: Indices, inverse: Array, width: int) -> int:
    """Move the last slots into the empty places, since a change costs by the width. Returns the new width."""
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


@subroutine
def copy_start(source: WarmStarts, origin: int, starts: WarmStarts, sequence: int) -> None:
    width = starts.width[sequence] = source.width[origin]
    for entry in range(starts.search.shape[1]):
        starts.search[sequence, entry] = source.search[origin, entry]
    for row in range(starts.state.shape[1]):
        for start in range(0, starts.state.shape[2], WIDTH):
            store(starts.state, (sequence, row, start), load(source.state, (origin, row, start)))
    for i in range(width):
        starts.basis[sequence, i] = source.basis[origin, i]
        for start in range(0, width, WIDTH):
            store(starts.inverse, (sequence, i, start), load(source.inverse, (origin, i, start)))
