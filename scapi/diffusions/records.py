"""What the generic engine returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from scapi.iteration.records import Iterate, Status, Totals

if TYPE_CHECKING:
    from scapi.diffusions.policy import DiffusionPolicy
    from scapi.problem import Diffusion


@dataclass(frozen=True)
class Value:
    """The policy's expected reward from the start. Each end holds at 99.9%, with Monte Carlo and time-step error."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class DiffusionResult(Totals):
    problem: Diffusion
    policy: DiffusionPolicy
    status: Status
    value: Value
    iterates: tuple[Iterate, ...]
    faults: tuple[str, ...] = ()  # why the run cannot be called converged, each with a time and a state
