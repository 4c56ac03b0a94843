"""The times, states and actions at which a model's functions are tried out.

The points are the same for good, since fingerprints depend on them: NumPy's `RandomState` never changes its stream.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron

_SIZES = (0.1, 0.01, 0.5, 1e-3, 2.0, -0.1, 10.0, 1e-5, -2.0, 1e3, 1e5)  # of the actions to try, in this order


@dataclass(frozen=True)
class ActionSet:
    """Feasible actions away from the edges, where utilities and square roots are singular."""

    polyhedron: Polyhedron

    def candidates(self) -> Iterator[Array]:
        """Actions to try, the most modest first: zero if the bounds surround it, then other sizes, then mixtures."""
        count = len(self.polyhedron.lower)
        mixtures = np.random.RandomState(0).choice(_SIZES[:7], (24 if count > 1 else 0, count))
        for wish in (np.zeros(count), *(np.full(count, size) for size in _SIZES), *mixtures):
            target = self._inside_bounds(wish)
            yield self.toward(self._centre, target[None], share=0.5)[0] if len(self.polyhedron.rows) else target

    def toward(self, origin: Array, targets: Array, share: float) -> Array:
        """Move from a feasible origin toward each target, (points, actions), but only `share` of the way to an edge."""
        matrix, low, high = self._sides
        moves = targets - origin
        values = matrix @ origin
        # Whatever has no room on either side, or on one side although the origin is central, is an equality.
        is_tight = np.minimum(values - low, high - values) <= 1e-12 * (1 + np.abs(values))
        if is_tight.any():
            moves = moves - moves @ np.linalg.pinv(matrix[is_tight]) @ matrix[is_tight]
        rates = moves @ matrix[~is_tight].T
        room = np.where(rates > 0, (high - values)[~is_tight], (values - low)[~is_tight])
        lengths = (share * room / np.maximum(np.abs(rates), 1e-150)).min(axis=1, initial=1.0)
        return np.clip(origin + lengths[:, None] * moves, self.polyhedron.lower, self.polyhedron.upper)

    def _inside_bounds(self, wish: Array) -> Array:
        lower, upper = self.polyhedron.lower, self.polyhedron.upper
        margin = np.minimum(np.where(wish == 0, 0.1, np.abs(wish)), (upper - lower) / 2)
        return np.where((lower < wish) & (wish < upper), wish, np.clip(wish, lower + margin, upper - margin))

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """The bounds and the rows as one system, low ≤ matrix·a ≤ high, with rows of length 1."""
        limits = self.polyhedron
        lengths = np.linalg.norm(limits.rows, axis=1)
        matrix = np.vstack([np.eye(len(limits.lower)), limits.rows / lengths[:, None]])
        low, high = limits.row_lower / lengths, limits.row_upper / lengths
        return matrix, np.append(limits.lower, low), np.append(limits.upper, high)

    @cached_property
    def _centre(self) -> Array:
        """A small point that is off every edge that can be left."""
        from scipy import sparse
        from scipy.optimize import linprog

        matrix, low, high = self._sides
        is_open = np.tile(low < high, 2)
        rows, sides = np.vstack([matrix, -matrix]), np.append(high, -low)
        is_finite = np.isfinite(sides)
        rows, is_open, sides = rows[is_finite], is_open[is_finite], sides[is_finite]
        count, points = matrix.shape[1], []
        # One margin for all edges finds the middle. A small margin for each copes with equalities in disguise.
        for margins, most in ((sparse.csr_array(is_open[:, None] * 1.0), 0.1), (sparse.diags(is_open * 1.0), 1e-5)):
            system = sparse.hstack([sparse.csr_array(rows), sparse.csr_array(-rows), margins])
            costs = np.append(np.ones(2 * count), np.full(margins.shape[1], -1e3 * count))
            bounds = [(0, None)] * (2 * count) + [(0, most)] * margins.shape[1]
            found = linprog(costs, A_ub=system, b_ub=sides, bounds=bounds)
            if found.success:
                points.append(found.x[:count] - found.x[count : 2 * count])
                if found.x[2 * count :].min() > 1e-9:
                    break
        return points[-1] if points else self.polyhedron.point


@dataclass(frozen=True)
class TrialPoints:
    """A batch of arguments for a model's functions."""

    times: Array  # (points,)
    states: Array  # (points, states)
    actions: Array  # (points, actions), before the chart

    def tensors(self) -> tuple[Tensor, Tensor, Tensor]:
        t, s, a = (torch.from_numpy(np.array(part, np.float64)) for part in (self.times, self.states, self.actions))
        return t, s, a


@dataclass(frozen=True)
class TrialRegion:
    """A model's horizon, domain and feasible actions, from which trial points are drawn."""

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
        """Evenly spaced times that stop short of the horizon, where a bridge or an annuity is singular."""
        return self.horizon * np.arange(count) / count

    def at_start(self, action: Array) -> TrialPoints:
        return TrialPoints(np.zeros(self.batch), np.tile(self.start, (self.batch, 1)), np.tile(action, (self.batch, 1)))

    def near(self, action: Array, count: int | None = None, action_spread: float = 0.1) -> TrialPoints:
        """Points within 1% of the start and strictly inside the domain, at feasible actions around this one."""
        count, random = count or self.batch, np.random.RandomState(1)
        above = np.minimum(0.01 * self.scale, (self.upper - self.start) / 2)
        below = np.minimum(0.01 * self.scale, (self.start - self.lower) / 2)
        # A state that starts at 0 may be a variance whose bound was left unsaid.
        goes_down = (above == 0) | ((self.start != 0) & (below > 0) & (random.rand(count, len(self.start)) < 0.5))
        states = self.start + np.where(goes_down, -below, above) * random.uniform(0.2, 1, (count, len(self.start)))
        moves = action_spread * np.where(action == 0, 1, np.abs(action)) * random.uniform(-1, 1, (count, len(action)))
        return TrialPoints(self.times(count), states, self.actions.toward(action, action + moves, share=0.5))

    def far_states(self, count: int, reach: float) -> Array:
        """States inside the domain, up to `reach` times the start's own size away."""
        random, shape = np.random.RandomState(2), (count, len(self.start))
        size = np.maximum(self.scale, 1) if reach > 1 else self.scale
        moves = size * reach * random.uniform(-1, 1, shape) * 10 ** random.uniform(-2, 0, shape)
        room = np.where(moves > 0, self.upper - self.start, self.start - self.lower)
        return self.start + np.sign(moves) * np.minimum(np.abs(moves), room * random.uniform(0.5, 1, shape))

    def far_actions(self, action: Array, count: int, seed: int = 3) -> Array:
        """Actions spread over the bounds, and over several sizes where there are none. They may break the rows."""
        random, limits = np.random.RandomState(seed), self.actions.polyhedron
        reach = np.maximum(np.abs(action), 1) * 10 ** random.uniform(-1, 3, (count, 1))
        low, high = np.maximum(limits.lower, action - reach), np.minimum(limits.upper, action + reach)
        return low + (high - low) * random.uniform(0.001, 0.999, (count, len(action)))
