"""An audit's design, with its defaults filled in."""

import itertools
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.findings import Place
from scapi.problem import Problem
from scapi.problem.audit_design import USUAL_COUNTS


@dataclass(frozen=True)
class Design:
    """Which banks an audit runs, and with what budgets."""

    iterates: tuple[int, ...]
    times: tuple[float, ...]
    states: tuple[tuple[float, ...], ...]
    seeds: tuple[int, ...]
    gain: float
    anchors: int | None
    paths: int

    @classmethod
    def of(cls, problem: Problem) -> "Design":
        if not problem.market.factors:
            raise InputError(
                f"--audit: {problem.name} has no factors, so its myopic policy is optimal and there is no adjoint to "
                "audit. Run it without the audit."
            )
        if problem.investor.spends_optimally:
            raise InputError(
                "--audit: κ is defined for wealth at the horizon, and investor.spending is chosen optimally. Run it "
                "without the audit, since the certificate covers spending, or give investor.spending a fixed rate."
            )
        given, model, times = problem.audit, Dynamics.of(problem), USUAL_COUNTS["times"]
        states = model.unwhiten(_spread_points(model.factors))
        return cls(
            iterates=tuple(sorted(given.iterates or range(USUAL_COUNTS["iterates"]))),
            times=given.times or tuple(model.horizon * part / times for part in range(times)),
            states=given.states or tuple(tuple(float(f"{value:.15g}") for value in state) for state in states),
            seeds=given.seeds or tuple(problem.solver.seed + step for step in range(USUAL_COUNTS["seeds"])),
            gain=given.gain,
            anchors=given.anchors,
            paths=given.paths,
        )

    def places(self) -> list[Place]:
        """Every bank's place, in the order of audit.csv."""
        return [Place(*parts) for parts in itertools.product(self.iterates, self.times, self.states, self.seeds)]


def _spread_points(factors: int) -> Array:
    """Whitened states: the mean, and one and two standard deviations to either side, along two diagonals."""
    diagonal = np.full(factors, factors**-0.5)
    alternating = diagonal * (-1) ** np.arange(factors)
    return np.array([-2 * diagonal, -alternating, 0 * diagonal, alternating, 2 * diagonal])
