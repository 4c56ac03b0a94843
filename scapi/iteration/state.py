"""What one iterate hands to the next, and from that, whether to stop and which policy to return."""

import math
import statistics
from dataclasses import dataclass

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.fields.field import Field
from scapi.iteration.budget import (
    Budget,
    allowance_of,
    first_budget,
)
from scapi.iteration.monitor import CLEARLY_WORSE, Held
from scapi.iteration.plateau import LENGTH, Plateau
from scapi.iteration.rates import Rate
from scapi.iteration.records import Ending, FirstField, Iterate
from scapi.iteration.work import ACCEPTABLE_ERROR
from scapi.problem.recipe import Recipe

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
            most = 8 if recipe.settings.tolerance else 2  # without a tolerance, dear budgets are refused
            iterates, growth = LENGTH + 2, min(max(self.excess, 1) ** 2, most)
        elif not self.plateau.fields:
            iterates = LENGTH + max(DAMPED_ITERATES - len(self.iterates), 1)
        return min(iterates * growth, allowed**2) * self.budget.path_steps(recipe)
