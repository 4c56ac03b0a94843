"""QPs that a change of coordinates turns into a clip: uncorrelated assets in a box, and equalities alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scapi.arrays import Array
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import RiskModel, solve


@dataclass(frozen=True)
class SeparableQP:
    """A QP in uncorrelated funds of unit risk: the positions are v = clip([1, p] @ linear), and uᵀHu = |v|²."""

    linear: Array  # (1 + parameters, funds)
    lower: Array  # (funds,)
    upper: Array
    funds: Array  # (funds, assets): u = v @ funds
    limits: Polyhedron

    @classmethod
    def from_box(cls, diagonal: Array, linear: Array, limits: Polyhedron) -> "SeparableQP":
        risk = np.sqrt(diagonal)
        return cls(linear / risk, limits.lower * risk, limits.upper * risk, np.diag(1 / risk), limits)

    @classmethod
    def from_equalities(cls, curvature: Array, linear: Array, limits: Polyhedron) -> "SeparableQP":
        """Fund separation: the least risky feasible portfolio, held fixed, and a free fund for each linear term."""
        pinned = np.flatnonzero(limits.lower == limits.upper)
        rows = np.vstack([np.eye(len(curvature))[pinned], limits.rows])
        to_assets = np.linalg.inv(np.linalg.cholesky(curvature))
        normals = to_assets @ rows.T
        lengths = np.maximum(np.linalg.norm(normals, axis=0), np.finfo(float).tiny)
        directions, sizes, mixes = np.linalg.svd(normals / lengths)
        rank = int(np.sum(sizes > 1e-10))  # redundant rows drop out here
        levels = np.r_[limits.lower[pinned], limits.row_lower] / lengths
        safest = directions[:, :rank] @ (mixes[:rank] @ levels / sizes[:rank])
        free = directions[:, rank:]
        spanned = free @ np.linalg.qr(free.T @ to_assets @ linear.T).Q
        risk = float(np.linalg.norm(safest))
        funds = np.vstack([safest / (risk or 1.0), spanned.T]) @ to_assets
        unbounded = np.full(spanned.shape[1], np.inf)
        return cls(linear @ funds.T, np.r_[risk, -unbounded], np.r_[risk, unbounded], funds, limits)

    @classmethod
    def from_risk_model(cls, curvature: RiskModel, linear: Array, limits: Polyhedron) -> "SeparableQP":
        """The same for rows alone. Every optimum lies in the span of H⁻¹ times the rows and the linear terms."""
        span = np.linalg.qr(solve(curvature, np.vstack([limits.rows, linear]).T)).Q
        unbounded = np.full(span.shape[1], np.inf)
        within = replace(limits, lower=-unbounded, upper=unbounded, rows=limits.rows @ span)
        few = cls.from_equalities(span.T @ curvature @ span, linear @ span, within)
        return replace(few, funds=few.funds @ span.T, limits=limits)

    @cached_property
    def _unclipped(self) -> Array:
        """The map to the weights before the assets' own bounds. That suffices: a fund is fixed, free, or one asset."""
        fixed = np.eye(len(self.linear), 1) * np.where(self.lower == self.upper, self.lower, 0)
        return np.where(self.lower == self.upper, fixed, self.linear) @ self.funds

    def solve(self, parameters: Array) -> tuple[Array, float]:
        """Weights (points, assets) at parameters (points, parameters), and a KKT gap of 0: this is a closed form."""
        weights = parameters @ self._unclipped[1:]
        weights += self._unclipped[0]
        np.maximum(weights, self.limits.lower, out=weights)
        return np.minimum(weights, self.limits.upper, out=weights), 0.0
