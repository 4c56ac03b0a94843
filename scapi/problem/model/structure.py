"""What calling the functions shows: which states stay positive, and whether the Hamiltonian is quadratic."""

from dataclasses import replace

import numpy as np
import torch

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.problem.model.derivatives import Projection
from scapi.problem.model.functions import Functions
from scapi.problem.model.points import Points, Region

_TRIALS = 128


def inferred_lower(functions: Functions, region: Region, action: Array) -> Array:
    """The domain's lower bounds, with 0 for each state that has none and cannot be negative."""
    unbounded = np.flatnonzero(np.isinf(region.lower) & (region.start >= 0) & (region.upper > 0)).tolist()
    lower = region.lower.copy()
    lower[[state for state in unbounded if _is_undefined_below(functions, region, action, state)]] = 0
    # One state may stay positive only while another does. So assume it of all, and drop those that fail.
    staying = [state for state in unbounded if lower[state] != 0 and region.start[state] > 0]
    while True:
        assumed = lower.copy()
        assumed[staying] = 0
        kept = [state for state in staying if _cannot_cross(functions, replace(region, lower=assumed), action, state)]
        if kept == staying:
            return assumed
        staying = kept


def _is_undefined_below(functions: Functions, region: Region, action: Array, state: int) -> bool:
    points = region.near(action, 3, action_spread=0)
    points.states[:, state] = region.scale[state] * np.array([0, -0.01, -1])
    try:
        terminal = Projection(functions.terminal_reward, points.tensors()[1:2])
        slope = terminal.derivatives(terminal.variables, torch.ones_like(terminal.variables))[0][:, state]
        dynamics = functions.coefficients(*points.tensors())
    except InputError:
        return True
    # A NaN slope at 0 alone is a kink, as of √(s²). A state that starts at 0 may well have far negative values refused.
    undefined = ~terminal.values[:, 0].isfinite() | slope.isinf() | (slope.isnan() & (terminal.variables[:, state] < 0))
    return bool(undefined[:2].any() or any(part[1].isnan().any() for part in dynamics))


def _cannot_cross(functions: Functions, region: Region, action: Array, state: int) -> bool:
    actions = region.actions.toward(action, region.far_actions(action, _TRIALS), share=1)
    points = Points(region.times(_TRIALS), region.far_states(_TRIALS, reach=100), actions)
    found = []
    for level in (region.start[state], 1e-40 * region.start[state]):
        points.states[:, state] = level
        try:
            drift, diffusion, _ = functions.coefficients(*points.tensors())
        except InputError:
            return False
        found.append((drift[:, state].detach(), diffusion[:, state].detach().norm(dim=1)))
    (usual_drift, usual_noise), (drift, noise) = found
    # The slack allows for a floor under a square root, as in v.clamp(min=1e-8).sqrt().
    crosses = (drift < -1e-4 * usual_drift.abs() - 1e-30) | (noise > 2e-3 * usual_noise)
    return bool((drift + noise).isfinite().any() and not crosses.any())


def is_quadratic(functions: Functions, region: Region, action: Array) -> bool:
    """Whether drift and reward are at most quadratic, and the diffusion affine, along lines across the actions."""
    states = np.vstack([region.near(action, _TRIALS // 2).states, region.far_states(_TRIALS // 2, reach=3)])
    times = np.random.RandomState(5).permutation(region.times(_TRIALS))
    first, last = region.far_actions(action, _TRIALS), region.far_actions(action, _TRIALS, seed=6)

    def at(actions: Array) -> list[torch.Tensor]:
        parts = functions.coefficients(*Points(times, states, actions).tensors())
        return [part.detach().reshape(_TRIALS, -1) for part in parts]

    try:
        is_defined = torch.cat(at(np.tile(action, (_TRIALS, 1))), dim=1).isfinite().all(dim=1)
        along = [at(first + share * (last - first)) for share in np.linspace(0, 1, 5)]
    except InputError:
        return False
    for part, degree in enumerate((2, 1, 2)):
        values = torch.stack([parts[part][is_defined] for parts in along])
        rounding = 1e-11 * values.abs().amax(dim=0) + 1e-14 * values.abs().amax(dim=(0, 2))[:, None]
        if not (values.isfinite().all() and (values.diff(n=degree + 1, dim=0).abs() <= rounding).all()):
            return False
    return True
