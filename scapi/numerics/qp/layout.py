"""The arrays of the active-set solver.

Assets and constraint rows share one index, the slot: assets first, then rows, each padded to whole vectors. The
unknown of an asset's slot is its weight and that of a row's slot is its multiplier. The basis lists the slots whose
unknown is solved for: the free assets and the binding rows. Its length, the width, is whole vectors too, so that no
loop depends on how full it is. An empty place holds the idle slot, the last before the rows, which is all zeros.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.simd import WIDTH, aligned_zeros

TOLERANCE = 1e-12  # on multipliers, and on limits in shares of wealth
CYCLING = 10  # changes per slot in one attempt, past which the lowest-slot rule takes over and ends the cycle
GIVE_UP = 30  # changes per slot


class Program(NamedTuple):
    """What never changes, scaled so that H has a diagonal near 1 and each row a length near 1.

    The linear terms follow the last row as rows without limits, whose values `linear @ u` then come for free.
    """

    first_row: int  # slot
    last_row: int  # one past it
    slots: int  # arrays may be a vector longer, since a stride that is a power of two crowds a few cache sets
    slack: float  # by which a step may pass a limit unnoticed
    matrix: Array  # (slots, slots): [[H, Aᵀ], [A, 0]]
    linear: Array  # (1 + parameters, slots)
    limits: Array  # (4, slots)


# The rows of Program.limits. RELEASABLE is 0 for an equality, else 1. MAGNIFY is the factor, at least 1, by which the
# scaling shrank a level: a broken limit is multiplied by it, so that the KKT gap holds in shares of wealth too.
LOWER, UPPER, RELEASABLE, MAGNIFY = range(4)


class WarmStarts(NamedTuple):
    """The last solution of each of several sequences of QPs, such as the paths of a block."""

    state: Array  # (sequences, 4, slots)
    basis: Indices  # (sequences, slots)
    width: Indices  # (sequences,)
    inverse: Array  # (sequences, slots, slots), of the matrix on the basis, and 0 at its empty places
    work: Array  # (10, slots), shared by the sequences


# The rows of a state: an asset's weight or a row's value; −1 at the lower limit, 1 at the upper and 0 between; minus
# that, but 0 for an equality; and what the binding limits add to the right-hand side.
LEVEL, SIDE, INWARD, OFFSET = range(4)

# The rows of WarmStarts.work. The first two go by slot, and the rest by place in the basis. TARGET is the optimum on
# the basis, NOW a free asset's weight, LOW and HIGH its limits, and RELEASE a row's INWARD.
# The last three are scratch.
RIGHT_SIDE, RESIDUAL, TARGET, NOW, LOW, HIGH, RELEASE, GATHERED, COLUMN, ERROR = range(10)


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def blank_starts(sequences: int, slots: int) -> WarmStarts:
    """Only the corner of each inverse that a basis reaches is ever touched, so the rest costs no memory."""
    return WarmStarts(
        state=aligned_zeros((sequences, 4, slots)),
        basis=np.zeros((sequences, slots), np.int64),
        width=np.zeros(sequences, np.int64),
        inverse=aligned_zeros((sequences, slots, slots)),
        work=aligned_zeros((10, slots)),
    )
