"""The QP of one trade: a primal active-set method whose objective and limits have kinks.

    maximize  uᵀq − uᵀMu/2 − costᵀ|u − w|    within the limits, and with Σ|u − w| as near its cap as they allow

An asset's range is cut into pieces at its holding w, and at 0 if gross exposure is limited. An asset is either held at
the end of a piece or free within one, where the cost, the gross exposure and the turnover are all linear. The method
starts from w, since most assets stay there. But w may have drifted outside the limits, so a broken row is charged a
penalty, which rises until the row holds. Turnover's penalty has a ceiling, so it alone can stay broken.

The tracking limit is a multiplier ν that adds νH to M, and is found by Newton's method around the whole solve.
"""

import math
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline, kernel, subroutine
from scapi.problem.polyhedron import Polyhedron

SLACK = 1e-12  # by which a limit may be passed, in shares of wealth
LEAST_PULL = 1e-12  # as a share of the gradient's size
ACCEPTED_GAP, TRACKING_TOLERANCE = 1e-10, 1e-11
FIRST_PENALTY, PENALTY_GROWTH, TURNOVER_CEILING, CEILING = 4.0, 16.0, 2e4, 1e13  # times the gradient's size
DEPENDENT = 1e-9  # a limit that is nearer than this to the span of others follows from them
CYCLING, GIVE_UP, MOST_MULTIPLIERS, TRUSTED_STEPS = 20, 60, 200, 12  # the first two count changes for each slot

# An asset's slot is its number, and the rows' slots follow. The last two rows are gross exposure and turnover.
# The rows of Workspace.slots. LEVEL is a weight or a row's value, and CHANGE its step. LOW and HIGH are the ends of the
# piece that it moves in. SLOPE is an asset's Mu − q, and a row's multiplier.
# SIDE is an asset's side of its holding, and a row's: ±1 at a limit, ±2 beyond it. STILL marks what cannot block.
LEVEL, CHANGE, LOW, HIGH, SLOPE, SIDE, PENALTY, STILL, LINEAR, HOLDING, GRADIENT = range(11)
RIGHT, SOLUTION, COLUMN, BORDER = range(4)  # the rows of Workspace.places


class TradeProgram(NamedTuple):
    """The fixed data. M is a mix of the two curvatures, in proportions that each call gives."""

    curvature: Array  # H (assets, assets)
    shaped: Array  # S (assets, assets)
    cost: Array  # (assets,)
    rows: Array  # (rows, assets), each with a largest coefficient of 1; the last two are placeholders
    lower: Array  # (slots,)
    upper: Array
    benchmark: Array  # (assets,)
    most_active: float  # the most for √((u − benchmark)ᵀH(u − benchmark))


class TradeWorkspace(NamedTuple):
    """The state of one solve."""

    matrix: Array  # M + νH
    rows: Array  # with the coefficients of gross exposure and turnover on the present pieces
    slots: Array  # (11, slots)
    place_of: Indices  # (slots,)
    basis: Indices  # (slots,): the free assets and the binding rows
    inverse: Array  # (slots, slots), of the KKT matrix on the basis
    places: Array  # (4, slots)
    spanned: Array  # (rows, assets): scratch for the test of independence
    numbers: Array  # the basis's size, the gradient's size, and the three proportions in `matrix`


SIZE, SCALE, OF_CURVATURE, OF_SHAPED = range(4)


