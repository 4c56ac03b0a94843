"""The rule that is greedy for a field: the paper's improvement step, taken wherever an action is asked for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scapi.arrays import Array, Arrays
from scapi.diffusion.dynamics import coefficients_at
from scapi.diffusion.model.definition import Diffusion
from scapi.diffusion.rules.field import AdjointField, FieldValues
from scapi.diffusion.rules.hamiltonian import Adjoints, Hamiltonian, Maximum, SearchFailure, maximize
from scapi.diffusion.rules.network import Network
from scapi.numerics.qp.varying import project

NUDGE = 1e-3  # of a finite difference, in spreads
USUAL, STEEPEST = 0.95, 10  # a slope past this multiple of this quantile is a jump between bounds, and is cut


@dataclass(frozen=True)
class GreedyRule:
    """A map from time and state to the latent actions. Its field is also the control variate of its paths."""

    field: AdjointField
    recentres: bool  # whether the step goes on to the action whose own ζ it answers to
    network: Network | None = None  # if there is one, it sets the actions

    @np.errstate(all="ignore")
    def act(self, problem: Diffusion, t: float | Array, s: Array, fitted: FieldValues | None = None) -> Maximum:
        """The latent actions at states (points, states). fitted: the field there, if the caller has it already."""
        times = np.array(np.broadcast_to(t, len(s)), float)
        if self.network:
            return Maximum(self.network(times, s), np.zeros(len(s), int), np.zeros(len(s)), np.zeros(0))
        fitted = fitted or self.field.at(t, s)
        centre = _usable(problem, times, s, fitted.actions)
        hamiltonian = Hamiltonian(problem, times, s, adjoints_at(problem, times, s, centre, fitted))
        stepped = maximize(hamiltonian, centre, np.full(len(s), not self.recentres))
        if not self.recentres:
            return stepped

        # ζ belongs to the action that was simulated. Shift it to the new one and step again, and the steps close in on
        # an action whose own ζ it answers to. That limit is found here directly, with ζ's slope in the curvature.
        limit = adjoints_at(problem, times, s, stepped.actions, fitted, (fitted.slope + fitted.slope.mT) / 2)
        failed = stepped.failure != SearchFailure.NONE
        settled = maximize(Hamiltonian(problem, times, s, limit), stepped.actions, failed, stepped.curvature)
        kept = ~failed & (settled.failure != SearchFailure.NONE)
        settled.failure[kept], settled.kkt_gap[kept] = SearchFailure.NONE, stepped.kkt_gap[kept]
        return settled

    def action_slopes(self, problem: Diffusion, t: float | Array, s: Array, actions: Array) -> Array:
        """∂a/∂s, (points, actions, states), by finite differences from the rule's own actions at s."""
        nudges = NUDGE / self.field.form.frame.slopes(s)[0]
        nudges *= np.where(s + nudges > problem.state_upper, -1, 1)
        moves = np.stack([self.act(problem, t, s + nudges * row).actions - actions for row in np.eye(s.shape[1])], 2)
        most = STEEPEST * np.quantile(np.abs(moves), USUAL, axis=0)
        return np.asarray(np.nan_to_num(np.clip(moves, -most, most) / nudges[:, None]))

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        """The rule as named arrays, a stored format."""
        network = self.network.to_arrays(f"{prefix}network.") if self.network else {}
        return {f"{prefix}recentres": np.array(self.recentres), **self.field.to_arrays(f"{prefix}field."), **network}

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str, problem: Diffusion) -> Self:
        has_network = any(name.startswith(f"{prefix}network.") for name in arrays)
        network = Network.from_arrays(arrays, f"{prefix}network.", problem) if has_network else None
        return cls(AdjointField.from_arrays(arrays, f"{prefix}field."), bool(arrays[f"{prefix}recentres"]), network)


def adjoints_at(
    problem: Diffusion, t: Array, s: Array, actions: Array, fitted: FieldValues, second: Array | None = None
) -> Adjoints:
    """The adjoints at these actions, with Z = (∂λ/∂s)·σ recovered from the fitted λ, and ζ = Z − Pσ."""
    second = fitted.second if second is None else second
    return Adjoints(fitted.first, second, (fitted.slope - second) @ coefficients_at(problem, t, s, actions)[1])


def _usable(problem: Diffusion, t: Array, s: Array, fitted: Array) -> Array:
    """Fitted actions made feasible. Where they land on a pole of the reward, as at no consumption, they move inward."""
    actions = project(np.where(np.isfinite(fitted), fitted, problem.safe_action), problem.polyhedron)
    if problem.is_quadratic:
        return actions
    ones = np.ones_like(s), np.zeros((len(s), problem.states, problem.states)), np.ones((*s.shape, problem.noises))
    values, gradients = Hamiltonian(problem, t, s, Adjoints(*ones)).probe(np.arange(len(s)), actions)
    actions[~np.isfinite(values + gradients.sum(axis=1))] = problem.safe_action
    return actions
