"""Which estimates of a diffusion's iterate to trust, how wrong its policy still is, and what to do about that."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scapi.arrays import Array, Flags
from scapi.diffusions.budget import TOLERANCE, WORK, Budget
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.faults import Kind, sentence
from scapi.diffusions.fitting import is_sound
from scapi.diffusions.greedy import Rule
from scapi.diffusions.state import Course, DiffusionState
from scapi.iteration.plateau import LENGTH
from scapi.iteration.records import Iterate
from scapi.problem.recipe import Recipe

if TYPE_CHECKING:
    from scapi.problem import Diffusion

SOUND_SHARE = 0.8  # of a knot's anchors, for the knot to be fitted
FAR_OFF = 0.6  # the median relative change of λ at a knot whose paths met a poor policy on the way
MOST_SETBACKS = 4
PROBES = 32  # at each knot
SETTLED = 0.03  # a movement from which the form and the anchors' law stay
STALLED = 0.75  # the share of the last movement that is left
LEAST_GAIN, MOST_GAIN = 0.25, 1.5
ALIGNED = 0.8  # the cosine between two iterates' drifts
LEFT_BY_ALL_KNOTS = 1 / 8  # of the error with every other knot
USELESS = 0.03  # a noise floor above this is no convergence


class Errors(NamedTuple):
    """As shares of the actions' size, but for the misfit, which is a share of λ."""

    movement: float  # had the step been a full one
    misfit: float
    interpolation: float  # between knots
    kkt_gap: float
    drift: Array  # the movement's mean, by knot and action

    @property
    def total(self) -> float:
        return math.hypot(self.movement, self.misfit, self.interpolation)


@np.errstate(all="ignore")
def reached(course: Course, problem: Diffusion, recipe: Recipe, knots: Array, estimates: Estimates) -> Course:
    """Trust knots backward from the horizon, at least one more each time, up to the first that is far off.

    An open-loop adjoint is only as good as the policy after it. Raises FloatingPointError if paths keep exploding.
    """
    sound, count = is_sound(estimates), len(knots) - 1
    unit = np.maximum(np.abs(estimates.target), np.abs(estimates.current)).mean(axis=(0, 1), where=sound[..., None])
    unit = np.where(unit > 0, unit, 1)
    before, after, change = (
        np.linalg.norm(part / unit, axis=2)
        for part in (estimates.current, estimates.target, estimates.target - estimates.current)
    )
    far = np.median(np.nan_to_num(change / np.maximum(before, after)), axis=1) > FAR_OFF
    usable = _leading(sound.mean(axis=1)[-2::-1] >= SOUND_SHARE) * (sound[-1].mean() >= SOUND_SHARE)
    least = count if course.settled or recipe.pooled else min(course.reached + 1, count)
    if usable < least:
        if not usable or course.setbacks + 1 >= MOST_SETBACKS or recipe.pooled:
            knot = int(np.flatnonzero(sound.mean(axis=1) < SOUND_SHARE)[-1])
            raise FloatingPointError(
                sentence(problem, Kind.EXPLODED, knots[knot], estimates.s[knot, sound[knot].argmin()])
            )
        return Course(usable, gain=max(course.gain / 2, LEAST_GAIN), setbacks=course.setbacks + 1)
    return replace(course, reached=min(least + _leading(~far[-2::-1][least:]), usable))


