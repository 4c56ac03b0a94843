"""What the loop tells its observers: iterates, progress, and the `Observer` protocol itself."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

Status = Literal["converged", "not_converged"]
Stage = Literal["iterating", "certifying", "trading", "assessing", "bootstrapping", "auditing"]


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
        """The policy's estimated error. Off the plateau, it may also be as far off as this iterate moved."""
        return math.hypot(self.weight_error, 0 if converged else self.movement)

    def measured(self) -> dict[str, float]:
        """The numbers that this engine measured, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}


class Totals:
    """The sums over a result's iterates, which both engines' results offer."""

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
class Progress:
    """How far the run has come. Sent often, as shards come back."""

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

    def on_trial(self, trial: Any) -> None:
        """Called after each trial of a trading rule's fit, which comes between the certificate and the result."""

    def on_result(self, result: Any) -> None:
        """Called once, after the certificate or the value."""

    def on_assessment(self, result: Any) -> None:
        """Called whenever a result that was reported already gains or changes its assessment."""

    def on_bank(self, bank: Any, row: int) -> None:
        """Called after each bank of an audit, with its place in the design."""

    def on_audit(self, result: Any) -> None:
        """Called once, with the result that has the finished audit."""


class Parts(Observer):
    """An observer of a stage's parts, such as solves of its own, that tells others of the stage as a whole."""

    def __init__(self, stage: Stage, count: int, observers: Sequence[Observer]) -> None:
        self._stage, self._count, self._observers = stage, count, observers
        self._done = 0

    def on_progress(self, progress: Progress) -> None:
        self.report()

    def report(self) -> None:
        for observer in self._observers:
            observer.on_progress(Progress(self._stage, self._done / self._count))

    def finish_one(self) -> None:
        self._done = min(self._done + 1, self._count)


class Stop(Observer):
    """An observer that, once set, ends its loop as the next shard comes back. Ctrl-C reaches only the main thread."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def set(self) -> None:
        self._event.set()

    def raise_if_set(self) -> None:
        if self._event.is_set():
            raise KeyboardInterrupt

    def on_progress(self, progress: Progress) -> None:
        self.raise_if_set()
