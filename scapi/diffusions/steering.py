"""What to do about the errors of a diffusion's iterate: safeguards, the gain, larger budgets, or stopping."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.diffusions.budget import FAR_OVER, TOLERANCE, WORK, Budget, places_knots, tolerance_of
from scapi.diffusions.errors import Errors
from scapi.diffusions.state import LEAST_GAIN, MOST_SETBACKS, Course, DiffusionState
from scapi.fields.features import Shape
from scapi.iteration.plateau import LENGTH
from scapi.iteration.records import Iterate
from scapi.problem.recipe import Recipe

if TYPE_CHECKING:
    from scapi.problem import Diffusion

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


def steer(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: Errors) -> DiffusionState:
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


def _may_yet_fall(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: Errors) -> bool:
    """Whether the error is lower than it was of late, and the reserve can pay for more iterates."""
    recent = [iterate.weight_error for iterate in state.iterates[-LENGTH:]]
    falls = bool(recent) and errors.total < STALLED * max(recent)
    return falls and not state.plateau and _work_done(state, problem, recipe) < RESERVE * _allowance(problem)


def _is_stuck(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: Errors) -> bool:
    """Whether the work is spent, and an error far over the tolerance has long stopped falling."""
    if state.course.complete < PATIENCE or state.plateau or problem.solver.stop != "plateau":
        return False
    totals = [*(iterate.weight_error for iterate in state.iterates[-state.course.complete :]), errors.total]
    floor = max(STALLED * min(totals[:-PATIENCE]), FAR_OVER * tolerance_of(problem))
    return min(totals[-PATIENCE:]) > floor and _work_done(state, problem, recipe) > _allowance(problem)


def _at_fault(state: DiffusionState, errors: Errors, tolerance: float, stalled: bool) -> set[str]:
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


def _affordable(state: DiffusionState, problem: Diffusion, recipe: Recipe, parts: set[str], errors: Errors) -> Budget:
    """Raise the parts for which the run can still pay, until it has settled and averaged."""
    done = _work_done(state, problem, recipe)
    budget, steps = state.budget, state.iterates[-1].steps if state.iterates else 0
    for part in sorted(parts, key=("knots", "units", "anchors").index):
        # More knots are sure to help. More units may only fit the noise.
        is_pressing = part == "knots" and _is_pressing(problem, errors.interpolation)
        raised = budget.raised(problem, {part})
        allowed = _allowance(problem) * (RESERVE if is_pressing else 1) - done
        if (LENGTH + 2) * raised.work(problem, recipe, steps) <= allowed or (part == "units" and not budget.units):
            budget = raised
    return budget


def _allowance(problem: Diffusion) -> float:
    return WORK * max(TOLERANCE / tolerance_of(problem), 1)


def _work_done(state: DiffusionState, problem: Diffusion, recipe: Recipe) -> float:
    return sum(_budget_of(iterate).work(problem, recipe, iterate.steps) for iterate in state.iterates)


def _creeps(errors: Errors, course: Course) -> bool:
    """Whether the policy keeps moving one way. That is slow progress, which must not pass for a noise floor."""
    if len(course.drift) != len(errors.drift):
        return False
    size = np.linalg.norm(errors.drift)
    return bool(
        size > errors.movement / 2 and errors.drift @ course.drift > ALIGNED * size * np.linalg.norm(course.drift)
    )


def _budget_of(iterate: Iterate) -> Budget:
    return Budget(iterate.anchors, iterate.features, iterate.knots)
