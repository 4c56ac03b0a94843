"""How wrong a diffusion's policy still is, by cause.

What to do about the errors of a diffusion's iterate: safeguards, the gain, larger budgets, or stopping.

Which knots' estimates to trust.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusion.budget import FAR_OVER, TOLERANCE, WORK, DiffusionBudget, places_knots, tolerance_of
from scapi.diffusion.continuations import AdjointEstimates
from scapi.diffusion.fitting import is_sound
from scapi.diffusion.greedy import Rule
from scapi.diffusion.rollouts import FaultKind, sentence
from scapi.diffusion.state import LEAST_GAIN, MOST_SETBACKS, Course, DiffusionState
from scapi.loop.iteration import PLATEAU_LENGTH
from scapi.loop.records import Iterate
from scapi.numerics.fields.features import Shape
from scapi.problem.settings import Recipe

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


PROBES = 32  # at each knot
LEFT_BY_ALL_KNOTS = 1 / 8  # of the error with every other knot

SETTLED = 0.03  # a movement from which the form and the anchors' law stay
STALLED = 0.75  # the share of the last movement that is left
MOST_GAIN = 1.5
LOST = 0.1  # a movement that is not to be blamed on any budget
ALIGNED = 0.8  # the cosine between two iterates' drifts
USELESS = 0.03  # a noise floor above this is no convergence
WILD, NOISY = 3.0, 0.2  # misfits of λ: one that leaves nothing to build on, and one that calls for logarithmic steps
LEAPS = 6  # the first logarithmic steps, which may cross many orders of magnitude, and are as noisy as they are long
PATIENCE = 6  # iterates without progress
PRESSING = 0.8  # of the error that denies convergence
RESERVE = 3  # times the usual work, for an error that is near to denying convergence

SOUND_SHARE = 0.8  # of a knot's anchors, for the knot to be fitted
FAR_OFF = 0.6  # the median relative change of λ at a knot whose paths met a poor policy on the way


class ActionErrors(NamedTuple):
    """As shares of the actions' size, but for the misfit, which is a share of λ.

    The causes are measured at all anchors, since continuations go far afield. The total is the user's error, and is
    measured at the anchors that follow the policy's own law.
    """

    movement: float  # had the step been a full one
    misfit: float
    interpolation: float  # between knots
    total: float
    kkt_gap: float
    drift: Array  # the movement's mean, by knot and action
    by_interval: Array  # the error between each two knots, up to a factor


class _Gauge:
    """Measures other actions against these, (knots, probes, actions), with weights (knots, probes)."""

    def __init__(self, actions: Array, weights: Array) -> None:
        self._actions, self.shares = actions, weights / weights.sum()
        # An action is measured against its own size, and where it is large against its value there.
        usual = np.minimum(actions**2, np.quantile(actions[weights > 0] ** 2, 0.9, axis=0))
        squares = np.tensordot(self.shares, usual, 2)
        least = np.sqrt(np.maximum(squares, 0.01 * squares.mean()))
        self._size = np.maximum(least, np.abs(actions)) + np.finfo(float).tiny

    def moves(self, other: Array) -> Array:
        return np.asarray(np.nan_to_num(np.clip((self._actions - other) / self._size, -1, 1), nan=1))

    def squares(self, other: Array) -> Array:
        """Each knot's part of the mean square distance."""
        return np.asarray(np.sum(self.shares * np.mean(self.moves(other) ** 2, axis=2), axis=1))


@np.errstate(all="ignore")
def diagnose(
    problem: Diffusion, rule: Rule, estimates: AdjointEstimates, misfit: float, misfit_on_paths: float, gain: float
) -> ActionErrors:
    field, picks = rule.field, np.unique(np.linspace(0, estimates.s.shape[1] - 1, PROBES).astype(int))
    s, times = estimates.s[:-1, picks].reshape(-1, problem.states), np.repeat(field.knots[:-1], len(picks))
    before, weights, spans = estimates.actions[:-1, picks], estimates.weights[:-1, picks], np.diff(field.knots)
    after = rule.act(problem, times, s)
    thinned = [
        replace(rule, field=field.without(np.arange(first, len(spans), 2))).act(problem, times, s).actions
        for first in (1, 2)
    ]

    def measured(gauge: _Gauge) -> tuple[float, float, Array]:
        """The movement, the error between knots, and the squares that leaving out each knot causes."""
        odd, even = (gauge.squares(actions.reshape(before.shape)) for actions in thinned)
        interpolation = LEFT_BY_ALL_KNOTS * math.sqrt(np.sum(odd + even) / 2)
        return math.sqrt(gauge.squares(before).sum()) / gain, interpolation, odd + even

    everywhere, on_paths = (
        _Gauge(after.actions.reshape(before.shape), spans[:, None] * each)
        for each in (weights, weights == weights.max())
    )
    movement, interpolation, left_out = measured(everywhere)
    at_inner_knots = np.sqrt(left_out / spans)[1:]
    drift = np.sum(everywhere.shares[..., None] * everywhere.moves(before), axis=1)
    drift /= np.sqrt(problem.actions * everywhere.shares.sum(axis=1, keepdims=True))
    return ActionErrors(
        movement=movement,
        misfit=misfit,
        interpolation=interpolation,
        total=math.hypot(*measured(on_paths)[:2], misfit_on_paths),
        kkt_gap=after.kkt_gap.max(where=after.trouble == 0, initial=0),
        drift=drift.ravel() / gain,
        by_interval=np.maximum(np.r_[0, at_inner_knots], np.r_[at_inner_knots, 0]),
    )


