"""Keep the inverse of the KKT matrix on the basis while slots enter and leave, at O(width²) a change."""

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline, subroutine
from scapi.numerics.compiled.simd import WIDTH, Vector, full, load, store, total
from scapi.numerics.qp.layout import COLUMN, ERROR, GATHERED, RESIDUAL, RIGHT_SIDE, TARGET, Program, WarmStarts

Columns = tuple[tuple[Array, ...], tuple[float, ...]]  # of the matrix, and what multiplies each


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
    """At the target: minus a slack row's value, and 0 on the basis."""
    for start in range(program.first_row, program.slots, WIDTH):
        even, odd = load(work, (RIGHT_SIDE, start)), full(work, 0.0)
        for i in range(0, width, 2):
            even -= load(program.matrix, (basis[i], start)) * work[TARGET, i]
            odd -= load(program.matrix, (basis[i + 1], start)) * work[TARGET, i + 1]
        store(work, (RESIDUAL, start), even + odd)


@inline
def fill_asset_residual(program: Program, basis: Indices, width: int, work: Array) -> None:
    """At the target: a bound's multiplier, and 0 on the basis. These slots are many, so each pass takes 8 columns."""
    matrix, source = program.matrix, RIGHT_SIDE
    for i in range(0, width, 8):
        these, those = _four_columns(matrix, basis, work, i), _four_columns(matrix, basis, work, i + 4)
        for start in range(0, program.first_row, WIDTH):
            one, other = _less(load(work, (source, start)), these, start), _less(full(work, 0.0), those, start)
            store(work, (RESIDUAL, start), one + other)
        source = RESIDUAL


@inline
def _four_columns(matrix: Array, basis: Indices, work: Array, i: int) -> Columns:
    columns = matrix[basis[i]], matrix[basis[i + 1]], matrix[basis[i + 2]], matrix[basis[i + 3]]
    return columns, (work[TARGET, i], work[TARGET, i + 1], work[TARGET, i + 2], work[TARGET, i + 3])


@inline
def _less(sums: Vector, columns: Columns, start: int) -> Vector:
    (a, b, c, d), (w, x, y, z) = columns
    return sums - load(a, start) * w - load(b, start) * x - load(c, start) * y - load(d, start) * z


@inline
def entering_column(matrix: Array, basis: Indices, inverse: Array, width: int, slot: int, work: Array) -> float:
    """Fill COLUMN with the basis's response to the slot. Returns the Schur complement: 0 if it depends on the basis."""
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
def refine(matrix: Array, basis: Indices, inverse: Array, width: int, solution: Array, work: Array) -> float:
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
def solve_closely(
    matrix: Array, first_row: int, basis: Indices, inverse: Array, width: int, solution: Array, work: Array
) -> None:
    """Solve matrix @ solution = GATHERED to rounding, and invert afresh if the inverse is too worn to get there."""
    for fresh in range(2):
        for start in range(0, width, WIDTH):
            store(solution, start, 0.0)
        for _ in range(3 + 3 * fresh):
            if refine(matrix, basis, inverse, width, solution, work) < 1e-15:
                return
        if not fresh:
            _invert(matrix, first_row, basis, inverse, width, work[ERROR])


@subroutine
def _invert(matrix: Array, first_row: int, basis: Indices, inverse: Array, width: int, column: Array) -> None:
    """Enter the slots one by one. Assets go first, which keeps every pivot regular."""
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
def copy_start(source: WarmStarts, origin: int, starts: WarmStarts, sequence: int) -> None:
    width = starts.width[sequence] = source.width[origin]
    for row in range(starts.state.shape[1]):
        for start in range(0, starts.state.shape[2], WIDTH):
            store(starts.state, (sequence, row, start), load(source.state, (origin, row, start)))
    for i in range(width):
        starts.basis[sequence, i] = source.basis[origin, i]
        for start in range(0, width, WIDTH):
            store(starts.inverse, (sequence, i, start), load(source.inverse, (origin, i, start)))
