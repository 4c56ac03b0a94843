"""The errors of an iterate, by cause, and the response to them.

That is which knots to trust, a safeguard, another gain, a larger budget, or the end of the iteration.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusion.budget import FAR_OVER, TOLERANCE, WORK, DiffusionBudget, places_knots, tolerance_of
from scapi.diffusion.iteration.fitting import is_sound
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.continuations import AdjointEstimates
from scapi.diffusion.paths.rollouts import FaultKind, fault_sentence
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.diffusion.state import LEAST_GAIN, MOST_SETBACKS, DiffusionState, IterationProgress
from scapi.loop.iteration import PLATEAU_LENGTH
from scapi.loop.records import Iterate
from scapi.numerics.fields.features import Shape
from scapi.problem.settings import Recipe

PROBES = 32  # anchors at each knot, at which the errors are measured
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
    """How wrong the policy still is, as shares of the actions' size. The misfit alone is a share of λ.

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


@np.errstate(all="ignore")
def diagnose(
    problem: Diffusion,
    rule: GreedyRule,
    estimates: AdjointEstimates,
    misfit: float,
    misfit_on_paths: float,
    gain: float,
) -> ActionErrors:
    """Measure the new rule against the one that was simulated, and against itself with every other knot."""
    field, picks = rule.field, np.unique(np.linspace(0, estimates.s.shape[1] - 1, PROBES).astype(int))
    s, times = estimates.s[:-1, picks].reshape(-1, problem.states), np.repeat(field.knots[:-1], len(picks))
    before, weights, spans = estimates.actions[:-1, picks], estimates.weights[:-1, picks], np.diff(field.knots)
    after = rule.act(problem, times, s)
    thinned = [
        replace(rule, field=field.without(np.arange(first, len(spans), 2))).act(problem, times, s).actions
        for first in (1, 2)
    ]

    def measured(gauge: _ActionMetric) -> tuple[float, float, Array]:
        """The movement, the error between knots, and the squares that leaving out each knot causes."""
        odd, even = (gauge.squares(actions.reshape(before.shape)) for actions in thinned)
        interpolation = LEFT_BY_ALL_KNOTS * math.sqrt(np.sum(odd + even) / 2)
        return math.sqrt(gauge.squares(before).sum()) / gain, interpolation, odd + even

    everywhere, on_paths = (
        _ActionMetric(after.actions.reshape(before.shape), spans[:, None] * each)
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
        kkt_gap=after.kkt_gap.max(where=after.failure == 0, initial=0),
        drift=drift.ravel() / gain,
        by_interval=np.maximum(np.r_[0, at_inner_knots], np.r_[at_inner_knots, 0]),
    )


