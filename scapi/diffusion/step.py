"""One iterate of a diffusion: simulate the current policy, fit its adjoints, and become greedy for the fit."""

from __future__ import annotations

import math
import time
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.diffusion import fitting
from scapi.diffusion.budget import node_counts
from scapi.diffusion.continuations import AdjointEstimates, Backpropagations, paths_at_once
from scapi.diffusion.field import AdjointField
from scapi.diffusion.fitting import Damping
from scapi.diffusion.forms import choose_form
from scapi.diffusion.greedy import Rule
from scapi.diffusion.opening import first_rule, widened
from scapi.diffusion.result import Value
from scapi.diffusion.rollouts import BROKE_DOWN
from scapi.diffusion.state import BestRule, DiffusionState
from scapi.diffusion.steering import diagnose, reached, steer
from scapi.diffusion.survey import take_survey
from scapi.loop.jobs import MeteredRunner
from scapi.loop.records import Iterate
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.numerics.fields.features import Shape
from scapi.problem.settings import Recipe

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


KEPT_ANCHORS = 1024  # at each knot; of the rest, the driver sees only the regression's sums
FORM_ANCHORS, FORM_KNOTS = 96, 4


def opened(state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: MeteredRunner) -> DiffusionState:
    """With its first policy, which can take a while to make."""
    if state.rule:
        return state
    is_default = problem.solver.recipe == "default"
    first = _opened_by(first_rule(problem, recentres=is_default), state, problem, recipe, runner)
    assert first.rule and first.survey  # noqa: PT018
    if is_default and not first.rule.network and (frame := widened(problem, first.survey.states)):
        return _opened_by(first_rule(problem, recentres=True, frame=frame), state, problem, recipe, runner)
    return first


def _opened_by(
    rule: Rule, state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: MeteredRunner
) -> DiffusionState:
    if layer := rule.field.layer:  # open-loop steps would swing between rushing and waiting, so the safeguard is on
        state = replace(state, budget=state.budget.for_layer(problem, layer), course=state.course.begun_again())
    knots = state.budget.knot_times(problem, recipe.knot_spacing)
    survey, value = take_survey(problem, rule, rule.field.form.frame, knots, None, runner)
    return replace(state, rule=rule, survey=survey, field=rule.field, best=_better(None, rule, 0, value))


def advance(
    state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: MeteredRunner, pool: Executor
) -> DiffusionState:
    began, spent, number = time.perf_counter(), runner.path_steps, len(state.iterates) + 1
    state = opened(state, problem, recipe, runner)
    assert state.rule and state.survey and state.field  # noqa: PT018
    budget, knots = state.budget, state.budget.knot_times(problem, recipe.knot_spacing)
    counts = node_counts(problem, knots, state.course.fineness * state.survey.speeds_between(knots))
    is_default = problem.solver.recipe == "default"
    # Tilted paths leave the anchors behind. A polynomial goes on out there, but tanh units level off.
    tilted = is_default and not state.rule.field.has_tanh_units
    can_take_logs = tilted and recipe.sampling.control_variate and bool(state.rule.field.form.signs.any())
    job = Backpropagations(
        rule=state.rule,
        law=state.survey.law,
        knots=knots,
        counts=counts,
        anchors=budget.anchors,
        paths=recipe.paths,
        capacity=paths_at_once(problem, len(knots), int(counts.sum())),
        mix=recipe.mix,
        control_variate=recipe.sampling.control_variate,
        seed=problem.solver.seed,
        iterate=number,
        closed_loop=state.course.setbacks > 0 and is_default,
        tilted=tilted,
        logarithmic=state.course.takes_logarithms and can_take_logs and not state.rule.network,
    )
    kept_shards = ceil_divide(KEPT_ANCHORS, job.shard_anchors)
    kept = AdjointEstimates.joined(
        list(runner.map(replace(job, anchors=min(job.anchors, kept_shards * job.shard_anchors))))
    )
    course = reached(state.course, problem, recipe, knots, kept, eager=bool(state.field.layer) or job.logarithmic)
    gain = recipe.gain if isinstance(recipe.gain, float) and not recipe.pooled else course.gain
    state = replace(state, course=course)
    feeds_back = job.control_variate and job.rule.field.features.units > 0 and not recipe.pooled
    damping = Damping.of(kept, job.rule.field.form, gain, cuts=feeds_back, logarithmic=job.logarithmic)
    field, misfit, misfit_on_paths = _fit(state, problem, job, damping(kept), damping, runner, pool)

    errors = diagnose(problem, Rule(field, job.rule.recentres), kept, misfit, misfit_on_paths, gain)
    state = steer(replace(state, field=field), problem, recipe, errors)
    rule = output_rule(state) if recipe.pooled else Rule(field, job.rule.recentres)
    survey, value = take_survey(problem, rule, field.form.frame, knots, state.survey, runner)
    iterate = Iterate(
        number=number,
        movement=errors.movement,
        value=value.estimate,
        fit_error=errors.misfit,
        weight_error=errors.total,
        kkt_gap=max(float(kept.kkt_gap.max()), errors.kkt_gap),
        gain=gain,
        path_steps=runner.path_steps - spent,
        seconds=time.perf_counter() - began,
        anchors=budget.anchors,
        features=budget.units,
        knots=budget.knots,
        steps=int(counts.sum()),
    )
    best = _better(state.best, rule, number, value)
    state = replace(state, iterates=(*state.iterates, iterate), best=best)
    if recipe.pooled:
        return state
    if best and best.number < number and state.course.setbacks > course.setbacks:
        rule = best.rule
        survey, _ = take_survey(problem, rule, rule.field.form.frame, knots, None, runner)
    keeps_law = course.settled and state.course.settled
    return replace(state, rule=rule, field=rule.field, survey=state.survey if keeps_law else survey)


