"""Newton's method on the few multipliers of a QP whose curvature is a diagonal plus a low rank.

    maximize  uᵀq − uᵀDu/2 − uᵀRWRᵀu/2 − costᵀ|u − w|    within the limits

Each risk factor and each row has a multiplier, and so have gross exposure and turnover. Given those, an asset's weight
is a clip of its own pull, q less the multipliers times its coefficients. The dual is convex and piecewise quadratic, so
Newton's method with a line search ends at the exact optimum. An iteration costs assets × multipliers.

With many assets and tight caps, few assets are between their bounds, and they say little of how the rest will respond
to a long step. So the Hessian takes each asset's mean slope over a window of the next step's likely size.

Tracking error is met by mixing the objective, in a share θ, with minus the squared error, and searching for θ.
"""

import math
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Indices
from scapi.numerics.compiled.jit import inline, subroutine
from scapi.numerics.compiled.simd import WIDTH, Vector, full, if_positive, largest, load, maximum, minimum, store, total

TOLERANCE, STALLED = 2e-13, 1e-9  # on the residuals, in shares of wealth; under the second, rounding may stop progress
SMOOTHED_ITERATIONS, WINDOW, NARROWEST = 14, 1.0, 1e-7  # the window is in steps, and its floor in typical pulls
SINGULAR = 1e-12  # a pivot, as a share of its diagonal entry
TURNOVER_CEILING = 1e4  # typical pulls: the most that turnover is charged, so that it alone can stay over its limit
MOST_TRIALS, TRACKING_TOLERANCE, STAGES, TRUSTED_SECANTS = 100, 1e-11, 10, 8

# The rows of DualProgram.assets. SPECIFIC and SHAPED are the diagonals that D is mixed from, and CENTRE is H·benchmark.
LOWER, UPPER, COST, SPECIFIC, SHAPED, BENCHMARK, CENTRE = range(7)
# The rows of DualProgram.slots: a row's limits, a risk factor's W in the shaped curvature, and the benchmark's level.
LOW, HIGH, SHAPED_WEIGHT, BENCHMARK_LEVEL = range(4)
# The rows of DualWorkspace.assets. The caller fills TERM and HELD, and reads WEIGHT. A step lowers the pulls by CHANGE.
# With kinks, the pulls ABOVE and BELOW them are kept net of their charges, which would otherwise cost digits.
TERM, HELD, WEIGHT, PULL, ABOVE, BELOW, CHANGE, TRIAL, SOFTNESS, SLOPE = range(10)
# The rows of DualWorkspace.slots. The caller fills MULTIPLIER with a start. LEVEL is what the weights add up to in a
# slot. SIDE has the sign that a row's multiplier must keep, or 0. STIFFNESS is W. The last three go by place.
MULTIPLIER, LEVEL, RESIDUAL, STEP, SIDE, STIFFNESS, GATHERED, SOLVED, SLIDE = range(9)


class DualProgram(NamedTuple):
    """The fixed data. The slots are the risk factors, the rows, gross exposure and turnover. Arrays are padded."""

    risks: int
    gross: int  # its slot, which turnover's follows
    has_kinks: bool  # whether there is a cost, or a limit on gross exposure or turnover
    most_active: float  # for √((u − benchmark)ᵀH(u − benchmark))
    variance: float  # the mean of H's diagonal
    normals: Array  # (gross, assets): Rᵀ, then the rows
    by_asset: Array  # (assets, slots): the same, transposed
    assets: Array  # (7, assets)
    slots: Array  # (4, slots)


class DualWorkspace(NamedTuple):
    """The state of one solve."""

    assets: Array  # (10, assets)
    slots: Array  # (9, slots)
    active: Indices  # the slots whose multipliers move in this step
    hessian: Array  # (slots, slots), by place in `active`: its lower triangle
    factor: Array  # likewise, L and D of its LDLᵀ
    numbers: Array


# SHARE is θ, which the caller fills with a start. REACH is the size of a typical pull.
SHARE, REACH, CEILING = range(3)


