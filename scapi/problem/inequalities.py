"""One linear program that finds either a feasible portfolio or an irreducible conflict."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from scapi.arrays import Array
from scapi.problem.messages import BadKeyError
from scapi.problem.polyhedron import Polyhedron

TOLERANCE = 1e-10  # shares of wealth
# HiGHS takes no tolerance under 1e-10, so the program is posed in smaller units than wealth.
_UNITS = 1e3
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True)
class Conflict:
    """A Farkas certificate: weights under which constraints add up to 0 ≤ a negative number.

    A positive weight is on a max or an upper bound, a negative one on a min or a lower bound.
    """

    rows: Array  # (rows,), for the rows as the user scaled them
    bounds: Array  # (assets,)

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.rows) + np.count_nonzero(self.bounds))


@dataclass(frozen=True)
class Inequalities:
    """low ≤ (rows·u, u) ≤ high, with each row divided by its largest coefficient, `scales`."""

    rows: sparse.csr_array  # (rows, assets)
    scales: Array  # (rows,)
    low: Array  # (rows + assets,)
    high: Array  # (rows + assets,)

    @classmethod
    def of(cls, polyhedron: Polyhedron) -> Self:
        scales = np.abs(polyhedron.rows).max(axis=1)
        return cls(
            sparse.csr_array(polyhedron.rows / scales[:, None]),
            scales,
            np.concatenate([polyhedron.row_lower / scales, polyhedron.lower]),
            np.concatenate([polyhedron.row_upper / scales, polyhedron.upper]),
        )

    def solve(self) -> Array | Conflict:
        """Minimize the largest violation of a row, within the bounds.

        The dual's vertices are the irreducible conflicts (Gleeson and Ryan, 1990), and the simplex method ends at one.
        """
        count = len(self.scales)
        lower, upper = self.low[count:], self.high[count:]
        # Moving up and down from the portfolio nearest to cash leaves alone the assets that need not move.
        origin = np.clip(0, lower, upper)
        values = self.rows @ origin
        room = np.concatenate([self.high[:count] - values, values - self.low[:count]])
        sides = np.flatnonzero(np.isfinite(room))
        if not (room < 0).any():
            return origin
        normals = sparse.vstack([self.rows, -self.rows], format="csr")[sides]
        reach = np.concatenate([upper - origin, origin - lower, [np.inf]])
        result = linprog(
            np.append(np.zeros(2 * len(origin)), 1),
            A_ub=sparse.hstack([normals, -normals, -np.ones((len(sides), 1))]),
            b_ub=_UNITS * room[sides],
            bounds=np.column_stack([np.zeros_like(reach), _UNITS * reach]),
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if not result.success:
            raise BadKeyError(
                "constraints",
                "their numbers differ too much in size to tell whether a portfolio is feasible. "
                "Rescale the linear rows, and write null in place of a very large bound.",
            )
        multipliers = np.zeros(2 * count)
        multipliers[sides] = -result.ineqlin.marginals
        # The program spreads a violation over all the rows in conflict. Judge it as if one row bore it.
        if result.fun / _UNITS > TOLERANCE * multipliers.max() > 0:
            return self.conflict(multipliers[:count] - multipliers[count:])
        up, down = result.x[:-1].reshape(2, -1) / _UNITS
        return np.clip(origin + up - down, lower, upper)

    def conflict(self, row_weights: Array) -> Conflict:
        """Complete weights on the rows, (rows,), with the weights on the bounds that cancel them."""
        weights = np.concatenate([row_weights, -(self.rows.T @ row_weights)])
        weights[np.abs(weights) < _NEGLIGIBLE * np.abs(row_weights).max()] = 0
        weights[np.isinf(np.where(weights > 0, self.high, self.low))] = 0
        return Conflict(weights[: len(self.scales)] / self.scales, weights[len(self.scales) :])
