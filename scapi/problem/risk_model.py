"""A covariance as a risk model, and the few operations that serve it and a dense matrix alike. NumPy only.

Both kinds have `@` on either side, `*` and `/` by a number, `len`, `shape` and `diagonal()`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from scapi.arrays import Array, Indices


@dataclass(frozen=True, eq=False, repr=False)
class RiskModel:
    """The covariance X F Xᵀ + diag(specific), which is never formed unless `numpy.asarray` asks for it."""

    exposures: Array  # X (assets, risk factors)
    covariance: Array  # F (risk factors, risk factors), positive semidefinite
    specific: Array  # (assets,): variances, all positive
    factors: tuple[str, ...] = ()  # the risk factors' names

    __array_ufunc__: ClassVar[None] = None  # so that `array @ model` comes here, and does not form the matrix

    @cached_property
    def root(self) -> Array:
        """R, (assets, rank), with RRᵀ = X F Xᵀ."""
        scale = np.sqrt(np.diag(self.covariance))
        unit = np.where(scale > 0, scale, 1)  # by way of the correlations, so that a factor's unit drops out
        variances, directions = np.linalg.eigh(self.covariance / unit / unit[:, None])
        kept = variances > 1e-14 * variances.max(initial=0)
        return np.asarray(self.exposures * scale @ (directions[:, kept] * np.sqrt(variances[kept])))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self)

    def diagonal(self) -> Array:
        return self.specific + np.einsum("ak,ak->a", self.root, self.root)

    def __len__(self) -> int:
        return len(self.specific)

    def __rmatmul__(self, rows: Array) -> Array:
        return np.asarray(rows * self.specific + rows @ self.root @ self.root.T)

    def __matmul__(self, columns: Array) -> Array:
        return self.__rmatmul__(np.asarray(columns).T).T

    def __mul__(self, number: float) -> RiskModel:
        return replace(self, covariance=number * self.covariance, specific=number * self.specific)

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> RiskModel:
        return self * (1 / number)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.root @ self.root.T + np.diag(self.specific), dtype)

    def __repr__(self) -> str:
        return f"RiskModel(assets={len(self)}, risk factors={len(self.covariance)})"


Covariance = Array | RiskModel


def solve(covariance: Covariance, columns: Array) -> Array:
    """covariance⁻¹ @ columns, for (assets,) or (assets, some). A risk model's is by Woodbury's identity."""
    if not isinstance(covariance, RiskModel):
        return np.asarray(np.linalg.solve(covariance, columns), float)
    scale = np.sqrt(covariance.specific)
    directions, sizes, _ = np.linalg.svd(covariance.root / scale[:, None], full_matrices=False)
    scaled = columns.T / scale
    return np.asarray(((scaled - scaled @ directions * (sizes**2 / (1 + sizes**2)) @ directions.T) / scale).T)


def uncorrelated(variances: Array) -> RiskModel:
    """A diagonal covariance, as a model with no risk factors."""
    return RiskModel(np.zeros((len(variances), 0)), np.zeros((0, 0)), variances)


def whitened(model: RiskModel, columns: Array) -> Array:
    """L⁻¹ @ columns, for (assets, some) and a square root L of the covariance, LLᵀ."""
    scale = np.sqrt(model.specific)[:, None]
    directions, sizes, _ = np.linalg.svd(model.root / scale, full_matrices=False)
    scaled = columns / scale
    return np.asarray(scaled - directions * (1 - (1 + sizes**2) ** -0.5) @ (directions.T @ scaled))


def rescaled(model: RiskModel, scales: Array) -> RiskModel:
    """The model with each asset's volatility multiplied by its scale, and the same correlations."""
    return replace(model, exposures=model.exposures * scales[:, None], specific=model.specific * scales**2)


def among(covariance: Covariance, assets: Indices) -> Covariance:
    """The covariance of some of the assets, in this order."""
    if isinstance(covariance, RiskModel):
        return replace(covariance, exposures=covariance.exposures[assets], specific=covariance.specific[assets])
    return covariance[np.ix_(assets, assets)]