@subroutine
def solve(program: DualProgram, work: DualWorkspace, plain: float, shaped: float, window: float) -> float:
    """Solve for the curvature plain·H + shaped·S, and return the KKT gap.

    window: about how far the pulls are from those for which the starting multipliers were right.
    """
    gap = _search_share(program, work, plain, shaped, window)
    if gap < STALLED:
        return gap
    for slot in range(program.gross + 2):  # the start may have been NaN, or absurdly far
        work.slots[MULTIPLIER, slot] = 0.0
    work.numbers[SHARE] = 1.0
    # With tiny specific variances the QP is nearly linear. It is reached by way of ones whose diagonal is larger.
    for stage in range(STAGES):
        _pose(program, work, plain, shaped, work.numbers[SHARE], program.variance * (plain + shaped) / 4.0**stage)
        _minimize(program, work, np.inf if stage == 0 else 0.0)
    return _search_share(program, work, plain, shaped, 0.0)


@inline
def risk(program: DualProgram, work: DualWorkspace, of_benchmark: float) -> float:
    """(u − b)ᵀH(u − b) at the solution, for b that multiple of the benchmark."""
    sums, common = full(work.assets, 0.0), 0.0
    for first in range(0, work.assets.shape[1], WIDTH):
        active = load(work.assets, (WEIGHT, first)) - of_benchmark * load(program.assets, (BENCHMARK, first))
        sums += active * active * load(program.assets, (SPECIFIC, first))
    for slot in range(program.risks):
        common += (work.slots[LEVEL, slot] - of_benchmark * program.slots[BENCHMARK_LEVEL, slot]) ** 2
    return float(total(sums) + common)


@subroutine
def _search_share(program: DualProgram, work: DualWorkspace, plain: float, shaped: float, window: float) -> float:
    """Find the θ at which the tracking limit is just met, or 1, by secants within a bracket."""
    most, share = program.most_active, work.numbers[SHARE]
    low, high, before, excess_before = 0.0, np.inf, 0.0, -most
    for trial in range(2 * MOST_TRIALS):
        _pose(program, work, plain, shaped, share, 0.0)
        gap = _minimize(program, work, window)
        if most == np.inf or not gap < np.inf:
            return gap
        excess, work.numbers[SHARE] = math.sqrt(risk(program, work, 1.0)) - most, share
        if excess <= TRACKING_TOLERANCE and (share == 1 or excess >= -TRACKING_TOLERANCE):
            return gap
        low, high = (low, share) if excess > 0 else (share, high)
        if high - low <= 1e-14 * low or high < 1e-14:
            return max(gap, excess)
        guess = share - excess * (share - before) / (excess - excess_before)
        if not low < guess < high or (trial >= TRUSTED_SECANTS and trial % 2):  # kinks can make the secants creep
            guess = 4 * share if high == np.inf else high / 16 if low == 0 else math.sqrt(low * high)
        before, excess_before, share = share, excess, min(guess, 1.0)
        window = work.numbers[REACH] * abs(share - before) / max(share, before)
    return np.inf


@subroutine
def _pose(program: DualProgram, work: DualWorkspace, plain: float, shaped: float, share: float, floor: float) -> None:
    """Set the curvature, the charges and the pulls for this θ and the present multipliers. floor: the least D."""
    fixed, assets, slots = program.assets, work.assets, work.slots
    rest, sizes = (1 - share) * (plain + shaped), full(assets, 0.0)
    of_plain, of_shaped = share * plain + rest, share * shaped
    for first in range(0, assets.shape[1], WIDTH):
        diagonal = of_plain * load(fixed, (SPECIFIC, first)) + of_shaped * load(fixed, (SHAPED, first))
        pull = share * load(assets, (TERM, first)) + rest * load(fixed, (CENTRE, first))
        sizes += _size(pull) + share * load(fixed, (COST, first)) + 1e-3 * diagonal
        store(assets, (SOFTNESS, first), 1.0 / maximum(diagonal, floor))
        store(assets, (PULL, first), pull)
    work.numbers[REACH] = total(sizes) / assets.shape[1]
    work.numbers[CEILING] = TURNOVER_CEILING * share * work.numbers[REACH]
    slots[MULTIPLIER, program.gross + 1] = min(slots[MULTIPLIER, program.gross + 1], work.numbers[CEILING])
    for slot in range(program.risks):
        slots[STIFFNESS, slot] = of_plain + of_shaped * program.slots[SHAPED_WEIGHT, slot]
    add_combination(assets[PULL], program.normals, slots[MULTIPLIER], -1.0)
    for first in range(0, assets.shape[1] if program.has_kinks else 0, WIDTH):
        store(assets, (ABOVE, first), load(assets, (PULL, first)))
        store(assets, (BELOW, first), load(assets, (PULL, first)))
        charge = share * load(fixed, (COST, first)) + slots[MULTIPLIER, program.gross + 1]
        _move_pulls(work, first, full(assets, 0.0), slots[MULTIPLIER, program.gross], charge)