class TradeQP:
    """The trade's QP for any holdings and linear term, as Python calls it."""

    def __init__(self, curvature: Array, shaped: Array, cost: Array, limits: Polyhedron, max_turnover: float) -> None:
        sizes, tracking = np.abs(limits.rows).max(axis=1, initial=0), limits.tracking
        lower = np.r_[limits.lower, limits.row_lower / sizes, -np.inf, -np.inf]
        upper = np.r_[limits.upper, limits.row_upper / sizes, limits.gross, max_turnover]
        rows = np.vstack([limits.rows / sizes[:, None], np.zeros((2, len(cost)))])
        benchmark = tracking.benchmark if tracking else np.zeros(len(cost))
        most = tracking.most_in(curvature) if tracking else math.inf
        arrays = (np.array(each, float, order="C") for each in (curvature, shaped, cost, rows, lower, upper, benchmark))
        self._program = TradeProgram._make([*arrays, float(most)])
        self._spare: list[TradeWorkspace] = []

    def solve(self, plain: float, shaped: float, linear: Array, holdings: Array) -> tuple[Array, float]:
        """The weights, and the largest KKT gap, for M = plain·H + shaped·S. The arrays are (points, assets)."""
        try:
            work = self._spare.pop()
        except IndexError:  # the first call, or other threads hold them all
            work = self._workspace()
        weights = np.empty(holdings.shape)
        linear, holdings = np.array(linear, float, order="C"), np.array(holdings, float, order="C")
        gap = _trade_each(self._program, work, float(plain), float(shaped), linear, holdings, weights)
        self._spare.append(work)
        return weights, gap

    def _workspace(self) -> TradeWorkspace:
        program, slots = self._program, len(self._program.lower)
        return TradeWorkspace(
            matrix=np.zeros_like(program.curvature),
            rows=program.rows.copy(),
            slots=np.zeros((11, slots)),
            place_of=np.zeros(slots, np.int64),
            basis=np.zeros(slots, np.int64),
            inverse=np.zeros((slots, slots)),
            places=np.zeros((4, slots)),
            spanned=np.zeros((len(program.rows) + 1, len(program.cost))),
            numbers=np.zeros(4),
        )


@kernel
def _trade_each(
    program: TradeProgram,
    work: TradeWorkspace,
    plain: float,
    shaped: float,
    linear: Array,
    holdings: Array,
    weights: Array,
) -> float:
    worst = 0.0
    for point in range(len(holdings)):
        gap = np.inf
        for attempt in range(2):  # the second inverts afresh at every change
            gap = _trade(program, work, plain, shaped, linear[point], holdings[point], attempt > 0)
            if gap <= ACCEPTED_GAP:
                break
        worst = max(worst, gap) if gap < np.inf else np.inf
        for asset in range(len(program.cost)):
            weights[point, asset] = work.slots[LEVEL, asset]
    return worst


@subroutine
def _trade(
    program: TradeProgram, work: TradeWorkspace, plain: float, shaped: float, linear: Array, held: Array, careful: bool
) -> float:
    """Solve from the holdings, and return the KKT gap."""
    slots, assets, most = work.slots, len(held), program.most_active
    for slot in range(len(program.lower)):
        work.place_of[slot], slots[SIDE, slot], slots[SLOPE, slot] = -1, 0.0, 0.0
    for asset in range(assets):
        slots[HOLDING, asset], slots[LINEAR, asset] = held[asset], linear[asset]
        slots[LEVEL, asset] = min(max(held[asset], program.lower[asset]), program.upper[asset])
    work.numbers[SIZE] = 0
    _set_matrix(program, work, plain, shaped)
    _start_rows(program, work)
    gap, multiplier, low, high = _optimize(program, work, careful), 0.0, 0.0, np.inf
    if most == np.inf:
        return gap
    for trial in range(MOST_MULTIPLIERS):
        active, fall = _tracking(program, work)
        excess = active - most
        if excess <= TRACKING_TOLERANCE and (multiplier == 0 or excess >= -TRACKING_TOLERANCE):
            return gap
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
        if high - low <= 1e-15 * low:
            return max(gap, excess)
        # 1/active is nearly linear in ν, as in a trust-region step.
        guess = multiplier + excess * active * active / (most * fall) if fall > 0 else np.inf
        if high == np.inf:
            guess = min(guess, 16 * (multiplier + plain + shaped))
        elif not low < guess < high or (trial >= TRUSTED_STEPS and trial % 2):  # kinks can make the steps creep
            guess = (low + high) / 2
        for asset in range(assets):
            slots[LINEAR, asset] = linear[asset] + guess * _dot(program.curvature[asset], program.benchmark, assets)
        multiplier = guess
        _set_matrix(program, work, plain + multiplier, shaped)
        _invert(work)
        gap = _optimize(program, work, careful)
    return np.inf


