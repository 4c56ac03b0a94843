"""A Merton portfolio that was solved as a Diffusion, against its exact weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import scapi
from experiments import problems
from experiments.declaring import Findings
from scapi import reference

TIMES, WEALTHS = 7, np.geomspace(0.7, 1.6, 7)


@dataclass(frozen=True)
class AgainstMerton:
    problem: str  # with bounds as its only constraints

    def network(self, diffusion: scapi.Diffusion) -> Findings:
        return self._findings(scapi.neural_policy(diffusion))

    def recovered(self, result: Any) -> Findings:
        return self._findings(result.policy)

    def _findings(self, policy: Callable[..., NDArray[np.float64]]) -> Findings:
        """The KKT residual is how far a projected unit step along the gradient moves the weights."""
        problem = problems.load(self.problem)
        market, investor, limits = problem.market, problem.investor, problem.constraints
        t, wealth = np.meshgrid(np.linspace(0, investor.horizon, TIMES, endpoint=False), WEALTHS)
        weights = policy(t.ravel(), wealth.reshape(-1, 1))
        gradient = market.excess_return - investor.risk_aversion * weights @ market.covariance
        bounds: list[Any] = [limits.lower, limits.upper]
        residual = np.clip(weights + gradient, *bounds) - weights
        error = weights - reference.merton(problem)(0.0)
        return {"error": np.sqrt(np.mean(error**2)), "kkt_residual": np.sqrt(np.mean(residual**2))}
