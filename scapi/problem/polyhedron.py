"""The feasible portfolios, in the form that the numerics use. This module needs NumPy only."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.problem.risk_model import Covariance


class TrackingLimit(NamedTuple):
    """(u − benchmark)ᵀ·covariance·(u − benchmark) ≤ most²."""

    most: float  # a yearly volatility
    benchmark: Array  # (assets,); all 0 where the limit is on the portfolio's own volatility
    covariance: Covariance  # the market's

    @property
    def name(self) -> str:
        return "tracking error" if self.benchmark.any() else "volatility"

    def most_in(self, curvature: Covariance) -> float:
        """The same limit in the norm of a curvature that is a multiple of the covariance."""
        return self.most * math.sqrt(curvature.diagonal()[0] / self.covariance.diagonal()[0])

    def of(self, weights: Array) -> Array:
        """The tracking error of each portfolio, from weights (..., assets)."""
        active = weights - self.benchmark
        return np.sqrt(np.maximum(np.sum(active @ self.covariance * active, axis=-1), 0))


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """lower ≤ u ≤ upper and row_lower ≤ rows·u ≤ row_upper, for u in shares of wealth, and perhaps two norms of u.

    A side with no bound is ±inf, and two equal sides make an equality.
    """

    lower: Array  # (assets,)
    upper: Array  # (assets,)
    rows: Array  # (rows, assets): the budget, the groups, then the linear rows
    row_lower: Array  # (rows,)
    row_upper: Array  # (rows,)
    row_names: tuple[str, ...]
    point: Array  # (assets,): one feasible portfolio
    gross: float = math.inf  # the most for Σ|u|
    tracking: TrackingLimit | None = None

    @property
    def norms(self) -> dict[str, float]:
        """The most for each norm that is limited, by its name: gross exposure, and then tracking error."""
        gross = {"gross exposure": self.gross} if math.isfinite(self.gross) else {}
        return gross | ({self.tracking.name: self.tracking.most} if self.tracking else {})

    @property
    def sides(self) -> Array:
        """The least and the most of each thing that is limited, (2, assets + rows + norms)."""
        most = list(self.norms.values())
        low = np.r_[self.lower, self.row_lower, [-np.inf] * len(most)]
        return np.array([low, np.r_[self.upper, self.row_upper, most]])

    @property
    def scales(self) -> Array:
        """What a share of wealth is in the unit of each, (assets + rows + norms,). Only a row's can differ from 1."""
        return np.r_[np.ones(len(self.lower)), np.abs(self.rows).max(axis=1), np.ones(len(self.norms))]

    def levels(self, weights: Array) -> Array:
        """Each thing that is limited, from weights (..., assets) to (..., assets + rows + norms)."""
        norms = [np.abs(weights).sum(axis=-1)] if math.isfinite(self.gross) else []
        norms += [self.tracking.of(weights)] if self.tracking else []
        return np.concatenate([weights, weights @ self.rows.T, *(norm[..., None] for norm in norms)], axis=-1)

    @property
    def equalities_only(self) -> bool:
        """Whether there is no inequality, as with no constraints at all. The optimal policy is then affine."""
        low, high = self.sides
        return bool(np.all((low == high) | (np.isinf(low) & np.isinf(high))))
