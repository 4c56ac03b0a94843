"""One iterate: simulate the current policy, fit its adjoint, and step toward the fit."""

import math
import statistics
import time
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from scapi.adjoints.blend import Blend
from scapi.adjoints.feedback import Feedback
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration import fitting
from scapi.iteration.budget import (
    Budget,
    allowance_of,
    first_budget,
    grown,
    scheduled,
    stabilized,
    stable_steps,
    within,
)
from scapi.iteration.damping import Line
from scapi.iteration.diagnosis import diagnose
from scapi.iteration.families import guide_for, next_features
from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.monitor import CLEARLY_WORSE, Held, Monitor
from scapi.iteration.plateau import LENGTH, Plateau
from scapi.iteration.probes import Probes
from scapi.iteration.rates import Rate
from scapi.iteration.records import Ending, FirstField, Iterate
from scapi.iteration.safeguards import measure_feedback, next_reach
from scapi.iteration.work import ACCEPTABLE_ERROR
from scapi.problem.recipe import Recipe
from scapi.shards.continuations import Continuations

DAMPED_ITERATES = 9  # that half steps usually take to reach the plateau


@dataclass(frozen=True)
class State:
    """All that one iterate hands to the next."""

    field: Field
    budget: Budget
    plateau: Plateau
    reach: float = 0.0  # the years before the horizon that are fitted; earlier, the field is held
    rate: Rate | None = None
    last_step: Field | None = None  # on the field's knots and features; None if the budget has changed since
    excess: float = 4.0  # the error as a multiple of the tolerance; a guess until it is measured
    iterates: tuple[Iterate, ...] = ()
    blend: Blend | None = None  # the policy, where action damping keeps it from being greedy for the field
    first_field: FirstField = "myopic"
    work: float = 0.0  # of all the iterates
    stinted: bool = False  # whether the budget that the last errors called for was too dear
    loss: float = math.inf  # certified, of the field or a whole plateau's mean; known only if it can guide
    held: Held | None = None

    @classmethod
    def myopic(cls, model: Model, recipe: Recipe) -> "State":
        field = Field.zero(model.horizon, model.factors)
        return cls(field, first_budget(model, recipe), Plateau())

    def has_converged(self, recipe: Recipe) -> bool:
        """Estimates under the first policy alone cannot tell."""
        if not self.plateau.complete or recipe.pooled or (self.held and self.held.beats(self.loss)):
            return False
        return not self.stinted or self._plateau_error <= ACCEPTABLE_ERROR

    def ending(self, model: Model, recipe: Recipe) -> Ending | None:
        """Why the iteration stops here, if it does."""
        if recipe.settings.stop == "plateau" and self.plateau.complete and not recipe.pooled:
            return "work" if self.stinted and not self.has_converged(recipe) else "plateau"
        if len(self.iterates) >= recipe.iterations:
            return "iterations"
        return "work" if allowance_of(model, recipe).is_spent(self.work) else None

    def better_held(self, recipe: Recipe) -> Held | None:
        """An earlier field to return in place of the last one."""
        factor = CLEARLY_WORSE if self.plateau.fields else 1  # on a plateau the differences are mostly noise
        is_better = self.held and recipe.settings.output == "fields" and self.held.beats(self.loss, factor)
        return self.held if is_better else None

    def weight_error(self, recipe: Recipe) -> float:
        """Of the output. An earlier field was measured by the iterate after it."""
        if not self.iterates:
            return math.nan
        if held := self.better_held(recipe):
            return self.iterates[min(held.number, len(self.iterates) - 1)].error_left(converged=False)
        is_settled = self.plateau.complete and not recipe.pooled
        return self._plateau_error if is_settled else self.iterates[-1].error_left(converged=False)

    @property
    def _plateau_error(self) -> float:
        """The mean of the fields is no worse than their mean error, and less noisy."""
        return statistics.fmean(iterate.weight_error for iterate in self.iterates[-len(self.plateau.fields) :])

    def output(self, recipe: Recipe) -> tuple[Field, Blend | None]:
        """What to return now: a field, and the policy unless it is greedy for that field."""
        if held := self.better_held(recipe):
            return held.field, None
        if not self.plateau.fields:
            return self.field, None if recipe.settings.output == "fields" else self.blend
        if recipe.settings.output == "last":
            return self.plateau.fields[-1], self.blend
        return self.plateau.mean(), self.plateau.actions

    def path_steps_left(self, recipe: Recipe) -> float:
        """A guess: the plateau, and before it a few iterates whose cost grows with the error still to remove."""
        iterates, growth = LENGTH - len(self.plateau.fields), 1.0
        allowed = recipe.iterations - len(self.iterates)
        if recipe.pooled or recipe.settings.stop == "iterations":
            iterates = allowed
        elif not self.plateau.fields and recipe.growth == "adaptive":
            iterates, growth = LENGTH + 2, min(max(self.excess, 1) ** 2, 8)
        elif not self.plateau.fields:
            iterates = LENGTH + max(DAMPED_ITERATES - len(self.iterates), 1)
        return min(iterates * growth, allowed**2) * self.budget.path_steps(recipe)


def continuations(
    model: Model,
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
        guide=guide_for(model, field) if is_guide_read else Field.zero(model.horizon, model.factors),
        sampling=sampling,
        mix=recipe.mix,
        pace=budget.pace,
        feedback=feedback,
        span=feedback.memory(model) if feedback else math.inf,
    )


def advance(state: State, model: Model, recipe: Recipe, runner: MeteredRunner, pool: Executor) -> State:
    """Raises FloatingPointError if the paths overflow."""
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
        held = Held(state.field, loss := monitor.loss(state.field), number - 1)
    line = Line(model, recipe, job, fit, runner, monitor, loss)
    # A gain of 1/n makes the field the mean of n fits.
    step = line.fixed(1 / number) if recipe.pooled else line.choose(state.rate, probes, errors, pool)
    field, blend = line.at(step.gain)
    if held and (loss := monitor.loss(field)) <= held.loss:
        held = Held(field, loss, number)
    work = state.work + replace(budget, features=features.units).work(model, recipe) + monitor.spent
    partial = reach < model.horizon
    wanted = budget if partial else grown(budget, errors, model, recipe, on_plateau, features.units)
    following = within(
        allowance_of(model, recipe).for_iterate(errors.total, loss, work), budget, wanted, errors, model, recipe
    )
    setup_changes = partial or following != budget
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
        features=(settings.features if features.units and features.can_guide else None) or features.units,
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
