"""The least tracking error within linear limits and a limit on gross exposure, where the covariance is a risk model.

Given the multipliers of the risk factors, the rows and gross exposure, each weight is a shrunk and clipped number of
its own. So Newton's method runs on those few multipliers, with the dual concave and piecewise quadratic in them.
"""

import math

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import RiskModel

_MOST_STEPS = 300
_NEAR, _MOST_NEAR_STEPS = 1e-9, 10  # rounding may keep the error from falling further


class TrackingDual:
    """The dual of the least (u − benchmark)ᵀΣ(u − benchmark)/2 within `limits`, whose own tracking limit is ignored.

    Its variables are free for the risk factors, and at least 0 for each finite side of a row and then gross exposure.
    """

    def __init__(self, covariance: RiskModel, benchmark: Array, limits: Polyhedron, room: float) -> None:
        self._unit = float(covariance.diagonal().mean())
        self._specific, self._benchmark, self._limits = covariance.specific / self._unit, benchmark, limits
        self._scales = np.abs(limits.rows).max(axis=1)
        rows, root = limits.rows / self._scales[:, None], covariance.root.T / math.sqrt(self._unit)
        # The known point may miss a limit by the tolerance, and must not be cut off.
        known = rows @ limits.point
        high, low = (
            np.maximum(limits.row_upper / self._scales, known),
            np.minimum(limits.row_lower / self._scales, known),
        )
        self._sides = np.flatnonzero(np.isfinite(np.r_[high, low]))
        self._rank, self._has_gross = len(root), math.isfinite(limits.gross)
        gross = [max(limits.gross, float(np.abs(limits.point).sum()))] * self._has_gross
        self._forms = np.vstack([root, np.vstack([rows, -rows])[self._sides]])
        self._levels = np.r_[root @ benchmark, np.r_[np.r_[high, -low][self._sides], gross] + room]
        self._room = room

    def solve(self) -> tuple[Array, Array, float]:
        """The weights, the rows' multipliers (positive on a max), and the multiplier of gross exposure."""
        dual, near_steps = np.zeros(len(self._levels)), 0
        for _ in range(_MOST_STEPS):
            slope = self._slope(dual)
            is_idle = (np.arange(len(dual)) >= self._rank) & (dual == 0) & (slope < 0)
            error = float(np.abs(slope[~is_idle]).max(initial=0))
            near_steps += error < _NEAR
            if error <= self._room or near_steps > _MOST_NEAR_STEPS:
                break
            dual = self._line_search(dual, self._newton_point(dual, slope, error))
        sides = np.zeros(2 * len(self._scales))
        sides[self._sides] = self._unit * dual[self._rank : len(self._forms)]
        gross = self._unit * float(dual[len(self._forms) :].sum())
        return self._weights(dual), np.subtract(*sides.reshape(2, -1)) / self._scales, gross

    def _weights(self, dual: Array) -> Array:
        wanted = self._benchmark - dual[: len(self._forms)] @ self._forms / self._specific
        if self._has_gross:
            wanted = np.sign(wanted) * np.maximum(np.abs(wanted) - dual[-1] / self._specific, 0)
        return np.clip(wanted, self._limits.lower, self._limits.upper)

    def _slope(self, dual: Array) -> Array:
        weights = self._weights(dual)
        slope: Array = np.r_[self._forms @ weights, [np.abs(weights).sum()] * self._has_gross] - self._levels
        slope[: self._rank] -= dual[: self._rank]
        return slope

    def _newton_point(self, dual: Array, slope: Array, error: float) -> Array:
        """Where the dual's quadratic piece is highest. A ridge that falls with the error makes that point unique."""
        from scipy.optimize import nnls  # slow to import, and most problems never need it

        weights, rank = self._weights(dual), self._rank
        free = (
            (weights > self._limits.lower) & (weights < self._limits.upper) & ((weights != 0) | (not self._has_gross))
        )
        forms = np.vstack([self._forms[:, free], *[np.sign(weights[free])] * self._has_gross])
        curvature = forms / self._specific[free] @ forms.T
        ridge = 1e-3 * min(error, 1) + 1e-13 * curvature.diagonal()
        root = cholesky(curvature + np.diag(np.where(np.arange(len(dual)) < rank, 1, ridge)))
        # The risk factors come first, so the last block of the root poses the limits' multipliers alone.
        pull, own = solve_triangular(root, slope, trans="T")[rank:], root[rank:, rank:]
        sides = nnls(own, own @ dual[rank:] + pull, maxiter=100 * len(own))[0] if len(own) else dual[rank:]
        rest = slope[:rank] - curvature[:rank, rank:] @ (sides - dual[rank:])
        return np.r_[dual[:rank] + (cho_solve((root[:rank, :rank], False), rest) if rank else rest), sides]

    def _line_search(self, start: Array, end: Array) -> Array:
        """The highest point between the two."""
        from scipy.optimize import brentq

        def rise(share: float) -> float:
            return float(self._slope(start + share * (end - start)) @ (end - start))

        if rise(1) >= 0 or rise(0) <= 0:  # the second is rounding, next to the optimum
            return end
        return np.asarray(start + brentq(rise, 0, 1, xtol=1e-300, rtol=1e-6, disp=False) * (end - start))