def steer(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> DiffusionState:
    """The budget, the course and the plateau after this iterate, whose field the state has already."""
    assert state.field
    course, tolerance = state.course, tolerance_of(problem)
    if recipe.pooled:
        return replace(state, course=replace(course, settled=True), plateau=(*state.plateau, state.field.coefficients))
    is_signed = bool(state.field.form.signs.any()) and not state.field.has_tanh_units
    leaps = is_signed and course.takes_logarithms and course.complete < LEAPS
    is_lognormal = state.field.features.shape == Shape.SQUARE or problem.functions.running_reward is None
    most_misfit = np.inf if leaps else NOISY if is_signed and is_lognormal and not course.setbacks else WILD
    if not errors.misfit < most_misfit and recipe.growth == "adaptive":
        return _set_back(state, problem, recipe)
    if course.reached < state.budget.knots:
        return replace(state, plateau=())
    earlier = [iterate.movement for iterate in state.iterates[-2:]]
    left = errors.movement / max(earlier[-1], 1e-300) if earlier else 0.0
    creeps = _creeps(errors, course)
    slow = left > 1 - (1 - STALLED) * course.gain and not creeps
    stalled = slow and len(earlier) > 1 and errors.movement > STALLED**2 * earlier[0]
    is_comparable = course.complete and _budget_of(state.iterates[-1]) == state.budget
    # From far off, Newton's steps halve the actions time after time. The movement is level, but the value rises.
    gains = course.setbacks and state.best and state.best.number == len(state.iterates)
    if slow and is_comparable and errors.movement > LOST and not (gains or leaps):
        return _set_back(state, problem, recipe)

    if _is_stuck(state, problem, recipe, errors):
        return replace(state, course=replace(course, abandoned=True), plateau=())

    wanted = _at_fault(state, errors, tolerance, stalled) if recipe.growth == "adaptive" else set()
    budget = _affordable(state, problem, recipe, wanted, errors)
    if budget.knots != state.budget.knots and places_knots(problem):
        budget = budget.placed(state.field.knots, errors.by_interval)
    gain = min(course.gain if stalled else 1.5 * course.gain, 1.0)
    if creeps and errors.movement > tolerance / 2 and not leaps:
        gain = min(1.5 * course.gain, MOST_GAIN)
    elif left > 1.1 and is_comparable and errors.movement > SETTLED and not leaps:
        gain = max(min(course.gain, 1) / 2, LEAST_GAIN)
    at_floor = errors.movement <= tolerance or ((stalled or bool(state.plateau)) and errors.movement < USELESS)
    at_floor = errors.movement <= tolerance / 2 if creeps else at_floor
    persists = _is_pressing(problem, errors.total) and _may_yet_fall(state, problem, recipe, errors)
    still = course.settled and at_floor and not persists and budget == state.budget and errors.misfit < 10 * USELESS
    course = replace(
        course,
        reached=budget.knots,
        complete=course.complete + 1,
        settled=course.settled or (errors.movement < SETTLED and course.complete > 0),
        gain=gain,
        drift=tuple(errors.drift.tolist()),
    )
    plateau = (*state.plateau, state.field.coefficients) if still else ()
    return replace(state, budget=budget, course=course, plateau=plateau)


def _set_back(state: DiffusionState, problem: Diffusion, recipe: Recipe) -> DiffusionState:
    """Begin again with one safeguard more, or give up if the main ones have failed and the work is spent."""
    setbacks = state.course.setbacks
    if setbacks >= MOST_SETBACKS or (setbacks > 1 and _work_done(state, problem, recipe) > _allowance(problem)):
        return replace(state, course=replace(state.course, abandoned=True), plateau=())
    return replace(state, course=state.course.begun_again(), plateau=())


def _is_pressing(problem: Diffusion, error: float) -> bool:
    """Whether it is near to denying convergence."""
    return error > PRESSING * FAR_OVER * tolerance_of(problem)


def _may_yet_fall(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> bool:
    """Whether the error is lower than it was of late, and the reserve can pay for more iterates."""
    recent = [iterate.weight_error for iterate in state.iterates[-PLATEAU_LENGTH:]]
    falls = bool(recent) and errors.total < STALLED * max(recent)
    return falls and not state.plateau and _work_done(state, problem, recipe) < RESERVE * _allowance(problem)


def _is_stuck(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> bool:
    """Whether the work is spent, and an error far over the tolerance has long stopped falling."""
    if state.course.complete < PATIENCE or state.plateau or problem.solver.stop != "plateau":
        return False
    totals = [*(iterate.weight_error for iterate in state.iterates[-state.course.complete :]), errors.total]
    floor = max(STALLED * min(totals[:-PATIENCE]), FAR_OVER * tolerance_of(problem))
    return min(totals[-PATIENCE:]) > floor and _work_done(state, problem, recipe) > _allowance(problem)


def _at_fault(state: DiffusionState, errors: ActionErrors, tolerance: float, stalled: bool) -> set[str]:
    """The parts of the budget whose error stands out from the movement."""
    allowed, is_near = tolerance * (1.5 if state.plateau else 1), errors.movement < LOST
    lacks_units = errors.misfit > allowed and state.course.complete and (errors.movement < 4 * errors.misfit or stalled)
    if lacks_units and state.field and state.field.features.shape == Shape.SQUARE:
        # The quadratic terms may be exact. Their misfit is then noise, which fades with the movement.
        lacks_units = errors.misfit > STALLED * state.iterates[-1].fit_error and errors.movement < 2 * errors.misfit
    faults = {
        "units": lacks_units,
        "knots": errors.interpolation > allowed and errors.movement < max(8 * errors.interpolation, SETTLED),
        "anchors": stalled and errors.movement > allowed,
    }
    return {part for part, is_at_fault in faults.items() if is_at_fault and is_near}


def _affordable(
    state: DiffusionState, problem: Diffusion, recipe: Recipe, parts: set[str], errors: ActionErrors
) -> DiffusionBudget:
    """Raise the parts for which the run can still pay, until it has settled and averaged."""
    done = _work_done(state, problem, recipe)
    budget, steps = state.budget, state.iterates[-1].steps if state.iterates else 0
    for part in sorted(parts, key=("knots", "units", "anchors").index):
        # More knots are sure to help. More units may only fit the noise.
        is_pressing = part == "knots" and _is_pressing(problem, errors.interpolation)
        raised = budget.raised(problem, {part})
        allowed = _allowance(problem) * (RESERVE if is_pressing else 1) - done
        if (PLATEAU_LENGTH + 2) * raised.work(problem, recipe, steps) <= allowed or (
            part == "units" and not budget.units
        ):
            budget = raised
    return budget


def _allowance(problem: Diffusion) -> float:
    return WORK * max(TOLERANCE / tolerance_of(problem), 1)


def _work_done(state: DiffusionState, problem: Diffusion, recipe: Recipe) -> float:
    return sum(_budget_of(iterate).work(problem, recipe, iterate.steps) for iterate in state.iterates)


def _creeps(errors: ActionErrors, course: Course) -> bool:
    """Whether the policy keeps moving one way. That is slow progress, which must not pass for a noise floor."""
    if len(course.drift) != len(errors.drift):
        return False
    size = np.linalg.norm(errors.drift)
    return bool(
        size > errors.movement / 2 and errors.drift @ course.drift > ALIGNED * size * np.linalg.norm(course.drift)
    )


def _budget_of(iterate: Iterate) -> DiffusionBudget:
    return DiffusionBudget(iterate.anchors, iterate.features, iterate.knots)


@np.errstate(all="ignore")
def reached(
    course: Course, problem: Diffusion, recipe: Recipe, knots: Array, estimates: AdjointEstimates, eager: bool
) -> Course:
    """Trust knots backward from the horizon, at least one more each time, up to the first that is far off.

    An open-loop adjoint is only as good as the policy after it. Raises FloatingPointError if paths keep exploding.
    eager: whether to trust every sound estimate. In a sharp end, or after a logarithmic step, it is better than a
    later knot's field.
    """
    sound, count = is_sound(estimates), len(knots) - 1
    unit = np.maximum(np.abs(estimates.target), np.abs(estimates.current))[sound].sum(axis=0) / sound.sum()
    unit = np.where(unit > 0, unit, 1)
    before, after, change = (
        np.linalg.norm(part / unit, axis=2)
        for part in (estimates.current, estimates.target, estimates.target - estimates.current)
    )
    far = np.median(np.nan_to_num(change / np.maximum(before, after)), axis=1) > (np.inf if eager else FAR_OFF)
    usable = _leading(sound.mean(axis=1)[-2::-1] >= SOUND_SHARE) * (sound[-1].mean() >= SOUND_SHARE)
    least = count if course.settled or recipe.pooled else min(course.reached + 1, count)
    if usable < least:
        if not usable or course.setbacks + 1 >= MOST_SETBACKS or recipe.pooled:
            knot = int(np.flatnonzero(sound.mean(axis=1) < SOUND_SHARE)[-1])
            raise FloatingPointError(
                sentence(problem, FaultKind.EXPLODED, knots[knot], estimates.s[knot, sound[knot].argmin()])
            )
        return replace(course.begun_again(), reached=usable)
    return replace(course, reached=min(least + _leading(~far[-2::-1][least:]), usable))


def _leading(flags: Flags) -> int:
    """How many are true before the first that is not."""
    return int(np.cumprod(flags).sum())
