"""Where the functions are tried out. The points are fixed: NumPy's `RandomState` never changes its stream."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.problem.model.actions import ActionSet


@dataclass(frozen=True)
class Points:
    times: Array  # (points,)
    states: Array  # (points, states)
    actions: Array  # (points, actions), before the chart

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        t, s, a = (torch.from_numpy(np.array(part, np.float64)) for part in (self.times, self.states, self.actions))
        return t, s, a


@dataclass(frozen=True)
class Region:
    """The times, states and actions of a model."""

    horizon: float
    start: Array
    lower: Array
    upper: Array
    actions: ActionSet

    @property
    def scale(self) -> Array:
        return np.where(self.start == 0, np.minimum(1, self.upper - self.lower), np.abs(self.start))

    @property
    def batch(self) -> int:
        """A number of paths that no other axis has, so that a transposed result shows."""
        return next(n for n in (7, 11, 13) if n not in (len(self.start), len(self.actions.polyhedron.lower)))

    def times(self, count: int) -> Array:
        """Short of the horizon, where a bridge or an annuity is singular."""
        return self.horizon * np.arange(count) / count

    def at_start(self, action: Array) -> Points:
        return Points(np.zeros(self.batch), np.tile(self.start, (self.batch, 1)), np.tile(action, (self.batch, 1)))

    def near(self, action: Array, count: int | None = None, action_spread: float = 0.1) -> Points:
        """Within 1% of the start and strictly inside the domain, at feasible actions around this one."""
        count, random = count or self.batch, np.random.RandomState(1)
        above = np.minimum(0.01 * self.scale, (self.upper - self.start) / 2)
        below = np.minimum(0.01 * self.scale, (self.start - self.lower) / 2)
        # A state that starts at 0 may be a variance whose bound was left unsaid.
        goes_down = (above == 0) | ((self.start != 0) & (below > 0) & (random.rand(count, len(self.start)) < 0.5))
        states = self.start + np.where(goes_down, -below, above) * random.uniform(0.2, 1, (count, len(self.start)))
        moves = action_spread * np.where(action == 0, 1, np.abs(action)) * random.uniform(-1, 1, (count, len(action)))
        return Points(self.times(count), states, self.actions.toward(action, action + moves, share=0.5))

    def far_states(self, count: int, reach: float) -> Array:
        """Inside the domain, up to `reach` times the start's own size away."""
        random, shape = np.random.RandomState(2), (count, len(self.start))
        size = np.maximum(self.scale, 1) if reach > 1 else self.scale
        moves = size * reach * random.uniform(-1, 1, shape) * 10 ** random.uniform(-2, 0, shape)
        room = np.where(moves > 0, self.upper - self.start, self.start - self.lower)
        states: Array = self.start + np.sign(moves) * np.minimum(np.abs(moves), room * random.uniform(0.5, 1, shape))
        return states

    def far_actions(self, action: Array, count: int, seed: int = 3) -> Array:
        """Spread over the bounds, and over several sizes where there are none. They may break the rows."""
        random, limits = np.random.RandomState(seed), self.actions.polyhedron
        reach = np.maximum(np.abs(action), 1) * 10 ** random.uniform(-1, 3, (count, 1))
        low, high = np.maximum(limits.lower, action - reach), np.minimum(limits.upper, action + reach)
        spread: Array = low + (high - low) * random.uniform(0.001, 0.999, (count, len(action)))
        return spread
