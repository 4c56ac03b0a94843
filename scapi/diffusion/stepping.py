"""One time step of a diffusion, which autograd can follow and which never leaves the domain."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array

if TYPE_CHECKING:
    from scapi.diffusion.model.definition import Diffusion


NEAREST = 1e-60  # to a bound, in the state's own units; its fourth power must not underflow
FARTHEST = 1e30  # from the start, as a multiple of its size


def step(problem: Diffusion, s: Tensor, drift: Tensor, diffusion: Tensor, h: float, increments: Tensor) -> Tensor:
    """Euler's step, but a bounded state's distance to its nearest bound moves geometrically. It is of weak order one.

    So wealth stays positive at any leverage, and a square-root variance at any step. increments: ΔW, (paths, noises).
    """
    push = (diffusion * increments[:, None]).sum(2)
    after = s + h * drift + push
    bounded = np.flatnonzero(np.isfinite(problem.state_lower) | np.isfinite(problem.state_upper)).tolist()
    if not bounded:
        return after
    lower, upper = (torch.tensor(limit[bounded]) for limit in (problem.state_lower, problem.state_upper))
    state = s[:, bounded]
    is_low = state.detach() - lower <= upper - state.detach()
    bound, side = torch.where(is_low, lower, upper), torch.where(is_low, 1.0, -1.0).to(s)
    distance, inward = (side * (state - bound)).clamp(min=NEAREST), side * drift[:, bounded] * h
    variance = h * (diffusion[:, bounded] / distance[..., None]).square().sum(2)
    growth = (side * push[:, bounded] + torch.where(inward < 0, inward, 0)) / distance - variance / 2
    moved = bound + side * (distance * growth.exp() + torch.where(inward < 0, 0, inward)).clamp(min=NEAREST)
    return after.index_copy(1, torch.tensor(bounded), moved.clamp(lower, upper))


def has_exploded(problem: Diffusion, s: Array) -> Array:
    """By path."""
    return ~np.all(np.abs(s) < FARTHEST * np.maximum(np.abs(problem.start), 1), axis=1)


def times_of(t: float | Array, paths: int) -> Tensor:
    return torch.tensor(np.broadcast_to(t, paths), dtype=torch.float64)