@subroutine
def _set_matrix(program: TradeProgram, work: TradeWorkspace, plain: float, shaped: float) -> None:
    """Mix the curvatures, unless the last point had the same mix, and find each asset's slope afresh."""
    assets, slots, matrix = len(program.cost), work.slots, work.matrix
    if plain != work.numbers[OF_CURVATURE] or shaped != work.numbers[OF_SHAPED]:
        work.numbers[OF_CURVATURE], work.numbers[OF_SHAPED] = plain, shaped
        for i in range(assets):
            for j in range(assets):
                matrix[i, j] = plain * program.curvature[i, j] + shaped * program.shaped[i, j]
    for asset in range(assets):
        slots[SLOPE, asset] = -slots[LINEAR, asset]
    for asset in range(assets):
        _add(slots[SLOPE], matrix[asset], slots[LEVEL, asset], assets)


@subroutine
def _start_rows(program: TradeProgram, work: TradeWorkspace) -> None:
    """Find the gradient's size, and which rows the holdings break."""
    assets, slots, scale = len(program.cost), work.slots, 0.0
    for asset in range(assets):
        size = abs(slots[LINEAR, asset]) + abs(slots[SLOPE, asset]) + program.cost[asset]
        scale = max(scale, size + 0.01 * work.matrix[asset, asset])
    work.numbers[SCALE] = scale
    for slot in range(assets, len(program.lower)):
        slots[LEVEL, slot] = level = _row_level(work, slot - assets)
        slots[PENALTY, slot] = FIRST_PENALTY * scale
        is_over, is_under = level > program.upper[slot] + SLACK, level < program.lower[slot] - SLACK
        _set_row(program, work, slot, 2.0 if is_over else -2.0 if is_under else 0.0)


@subroutine
def _optimize(program: TradeProgram, work: TradeWorkspace, careful: bool) -> float:
    """Change one limit at a time until none blocks or pulls, and no penalty is left to raise. Returns the KKT gap."""
    assets, count, last_error = len(program.cost), len(program.lower), np.inf
    for change in range(GIVE_UP * count):
        if careful:
            _invert(work)
        error = _aim(program, work)
        share, slot = _first_in_the_way(work)
        _step(work, share)
        if slot >= 0:
            _bind(program, work, slot)
            last_error = np.inf
            continue
        slot, side, pull = _strongest_pull(program, work, change > CYCLING * count)
        if slot >= assets:
            _leave(work, slot)
            _set_row(program, work, slot, side)
        elif slot >= 0:
            _free(program, work, slot, side)
        elif not _raise_penalties(program, work):
            error = _aim(program, work)
            if not LEAST_PULL < error < last_error / 2:  # or else another step would mend the rounding of this one
                return max(error, pull, _tidy(program, work))
            last_error = error
            continue
        last_error = np.inf
    return np.inf


@subroutine
def _aim(program: TradeProgram, work: TradeWorkspace) -> float:
    """Find Newton's step to the optimum on the basis, as SOLUTION and CHANGE. Returns the residual's size."""
    slots, places, assets, size = work.slots, work.places, len(program.cost), int(work.numbers[SIZE])
    error, scale = 0.0, _gradient_size(work)
    for place in range(size):
        slot = work.basis[place]
        if slot < assets:
            residual = -slots[SLOPE, slot] - program.cost[slot] * slots[SIDE, slot]
            for row in range(len(work.rows)):
                residual -= slots[SLOPE, assets + row] * work.rows[row, slot]
        else:
            residual = slots[LOW, slot] - slots[LEVEL, slot]
        places[RIGHT, place] = residual
        error = max(error, abs(residual) / (scale if slot < assets else 1.0)) if residual == residual else np.inf
    for slot in range(len(program.lower)):
        slots[CHANGE, slot] = slots[STILL, slot] = 0.0
    for place in range(size):
        slot = work.basis[place]
        places[SOLUTION, place] = step = _dot(work.inverse[place], places[RIGHT], size)
        if slot < assets:
            slots[CHANGE, slot] = step
            for row in range(len(work.rows)):
                slots[CHANGE, assets + row] += step * work.rows[row, slot]
    return error


@subroutine
def _first_in_the_way(work: TradeWorkspace) -> tuple[float, int]:
    """The share of the step that can be taken, and the slot whose piece ends there, or −1."""
    slots, assets = work.slots, len(work.matrix)
    while True:
        share, first, least = 1.0, -1, 1.0
        for turn in range(int(work.numbers[SIZE]) + len(work.rows)):
            slot = assets + turn if turn < len(work.rows) else work.basis[turn - len(work.rows)]
            change = slots[CHANGE, slot]
            if (slot >= assets and work.place_of[slot] >= 0) or slots[STILL, slot] or change == 0:
                continue
            room = max((slots[HIGH if change > 0 else LOW, slot] - slots[LEVEL, slot]) / change, 0.0)
            # The slack breaks a tie in favour of the limit that is hit hardest, whose pivot is safest.
            if room + SLACK / abs(change) < least:
                share, first, least = room, slot, room + SLACK / abs(change)
        if first < 0 or _is_independent(work, first):
            return share, first
        slots[STILL, first] = 1.0  # the binding limits hold it still, and it only seemed to move


