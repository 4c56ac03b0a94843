"""The arrays of the active-set method, and how they are built.

Assets and constraint rows share one index, the slot: assets first, then rows, each padded to whole vectors. The
unknown of an asset's slot is its weight and that of a row's slot is its multiplier. The basis lists the slots whose
unknown is solved for: the free assets and the binding rows. Its length, the width, is whole vectors too, so that no
loop depends on how full it is. An empty place in it holds the idle slot, the last before the rows, which is all zeros.
"""

from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.errors import InputError
from scapi.numerics.compiled.simd import TAGS, WIDTH, aligned_zeros
from scapi.problem.polyhedron import Polyhedron, TrackingLimit

TOLERANCE = 1e-12  # on multipliers, and on limits in shares of wealth
CYCLING = 10  # changes per slot in one attempt, past which the lowest-slot rule takes over and ends the cycle
GIVE_UP = 30  # changes per slot

# Of the search under a limit on tracking error, which `tracking` describes:
MET = 5e-11  # the share of `error_size` within which the limit counts as met exactly
STRIDE = 4.0  # the factor by which θ moves where the binding limits give no root, and the most by which it grows
MOST_TRIALS = 100


class Program(NamedTuple):
    """The fixed data of a QP, scaled so that H has a diagonal near 1 and each row a length near 1.

    The linear terms follow the last row as rows without limits, whose values `linear @ u` then come for free.
    """

    first_row: int  # the slot of the first constraint row
    last_row: int  # one past the slot of the last
    slots: int  # arrays may be a vector longer, since a stride that is a power of two crowds a few cache sets
    slack: float  # by which a step may pass a limit unnoticed
    matrix: Array  # (slots, slots): [[H, Aᵀ], [A, 0]]
    linear: Array  # (1 + parameters, slots)
    limits: Array  # (4, slots)
    centre: Array  # (slots,): Hb, for the benchmark b of a limit on tracking error
    most_error: float = np.inf  # for (u − b)ᵀH(u − b)
    cash_error: float = 0.0  # bᵀHb
    error_size: float = 1.0  # the most, plus a little of the terms that cancel in an error


# The rows of Program.limits. RELEASABLE is 0 for an equality, else 1. MAGNIFY is the factor, at least 1, by which the
# scaling shrank a level: a broken limit is multiplied by it, so that the KKT gap holds in shares of wealth too.
LOWER, UPPER, RELEASABLE, MAGNIFY = range(4)


class WarmStarts(NamedTuple):
    """The last solution of each of several sequences of QPs, such as the paths of a block."""

    state: Array  # (sequences, 4, slots)
    basis: Indices  # (sequences, slots)
    width: Indices  # (sequences,)
    inverse: Array  # (sequences, slots, slots), of the matrix on the basis, and 0 at its empty places
    work: Array  # (13, slots), shared by the sequences
    search: Array  # (sequences, 2): the SHARE and the BASE of `tracking`


# The rows of a state. LEVEL is an asset's weight or a row's value. SIDE is −1 at the lower limit, 1 at the upper and 0
# between. INWARD is −SIDE, but 0 for an equality. OFFSET is what the binding limits add to the right-hand side.
LEVEL, SIDE, INWARD, OFFSET = range(4)

# The rows of WarmStarts.work. The first two go by slot, and the rest by place in the basis. TARGET is the optimum on
# the basis, NOW a free asset's weight, LOW and HIGH its limits, and RELEASE a row's INWARD. The others are scratch.
RIGHT_SIDE, RESIDUAL, TARGET, NOW, LOW, HIGH, RELEASE, GATHERED, COLUMN, ERROR = range(10)
CENTRE, DIRECTION, TRIAL = range(10, 13)  # the linear term that `tracking` tries is CENTRE + TRIAL[0] × DIRECTION
SHARE, BASE = range(2)