@subroutine
def _minimize(program: DualProgram, work: DualWorkspace, window: float) -> float:
    """Newton's method on the dual, from the present multipliers. Returns the largest residual."""
    reach, best, idle, is_fresh = work.numbers[REACH], np.inf, 0, True
    for slot in range(program.gross + 2):
        work.slots[STEP, slot] = 0.0
    for first in range(0, work.assets.shape[1], WIDTH):
        store(work.assets, (CHANGE, first), 0.0)
    _try(program, work, 0.0)
    _add_up(program, work, is_fresh)
    window, error_before = min(window, reach), 0.0
    for iteration in range(200 + 4 * (program.gross - program.risks)):
        count, error = _choose_active(program, work)
        if not error < np.inf:
            return np.inf
        best, idle = (error, 0) if error < best / 2 else (best, idle + 1)
        if error <= TOLERANCE or (error < STALLED and idle > 3):
            if is_fresh:
                return error
            is_fresh = True
            _add_up(program, work, is_fresh)  # the levels were updated step by step, and may have drifted
            continue
        window *= min(error / error_before, 1.0) if error_before else 1.0
        is_early = iteration < SMOOTHED_ITERATIONS
        _form_hessian(program, work, count, window if is_early and window > NARROWEST * reach else 0.0)
        if not is_early:
            _hold_newcomers(program, work, count)
        # A slide stops just short, as the asset that it frees might reach its other bound at the very minimum.
        short = 1e-3 if _find_step(program, work, count, error, is_early) else 0.0
        length = _search_line(program, work, count, short, 0.3 if is_early else 1e-8 + short / 2)
        window, error_before, is_fresh = WINDOW * _take(program, work, count, length), error, False
    return float(_choose_active(program, work)[1])


@subroutine
def _choose_active(program: DualProgram, work: DualWorkspace) -> tuple[int, float]:
    """List the slots that have a multiplier or need one, with their residuals. Returns their count and the largest."""
    slots, count, error = work.slots, 0, 0.0
    scale = 1 + slots[LEVEL, program.gross]
    for slot in range(program.gross + 2):
        price, level, side = slots[MULTIPLIER, slot], slots[LEVEL, slot], 0.0
        low, high = program.slots[LOW, slot], program.slots[HIGH, slot]
        if slot < program.risks:
            high = price / slots[STIFFNESS, slot]
        elif low < high:
            side = price if price else level - min(max(level, low), high)
            is_capped = slot > program.gross and price >= work.numbers[CEILING] and level > high
            if is_capped or (price == 0 and abs(side) <= TOLERANCE * scale):
                continue
        slots[SIDE, slot], slots[RESIDUAL, slot] = side, level - (low if side < 0 else high)
        work.active[count] = slot
        count += 1
        size = abs(slots[RESIDUAL, slot]) / scale
        error = max(error, size) if size < np.inf else np.inf
    return count, error if scale < np.inf else np.inf


@subroutine
def _form_hessian(program: DualProgram, work: DualWorkspace, count: int, window: float) -> None:
    """Add up each asset's slope times the square of its coefficients. With no window, the slopes are exact."""
    assets, hessian, gathered = work.assets, work.hessian, work.slots[GATHERED]
    of_gross, of_turnover = work.slots[MULTIPLIER, program.gross], work.slots[MULTIPLIER, program.gross + 1]
    for place in range(count):
        for first in range(0, place + 1, WIDTH):
            store(hessian, (place, first), 0.0)
        slot = work.active[place]
        hessian[place, place] = 1 / work.slots[STIFFNESS, slot] if slot < program.risks else 0.0
    for first in range(0, assets.shape[1], WIDTH):
        if window:
            above = _clip(program, work, first, full(assets, window), 0.0, 0.0)
            below = _clip(program, work, first, full(assets, -window), 0.0, 0.0)
            slopes, middle = (above - below) * (0.5 / window), 0.5 * (above + below)
        else:
            middle = load(assets, (WEIGHT, first))
            room = minimum(middle - load(program.assets, (LOWER, first)), load(program.assets, (UPPER, first)) - middle)
            off_holding = minimum(room, _size(middle - load(assets, (HELD, first))))
            room = if_positive(load(program.assets, (COST, first)) + of_turnover, off_holding, room)
            room = minimum(room, _size(middle)) if of_gross else room
            slopes = if_positive(room, load(assets, (SOFTNESS, first)), full(assets, 0.0))
        if not largest(slopes) > 0:
            continue
        store(assets, (SLOPE, first), slopes)
        store(assets, (TRIAL, first), middle)
        for asset in range(first, first + WIDTH):
            if not assets[SLOPE, asset] > 0:
                continue
            for place in range(count):
                slot = work.active[place]
                gathered[place] = program.by_asset[asset, slot]
                if slot >= program.gross:
                    kink = assets[HELD, asset] if slot > program.gross else 0.0
                    gathered[place] = math.copysign(1.0, assets[TRIAL, asset] - kink)
            for place in range(count):
                if gathered[place]:
                    factor = gathered[place] * assets[SLOPE, asset]
                    for start in range(0, place + 1, WIDTH):
                        store(hessian, (place, start), load(hessian, (place, start)) + factor * load(gathered, start))


