"""What solving a `Diffusion` returns. This module needs no PyTorch."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from scapi.diffusion.budget import tolerance_of
from scapi.loop.records import Iterate, Status, Totals

if TYPE_CHECKING:
    import pandas as pd

    from scapi.diffusion.model.definition import Diffusion
    from scapi.diffusion.policy import DiffusionPolicy


@dataclass(frozen=True)
class Value:
    """The policy's expected reward from the start. Each end holds at 99.9%, with Monte Carlo and time-step error."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class AdjointAudit:
    """The fitted λ against finite differences of the payoff. A row is one component of λ at one time and state."""

    rows: tuple[dict[str, Any], ...]
    checks: dict[str, float]

    @property
    def verdicts(self) -> dict[str, int]:
        found = [row["verdict"] for row in self.rows]
        return {verdict: found.count(verdict) for verdict in ("holds", "fails", "undecided")}

    def table(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(list(self.rows))


@dataclass(frozen=True)
class DiffusionResult(Totals):
    """A solved diffusion: the policy, its value, and how the iteration went."""

    problem: Diffusion
    policy: DiffusionPolicy
    status: Status
    value: Value
    iterates: tuple[Iterate, ...]
    faults: tuple[str, ...] = ()  # why the run cannot be called converged
    audit: AdjointAudit | None = None
    action_error: float = math.nan  # estimated, as a share of the actions' size; NaN if it is unknown

    @property
    def tolerance(self) -> float:
        """What `action_error` was to stay under."""
        return tolerance_of(self.problem)
