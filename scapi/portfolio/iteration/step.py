"""One iterate: simulate the current policy, fit its adjoint, and step toward the fit."""

import math
import time
from concurrent.futures import Executor
from dataclasses import replace

from scapi.loop.jobs import MeteredRunner
from scapi.loop.records import Iterate
from scapi.numerics.fields.field import Field
from scapi.portfolio.aims import aims_at_loss
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration import fitting
from scapi.portfolio.iteration.budget import (
    Budget,
    allowance_of,
    grown,
    is_falling,
    measure_feedback,
    next_reach,
    scheduled,
    stabilized,
    stable_steps,
    tightened,
    within,
)
from scapi.portfolio.iteration.features import guide_for, next_features
from scapi.portfolio.iteration.fitting import Probes, diagnose
from scapi.portfolio.iteration.gain import BestField, Line, Monitor
from scapi.portfolio.iteration.state import State
from scapi.portfolio.paths.continuations import Continuations
from scapi.portfolio.paths.feedback import Feedback
from scapi.problem.settings import Recipe


def continuations(
    model: Dynamics,
    recipe: Recipe,
    field: Field,
    policy: Blend,
    budget: Budget,
    number: int,
    feedback: Feedback | None = None,
) -> Continuations:
    """The job of iterate `number`, with knots over the whole horizon. The feedback is read if the recipe asks."""
    sampling, feedback = recipe.sampling, feedback if recipe.closes_loop else None
    paths, steps = scheduled(budget, recipe, number)
    is_guide_read = sampling.law == "guided" or sampling.control_variate
    return Continuations(
        field=field,
        knots=budget.knot_times(model.horizon, model.horizon),
        anchors=budget.anchors,
        paths=paths,
        steps=steps,
        seed=recipe.settings.seed,
        iterate=number,
        policy=policy,
        guide=guide_for(model, field) if is_guide_read else model.zero_field(),
        sampling=sampling,
        mix=recipe.mix,
        pace=budget.pace,
        feedback=feedback,
        span=feedback.memory(model) if feedback else math.inf,
    )


def advance(state: State, model: Dynamics, recipe: Recipe, runner: MeteredRunner, pool: Executor) -> State:
    """Run one iterate, and return the next state. Raises FloatingPointError if the paths overflow."""
    began, spent, number = time.perf_counter(), runner.path_steps, len(state.iterates) + 1
    settings, on_plateau = recipe.settings, bool(state.plateau.fields)
    feedback = measure_feedback(model, state.field, state.budget, settings.seed)
    budget = stabilized(state.budget, model, feedback, recipe)
    reach = next_reach(model, state.field, feedback, state.reach, recipe)

    policy = Blend.myopic(model) if recipe.pooled else state.blend or Blend.of(state.field)
    job = continuations(model, recipe, state.field, policy, budget, number, feedback)
    job = replace(job, knots=budget.knot_times(model.horizon, reach))
    kept = fitting.first_anchors(job, runner)
    probes = Probes.among(model, job.knots, kept, settings.tolerance, state.blend)
    features = state.field.features
    if not on_plateau:  # there the features stay, so that the fields can be averaged
        features = next_features(model, recipe, job, kept, probes, budget.features, pool)
    fit = fitting.regress(job, features, kept, probes, runner, pool)
    errors = diagnose(model, fit, kept, probes, state.last_step, pool)

    monitor = Monitor(model, runner, settings.seed, job.steps, stable_steps(model, feedback), features.units)
    loss, held = state.loss, state.held
    if recipe.is_self_guided and not held:
        held = BestField(state.field, loss := monitor.loss(state.field), number - 1)
    line = Line(model, recipe, job, fit, runner, monitor, loss)
    # A gain of 1/n makes the field the mean of n fits.
    step = line.fixed(1 / number) if recipe.pooled else line.choose(state.rate, probes, errors, pool)
    field, blend = line.at(step.gain)
    if held and (loss := monitor.loss(field)) <= held.loss:
        held = BestField(field, loss, number)
    work = state.work + replace(budget, features=features.units).work(model, recipe) + monitor.spent
    unsettled, pursued = reach < model.horizon, errors
    if aims_at_loss(model, recipe):
        unsettled, pursued = unsettled or is_falling(loss, line.loss), tightened(errors, loss, on_plateau)
    wanted = budget if unsettled else grown(budget, pursued, model, recipe, on_plateau, features.units)
    following = within(
        allowance_of(model, recipe).for_iterate(errors.total, loss, work), budget, wanted, errors, model, recipe
    )
    setup_changes = unsettled or following != budget
    if recipe.pooled:
        plateau = state.plateau.extended(fit.target, None, recipe)
    else:
        movement_before = state.iterates[-1].movement if state.iterates else 0.0
        plateau = state.plateau.after(field, blend, errors, setup_changes, movement_before, recipe)
    if held and plateau.complete:
        loss = monitor.loss(plateau.mean())
    iterate = Iterate(
        number=number,
        movement=errors.movement,
        certainty_equivalent=step.rate.value,
        fit_error=errors.fit,
        weight_error=errors.total,
        effective_sample_share=errors.effective_sample_share,
        kkt_gap=errors.kkt_gap,
        gain=step.gain,
        path_steps=runner.path_steps - spent,
        seconds=time.perf_counter() - began,
        anchors=budget.anchors,
        features=settings.features or features.units,  # a set number is the budget, even if fewer units are used
        knots=budget.knots,
        steps=job.steps,
    )
    return State(
        field=field,
        budget=following,
        reach=reach,
        plateau=plateau,
        rate=step.rate,
        last_step=None if setup_changes or blend else fit.full_step,
        excess=errors.total / errors.tolerance,
        iterates=(*state.iterates, iterate),
        blend=blend,
        first_field=state.first_field,
        work=work,
        stinted=following != wanted,
        loss=loss,
        held=held,
    )
