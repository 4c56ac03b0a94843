"""One iterate of a diffusion: simulate the current policy, fit its adjoints, and become greedy for the fit."""

import math
import time
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from scapi.arrays import Array
from scapi.diffusion.budget import node_counts
from scapi.diffusion.iteration import fitting
from scapi.diffusion.iteration.first_policy import first_rule, wider_frame
from scapi.diffusion.iteration.fitting import Damping
from scapi.diffusion.iteration.forms import choose_form
from scapi.diffusion.iteration.steering import diagnose, steer, trust_knots
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.paths.continuations import AdjointEstimates, AdjointJob, paths_at_once
from scapi.diffusion.paths.pilot import run_pilot
from scapi.diffusion.result import Value
from scapi.diffusion.rules.field import AdjointField
from scapi.diffusion.rules.greedy import GreedyRule
from scapi.diffusion.state import BestRule, DiffusionState
from scapi.diffusion.valuation import mean_value
from scapi.loop.jobs import MeteredRunner, Runner
from scapi.loop.records import Iterate
from scapi.loop.streams import Purpose, stream
from scapi.numerics.arithmetic import ceil_divide
from scapi.numerics.fields.features import Shape
from scapi.problem.settings import Recipe

KEPT_ANCHORS = 1024  # at each knot; of the rest, the driver sees only the regression's sums
FORM_ANCHORS, FORM_KNOTS = 96, 4  # of the sample that the field's form is chosen by


def advance(
    state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: MeteredRunner, pool: Executor
) -> DiffusionState:
    """The state after one more iterate."""
    began, spent, number = time.perf_counter(), runner.path_steps, len(state.iterates) + 1
    state = with_first_policy(state, problem, recipe, runner)
    assert state.rule and state.pilot and state.field  # noqa: PT018
    budget, knots = state.budget, state.budget.knot_times(problem, recipe.knot_spacing)
    counts = node_counts(problem, knots, state.progress.fineness * state.pilot.speeds_between(knots))
    is_default = problem.solver.recipe == "default"
    # Tilted paths leave the anchors behind. A polynomial goes on out there, but tanh units level off.
    tilted = is_default and not state.rule.field.has_tanh_units
    can_take_logs = tilted and recipe.sampling.control_variate and bool(state.rule.field.form.signs.any())
    job = AdjointJob(
        rule=state.rule,
        law=state.pilot.law,
        knots=knots,
        counts=counts,
        anchors=budget.anchors,
        paths=recipe.paths,
        capacity=paths_at_once(problem, len(knots), int(counts.sum())),
        mix=recipe.mix,
        control_variate=recipe.sampling.control_variate,
        seed=problem.solver.seed,
        iterate=number,
        closed_loop=state.progress.setbacks > 0 and is_default,
        tilted=tilted,
        logarithmic=state.progress.takes_logarithms and can_take_logs and not state.rule.network,
    )
    kept_anchors = min(job.anchors, ceil_divide(KEPT_ANCHORS, job.shard_anchors) * job.shard_anchors)
    kept = AdjointEstimates.joined(list(runner.map(replace(job, anchors=kept_anchors))))
    eager = bool(state.field.layer) or job.logarithmic
    progress = trust_knots(state.progress, problem, recipe, knots, kept, eager)
    gain = recipe.gain if isinstance(recipe.gain, float) and not recipe.pooled else progress.gain
    state = replace(state, progress=progress)
    feeds_back = job.control_variate and job.rule.field.features.units > 0 and not recipe.pooled
    damping = Damping.of(kept, job.rule.field.form, gain, cuts=feeds_back, logarithmic=job.logarithmic)
    field, misfit, misfit_on_paths = _fit(state, problem, job, damping(kept), damping, runner, pool)

    errors = diagnose(problem, GreedyRule(field, job.rule.recentres), kept, misfit, misfit_on_paths, gain)
    state = steer(replace(state, field=field), problem, recipe, errors)
    rule = output_rule(state) if recipe.pooled else GreedyRule(field, job.rule.recentres)
    pilot, payoffs = run_pilot(problem, rule, field.form.frame, knots, state.pilot, runner)
    value = mean_value(payoffs)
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
    if best and best.number < number and state.progress.setbacks > progress.setbacks:
        rule = best.rule
        pilot, _ = run_pilot(problem, rule, rule.field.form.frame, knots, None, runner)
    keeps_law = progress.settled and state.progress.settled
    return replace(state, rule=rule, field=rule.field, pilot=state.pilot if keeps_law else pilot)