@subroutine
def _hold_newcomers(program: DualProgram, work: DualWorkspace, count: int) -> None:
    """Keep multipliers at the ends of their ranges until the rest are nearly right, or they could zigzag for ever."""
    of_rest, of_newcomers = 0.0, 0.0
    for place in range(count):
        size = abs(work.slots[RESIDUAL, work.active[place]])
        if _is_at_an_end(program, work, work.active[place]):
            of_newcomers = max(of_newcomers, size)
        else:
            of_rest = max(of_rest, size)
    for place in range(count if of_rest > max(1e-6 * of_newcomers, STALLED) else 0):
        if _is_at_an_end(program, work, work.active[place]):
            work.hessian[place, place] = np.inf


@inline
def _is_at_an_end(program: DualProgram, work: DualWorkspace, slot: int) -> bool:
    price = work.slots[MULTIPLIER, slot]
    return bool(
        work.slots[SIDE, slot] != 0 and (price == 0 or (slot > program.gross and price >= work.numbers[CEILING]))
    )


@subroutine
def _find_step(program: DualProgram, work: DualWorkspace, count: int, error: float, is_early: bool) -> bool:
    """Fill STEP and CHANGE, and return whether they are a slide. A multiplier that would leave its range is held."""
    slots, is_settled, slides = work.slots, False, False
    negligible = max(100 * TOLERANCE, 1e-5 * error) * (1 + slots[LEVEL, program.gross])
    while not is_settled:
        slides = _solve_hessian(work, count, negligible, is_early)
        is_settled = True
        for place in range(count):
            slot = work.active[place]
            slots[STEP, slot] = slots[SOLVED, place]
            if _room(program, work, slot) == 0:
                work.hessian[place, place], is_settled = np.inf, False
    for first in range(0, work.assets.shape[1], WIDTH):
        store(work.assets, (CHANGE, first), 0.0)
    add_combination(work.assets[CHANGE], program.normals, slots[STEP], 1.0)
    return slides


@subroutine
def _solve_hessian(work: DualWorkspace, count: int, negligible: float, is_early: bool) -> bool:
    """Solve for SOLVED by LDLᵀ. Where the dual falls with no curvature, the step is a typical pull: a slide.

    Later on a slide is made alone, which is what it returns. It then goes on until one more asset is free.
    """
    factor, solved, scaled, slides = work.factor, work.slots[SOLVED], work.slots[GATHERED], work.slots[SLIDE]
    only_slides = False
    for place in range(count):
        pivot, right = work.hessian[place, place], work.slots[RESIDUAL, work.active[place]]
        for other in range(place):
            entry = work.hessian[place, other]
            for earlier in range(other):
                entry -= scaled[earlier] * factor[other, earlier]
            scaled[other], factor[place, other] = entry, entry * factor[other, other]
            pivot -= entry * factor[place, other]
            right -= factor[place, other] * solved[other]
        is_flat = pivot < np.inf and not pivot > SINGULAR * work.hessian[place, place]
        slides[place] = math.copysign(work.numbers[REACH], right) if is_flat and abs(right) > negligible else 0.0
        factor[place, place], solved[place] = 0.0 if is_flat else 1 / pivot, right
        only_slides = only_slides or (slides[place] != 0 and not is_early)
    for turn in range(count):
        place = count - 1 - turn
        step = slides[place] + (0.0 if only_slides else solved[place] * factor[place, place])
        for later in range(place + 1, count):
            step -= factor[later, place] * solved[later]
        solved[place] = step
    return only_slides