@np.errstate(all="ignore")
def diagnose(problem: Diffusion, rule: Rule, estimates: Estimates, misfit: float, gain: float) -> Errors:
    field, picks = rule.field, np.unique(np.linspace(0, estimates.s.shape[1] - 1, PROBES).astype(int))
    s, before = (part[:-1, picks].reshape(-1, part.shape[2]) for part in (estimates.s, estimates.actions))
    times = np.repeat(field.knots[:-1], len(picks))
    shares = (np.diff(field.knots)[:, None] * estimates.weights[:-1, picks]).ravel()
    shares /= shares.sum()
    after = rule.act(problem, times, s)

    # An action is measured against its own size, and where it is large against its value there.
    squares = shares @ np.minimum(after.actions**2, np.quantile(after.actions**2, 0.9, axis=0))
    size = np.maximum(np.sqrt(np.maximum(squares, 0.01 * squares.mean())), np.abs(after.actions)) + np.finfo(float).tiny

    def distance(actions: Array) -> float:
        return float(np.sqrt(shares @ np.mean(np.minimum(((actions - after.actions) / size) ** 2, 1), axis=1)))

    every_other = np.unique(np.r_[0 : len(field.knots) : 2, len(field.knots) - 1])
    thinned = replace(field, knots=field.knots[every_other], coefficients=field.coefficients[every_other])
    interpolation = LEFT_BY_ALL_KNOTS * distance(replace(rule, field=thinned).act(problem, times, s).actions)
    moves = (shares[:, None] * np.clip((after.actions - before) / size, -1, 1)).reshape(-1, len(picks), problem.actions)
    drift = moves.sum(axis=1) / np.sqrt(problem.actions * shares.reshape(-1, len(picks)).sum(axis=1, keepdims=True))
    kkt_gap = after.kkt_gap.max(where=after.trouble == 0, initial=0)
    return Errors(distance(before) / gain, misfit, interpolation, kkt_gap, np.nan_to_num(drift).ravel() / gain)


def steer(state: DiffusionState, problem: Diffusion, recipe: Recipe, errors: Errors) -> DiffusionState:
    """The budget, the gain and the plateau after this iterate, whose field the state has already."""
    assert state.field
    course, tolerance = state.course, problem.solver.tolerance or TOLERANCE
    if recipe.pooled:
        return replace(state, course=replace(course, settled=True), plateau=(*state.plateau, state.field.coefficients))
    if course.reached < state.budget.knots:
        return replace(state, plateau=())
    earlier = [iterate.movement for iterate in state.iterates[-2:]]
    left = errors.movement / max(earlier[-1], 1e-300) if earlier else 0.0
    creeps = _creeps(errors, course)
    slow = left > 1 - (1 - STALLED) * course.gain and len(earlier) > 1 and errors.movement > STALLED**2 * earlier[0]
    stalled = slow and not creeps

    parts = set()
    if recipe.growth == "adaptive":
        slack = 1.5 if state.plateau else 1
        if errors.misfit > slack * tolerance and course.complete and (errors.movement < 4 * errors.misfit or stalled):
            parts.add("units")
        if errors.interpolation > slack * tolerance and errors.movement < max(8 * errors.interpolation, SETTLED):
            parts.add("knots")
        if stalled and slack * tolerance < errors.movement < SETTLED:
            parts.add("anchors")
    budget = _affordable(state, problem, recipe, parts)
    gain = min(course.gain if stalled else 1.5 * course.gain, 1.0)
    if creeps and errors.movement > tolerance / 2:
        gain = min(1.5 * course.gain, MOST_GAIN)
    elif left > 1.1 and errors.movement > SETTLED and _budget_of(state.iterates[-1]) == state.budget:
        gain = max(min(course.gain, 1) / 2, LEAST_GAIN)
    at_floor = errors.movement <= tolerance or ((stalled or bool(state.plateau)) and errors.movement < USELESS)
    at_floor = errors.movement <= tolerance / 2 if creeps else at_floor
    still = course.settled and at_floor and budget == state.budget and errors.misfit < 10 * USELESS
    settled = course.settled or (errors.movement < SETTLED and course.complete > 0)
    return replace(
        state,
        budget=budget,
        course=Course(budget.knots, course.complete + 1, settled, gain, course.setbacks, tuple(errors.drift.tolist())),
        plateau=(*state.plateau, state.field.coefficients) if still else (),
    )


def _affordable(state: DiffusionState, problem: Diffusion, recipe: Recipe, parts: set[str]) -> Budget:
    """Raise the parts for which the run can still pay, until it has settled and averaged."""
    allowed = WORK * max(TOLERANCE / (problem.solver.tolerance or TOLERANCE), 1)
    for iterate in state.iterates:
        allowed -= _budget_of(iterate).work(problem, recipe, iterate.steps)
    budget, steps = state.budget, state.iterates[-1].steps if state.iterates else 0
    for part in sorted(parts, key=("knots", "units", "anchors").index):
        raised = budget.raised(problem, {part})
        if (LENGTH + 2) * raised.work(problem, recipe, steps) <= allowed or (part == "units" and not budget.units):
            budget = raised
    return budget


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


def _leading(flags: Flags) -> int:
    """How many are true before the first that is not."""
    return int(np.cumprod(flags).sum())
