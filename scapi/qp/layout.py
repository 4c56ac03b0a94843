"""The arrays of the active-set solver.

Assets and constraint rows share one index, the slot: assets first, then rows, each padded to whole vectors. The
unknown of an asset's slot is its weight and that of a row's slot is its multiplier. The basis lists the slots whose
unknown is solved for: the free assets and the binding rows.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.compiled.simd import WIDTH, aligned_zeros


class Program(NamedTuple):
    """What never changes, scaled so that H has a diagonal near 1 and each row a length near 1."""

    first_row: int  # slot
    last_row: int  # one past it
    matrix: Array  # (slots, slots): [[H, Aᵀ], [A, 0]]
    linear: Array  # (1 + parameters, slots)
    lower: Array  # (slots,)
    upper: Array
    releasable: Array  # 0 for an equality, else 1


class WarmStarts(NamedTuple):
    """The last solution of each of several sequences of QPs, such as the paths of a block."""

    level: Array  # (sequences, slots): an asset's weight, a row's value
    side: Array  # −1 at the lower limit, 1 at the upper, 0 between
    offset: Array  # what the binding limits add to the right-hand side
    basis: Indices
    size: Indices  # (sequences,), of the basis
    inverse: Array  # (sequences, slots, slots), of the matrix on the basis
    work: Array  # (5, slots), shared by the sequences


# The rows of WarmStarts.work.
RIGHT_SIDE, RESIDUAL, TARGET, GATHERED, COLUMN = range(5)


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def blank_starts(sequences: int, slots: int) -> WarmStarts:
    """Only the corner of each inverse that a basis reaches is ever touched, so the rest costs no memory."""
    return WarmStarts(
        level=aligned_zeros((sequences, slots)),
        side=aligned_zeros((sequences, slots)),
        offset=aligned_zeros((sequences, slots)),
        basis=np.zeros((sequences, slots), np.int64),
        size=np.zeros(sequences, np.int64),
        inverse=aligned_zeros((sequences, slots, slots)),
        work=aligned_zeros((5, slots)),
    )
