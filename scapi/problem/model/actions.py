"""Feasible actions to try the functions on: away from the edges, where utilities and square roots are singular."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron

_SIZES = (0.1, 0.01, 0.5, 1e-3, 2.0, -0.1, 10.0, 1e-5, -2.0, 1e3, 1e5)


@dataclass(frozen=True)
class ActionSet:
    polyhedron: Polyhedron

    def candidates(self) -> Iterator[Array]:
        """The most modest first: zero where the bounds surround it, then other sizes, then mixtures of sizes."""
        count = len(self.polyhedron.lower)
        mixtures = np.random.RandomState(0).choice(_SIZES[:7], (24 if count > 1 else 0, count))
        for wish in (np.zeros(count), *(np.full(count, size) for size in _SIZES), *mixtures):
            target = self._inside_bounds(wish)
            yield self.toward(self._centre, target[None], share=0.5)[0] if len(self.polyhedron.rows) else target

    def toward(self, origin: Array, targets: Array, share: float) -> Array:
        """From a feasible origin toward each target, but only `share` of the way to an edge. (points, actions)."""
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
        points: Array = np.clip(origin + lengths[:, None] * moves, self.polyhedron.lower, self.polyhedron.upper)
        return points

    def _inside_bounds(self, wish: Array) -> Array:
        lower, upper = self.polyhedron.lower, self.polyhedron.upper
        margin = np.minimum(np.where(wish == 0, 0.1, np.abs(wish)), (upper - lower) / 2)
        inside: Array = np.where((lower < wish) & (wish < upper), wish, np.clip(wish, lower + margin, upper - margin))
        return inside

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """The bounds and the rows as one system, low ≤ matrix·a ≤ high, with rows of length 1."""
        limits = self.polyhedron
        lengths = np.linalg.norm(limits.rows, axis=1)
        matrix = np.vstack([np.eye(len(limits.lower)), limits.rows / lengths[:, None]])
        return (
            matrix,
            np.append(limits.lower, limits.row_lower / lengths),
            np.append(limits.upper, limits.row_upper / lengths),
        )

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