@subroutine
def _step(work: TradeWorkspace, share: float) -> None:
    slots, assets = work.slots, len(work.matrix)
    for place in range(int(work.numbers[SIZE])):
        slot, step = work.basis[place], share * work.places[SOLUTION, place]
        if slot < assets:
            _move(work, slot, slots[LEVEL, slot] + step)
        else:
            slots[SLOPE, slot] += step


@inline
def _move(work: TradeWorkspace, asset: int, level: float) -> None:
    """Move a free asset within its piece, and with it the slopes and the rows."""
    slots, assets = work.slots, len(work.matrix)
    step, slots[LEVEL, asset] = level - slots[LEVEL, asset], level
    _add(slots[SLOPE], work.matrix[asset], step, assets)
    for row in range(len(work.rows)):
        slots[LEVEL, assets + row] += step * work.rows[row, asset]


@subroutine
def _bind(program: TradeProgram, work: TradeWorkspace, slot: int) -> None:
    """Hold an asset or a row at the end of its piece that it has reached."""
    slots = work.slots
    end = slots[HIGH if slots[CHANGE, slot] > 0 else LOW, slot]
    if slot < len(program.cost):
        _move(work, slot, end)
        _leave(work, slot)
    else:
        _set_row(program, work, slot, 1.0 if end == program.upper[slot] else -1.0)
        _enter(work, slot)


@subroutine
def _set_row(program: TradeProgram, work: TradeWorkspace, slot: int, side: float) -> None:
    """Put a row between its limits (0), at one (±1), or beyond one (±2), where its multiplier is its penalty."""
    slots, lower, upper = work.slots, program.lower[slot], program.upper[slot]
    slots[SIDE, slot], slots[SLOPE, slot] = side, slots[PENALTY, slot] * int(side / 2)
    slots[LOW, slot] = upper if side > 0 else -np.inf if side == -2 else lower
    slots[HIGH, slot] = lower if side < 0 else np.inf if side == 2 else upper


@subroutine
def _free(program: TradeProgram, work: TradeWorkspace, asset: int, way: float) -> None:
    """Let an asset into the piece above it or below it."""
    slots, gross = work.slots, len(work.rows) - 2
    level, held = slots[LEVEL, asset], slots[HOLDING, asset]
    low, high = program.lower[asset], program.upper[asset]
    slots[SIDE, asset] = work.rows[gross + 1, asset] = side = _side(level, held, way)
    low, high = (max(low, held), high) if side > 0 else (low, min(high, held))
    if program.upper[len(program.cost) + gross] < np.inf:
        work.rows[gross, asset] = sign = _side(level, 0.0, way)
        low, high = (max(low, 0.0), high) if sign > 0 else (low, min(high, 0.0))
    slots[LOW, asset], slots[HIGH, asset] = low, high
    _enter(work, asset)


