"""An order for the QPs of many paths at one time, in which each is near the one before.

A warm start pays for every limit that changes. Where few directions of the state matter, some other path is nearer than
a path's own last step. So the paths are sorted into the cells of a grid, and visited to and fro as a field is ploughed.
The order depends on the paths alone, and nothing is kept from one call to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Array32, Indices
from scapi.compiled.algebra import combine, tanh
from scapi.compiled.jit import inline, kernel, subroutine
from scapi.compiled.simd import LANES, aligned_zeros, full, load, store, total

MOST_PATHS = 4096
PATHS_A_CELL = 3  # the shortest tours of this kind have about so many
FINER = 8  # times as many cells along the furrows, which sorts the paths within a cell
EVENING = 0.7  # tanh(EVENING · x) is nearly uniform for a standard normal x
HOP = 6.0  # a hop's mean square, over the sum of (spread / cells)² on the axes, from states like the anchors


class Tour(NamedTuple):
    """All but the first are scratch."""

    axes: Array32  # (axes, factors): distances along them are those of the QP's solutions. The last is the furrows'
    spreads: Array  # (axes,)
    cells: Indices  # (axes,)
    places: Array32  # (blocks, axes, LANES)
    cell_of: Indices  # (paths,)
    counts: Indices  # (1 + all cells,)
    order: Indices  # (paths,)

    @classmethod
    def open(cls, metric: Array) -> "Tour":
        """metric: (factors, factors), the squared change of the solution for a change of the state."""
        values, vectors = np.linalg.eigh(metric)
        axes = np.array((vectors * np.sqrt(np.maximum(values, 0))).T, np.float32, order="C")
        places = aligned_zeros((MOST_PATHS // LANES, len(axes), LANES), np.float32)
        cell_of, counts, order = (np.zeros(size, np.int64) for size in (MOST_PATHS, FINER * MOST_PATHS, MOST_PATHS))
        return cls(axes, np.zeros(len(axes)), np.ones(len(axes), np.int64), places, cell_of, counts, order)

    def pays(self, paths: int, push: Array32) -> bool:
        """Whether a hop is shorter than a time step, whose covariance is push @ pushᵀ. The states are whitened."""
        spreads = np.linalg.norm(self.axes, axis=1).astype(float)
        _count_cells(spreads, paths, self.cells)
        return bool(HOP * np.sum((spreads / self.cells) ** 2) < np.sum((self.axes @ push) ** 2))


@subroutine
def sort_paths(tour: Tour, parameters: Array32) -> None:
    """Fill `order`. parameters: (blocks, 1 + parameters, LANES), with the state first after the constant."""
    _, _, cells, places, cell_of, counts, order = tour
    paths = len(parameters) * LANES
    for axis in range(len(cells)):
        _place_along(tour, parameters, axis)
    bins = FINER * _count_cells(tour.spreads, paths, cells)
    cells[len(cells) - 1] *= FINER
    for cell in range(1 + bins):
        counts[cell] = 0
    for path in range(paths):
        cell = 0
        for axis in range(len(cells)):
            place = min(int(places[path // LANES, axis, path % LANES] * cells[axis]), cells[axis] - 1)
            cell = cell * cells[axis] + place + (cell & 1) * (cells[axis] - 1 - 2 * place)
        cell_of[path] = cell
        counts[cell + 1] += 1
    for cell in range(bins):
        counts[cell + 1] += counts[cell]
    for path in range(paths):
        order[counts[cell_of[path]]] = path
        counts[cell_of[path]] += 1


@inline
def _place_along(tour: Tour, parameters: Array32, axis: int) -> None:
    """Measure the paths' spread, and place each between 0 and 1, even one that has overflowed."""
    places, blocks = tour.places, len(parameters)
    sums = squares = full(places, 0.0)
    for block in range(blocks):
        along = combine(tour.axes[axis], parameters[block, 1:])
        sums, squares = sums + along, squares + along * along
        store(places, (block, axis), along)
    mean = total(sums) / (blocks * LANES)
    tour.spreads[axis] = spread = math.sqrt(max(total(squares) / (blocks * LANES) - mean * mean, 0.0))
    for block in range(blocks):
        store(places, (block, axis), 0.5 + 0.5 * tanh((load(places, (block, axis)) - mean) * (EVENING / spread)))


@kernel
def _count_cells(spreads: Array, paths: int, cells: Indices) -> int:
    """Cut the widest cells until there are enough. Returns how many there are, which is under `paths`."""
    count = 1
    for axis in range(len(cells)):
        cells[axis] = 1
    while count * PATHS_A_CELL < paths:
        widest = 0
        for axis in range(len(cells)):
            widest = axis if spreads[axis] * cells[widest] >= spreads[widest] * cells[axis] else widest
        count += count // cells[widest]
        cells[widest] += 1
    return count