def scaled_program(curvature: Array, linear: Array, limits: Polyhedron) -> tuple[Program, Array]:
    """The QP in scaled variables, and the unit in which each asset's weight is then measured."""
    unit = _power_of_two(1 / np.sqrt(np.diag(curvature)))
    assets, first_row = len(unit), _padded(len(unit) + 1)
    last_row = first_row + len(limits.rows)
    used_slots = _padded(last_row + len(linear))
    slots = used_slots | WIDTH
    if 2 * slots > TAGS:
        raise InputError(
            f"constraints: {assets:,} assets and {len(limits.rows):,} rows are too many for the QP. "
            "Keep them under 32,000 together."
        )
    lengths = np.linalg.norm(limits.rows * unit, axis=1)
    row_unit = _power_of_two(np.where(lengths > 0, lengths, 1.0))
    terms = aligned_zeros((len(linear), slots))
    terms[:, :assets] = linear * unit
    matrix = aligned_zeros((slots, slots))
    matrix[:assets, :assets] = curvature * unit * unit[:, None]
    matrix[first_row:last_row, :assets] = limits.rows * unit / row_unit[:, None]
    matrix[last_row : last_row + len(linear)] = terms
    matrix[:assets, first_row:] = matrix[first_row:, :assets].T

    lower, upper, releasable, magnify = table = aligned_zeros((4, slots))
    lower[:], upper[:], magnify[:] = -np.inf, np.inf, 1.0
    used, units = np.r_[:assets, first_row:last_row], np.r_[unit, row_unit]
    lower[used] = np.r_[limits.lower, limits.row_lower] / units
    upper[used] = np.r_[limits.upper, limits.row_upper] / units
    releasable[used] = lower[used] < upper[used]
    coefficients = np.abs(limits.rows).max(axis=1)
    magnify[used] = np.maximum(np.r_[unit, row_unit / np.where(coefficients > 0, coefficients, 1.0)], 1.0)
    slack = float(TOLERANCE / magnify.max())
    return Program(first_row, last_row, used_slots, slack, matrix, terms, table, aligned_zeros((slots,))), unit


def tracked_program(program: Program, curvature: Array, limit: TrackingLimit, split: Indices, unit: Array) -> Program:
    """The program under a limit on tracking error. curvature: H on the assets. split: the asset of each short part."""
    multiple = float(np.trace(curvature) / np.trace(limit.covariance))
    if not np.allclose(curvature, multiple * limit.covariance, rtol=1e-9, atol=0):
        raise ValueError("under a limit on tracking error, the curvature must be a multiple of the covariance")
    pull, centre = curvature @ limit.benchmark, aligned_zeros(program.centre.shape)
    centre[: len(unit)] = np.r_[pull, pull[split]] * unit
    most, cash = multiple * float(limit.most) ** 2, float(pull @ limit.benchmark)
    return program._replace(centre=centre, most_error=most, cash_error=cash, error_size=most + 0.01 * cash)


def feasible_start(program: Program, point: Array) -> WarmStarts:
    """A warm start at a feasible point. The bounds that it touches bind; rows bind only once they block a step."""
    starts, assets = blank_starts(1, len(program.matrix)), len(point)
    state, lower, upper = starts.state[0], program.limits[LOWER, :assets], program.limits[UPPER, :assets]
    point = np.clip(point, lower, upper)
    side = np.where(point == lower, -1.0, np.where(point == upper, 1.0, 0.0))
    free = np.flatnonzero(side == 0)
    state[LEVEL] = program.matrix[:, :assets] @ point
    state[LEVEL, :assets], state[SIDE, :assets] = point, side
    state[INWARD] = -state[SIDE] * program.limits[RELEASABLE]
    state[OFFSET] = -program.matrix[:, :assets] @ (point * np.abs(side))
    starts.search[0, SHARE] = 1.0
    starts.width[0], starts.basis[0] = _padded(len(free) + 1), program.first_row - 1
    starts.basis[0, : len(free)] = free
    inverse = np.linalg.inv(program.matrix[np.ix_(free, free)])
    starts.inverse[0, : len(free), : len(free)] = (inverse + inverse.T) / 2
    return starts


def blank_starts(sequences: int, slots: int) -> WarmStarts:
    """Zeroed warm starts. Only the corner of an inverse that a basis reaches is touched, and so takes memory."""
    return WarmStarts(
        state=aligned_zeros((sequences, 4, slots)),
        basis=np.zeros((sequences, slots), np.int64),
        width=np.zeros(sequences, np.int64),
        inverse=aligned_zeros((sequences, slots, slots)),
        work=aligned_zeros((13, slots)),
        search=np.zeros((sequences, 2)),
    )


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _power_of_two(scale: Array) -> Array:
    """The nearest powers of two. Scaling by them rounds nothing, so a weight at its bound comes back exactly."""
    return np.ldexp(1.0, np.round(np.log2(scale)).astype(int))
