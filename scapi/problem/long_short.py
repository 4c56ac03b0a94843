"""A limit on gross exposure as one linear row, over the long and the short parts of the weights. NumPy only.

A weight that can take either sign is the sum of a long part, at least 0, and a short part, at most 0. A QP's matrix
would be singular in the parts, so their product is charged. That also makes the split exact: at an optimum one of the
two is 0, since shrinking both keeps every limit and saves the charge.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from scapi.arrays import Array, Indices
from scapi.problem.polyhedron import Polyhedron


@dataclass(frozen=True)
class LongShort:
    """The parts of a portfolio: one for each asset, which is its long part if it is split, and then the short parts."""

    split: Indices  # (short parts,): the asset of each
    limits: Polyhedron  # on the parts, and linear: gross exposure is its last row, and it has no tracking limit

    @classmethod
    def of(cls, limits: Polyhedron, *, every_asset: bool = False) -> Self:
        """Split the assets that can take either sign, or else every one. Without a gross limit, none is split."""
        if math.isinf(limits.gross):
            return cls(np.zeros(0, np.int64), replace(limits, tracking=None))
        is_split = every_asset | (limits.lower < 0) & (limits.upper > 0)
        split = np.flatnonzero(is_split)

        def parts(weights: Array) -> Array:
            return np.r_[np.where(is_split, np.maximum(weights, 0), weights), np.minimum(weights[split], 0)]

        signs = np.r_[np.where(is_split | (limits.lower >= 0), 1.0, -1.0), -np.ones(len(split))]
        linear = Polyhedron(
            lower=parts(limits.lower),
            upper=parts(limits.upper),
            rows=np.vstack([np.hstack([limits.rows, limits.rows[:, split]]), signs]),
            row_lower=np.r_[limits.row_lower, -np.inf],
            row_upper=np.r_[limits.row_upper, limits.gross],
            row_names=(*limits.row_names, "gross"),
            point=parts(limits.point),
        )
        return cls(split, linear)

    @property
    def assets(self) -> int:
        return len(self.limits.lower) - len(self.split)

    def repeated(self, by_asset: Array) -> Array:
        """From (..., assets) to (..., parts): a short part has its asset's entry."""
        return np.concatenate([by_asset, by_asset[..., self.split]], axis=-1)

    def netted(self, parts: Array) -> Array:
        """From parts (..., parts) to the weights (..., assets)."""
        weights = parts[..., : self.assets].copy()
        weights[..., self.split] += parts[..., self.assets :]
        return weights

    def curvature(self, of_weights: Array) -> Array:
        """A positive definite matrix on the parts, whose form is that of the weights wherever one part is 0."""
        if not len(self.split):
            return of_weights
        variances, matrix = np.diag(of_weights), self.repeated(self.repeated(of_weights).T)
        # Up to twice this charge keeps the matrix positive definite.
        charge = np.linalg.eigvalsh(of_weights / np.sqrt(np.outer(variances, variances)))[0] * variances[self.split]
        shorts = np.arange(self.assets, len(matrix))
        matrix[self.split, shorts] = matrix[shorts, self.split] = variances[self.split] - charge
        return np.ascontiguousarray(matrix)