@subroutine
def _search_line(program: DualProgram, work: DualWorkspace, count: int, short: float, slack: float) -> float:
    """The length of step at which the dual is about level, by false position. It leaves that step's weights in TRIAL.

    short: the share of its first slope to aim at. slack: the share by which to miss. A small one ensures progress.
    """
    first_slope, curve, longest, rounding = 0.0, 0.0, np.inf, 0.0
    for place in range(count):
        slot = work.active[place]
        step = work.slots[STEP, slot]
        first_slope -= step * work.slots[RESIDUAL, slot]
        curve += step * step / work.slots[STIFFNESS, slot] if slot < program.risks else 0.0
        rounding += abs(step) * TOLERANCE * (1 + work.slots[LEVEL, program.gross]) / 16
        longest = min(longest, _room(program, work, slot))
    first_slope *= 1 - short
    low, high, at_low, at_high, length, last_side = 0.0, np.inf, first_slope, 0.0, min(1.0, longest), 0
    for trial in range(MOST_TRIALS):
        slope = first_slope + length * curve + _try(program, work, length)
        is_level = abs(slope) <= rounding - slack * first_slope
        if is_level or (slope < 0 and length == longest) or high - low <= 1e-13 * low or trial + 1 == MOST_TRIALS:
            break
        if slope < 0:
            low, at_low, at_high, last_side = length, slope, at_high / (2 if last_side < 0 else 1), -1
        else:
            high, at_high, at_low, last_side = length, slope, at_low / (2 if last_side > 0 else 1), 1
        if high == np.inf:
            if low > 1e12:  # the limits cannot be met, by a rounding error
                break
            length = min(length * min(first_slope / min(first_slope - slope, -1e-300), 8.0), longest)
        else:
            length = (low + high) / 2 if trial % 4 == 3 else low + (high - low) * at_low / (at_low - at_high)
    return length


@subroutine
def _try(program: DualProgram, work: DualWorkspace, length: float) -> float:
    """Put the weights after a step of this length in TRIAL. Returns what they add to the dual's slope."""
    assets, slots, gross, rise = work.assets, work.slots, program.gross, full(work.assets, 0.0)
    gross_step, turnover_step = slots[STEP, gross], slots[STEP, gross + 1]
    for first in range(0, assets.shape[1], WIDTH):
        change, now = load(assets, (CHANGE, first)), load(assets, (WEIGHT, first))
        after = _clip(program, work, first, -length * change, length * gross_step, length * turnover_step)
        store(assets, (TRIAL, first), after)
        rise += change * (now - after)
        if program.has_kinks:
            held = load(assets, (HELD, first))
            rise += gross_step * (_size(now) - _size(after)) + turnover_step * (_size(now - held) - _size(after - held))
    return float(total(rise))


@subroutine
def _take(program: DualProgram, work: DualWorkspace, count: int, length: float) -> float:
    """Take the step that was last tried. Returns the root mean square change of the pulls."""
    assets, slots, squares = work.assets, work.slots, full(work.assets, 0.0)
    of_gross, of_turnover = length * slots[STEP, program.gross], length * slots[STEP, program.gross + 1]
    for place in range(count):
        slot = work.active[place]
        moved = slots[MULTIPLIER, slot] + length * slots[STEP, slot]
        if length >= _room(program, work, slot):
            moved = work.numbers[CEILING] if slots[STEP, slot] * slots[SIDE, slot] > 0 else 0.0
        slots[MULTIPLIER, slot], slots[STEP, slot] = moved, 0.0
    for first in range(0, assets.shape[1], WIDTH):
        rise = -length * load(assets, (CHANGE, first))
        if program.has_kinks:
            _move_pulls(work, first, rise, of_gross, of_turnover)
        else:
            store(assets, (PULL, first), load(assets, (PULL, first)) + rise)
        squares += rise * rise
    _add_up(program, work, count < 0)
    return math.sqrt(total(squares) / assets.shape[1]) + abs(of_gross) + abs(of_turnover)


