"""When the value of an investor with γ < 1 explodes, if positions are free within a subspace."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from scapi.arrays import Array, Indices
from scapi.problem.market import Market


@dataclass(frozen=True)
class UnitMarket:
    """Some of a market's assets, in coordinates where Σ and the factors' stationary covariance are the identity."""

    loadings: Array  # B (assets, factors)
    cross: Array  # C (assets, factors)
    reversion: Array  # K (factors, factors)
    noise: Array  # Q (factors, factors)
    root: Array  # L (assets, assets), with Σ = LLᵀ: the weights u become Lᵀu

    @classmethod
    def of(cls, market: Market, assets: Indices) -> Self:
        root = scipy.linalg.cholesky(market.covariance[np.ix_(assets, assets)], lower=True)
        spread = np.linalg.cholesky(market.stationary_covariance)
        whiten = scipy.linalg.solve_triangular(spread, np.eye(len(spread)), lower=True)
        return cls(
            scipy.linalg.solve_triangular(root, market.loadings[assets] @ spread, lower=True),
            scipy.linalg.solve_triangular(root, market.cross_covariance[assets] @ whiten.T, lower=True),
            whiten @ market.mean_reversion @ spread,
            whiten @ market.factor_covariance @ whiten.T,
            root,
        )

    def normals(self, rows: Array) -> Array:
        """The rows of constraints, (rows, assets), as unit vectors in these coordinates: (assets, nonzero rows)."""
        normals = scipy.linalg.solve_triangular(self.root, rows[rows.any(axis=1)].T, lower=True)
        return normals / np.linalg.norm(normals, axis=0)

    def where_zero(self, rows: Array) -> Self:
        """The market of the portfolios with rows·u = 0."""
        if not rows.any():
            return self
        basis = scipy.linalg.orth(self.normals(rows))
        return replace(
            self,
            loadings=self.loadings - basis @ (basis.T @ self.loadings),
            cross=self.cross - basis @ (basis.T @ self.cross),
        )


def explosion_time(market: UnitMarket, risk_aversion: float, horizon: float) -> float:
    """The horizon in years from which the unconstrained value is infinite, or inf if that is past `horizon`.

    With log F = zᵀAz/2 + …, A(0) = 0 and dA/dτ = (1 − γ)/γ (B + CA)ᵀ(B + CA) − KᵀA − AK + AQA.
    """
    b, c, tilt = market.loadings, market.cross, (1 - risk_aversion) / risk_aversion
    drift = tilt * c.T @ b - market.reversion
    hamiltonian = np.block([[-drift, -market.noise - tilt * c.T @ c], [tilt * b.T @ b, drift.T]])
    if not _explodes(hamiltonian, horizon):
        return math.inf
    safe, exploded = 0.0, horizon
    while exploded - safe > 1e-7 * exploded:
        middle = (safe + exploded) / 2
        safe, exploded = (safe, middle) if _explodes(hamiltonian, middle) else (middle, exploded)
    return exploded


def _explodes(hamiltonian: Array, horizon: float) -> bool:
    """Double a short step up to the horizon, so that neither fast factors nor a repeated pole can be stepped over.

    Over a step, A ↦ A₁ + ΦᵀA(I − GA)⁻¹Φ, which meets no pole as long as every eigenvalue of GA is under 1.
    """
    size = len(hamiltonian) // 2
    doublings = max(0, math.ceil(math.log2(4 * horizon * np.linalg.norm(hamiltonian, 2))))
    step = scipy.linalg.expm(hamiltonian * horizon / 2**doublings)
    phi = np.linalg.inv(step[:size, :size])
    g, a = -phi @ step[:size, size:], step[size:, :size] @ phi
    for _ in range(doublings):
        if np.linalg.eigvals(g @ a).real.max() >= 1:
            return True
        left = np.linalg.solve((np.eye(size) - g @ a).T, phi.T).T
        a = a + phi.T @ a @ np.linalg.solve(np.eye(size) - g @ a, phi)
        g, phi = g + left @ g @ phi.T, left @ phi
    return False