def with_first_policy(state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: Runner) -> DiffusionState:
    """The state with a first policy and its pilot, if it has none yet. They can take a while to make."""
    if state.rule:
        return state
    is_default = problem.solver.recipe == "default"
    first = _started(first_rule(problem, recentres=is_default), state, problem, recipe, runner)
    assert first.rule and first.pilot  # noqa: PT018
    if is_default and not first.rule.network and (frame := wider_frame(problem, first.pilot.states)):
        return _started(first_rule(problem, recentres=True, frame=frame), state, problem, recipe, runner)
    return first


def _started(
    rule: GreedyRule, state: DiffusionState, problem: Diffusion, recipe: Recipe, runner: Runner
) -> DiffusionState:
    if layer := rule.field.layer:  # open-loop steps would swing between rushing and waiting, so the safeguard is on
        state = replace(state, budget=state.budget.for_layer(problem, layer), progress=state.progress.restarted())
    knots = state.budget.knot_times(problem, recipe.knot_spacing)
    pilot, payoffs = run_pilot(problem, rule, rule.field.form.frame, knots, None, runner)
    return replace(state, rule=rule, pilot=pilot, field=rule.field, best=_better(None, rule, 0, mean_value(payoffs)))


def output_rule(state: DiffusionState) -> GreedyRule:
    """The rule that the run would return now: greedy for the mean of the plateau's fields."""
    assert state.rule and state.field  # noqa: PT018
    if not state.iterates and state.field is state.rule.field:
        return state.rule
    mean = np.mean(state.plateau, axis=0) if state.plateau else state.field.coefficients
    return GreedyRule(replace(state.field, coefficients=mean), state.rule.recentres)


def _better(best: BestRule | None, rule: GreedyRule, number: int, value: Value) -> BestRule | None:
    is_better = math.isfinite(value.lower) and (best is None or value.lower >= best.lower)
    return BestRule(rule, number, value.lower) if is_better else best


def _fit(
    state: DiffusionState,
    problem: Diffusion,
    job: AdjointJob,
    kept: AdjointEstimates,
    damping: Damping,
    runner: MeteredRunner,
    pool: Executor,
) -> tuple[AdjointField, float, float]:
    """The next field, and its errors as shares of λ: on held-out anchors, and where the policy goes."""
    assert state.field and state.pilot  # noqa: PT018
    form, features, last = state.field.form, state.field.features, len(job.knots) - 1
    trusted = range(last - state.progress.reached, last + 1)
    if not state.progress.settled:
        form = choose_form(problem, form, *_sample(kept, trusted), state.pilot.states.reshape(-1, problem.states))
        # Sequential QPs start from the fitted action, and an amount of money is affine in logarithms.
        form = form._replace(positive=np.all(kept.actions[:-1] > 0, axis=(0, 1)) & (not problem.is_quadratic))
    all_rows = fitting.rows_of(kept, form)
    by_knot = [rows if knot in trusted and len(rows.y) else None for knot, rows in enumerate(all_rows)]
    usable = [rows for rows in by_knot if rows]
    if not state.plateau:  # there the features stay, so that the fields can be averaged
        blur = state.pilot.blur(float(np.max(np.diff(job.knots) / job.counts)))
        random = stream(job.seed, Purpose.FEATURES, job.iterate)
        features = fitting.trained_features(features, state.budget.units, usable, blur, random, pool)
        if fitting.may_be_quadratic(problem):
            in_use = job.logarithmic or state.field.features.shape == Shape.SQUARE
            features = fitting.quadratic_if_better(features, form, usable, in_use)
    moments = [fitting.moments_of(rows, features) for rows in all_rows]
    if rest := fitting.MomentsJob(job, ceil_divide(KEPT_ANCHORS, job.shard_anchors), damping, form, features):
        for sums in runner.map(rest):
            moments = [total + more for total, more in zip(moments, sums, strict=True)]
    field, misfit = fitting.fit_field(form, job.knots, features, by_knot, moments)
    if not np.isfinite(field.coefficients).all():
        raise OverflowError("the fitted coefficients are not finite")
    unit = fitting.unit_of(form, usable)
    return replace(field, layer=state.field.layer), misfit / unit, fitting.misfit_on_paths(field, by_knot) / unit


def _sample(estimates: AdjointEstimates, trusted: range) -> tuple[Array, Array]:
    """A few knots and anchors to choose the form by. The horizon is among them unless λ vanishes there."""
    last = trusted[-1] - (not estimates.target[-1].any())
    knots = np.unique(np.linspace(trusted[0], last, FORM_KNOTS).round().astype(int))
    sound = [np.flatnonzero(row) for row in fitting.is_sound(estimates)[knots]]
    picks = np.array([row[np.linspace(0, len(row) - 1, FORM_ANCHORS).astype(int)] for row in sound])
    return estimates.s[knots[:, None], picks], estimates.target[knots[:, None], picks]
