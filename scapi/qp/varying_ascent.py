"""A primal active-set method: Newton steps along a face, until no limit blocks a step or holds the objective back."""

import numpy as np

from scapi.compiled.jit import inline, subroutine
from scapi.qp.varying_face import (
    GRADIENT,
    HIGH,
    LOW,
    MOVE,
    PULL,
    SIZE,
    SLOPE,
    STEP,
    ZERO,
    Face,
    add_multiple,
    exchange,
    extend_factor,
    forward_substitute,
    hold,
    rebalance,
    swap_columns,
)

TOLERANCE = 1e-13  # a slope that is a smaller share of its terms is rounding
REFINEMENTS = 3  # Newton steps on one face, at most
CYCLING = 10  # rounds per variable, past which the lowest-variable rule takes over and ends the cycle
GIVE_UP = 50  # rounds per variable


@inline
def ascend(face: Face, free: int) -> float:
    """Take MOVE to the optimum, from a face whose factor is ready. Returns the largest relative slope that is left."""
    variables, steps, gap = face.work.shape[1], 0, np.inf
    for turn in range(GIVE_UP * variables):
        lowest = turn > CYCLING * variables
        _fill_pulls(face)
        unsettled, gap, released = _pulling_limit(face, free, lowest)
        factored = free
        if unsettled > TOLERANCE and steps < REFINEMENTS:
            _fill_newton_step(face, free)
            row, blocked = _advance(face, free, lowest)
            steps = steps + 1 if blocked < 0 else 0
            if blocked < 0:
                continue
            if row < 0:
                hold(face, blocked, free)
                free -= 1
                continue
            exchange(face, row, blocked)
            swap_columns(face, blocked, free - 1)
            free, factored = free - 1, 0
        elif released >= 0:
            swap_columns(face, released, free)
            free, steps = free + 1, 0
        else:
            break
        if rebalance(face, free):
            factored = 0
        if extend_factor(face, factored, free) == 0:
            return np.nan
    return gap


@subroutine
def _fill_pulls(face: Face) -> None:
    """The objective's slope along each column, and the size of the terms that it sums."""
    work, actions = face.work, len(face.column)
    distance = 0.0
    for j in range(actions):
        work[SLOPE, j], distance = work[GRADIENT, j], distance + abs(work[MOVE, j])
    for j in range(actions):
        if work[MOVE, j] != 0:
            add_multiple(work[SLOPE], -work[MOVE, j], face.curvature[j], ZERO, actions)
    for k in range(actions):
        variable = face.column[k]
        work[PULL, k] = work[SLOPE, variable]
        work[SIZE, k] = abs(work[GRADIENT, variable]) + distance if variable < actions else 0.0
    for i in range(len(face.basic)):
        variable = face.basic[i]
        for k in range(actions if variable < actions else 0):
            work[PULL, k] += face.tableau[i, k] * work[SLOPE, variable]
            work[SIZE, k] += abs(face.tableau[i, k]) * (abs(work[GRADIENT, variable]) + distance)


@inline
def _pulling_limit(face: Face, free: int, lowest: bool) -> tuple[float, float, int]:
    """The largest relative slope along the face, the same in any open direction, and the column to release or −1."""
    work, unsettled, gap, released, best = face.work, 0.0, 0.0, -1, -np.inf
    for k in range(len(face.column)):
        variable, pull = face.column[k], work[PULL, k]
        if pull == 0 or (k >= free and work[MOVE, variable] == work[HIGH if pull > 0 else LOW, variable]):
            continue
        share = abs(pull) / work[SIZE, k]
        gap = max(gap, share)
        score = -float(variable) if lowest else abs(pull)
        if k < free:
            unsettled = gap
        elif share > TOLERANCE and score > best:
            released, best = k, score
    return unsettled, gap, released


@inline
def _fill_newton_step(face: Face, free: int) -> None:
    step, factor = face.work[STEP], face.factor
    for k in range(free):
        step[k] = face.work[PULL, k]
    forward_substitute(factor, step, free)
    for k in range(free - 1, -1, -1):
        step[k] /= factor[k, k]
        for j in range(k):
            step[j] -= step[k] * factor[j, k]


@inline
def _advance(face: Face, free: int, lowest: bool) -> tuple[int, int]:
    """Follow STEP as far as the first limit. Returns its row (−1 if it is not basic) and the column to give up."""
    work, rows = face.work, len(face.basic)
    length, first, best, limit = 1.0, -1, np.inf, 0.0
    for i in range(rows):
        change, size = 0.0, 0.0
        for k in range(free):
            term = face.tableau[i, k] * work[STEP, k]
            change, size = change + term, size + abs(term)
        work[STEP, free + i] = change if abs(change) > TOLERANCE * size else 0.0
    for place in range(free + rows):
        variable, change = face.column[place] if place < free else face.basic[place - free], work[STEP, place]
        if change != 0:
            ahead = work[HIGH if change > 0 else LOW, variable]
            room = max((ahead - work[MOVE, variable]) / change, 0.0)
            score = -float(variable) if lowest else abs(change)  # of limits that tie, the steepest is the safest pivot
            if room < length or (room == length and score > best):
                length, first, best, limit = room, place, score, ahead
    for place in range(free + rows):
        variable = face.column[place] if place < free else face.basic[place - free]
        work[MOVE, variable] = limit if place == first else work[MOVE, variable] + length * work[STEP, place]
    if first < free:
        return -1, first
    row, widest = first - free, 0
    for k in range(free):
        widest = k if abs(face.tableau[row, k]) > abs(face.tableau[row, widest]) else widest
    return row, widest
