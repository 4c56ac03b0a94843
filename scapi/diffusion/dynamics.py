"""A diffusion in discrete time: its coefficients, its noise, and a time step that never leaves the domain."""

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array, Flags, Indices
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


def has_exploded(problem: Diffusion, s: Array) -> Flags:
    """Whether each path's state is NaN or absurdly far from the start, (paths,)."""
    return ~np.all(np.abs(s) < FARTHEST * np.maximum(np.abs(problem.start), 1), axis=1)


def one_sided(problem: Diffusion) -> tuple[Array, Array]:
    """For each state, 1 or −1 if it has a lower or an upper bound alone, and that bound; else zeros."""
    side = np.isfinite(problem.state_lower).astype(float) - np.isfinite(problem.state_upper)
    return side, np.where(side > 0, problem.state_lower, np.where(side < 0, problem.state_upper, 0.0))


def coefficients_at(problem: Diffusion, t: float | Array, s: Array, actions: Array) -> tuple[Array, Array, Array]:
    """Drift, diffusion and running reward, in NumPy."""
    with torch.no_grad():
        parts = problem.coefficients(*(torch.tensor(part) for part in (np.broadcast_to(t, len(s)), s, actions)))
    drift, diffusion, reward = (part.detach().numpy() for part in parts)
    return drift, diffusion, reward


def terminal_at(problem: Diffusion, s: Array) -> Array:
    """The terminal reward, in NumPy."""
    with torch.no_grad():
        return problem.terminal(torch.tensor(s)).detach().numpy()


def antithetic(times: Array, pairs: int, noises: int, random: np.random.Generator) -> Array:
    """Brownian increments, (nodes − 1, 2 pairs, noises), in which paths 2k and 2k + 1 are opposite."""
    half = np.sqrt(np.diff(times))[:, None, None, None] * random.standard_normal((len(times) - 1, pairs, 1, noises))
    return (half * [[1], [-1]]).reshape(len(times) - 1, 2 * pairs, noises)


def subdivided(knots: Array, counts: Indices) -> Array:
    """The times that cut each interval between knots into its count of equal steps."""
    return np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], knots)
