"""When to stop, and what to return: the mean of the fields once the movement is at its noise floor."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scapi.fields.field import Field
from scapi.iteration.diagnosis import Errors
from scapi.qp import FAILED_GAP

LENGTH = 3  # iterates in a row
SLACK = 1.5  # over the movement that noise alone would give
NEGLIGIBLE = 0.25  # of the tolerance
USELESS = 0.02  # a noise floor above this, in shares of wealth or of larger weights, is no convergence


@dataclass(frozen=True)
class Plateau:
    """The latest fields at the noise floor. They share their knots and features, because neither changes here."""

    fields: tuple[Field, ...] = ()
    last_floor: float = 0.0

    @property
    def complete(self) -> bool:
        return len(self.fields) >= LENGTH

    def after(self, field: Field, errors: Errors, setup_changes: bool) -> "Plateau":
        # Features that are still being trained move the field too, by about what they fail to represent.
        trained = field.features.units and not self.fields
        floor = math.hypot(errors.sampling, errors.representation if trained else 0)
        still = errors.movement <= max(SLACK * math.hypot(floor, self.last_floor), NEGLIGIBLE * errors.tolerance)
        sound = errors.total <= max(USELESS * max(errors.weight_size, 1), errors.tolerance)
        sound = sound and errors.kkt_gap < FAILED_GAP
        return Plateau((*self.fields, field) if still and sound and not setup_changes else (), floor)

    def mean(self) -> Field:
        return replace(self.fields[-1], coefficients=np.mean([field.coefficients for field in self.fields], axis=0))