@subroutine
def _add_up(program: DualProgram, work: DualWorkspace, afresh: bool) -> None:
    """Make TRIAL the weights, and bring the levels up to date: from the assets that moved, or afresh."""
    assets, levels = work.assets, work.slots[LEVEL]
    gross, turnover = full(assets, 0.0), full(assets, 0.0)
    for slot in range(len(levels) if afresh else 0):
        levels[slot] = 0.0
    for first in range(0, assets.shape[1], WIDTH):
        after = load(assets, (TRIAL, first))
        moves = after if afresh else after - load(assets, (WEIGHT, first))
        gross, turnover = gross + _size(after), turnover + _size(after - load(assets, (HELD, first)))
        store(assets, (WEIGHT, first), after)
        if largest(_size(moves)) > 0:
            store(assets, (SLOPE, first), moves)
            for start in range(0, len(levels), WIDTH):
                sums = load(levels, start)
                for asset in range(first, first + WIDTH):
                    sums += assets[SLOPE, asset] * load(program.by_asset, (asset, start))
                store(levels, start, sums)
    levels[program.gross], levels[program.gross + 1] = total(gross), total(turnover)


@inline
def _room(program: DualProgram, work: DualWorkspace, slot: int) -> float:
    """The length of step at which a multiplier reaches 0, or turnover's its ceiling."""
    price, step = work.slots[MULTIPLIER, slot], work.slots[STEP, slot]
    if step * np.sign(work.slots[SIDE, slot]) < 0:
        return float(abs(price / step))
    return float((work.numbers[CEILING] - price) / step) if slot > program.gross and step > 0 else np.inf


@inline
def _clip(program: DualProgram, work: DualWorkspace, first: int, rise: Vector, gross: float, turnover: float) -> Vector:
    """The best weights of WIDTH assets, were their pulls and those two multipliers to rise by so much."""
    assets, softness = work.assets, load(work.assets, (SOFTNESS, first))
    if program.has_kinks:
        above, between, below = _net_pulls(work, first, rise, gross, turnover)
        held = load(assets, (HELD, first))
        weights = minimum(maximum(between * softness, minimum(held, 0.0)), maximum(held, 0.0))
        weights = minimum(maximum(weights, above * softness), below * softness)
    else:
        weights = (load(assets, (PULL, first)) + rise) * softness
    return minimum(maximum(weights, load(program.assets, (LOWER, first))), load(program.assets, (UPPER, first)))


@inline
def _net_pulls(work: DualWorkspace, first: int, rise: Vector, gross: float, turnover: Vector) -> tuple[Vector, ...]:
    """The pulls above, between and below the kinks at 0 and at the holding, after the same rises."""
    assets, zero = work.assets, 0.0 * load(work.assets, (HELD, first))
    outer, inner = zero + turnover + gross, zero + turnover - gross
    between = load(assets, (PULL, first)) + (rise + if_positive(load(assets, (HELD, first)), inner, 0.0 - inner))
    return load(assets, (ABOVE, first)) + (rise - outer), between, load(assets, (BELOW, first)) + (rise + outer)


@inline
def _move_pulls(work: DualWorkspace, first: int, rise: Vector, gross: float, turnover: Vector) -> None:
    above, between, below = _net_pulls(work, first, rise, gross, turnover)
    store(work.assets, (ABOVE, first), above)
    store(work.assets, (PULL, first), between)
    store(work.assets, (BELOW, first), below)


@inline
def _size(vector: Vector) -> Vector:
    return maximum(vector, 0.0 - vector)


@subroutine
def add_combination(target: Array, rows: Array, factors: Array, sign: float) -> None:
    """target += sign × factors @ rows, on whole vectors. Four rows at a time spare most of the stores."""
    a = b = c = count = 0
    for d in range(len(rows)):
        if factors[d] == 0:
            continue
        if count < 3:
            a, b, c, count = d, a, b, count + 1
            continue
        of_a, of_b, of_c, of_d, count = sign * factors[a], sign * factors[b], sign * factors[c], sign * factors[d], 0
        for first in range(0, len(target), WIDTH):
            sums = load(target, first) + of_a * load(rows, (a, first)) + of_b * load(rows, (b, first))
            store(target, first, sums + (of_c * load(rows, (c, first)) + of_d * load(rows, (d, first))))
    for left in range(count):
        row = a if left == 0 else b if left == 1 else c
        for first in range(0, len(target), WIDTH):
            store(target, first, load(target, first) + sign * factors[row] * load(rows, (row, first)))
