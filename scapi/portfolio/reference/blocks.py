"""Split a problem into groups of assets and factors that have nothing to do with each other.

Whitened factors have Q = K + Kᵀ, so two sets of them are independent if they span orthogonal subspaces that both K
and Kᵀ keep. Looking for subspaces, and not for zeros in the matrices, finds the blocks however the factors are mixed.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from scapi.arrays import Array, Flags
from scapi.portfolio.dynamics import Dynamics, LiabilityRisk
from scapi.portfolio.reference.solution import ValueFunction
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import RiskModel, among

NEGLIGIBLE = 1e-9  # a relative coupling that is taken for rounding


@dataclass(frozen=True)
class Subproblem:
    """Some assets and factors that have nothing to do with the rest."""

    assets: Flags
    basis: Array  # (all factors, own factors), orthonormal: x @ basis is the block's state
    model: Dynamics  # without interest, which the sum of the blocks earns once


@dataclass(frozen=True)
class BlockSum:
    """The whole problem's φ: the interest, plus the sum of the blocks' own."""

    risk_free: float
    parts: list[tuple[Array, ValueFunction]]  # each block's basis and value

    def covers(self, x: Array) -> Flags:
        return np.logical_and.reduce([part.covers(x @ basis) for basis, part in self.parts])

    def value(self, remaining: Array, x: Array) -> Array:
        return sum((part.value(remaining, x @ basis) for basis, part in self.parts), self.risk_free * remaining)

    def gradient(self, remaining: Array, x: Array) -> Array:
        return sum((part.gradient(remaining, x @ basis) @ basis.T for basis, part in self.parts), np.zeros(x.shape))


def split(model: Dynamics) -> list[Subproblem]:
    """The smallest blocks. Assets that no factor touches share one, and a factor that touches no asset is in none."""
    groups = _asset_groups(model)
    ties = _unit(np.stack([model.loadings.T, model.cross.T], axis=1))  # each asset's rows of B and C
    blocks, left = [], np.ones(len(groups), bool)
    while (tied := np.flatnonzero(left & ties.any(axis=(1, 2)))).size:
        assets, grown = np.zeros_like(left), groups == groups[tied[0]]
        while (grown != assets).any():
            assets = grown
            basis = _closure(model.mean_reversion, ties[assets].reshape(-1, model.factors).T)
            touched = np.abs(ties @ basis).max(axis=(1, 2)) > NEGLIGIBLE
            grown = assets | left & np.isin(groups, groups[touched])
        blocks.append(_block(model, assets, basis))
        left &= ~assets
    return blocks + ([_block(model, left, np.empty((model.factors, 0)))] if left.any() else [])


def _asset_groups(model: Dynamics) -> Array:
    """A label for each asset, shared by those that a covariance or a constraint links."""
    if model.limits.norms:
        return np.zeros(model.assets)
    curvature, links = model.curvature, model.limits.rows[_limiting(model.limits)] != 0
    risks = np.sqrt(curvature.diagonal())
    if isinstance(curvature, RiskModel):  # a risk factor links the assets that are exposed to it or move with it
        spread = np.sqrt(curvature.covariance.diagonal())
        exposed = np.abs(curvature.exposures * spread).T / risks > NEGLIGIBLE
        moving = np.abs(curvature.covariance @ curvature.exposures.T) > NEGLIGIBLE * np.outer(spread, risks)
        links = np.vstack([links, (exposed | moving)[exposed.any(axis=1)]])
        correlated = csr_array((len(risks), len(risks)), dtype=bool)
    else:
        correlated = csr_array(np.abs(curvature / risks / risks[:, None]) > NEGLIGIBLE)
    rows = csr_array(links)
    return connected_components(block_array([[correlated, rows.T], [rows, None]]), directed=False)[1][: len(risks)]


def _limiting(limits: Polyhedron) -> Flags:
    return np.isfinite(limits.row_lower) | np.isfinite(limits.row_upper)


def _closure(reversion: Array, vectors: Array) -> Array:
    """An orthonormal basis of the least subspace that holds the columns, and that K and Kᵀ keep."""
    moves = reversion / np.linalg.norm(reversion, 2)
    basis = np.empty((len(reversion), 0))
    while True:
        directions, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
        if np.sum(sizes > NEGLIGIBLE) <= basis.shape[1]:
            return basis
        basis = directions[:, sizes > NEGLIGIBLE]
        vectors = np.hstack([basis, moves @ basis, moves.T @ basis])


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _block(model: Dynamics, assets: Flags, basis: Array) -> Subproblem:
    limits = model.limits
    rows = _limiting(limits) & limits.rows[:, assets].any(axis=1)
    own_limits = Polyhedron(
        lower=limits.lower[assets],
        upper=limits.upper[assets],
        rows=limits.rows[np.ix_(rows, assets)],
        row_lower=limits.row_lower[rows],
        row_upper=limits.row_upper[rows],
        row_names=tuple(compress(limits.row_names, rows)),
        point=limits.point[assets],
        gross=limits.gross,  # under a norm, one block has all the assets
        tracking=limits.tracking,
    )
    own = replace(
        model,
        risk_free=0.0,
        rate_loadings=model.rate_loadings @ basis,
        factor_mean=np.zeros(basis.shape[1]),
        whitening=np.eye(basis.shape[1]),
        start=model.start @ basis,
        mean_reversion=basis.T @ model.mean_reversion @ basis,
        factor_covariance=basis.T @ model.factor_covariance @ basis,
        curvature=among(model.curvature, np.flatnonzero(assets)),
        premium=model.premium[assets],
        loadings=basis.T @ model.loadings[:, assets],
        cross=basis.T @ model.cross[:, assets],
        liability=LiabilityRisk(0.0, model.liability.assets[assets], model.liability.factors @ basis),
        limits=own_limits,
    )
    return Subproblem(assets, basis, own)
