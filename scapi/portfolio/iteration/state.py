"""What one iterate hands to the next, and from that, whether to stop and which policy to return."""

import math
import statistics
from dataclasses import dataclass, replace

import numpy as np

from scapi.loop.iteration import NEGLIGIBLE_MOVEMENT, NOISE_SLACK, PLATEAU_LENGTH, USELESS_ERROR
from scapi.loop.records import Iterate
from scapi.numerics.fields.field import Field
from scapi.numerics.qp import FAILED_GAP
from scapi.portfolio.aims import ACCEPTABLE_ERROR
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.budget import Budget, allowance_of, first_budget
from scapi.portfolio.iteration.fitting import Errors
from scapi.portfolio.iteration.gain import CLEARLY_WORSE, BestField
from scapi.portfolio.paths.valuation import Rate
from scapi.portfolio.result import Ending, FirstField
from scapi.problem.settings import Recipe

PLUNGE = 3  # a movement that has just fallen by this factor is not yet level

DAMPED_ITERATES = 9  # that half steps usually take to reach the plateau


@dataclass(frozen=True)
class Plateau:
    """The latest fields that moved by noise alone. They share their knots and features, so they can be averaged."""

    fields: tuple[Field, ...] = ()
    last_floor: float = 0.0
    actions: Blend | None = None  # the mean of their policies, if that is to be the output

    @property
    def complete(self) -> bool:
        return len(self.fields) >= PLATEAU_LENGTH

    def after(
        self, field: Field, blend: Blend | None, errors: Errors, setup_changes: bool, before: float, recipe: Recipe
    ) -> "Plateau":
        """The plateau after one more iterate: longer, or empty. before: the movement of the iterate before."""
        # Features that are still being trained move the field too, by about what they fail to represent.
        trained = field.features.units and not self.fields
        floor = math.hypot(errors.sampling, errors.representation if trained else 0)
        if recipe.gain == "certificate":  # which falls to 0 once the movement is no larger than its errors
            floor = errors.total
        still = errors.movement <= max(
            NOISE_SLACK * math.hypot(floor, self.last_floor), NEGLIGIBLE_MOVEMENT * errors.tolerance
        )
        if trained and before > PLUNGE * errors.movement:  # a plateau would fix the units after too little training
            still = False
        sound = errors.total <= USELESS_ERROR and errors.kkt_gap < FAILED_GAP
        level = self.extended(field, blend, recipe) if still and sound and not setup_changes else Plateau()
        return replace(level, last_floor=floor)

    def extended(self, field: Field, blend: Blend | None, recipe: Recipe) -> "Plateau":
        fields, policy = (*self.fields, field), blend or Blend.of(field)
        actions = self.actions.toward(policy, 1 / len(fields)) if self.actions else policy
        return Plateau(fields, self.last_floor, actions if recipe.settings.output == "actions" else None)

    def mean(self) -> Field:
        return replace(self.fields[-1], coefficients=np.mean([field.coefficients for field in self.fields], axis=0))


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
    held: BestField | None = None

    @classmethod
    def myopic(cls, model: Dynamics, recipe: Recipe) -> "State":
        field = model.zero_field()
        return cls(field, first_budget(model, recipe), Plateau())

    def has_converged(self, recipe: Recipe) -> bool:
        """Whether the field has stopped moving. A pooled run never evaluates its policy again, so it cannot."""
        if not self.plateau.complete or recipe.pooled or (self.held and self.held.beats(self.loss)):
            return False
        return not self.stinted or self._plateau_error <= ACCEPTABLE_ERROR

    def ending(self, model: Dynamics, recipe: Recipe) -> Ending | None:
        """Why the iteration stops here, if it does."""
        if recipe.settings.stop == "plateau" and self.plateau.complete and not recipe.pooled:
            return "work" if self.stinted and not self.has_converged(recipe) else "plateau"
        if len(self.iterates) >= recipe.iterations:
            return "iterations"
        return "work" if allowance_of(model, recipe).is_spent(self.work) else None

    def better_held(self, recipe: Recipe) -> BestField | None:
        """An earlier field to return in place of the last one."""
        factor = CLEARLY_WORSE if self.plateau.fields else 1  # on a plateau the differences are mostly noise
        is_better = self.held and recipe.settings.output == "fields" and self.held.beats(self.loss, factor)
        return self.held if is_better else None

    def weight_error(self, recipe: Recipe) -> float:
        """The estimated error of the output. An earlier field was measured by the iterate after it."""
        if not self.iterates:
            return math.nan
        if held := self.better_held(recipe):
            return self.iterates[min(held.number, len(self.iterates) - 1)].error_left(converged=False)
        is_settled = self.plateau.complete and not recipe.pooled
        return self._plateau_error if is_settled else self.iterates[-1].error_left(converged=False)

    @property
    def _plateau_error(self) -> float:
        """The plateau's mean error. The mean of its fields is no worse than that, and less noisy."""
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
        """A guess at the work left: the plateau, and before it a few iterates whose cost grows with the error."""
        iterates, growth = PLATEAU_LENGTH - len(self.plateau.fields), 1.0
        allowed = recipe.iterations - len(self.iterates)
        if recipe.pooled or recipe.settings.stop == "iterations":
            iterates = allowed
        elif not self.plateau.fields and recipe.growth == "adaptive":
            most = 8 if recipe.settings.tolerance else 2  # without a tolerance, dear budgets are refused
            iterates, growth = PLATEAU_LENGTH + 2, min(max(self.excess, 1) ** 2, most)
        elif not self.plateau.fields:
            iterates = PLATEAU_LENGTH + max(DAMPED_ITERATES - len(self.iterates), 1)
        return min(iterates * growth, allowed**2) * self.budget.path_steps(recipe)