@subroutine
def _strongest_pull(program: TradeProgram, work: TradeWorkspace, lowest: bool) -> tuple[int, float, float]:
    """The held slot that gains most by a release (−1 for none), its way or new side, and its pull over the gradient.

    lowest: take the first that pulls at all, which is Bland's rule against cycling.
    """
    slots, assets, gross = work.slots, len(program.cost), len(work.rows) - 2
    scale = _gradient_size(work)
    most, found, side, floor = 0.0, -1, 0.0, LEAST_PULL * scale
    for asset in range(assets):
        slots[GRADIENT, asset] = slots[SLOPE, asset]
    for row in range(gross):
        _add(slots[GRADIENT], work.rows[row], slots[SLOPE, assets + row], assets)
    of_gross, of_turnover = slots[SLOPE, assets + gross], slots[SLOPE, assets + gross + 1]
    # Rows go first: with a multiplier of the wrong sign, an asset's kink would point the wrong way.
    for slot in range(assets, len(program.lower)):
        if work.place_of[slot] >= 0:
            price, now = slots[SLOPE, slot], slots[SIDE, slot]
            is_inward = price * now < 0 and program.lower[slot] < program.upper[slot]
            pull = abs(price) if is_inward else abs(price) - slots[PENALTY, slot]
            if pull > most and not (lowest and most > floor):
                most, found, side = pull, slot, 0.0 if is_inward else math.copysign(2.0, price)
    if most > floor:
        return found, side, most / scale
    for asset in range(assets):
        if work.place_of[asset] >= 0:
            continue
        level, charge = slots[LEVEL, asset], program.cost[asset] + of_turnover
        for way in (-1.0, 1.0):
            kinks = charge * _side(level, slots[HOLDING, asset], way) + of_gross * _side(level, 0.0, way)
            pull = -way * (slots[GRADIENT, asset] + kinks)
            has_room = level < program.upper[asset] if way > 0 else level > program.lower[asset]
            if pull > most and has_room and not (lowest and most > floor):
                most, found, side = pull, asset, way
    return found if most > floor else -1, side, most / scale


@subroutine
def _raise_penalties(program: TradeProgram, work: TradeWorkspace) -> bool:
    """Raise the penalty of each row that is still broken. Returns whether any rose."""
    slots, count, has_risen = work.slots, len(program.lower), False
    for slot in range(len(program.cost), count):
        ceiling = work.numbers[SCALE] * (TURNOVER_CEILING if slot == count - 1 else CEILING)
        if abs(slots[SIDE, slot]) == 2 and slots[PENALTY, slot] < ceiling and _excess(program, work, slot) > SLACK:
            slots[PENALTY, slot] *= PENALTY_GROWTH
            _set_row(program, work, slot, slots[SIDE, slot])
            has_risen = True
    return has_risen


@subroutine
def _tidy(program: TradeProgram, work: TradeWorkspace) -> float:
    """Put an asset that is within rounding of a piece's end at that end. Returns the most that a limit is broken by."""
    slots, assets, broken = work.slots, len(program.cost), 0.0
    for place in range(int(work.numbers[SIZE])):
        asset = work.basis[place]
        if asset < assets and slots[LEVEL, asset] < slots[LOW, asset] + 2 * SLACK:
            _move(work, asset, slots[LOW, asset])
        elif asset < assets and slots[LEVEL, asset] > slots[HIGH, asset] - 2 * SLACK:
            _move(work, asset, slots[HIGH, asset])
    for slot in range(assets, len(program.lower) - 1):
        slots[LEVEL, slot] = _row_level(work, slot - assets)
        broken = max(broken, _excess(program, work, slot))
    return broken


@subroutine
def _tracking(program: TradeProgram, work: TradeWorkspace) -> tuple[float, float]:
    """The active risk in the norm of H, and the rate at which half its square falls with ν on this basis."""
    slots, assets, size, squared = work.slots, len(program.cost), int(work.numbers[SIZE]), 0.0
    for asset in range(assets):
        slots[CHANGE, asset] = slots[LEVEL, asset] - program.benchmark[asset]
    for asset in range(assets):
        slots[GRADIENT, asset] = _dot(program.curvature[asset], slots[CHANGE], assets)
        squared += slots[GRADIENT, asset] * slots[CHANGE, asset]
    for place in range(size):
        work.places[RIGHT, place] = slots[GRADIENT, work.basis[place]] if work.basis[place] < assets else 0.0
    fall = 0.0
    for place in range(size):
        fall += work.places[RIGHT, place] * _dot(work.inverse[place], work.places[RIGHT], size)
    return math.sqrt(max(squared, 0.0)), fall


# The basis, and the inverse of its KKT matrix


@subroutine
def _enter(work: TradeWorkspace, slot: int) -> None:
    """Border the inverse with one more slot."""
    size, inverse, column = int(work.numbers[SIZE]), work.inverse, work.places[COLUMN]
    pivot = _pivot(work, slot)
    column[size], work.basis[size], work.place_of[slot], work.numbers[SIZE] = -1.0, slot, size, size + 1
    for place in range(size + 1):
        inverse[place, size] = inverse[size, place] = 0.0
    for place in range(size + 1):
        _add(inverse[place], column, column[place] / pivot, size + 1)


