"""What the loop tells its observers and its caller."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from scapi.iteration.findings import Audit, Bank
    from scapi.iteration.policy import Policy
    from scapi.problem import Problem

Status = Literal["converged", "not_converged"]
FirstField = Literal["myopic", "riccati", "grid"]
Ending = Literal["plateau", "iterations", "work", "overflow"]
Stage = Literal["iterating", "certifying", "auditing"]


def default_tolerance(is_affine: bool) -> float:
    """Of a portfolio's weights. An affine field is exact and its noise vanishes, so a tighter one costs little."""
    return 5e-6 if is_affine else 5e-5


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """One pass of simulate, fit and step. Movement and errors are root mean squares, in shares of wealth.

    For a Diffusion they are shares of the actions' own size. What an engine does not measure is None.
    """

    number: int  # from 1
    movement: float  # of the weights, had the step been a full one
    certainty_equivalent: float | None = None  # yearly, of the policy after the step, from a small sample
    value: float | None = None  # of a Diffusion, in its place
    fit_error: float  # on held-out anchors
    weight_error: float  # estimated from sampling, representation, time step and knots together
    effective_sample_share: float | None = None
    kkt_gap: float
    gain: float
    path_steps: int  # of this iterate
    seconds: float  # of this iterate
    anchors: int
    features: int
    knots: int
    steps: int
    # Against a reference, if one was asked for: of the policy that the run would return now, on three laws.
    error_on_policy: float | None = None
    error_broad: float | None = None
    error_tail: float | None = None

    def error_left(self, converged: bool) -> float:
        """Off the plateau, a policy may be as far off as this iterate moved."""
        return math.hypot(self.weight_error, 0 if converged else self.movement)

    def measured(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Certificate:
    """Yearly certainty-equivalent rates. Each bound holds at 99.9%, with Monte Carlo and time-step error."""

    estimate: float  # of the policy's rate
    lower: float  # bounds the policy's rate from below
    upper: float  # bounds the optimum's rate from above
    gap: float  # bounds the difference of the two rates


class Totals:
    """Of a result's iterates."""

    iterates: tuple[Iterate, ...]

    @property
    def iterations(self) -> int:
        return len(self.iterates)

    @property
    def path_steps(self) -> int:
        return sum(iterate.path_steps for iterate in self.iterates)

    @property
    def seconds(self) -> float:
        return sum(iterate.seconds for iterate in self.iterates)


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

    @property
    def tolerance(self) -> float:
        """What `weight_error` was to stay under."""
        return self.problem.solver.tolerance or default_tolerance(self.policy.model.limits.equalities_only)


@dataclass(frozen=True)
class Progress:
    """Where the run stands. Sent often, as shards come back."""

    stage: Stage
    share_done: float  # of the work now expected for the run, or for its audit; it can fall when a budget grows


class Observer:
    """Watches a run and never changes it. Override what you need. States and results are of the engine's own types."""

    def on_progress(self, progress: Progress) -> None:
        """Called as shards come back."""

    def on_state(self, state: Any) -> None:
        """Called after each iterate, before `on_iterate`, with all that is needed to go on from there."""

    def on_iterate(self, iterate: Iterate) -> None:
        """Called after each iterate."""

    def on_result(self, result: Any) -> None:
        """Called once, after the certificate or the value."""

    def on_bank(self, bank: Bank, row: int) -> None:
        """Called after each bank of an audit, with its place in the design."""

    def on_audit(self, result: Any) -> None:
        """Called once, with the result that has the finished audit."""