def steer(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> DiffusionState:
    """The budget, the progress and the plateau after this iterate, whose field the state has already."""
    assert state.field
    progress, tolerance = state.progress, tolerance_of(problem)
    longer_plateau = (*state.plateau, state.field.coefficients)
    if recipe.pooled:
        return replace(state, progress=replace(progress, settled=True), plateau=longer_plateau)
    is_signed = bool(state.field.form.signs.any()) and not state.field.has_tanh_units
    leaps = is_signed and progress.takes_logarithms and progress.complete < LEAPS
    is_lognormal = state.field.features.shape == Shape.SQUARE or problem.functions.running_reward is None
    most_misfit = np.inf if leaps else NOISY if is_signed and is_lognormal and not progress.setbacks else WILD
    if not errors.misfit < most_misfit and recipe.growth == "adaptive":
        return _set_back(state, problem, recipe)
    if progress.reached < state.budget.knots:
        return replace(state, plateau=())
    earlier = [iterate.movement for iterate in state.iterates[-2:]]
    left = errors.movement / max(earlier[-1], 1e-300) if earlier else 0.0
    creeps = _creeps(errors, progress)
    slow = left > 1 - (1 - STALLED) * progress.gain and not creeps
    stalled = slow and len(earlier) > 1 and errors.movement > STALLED**2 * earlier[0]
    is_comparable = progress.complete and _budget_of(state.iterates[-1]) == state.budget
    # From far off, Newton's steps halve the actions time after time. The movement is level, but the value rises.
    gains = progress.setbacks and state.best and state.best.number == len(state.iterates)
    if slow and is_comparable and errors.movement > LOST and not (gains or leaps):
        return _set_back(state, problem, recipe)

    if _is_stuck(state, problem, recipe, errors):
        return replace(state, progress=replace(progress, abandoned=True), plateau=())

    wanted = _at_fault(state, errors, tolerance, stalled) if recipe.growth == "adaptive" else set()
    budget = _affordable(state, problem, recipe, wanted, errors)
    if budget.knots != state.budget.knots and places_knots(problem):
        budget = budget.placed(state.field.knots, errors.by_interval)
    gain = min(progress.gain if stalled else 1.5 * progress.gain, 1.0)
    if creeps and errors.movement > tolerance / 2 and not leaps:
        gain = min(1.5 * progress.gain, MOST_GAIN)
    elif left > 1.1 and is_comparable and errors.movement > SETTLED and not leaps:
        gain = max(min(progress.gain, 1) / 2, LEAST_GAIN)
    at_floor = errors.movement <= tolerance or ((stalled or bool(state.plateau)) and errors.movement < USELESS)
    at_floor = errors.movement <= tolerance / 2 if creeps else at_floor
    persists = _is_pressing(problem, errors.total) and _may_yet_fall(state, problem, recipe, errors)
    still = progress.settled and at_floor and not persists and budget == state.budget and errors.misfit < 10 * USELESS
    progress = replace(
        progress,
        reached=budget.knots,
        complete=progress.complete + 1,
        settled=progress.settled or (errors.movement < SETTLED and progress.complete > 0),
        gain=gain,
        drift=tuple(errors.drift.tolist()),
    )
    return replace(state, budget=budget, progress=progress, plateau=longer_plateau if still else ())


def _set_back(state: DiffusionState, problem: Diffusion, recipe: Recipe) -> DiffusionState:
    """Begin again with one safeguard more, or give up if the main ones have failed and the work is spent."""
    setbacks = state.progress.setbacks
    if setbacks >= MOST_SETBACKS or (setbacks > 1 and _work_done(state, problem, recipe) > _allowance(problem)):
        return replace(state, progress=replace(state.progress, abandoned=True), plateau=())
    return replace(state, progress=state.progress.restarted(), plateau=())


def _is_pressing(problem: Diffusion, error: float) -> bool:
    """Whether an error is near to denying convergence."""
    return error > PRESSING * FAR_OVER * tolerance_of(problem)


def _may_yet_fall(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> bool:
    """Whether the error is lower than it was of late, and the reserve can pay for more iterates."""
    recent = [iterate.weight_error for iterate in state.iterates[-PLATEAU_LENGTH:]]
    falls = bool(recent) and errors.total < STALLED * max(recent)
    return falls and not state.plateau and _work_done(state, problem, recipe) < RESERVE * _allowance(problem)


def _is_stuck(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: ActionErrors) -> bool:
    """Whether the work is spent, and an error far over the tolerance has long stopped falling."""
    if state.progress.complete < PATIENCE or state.plateau or problem.solver.stop != "plateau":
        return False
    totals = [*(iterate.weight_error for iterate in state.iterates[-state.progress.complete :]), errors.total]
    floor = max(STALLED * min(totals[:-PATIENCE]), FAR_OVER * tolerance_of(problem))
    return min(totals[-PATIENCE:]) > floor and _work_done(state, problem, recipe) > _allowance(problem)


def _at_fault(state: DiffusionState, errors: ActionErrors, tolerance: float, stalled: bool) -> set[str]:
    """The parts of the budget whose error stands out from the movement."""
    allowed, is_near = tolerance * (1.5 if state.plateau else 1), errors.movement < LOST
    misfit_matters = errors.movement < 4 * errors.misfit or stalled
    lacks_units = errors.misfit > allowed and state.progress.complete and misfit_matters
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
        raised = budget.raised(problem, part)
        allowed = _allowance(problem) * (RESERVE if is_pressing else 1) - done
        are_first_units = part == "units" and not budget.units
        if are_first_units or (PLATEAU_LENGTH + 2) * raised.work(problem, recipe, steps) <= allowed:
            budget = raised
    return budget


def _allowance(problem: Diffusion) -> float:
    return WORK * max(TOLERANCE / tolerance_of(problem), 1)


def _work_done(state: DiffusionState, problem: Diffusion, recipe: Recipe) -> float:
    return sum(_budget_of(iterate).work(problem, recipe, iterate.steps) for iterate in state.iterates)


def _creeps(errors: ActionErrors, progress: IterationProgress) -> bool:
    """Whether the policy keeps moving one way. That is slow progress, which must not pass for a noise floor."""
    if len(progress.drift) != len(errors.drift):
        return False
    size, earlier = np.linalg.norm(errors.drift), np.linalg.norm(progress.drift)
    return bool(size > errors.movement / 2 and errors.drift @ progress.drift > ALIGNED * size * earlier)


def _budget_of(iterate: Iterate) -> DiffusionBudget:
    return DiffusionBudget(iterate.anchors, iterate.features, iterate.knots)


@np.errstate(all="ignore")
def trust_knots(
    progress: IterationProgress,
    problem: Diffusion,
    recipe: Recipe,
    knots: Array,
    estimates: AdjointEstimates,
    eager: bool,
) -> IterationProgress:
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
    least = count if progress.settled or recipe.pooled else min(progress.reached + 1, count)
    if usable < least:
        if not usable or progress.setbacks + 1 >= MOST_SETBACKS or recipe.pooled:
            knot = int(np.flatnonzero(sound.mean(axis=1) < SOUND_SHARE)[-1])
            state = estimates.s[knot, sound[knot].argmin()]
            raise FloatingPointError(fault_sentence(problem, FaultKind.EXPLODED, knots[knot], state))
        return replace(progress.restarted(), reached=usable)
    return replace(progress, reached=min(least + _leading(~far[-2::-1][least:]), usable))


def _leading(flags: Flags) -> int:
    """How many are true before the first that is not."""
    return int(np.cumprod(flags).sum())


class _ActionMetric:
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
