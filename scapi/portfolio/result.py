"""What solving a portfolio problem returns: the policy, its certificate, and how the run ended."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from scapi.loop.records import Iterate, Status, Totals

if TYPE_CHECKING:
    from scapi.portfolio.evaluation.records import Assessment
    from scapi.portfolio.findings import Audit
    from scapi.portfolio.policy import Policy
    from scapi.problem import Problem

FirstField = Literal["myopic", "riccati", "grid"]
Ending = Literal["plateau", "iterations", "work", "overflow"]


def default_tolerance(is_affine: bool) -> float:
    """The error in the weights to aim for. An affine field has no noise at its fixed point, so less costs little."""
    return 5e-6 if is_affine else 5e-5


@dataclass(frozen=True)
class Certificate:
    """Yearly certainty-equivalent rates. Each bound holds at 99.9%, with Monte Carlo and time-step error."""

    estimate: float  # of the policy's rate
    lower: float  # bounds the policy's rate from below
    upper: float  # bounds the optimum's rate from above
    gap: float  # bounds the difference of the two rates


@dataclass(frozen=True)
class Result(Totals):
    """A solved problem. The policy is feasible and its certificate holds whatever the status."""

    problem: Problem
    policy: Policy
    status: Status
    certainty_equivalent: Certificate
    myopic: Certificate
    iterates: tuple[Iterate, ...]  # none where the myopic policy is optimal: without factors, or at γ = 1
    audit: Audit | None = None
    first_field: FirstField = "myopic"  # where the iteration started
    weight_error: float = math.nan  # an estimate of the policy's, as a root mean square in shares of wealth
    ending: Ending = "plateau"  # why the iteration stopped
    fell_back: bool = False  # whether the policy is an earlier one than the last, or the myopic one
    assessment: Assessment | None = None  # the policy beside others, and the risk that the model is wrong

    @property
    def tolerance(self) -> float:
        """What `weight_error` was to stay under."""
        return self.problem.solver.tolerance or default_tolerance(self.policy.model.has_affine_field)
