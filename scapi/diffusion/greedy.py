"""The policy that is greedy for a field: the paper's improvement step, wherever it is asked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from scapi.arrays import Array
from scapi.diffusion.field import AdjointField, Reading
from scapi.diffusion.hamiltonian import Adjoints, Hamiltonian, Maximum, Trouble, maximize
from scapi.diffusion.network import Network
from scapi.numerics.qp.varying import project

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


@dataclass(frozen=True)
class Rule:
    """What sets the latent actions on paths. The field is also their control variate."""

    field: AdjointField
    recentres: bool
    network: Network | None = None  # if there is one, it sets the actions

    @np.errstate(all="ignore")
    def act(self, problem: Diffusion, t: float | Array, s: Array, reading: Reading | None = None) -> Maximum:
        times = np.array(np.broadcast_to(t, len(s)), float)
        if self.network:
            return Maximum(self.network(times, s), np.zeros(len(s), int), np.zeros(len(s)), np.zeros(0))
        reading = reading or self.field.at(t, s)
        centre = _usable(problem, times, s, reading.actions)
        hamiltonian = Hamiltonian(problem, times, s, adjoints_at(problem, times, s, centre, reading))
        stepped = maximize(hamiltonian, centre, np.full(len(s), not self.recentres))
        if not self.recentres:
            return stepped

        # ζ belongs to the action that was simulated. Shift it to the new one and step again, and the steps close in on
        # an action whose own ζ it answers to. That limit is found here directly, with ζ's slope in the curvature.
        limit = adjoints_at(problem, times, s, stepped.actions, reading, (reading.slope + reading.slope.mT) / 2)
        failed = stepped.trouble != Trouble.NONE
        settled = maximize(Hamiltonian(problem, times, s, limit), stepped.actions, failed, stepped.curvature)
        kept = ~failed & (settled.trouble != Trouble.NONE)
        settled.trouble[kept], settled.kkt_gap[kept] = Trouble.NONE, stepped.kkt_gap[kept]
        return settled


def adjoints_at(
    problem: Diffusion, t: Array, s: Array, actions: Array, reading: Reading, second: Array | None = None
) -> Adjoints:
    """With Z = (∂λ/∂s)·σ recovered from the fitted λ, and ζ = Z − Pσ, at these actions."""
    second = reading.second if second is None else second
    return Adjoints(reading.first, second, (reading.slope - second) @ coefficients_at(problem, t, s, actions)[1])


def coefficients_at(problem: Diffusion, t: float | Array, s: Array, actions: Array) -> tuple[Array, Array, Array]:
    """Drift, diffusion and running reward, in NumPy."""
    with torch.no_grad():
        parts = problem.coefficients(*(torch.tensor(part) for part in (np.broadcast_to(t, len(s)), s, actions)))
    drift, diffusion, reward = (part.detach().numpy() for part in parts)
    return drift, diffusion, reward


def _usable(problem: Diffusion, t: Array, s: Array, fitted: Array) -> Array:
    """Fitted actions made feasible. Where they land on a pole of the reward, as at no consumption, they move inward."""
    actions = project(np.where(np.isfinite(fitted), fitted, problem.safe_action), problem.polyhedron)
    if problem.is_quadratic:
        return actions
    ones = np.ones_like(s), np.zeros((len(s), problem.states, problem.states)), np.ones((*s.shape, problem.noises))
    values, gradients = Hamiltonian(problem, t, s, Adjoints(*ones)).probe(np.arange(len(s)), actions)
    actions[~np.isfinite(values + gradients.sum(axis=1))] = problem.safe_action
    return actions