@subroutine
def _leave(work: TradeWorkspace, slot: int) -> None:
    """Take a slot out of the inverse. The last slot moves to its place."""
    last, inverse, column, place = int(work.numbers[SIZE]) - 1, work.inverse, work.places[COLUMN], work.place_of[slot]
    for other in range(last + 1):
        column[other] = inverse[place, other]
    for other in range(last + 1):
        _add(inverse[other], column, -column[other] / column[place], last + 1)
    for other in range(last + 1):
        inverse[place, other] = inverse[last, other]
    for other in range(last + 1):
        inverse[other, place] = inverse[other, last]
    work.basis[place], work.place_of[work.basis[last]], work.numbers[SIZE] = work.basis[last], place, last
    work.place_of[slot] = -1


@subroutine
def _invert(work: TradeWorkspace) -> None:
    """Invert afresh, by entering the slots one by one. Assets go first, which keeps every pivot regular."""
    work.numbers[SIZE] = 0
    for slot in range(len(work.basis)):
        if work.place_of[slot] >= 0:
            _enter(work, slot)


@subroutine
def _pivot(work: TradeWorkspace, slot: int) -> float:
    """Fill COLUMN with inverse @ the slot's border, and return the Schur complement."""
    size, assets, border = int(work.numbers[SIZE]), len(work.matrix), work.places[BORDER]
    for place in range(size):
        low, high = min(slot, work.basis[place]), max(slot, work.basis[place])
        border[place] = (
            work.matrix[low, high] if high < assets else work.rows[high - assets, low] if low < assets else 0.0
        )
    for place in range(size):
        work.places[COLUMN, place] = _dot(work.inverse[place], border, size)
    return float((work.matrix[slot, slot] if slot < assets else 0.0) - _dot(border, work.places[COLUMN], size))


@subroutine
def _is_independent(work: TradeWorkspace, slot: int) -> bool:
    """Whether this limit is independent of the binding rows on the free assets, by Gram and Schmidt."""
    assets, size, spanned, count = len(work.matrix), int(work.numbers[SIZE]), work.spanned, 0
    for turn in range(size + 1):
        limit = work.basis[turn] if turn < size else slot
        free = 0
        if turn < size and limit < assets:
            continue
        for place in range(size):
            asset = work.basis[place]
            if asset < assets:
                entry = work.rows[limit - assets, asset] if limit >= assets else 1.0 * (asset == limit)
                spanned[count, free] = entry
                free += 1
        before = math.sqrt(_dot(spanned[count], spanned[count], free))
        for earlier in range(count):
            _add(spanned[count], spanned[earlier], -_dot(spanned[count], spanned[earlier], free), free)
        after = math.sqrt(_dot(spanned[count], spanned[count], free))
        if turn == size:
            return after > DEPENDENT * before
        for place in range(free):
            spanned[count, place] /= after
        count += 1
    return True


@inline
def _row_level(work: TradeWorkspace, row: int) -> float:
    slots, assets, level = work.slots, len(work.matrix), 0.0
    if row < len(work.rows) - 2:
        return _dot(work.rows[row], slots[LEVEL], assets)
    for asset in range(assets):
        level += abs(slots[LEVEL, asset] - (slots[HOLDING, asset] if row == len(work.rows) - 1 else 0.0))
    return level


@inline
def _excess(program: TradeProgram, work: TradeWorkspace, slot: int) -> float:
    return float(max(work.slots[LEVEL, slot] - program.upper[slot], program.lower[slot] - work.slots[LEVEL, slot]))


@inline
def _gradient_size(work: TradeWorkspace) -> float:
    """The size of the gradient's terms, which rounding goes by."""
    size = work.numbers[SCALE]
    for slot in range(len(work.matrix), len(work.basis)):
        size = max(size, abs(work.slots[SLOPE, slot]))
    return float(max(size, 0.01 * work.matrix[0, 0]))


@inline
def _side(level: float, kink: float, way: float) -> float:
    """The side of a kink that a level is on, once it has moved a little this way."""
    return 1.0 if level > kink else -1.0 if level < kink else way


@inline
def _dot(one: Array, other: Array, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += one[index] * other[index]
    return total


@inline
def _add(target: Array, source: Array, factor: float, count: int) -> None:
    if factor != 0:
        for index in range(count):
            target[index] += factor * source[index]
