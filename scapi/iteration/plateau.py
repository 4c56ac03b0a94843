"""When to stop, and what to return: the mean of the fields once the movement is at its noise floor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.fields.field import Field
from scapi.iteration.diagnosis import Errors
from scapi.problem.recipe import Recipe
from scapi.qp import FAILED_GAP

LENGTH = 3  # iterates in a row
SLACK = 1.5  # over the movement that noise alone would give
PLUNGE = 3  # a movement that has just fallen by this factor is not yet level
NEGLIGIBLE = 0.25  # of the tolerance
USELESS = 0.02  # a noise floor above this, in shares of wealth, is no convergence


@dataclass(frozen=True)
class Plateau:
    """The latest fields at the noise floor. They share their knots and features, because neither changes here."""

    fields: tuple[Field, ...] = ()
    last_floor: float = 0.0
    actions: Blend | None = None  # the mean of their policies, if that is to be the output

    @property
    def complete(self) -> bool:
        return len(self.fields) >= LENGTH

    def after(
        self, field: Field, blend: Blend | None, errors: Errors, setup_changes: bool, before: float, recipe: Recipe
    ) -> "Plateau":
        """before: the movement of the iterate before."""
        # Features that are still being trained move the field too, by about what they fail to represent.
        trained = field.features.units and not self.fields
        floor = math.hypot(errors.sampling, errors.representation if trained else 0)
        if recipe.gain == "certificate":  # which falls to 0 once the movement is no larger than its errors
            floor = errors.total
        still = errors.movement <= max(SLACK * math.hypot(floor, self.last_floor), NEGLIGIBLE * errors.tolerance)
        if trained and before > PLUNGE * errors.movement:  # a plateau would fix the units after too little training
            still = False
        sound = errors.total <= USELESS and errors.kkt_gap < FAILED_GAP
        level = self.extended(field, blend, recipe) if still and sound and not setup_changes else Plateau()
        return replace(level, last_floor=floor)

    def extended(self, field: Field, blend: Blend | None, recipe: Recipe) -> "Plateau":
        fields, policy = (*self.fields, field), blend or Blend.of(field)
        actions = self.actions.toward(policy, 1 / len(fields)) if self.actions else policy
        return Plateau(fields, self.last_floor, actions if recipe.settings.output == "actions" else None)

    def mean(self) -> Field:
        return replace(self.fields[-1], coefficients=np.mean([field.coefficients for field in self.fields], axis=0))
