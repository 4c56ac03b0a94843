"""The feasible portfolios, in the form that the numerics use. This module needs NumPy only."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scapi.arrays import Array


class TrackingLimit(NamedTuple):
    """(u − benchmark)ᵀ·covariance·(u − benchmark) ≤ most²."""

    most: float  # a yearly volatility
    benchmark: Array  # (assets,); all 0 where the limit is on the portfolio's own volatility
    covariance: Array  # the market's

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
    def equalities_only(self) -> bool:
        """Whether there is no inequality, as with no constraints at all. The optimal policy is then affine."""
        low, high = np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)
        has_norms = math.isfinite(self.gross) or self.tracking is not None
        return not has_norms and bool(np.all((low == high) | (np.isinf(low) & np.isinf(high))))
