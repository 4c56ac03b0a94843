"""Keep the inverse of the KKT matrix on the basis while slots enter and leave, at O(size²) a change."""

from scapi.arrays import Array, Indices
from scapi.compiled.jit import inline, subroutine
from scapi.compiled.simd import WIDTH, full, load, store
from scapi.qp.layout import COLUMN, GATHERED, WarmStarts


@inline
def multiply(inverse: Array, size: int, vector: Array, product: Array) -> None:
    for start in range(0, size, WIDTH):
        sums = full(inverse, 0.0)
        for i in range(size):
            sums += load(inverse, (i, start)) * vector[i]
        store(product, start, sums)


@inline
def _add_outer(inverse: Array, size: int, column: Array, scale: float) -> None:
    for start in range(0, size, WIDTH):
        scaled = load(column, start) * scale
        for i in range(size):
            store(inverse, (i, start), load(inverse, (i, start)) + scaled * column[i])


@inline
def pivot_of(matrix: Array, basis: Indices, inverse: Array, size: int, slot: int, work: Array) -> float:
    """The slot's Schur complement, which is 0 if it depends on the basis. Leaves its column for `enter`."""
    gathered, column = work[GATHERED], work[COLUMN]
    for i in range(size):
        gathered[i] = matrix[slot, basis[i]]
    multiply(inverse, size, gathered, column)
    pivot = matrix[slot, slot]
    for i in range(size):
        pivot -= gathered[i] * column[i]
    return float(pivot)


@inline
def enter(matrix: Array, basis: Indices, inverse: Array, size: int, slot: int, work: Array) -> None:
    """Append the slot to a basis of this size."""
    scale = 1.0 / pivot_of(matrix, basis, inverse, size, slot, work)
    column = work[COLUMN]
    _add_outer(inverse, size, column, scale)
    for i in range(size):
        inverse[i, size] = inverse[size, i] = -scale * column[i]
    inverse[size, size] = scale
    basis[size] = slot


@inline
def leave(basis: Indices, inverse: Array, size: int, position: int, work: Array) -> None:
    """Remove basis[position] from a basis of this size; the last entry takes its place."""
    column, last = work[COLUMN], size - 1
    for start in range(0, size, WIDTH):
        store(column, start, load(inverse, (position, start)))
    scale = -1.0 / column[position]
    for start in range(0, size, WIDTH):
        store(inverse, (position, start), load(inverse, (last, start)))
    for i in range(last):
        inverse[i, position] = inverse[i, last]
    basis[position], column[position] = basis[last], column[last]
    _add_outer(inverse, last, column, scale)


@subroutine
def rebuild(matrix: Array, first_row: int, basis: Indices, inverse: Array, size: int, work: Array) -> None:
    """Invert afresh, to shed rounding that has built up. Assets go first, which keeps every pivot regular."""
    assets = 0
    for i in range(size):
        if basis[i] < first_row:
            basis[i], basis[assets] = basis[assets], basis[i]
            assets += 1
    for i in range(size):
        enter(matrix, basis, inverse, i, basis[i], work)


@subroutine
def copy_start(source: WarmStarts, origin: int, starts: WarmStarts, sequence: int) -> None:
    size = starts.size[sequence] = source.size[origin]
    for start in range(0, starts.level.shape[1], WIDTH):
        store(starts.level, (sequence, start), load(source.level, (origin, start)))
        store(starts.side, (sequence, start), load(source.side, (origin, start)))
        store(starts.offset, (sequence, start), load(source.offset, (origin, start)))
    for i in range(size):
        starts.basis[sequence, i] = source.basis[origin, i]
        for start in range(0, size, WIDTH):
            store(starts.inverse, (sequence, i, start), load(source.inverse, (origin, i, start)))
