"""The generalized Hamiltonian  ℓ + λᵀb + ⟨ζ, σ⟩ + tr(σᵀPσ)/2  at many points, and its derivatives in the action."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Indices

if TYPE_CHECKING:
    from scapi.problem import Diffusion

NUMBERS_AT_ONCE = 2**17  # in one tensor, while the curvature is found


class Adjoints(NamedTuple):
    first: Array  # λ, (points, states)
    second: Array  # P, (points, states, states)
    shifted: Array  # ζ = Z − Pσ, (points, states, noises)


@dataclass(frozen=True)
class Hamiltonian:
    problem: Diffusion
    t: Array  # (points,)
    s: Array
    adjoints: Adjoints

    def probe(self, points: Indices, actions: Array) -> tuple[Array, Array]:
        """Its values, (points,), and gradients, (points, actions), at some of the points."""
        with torch.enable_grad():
            action = torch.tensor(actions, requires_grad=True)
            values = self._values(points, action)
            return values.detach().numpy(), derivative(values.sum(), action).numpy()

    def curvature(self, points: Indices, actions: Array) -> Array:
        """Minus its Hessian, (points, actions, actions). Each point is repeated once for each row."""
        count, rows = actions.shape[1], []
        most = max(NUMBERS_AT_ONCE // (count * max(self.adjoints.shifted[0].size, count)), 1)
        for first in range(0, len(points), most):
            part = slice(first, first + most)
            with torch.enable_grad():
                action = torch.tensor(np.repeat(actions[part], count, axis=0), requires_grad=True)
                gradient = derivative(self._values(np.repeat(points[part], count), action).sum(), action, again=True)
                rows.append(derivative(gradient.reshape(-1, count, count).diagonal(dim1=1, dim2=2).sum(), action))
        hessian = torch.cat(rows).numpy().reshape(-1, count, count)
        return (hessian + hessian.swapaxes(1, 2)) / -2

    def _values(self, points: Indices, action: Tensor) -> Tensor:
        t, s, first, second, shifted = (torch.from_numpy(part[points]) for part in (self.t, self.s, *self.adjoints))
        drift, diffusion, reward = self.problem.coefficients(t, s, action)
        # Batched products of tiny matrices are slower than broadcasting.
        spread = (second[..., None] * diffusion[:, None]).sum(2) if s.shape[1] < 4 else second @ diffusion
        return reward + (first * drift).sum(1) + ((shifted + spread / 2) * diffusion).sum((1, 2))


def derivative(total: Tensor, of: Tensor, again: bool = False) -> Tensor:
    """Zero where the total does not depend on it. With `again`, the result can be differentiated in turn."""
    if not total.requires_grad:
        return torch.zeros_like(of)
    return torch.autograd.grad(total, of, retain_graph=True, create_graph=again, materialize_grads=True)[0]
