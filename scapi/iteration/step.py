"""One iterate: simulate the current field, fit its adjoint, and step toward the fit."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass

from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration import fitting
from scapi.iteration.budget import Budget, first_budget, grown, stabilized
from scapi.iteration.diagnosis import diagnose
from scapi.iteration.forecast import MeteredRunner
from scapi.iteration.gain import choose_step
from scapi.iteration.plateau import LENGTH, Plateau
from scapi.iteration.probes import Probes
from scapi.iteration.rates import POLICY, Rate, estimate_rates
from scapi.iteration.records import Iterate
from scapi.iteration.safeguards import Safeguards, measure_feedback
from scapi.problem.settings import Settings
from scapi.shards.continuations import Continuations
from scapi.shards.streams import Purpose
from scapi.shards.valuation import Valuation

MONITOR_PATHS = 1024
MONITOR_REFINEMENT = 2  # a rate needs a finer grid than the field, or it seems to fall as the steps grow


@dataclass(frozen=True)
class State:
    """All that one iterate hands to the next."""

    field: Field
    budget: Budget
    safeguards: Safeguards
    plateau: Plateau
    rate: Rate | None = None
    last_step: Field | None = None  # on the field's knots and features; None if the budget has changed since
    excess: float = 4.0  # the error as a multiple of the tolerance; a guess until it is measured
    iterates: tuple[Iterate, ...] = ()

    @classmethod
    def myopic(cls, model: Model, settings: Settings) -> "State":
        field = Field.zero(model.horizon, model.factors)
        return cls(field, first_budget(model, settings), Safeguards(settings.tangent == "closed"), Plateau())

    def path_steps_left(self, settings: Settings) -> float:
        """A guess: the plateau, and before it a few iterates whose cost grows with the error still to remove."""
        iterates, growth = LENGTH - len(self.plateau.fields), 1.0
        if not self.plateau.fields:
            iterates, growth = LENGTH + 2, min(max(self.excess, 1) ** 2, 8)
        allowed = settings.iterations - len(self.iterates)
        return min(iterates * growth, allowed**2) * self.budget.path_steps(settings.paths)


def advance(state: State, model: Model, settings: Settings, runner: MeteredRunner, pool: Executor) -> State:
    """Raises FloatingPointError if the paths overflow."""
    began, spent, number = time.perf_counter(), runner.path_steps, len(state.iterates) + 1
    on_plateau = bool(state.plateau.fields)
    feedback = measure_feedback(model, state.field, state.budget, settings.seed)
    budget = stabilized(state.budget, model, feedback.speed(model), settings)
    safeguards = state.safeguards.before(model, feedback, settings)

    job = Continuations(
        field=state.field,
        knots=budget.knot_times(model.horizon, safeguards.reach),
        anchors=budget.anchors,
        paths=settings.paths,
        steps=budget.steps,
        seed=settings.seed,
        iterate=number,
        feedback=feedback if safeguards.closed_loop else None,
    )
    kept = fitting.first_anchors(job, runner)
    probes = Probes.among(model, job.knots, kept, settings.tolerance)
    features = state.field.features
    if not on_plateau:  # there the features stay, so that the fields can be averaged
        features = fitting.adapt_features(model, job, kept, probes, budget.features, pool)
    fit = fitting.regress(job, features, kept, probes, runner, pool)
    errors = diagnose(model, fit, kept, probes, state.last_step, pool)

    def value(field: Field) -> Rate:
        sample = Valuation(field, MONITOR_PATHS, MONITOR_REFINEMENT * budget.steps, settings.seed, Purpose.MONITOR)
        return estimate_rates(model, runner.map(sample)).rate(POLICY)

    step = choose_step(fit.damped, value, state.rate, settings.gain)
    partial = safeguards.reach < model.horizon
    following = budget if partial else grown(budget, errors, model, settings, on_plateau)
    setup_changes = partial or following != budget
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
        features=budget.features,
        knots=budget.knots,
        steps=budget.steps,
    )
    return State(
        field=step.field,
        budget=following,
        safeguards=safeguards.after(errors, step.gain, settings),
        plateau=state.plateau.after(step.field, errors, setup_changes),
        rate=step.rate,
        last_step=None if setup_changes else fit.full_step,
        excess=errors.total / errors.tolerance,
        iterates=(*state.iterates, iterate),
    )