def _better(best: BestRule | None, rule: Rule, number: int, value: Value) -> BestRule | None:
    is_better = math.isfinite(value.lower) and (best is None or value.lower >= best.lower)
    return BestRule(rule, number, value.lower) if is_better else best


def output_rule(state: DiffusionState) -> Rule:
    """Greedy for the mean of the plateau's fields."""
    assert state.rule and state.field  # noqa: PT018
    if not state.iterates and state.field is state.rule.field:
        return state.rule
    mean = np.mean(state.plateau, axis=0) if state.plateau else state.field.coefficients
    return Rule(replace(state.field, coefficients=mean), state.rule.recentres)


def _fit(
    state: DiffusionState,
    problem: Diffusion,
    job: Backpropagations,
    kept: AdjointEstimates,
    damping: Damping,
    runner: MeteredRunner,
    pool: Executor,
) -> tuple[AdjointField, float, float]:
    """The next field, and its errors as shares of λ: on held-out anchors, and where the policy goes."""
    assert state.field and state.survey  # noqa: PT018
    form, features, last = state.field.form, state.field.features, len(job.knots) - 1
    trusted = range(last - state.course.reached, last + 1)
    if not state.course.settled:
        form = choose_form(problem, form, *_sample(kept, trusted), state.survey.states.reshape(-1, problem.states))
        # Sequential QPs start from the fitted action, and an amount of money is affine in logarithms.
        form = form._replace(positive=np.all(kept.actions[:-1] > 0, axis=(0, 1)) & (not problem.is_quadratic))
    all_rows = fitting.rows_of(kept, form)
    by_knot = [rows if knot in trusted and len(rows.y) else None for knot, rows in enumerate(all_rows)]
    usable = [rows for rows in by_knot if rows]
    if not state.plateau:  # there the features stay, so that the fields can be averaged
        blur = state.survey.blur(float(np.max(np.diff(job.knots) / job.counts)))
        random = stream(job.seed, Purpose.FEATURES, job.iterate)
        features = fitting.trained(features, state.budget.units, usable, blur, random, pool)
        if fitting.may_be_quadratic(problem):
            features = fitting.quadratic_if_better(
                features, form, usable, job.logarithmic or state.field.features.shape == Shape.SQUARE
            )
    moments = [fitting.moments_of(rows, features) for rows in all_rows]
    if rest := fitting.SummedRows(job, ceil_divide(KEPT_ANCHORS, job.shard_anchors), damping, form, features):
        for sums in runner.map(rest):
            moments = [total + more for total, more in zip(moments, sums, strict=True)]
    field, misfit = fitting.fit_field(form, job.knots, features, by_knot, moments)
    if not np.isfinite(field.coefficients).all():
        raise FloatingPointError(BROKE_DOWN)
    unit = fitting.unit_of(form, usable)
    return replace(field, layer=state.field.layer), misfit / unit, fitting.misfit_on_paths(field, by_knot) / unit


def _sample(estimates: AdjointEstimates, trusted: range) -> tuple[np.ndarray, np.ndarray]:
    """A few knots and anchors to choose the form by. The horizon is among them unless λ vanishes there."""
    last = trusted[-1] - (not estimates.target[-1].any())
    knots = np.unique(np.linspace(trusted[0], last, FORM_KNOTS).round().astype(int))
    sound = [np.flatnonzero(row) for row in fitting.is_sound(estimates)[knots]]
    picks = np.array([row[np.linspace(0, len(row) - 1, FORM_ANCHORS).astype(int)] for row in sound])
    return estimates.s[knots[:, None], picks], estimates.target[knots[:, None], picks]
