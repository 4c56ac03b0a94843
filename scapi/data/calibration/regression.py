"""The predictive regression of excess returns, for one period and in standardized predictors.

Assets with shorter histories or gaps are filled in from the longer histories (Stambaugh, 1997). Longest first, each
asset is regressed, over its own periods, on the predictors, their shocks and the assets before it. The fit stands in
for its missing returns, and the risk that a fit lacks is kept aside and added to the covariance. When the histories
are nested this is maximum likelihood, but for the degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array, Indices
from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.sample import Sample
from scapi.data.calibration.shrinkage import CrossSection, shrunk_covariance

# With fewer periods than this for each longer history, or with more of those than the most, their average stands in.
_PERIODS_A_PEER = 6
_MOST_PEERS = 100
_RANK = 1e-9
_MOST_UNSEEN = 512  # rows, for a risk model: one for each short history would make a square of the assets


# The hyperpriors' scales. A predictor that moves a yearly Sharpe ratio by 0.1 explains 1% of a year's variance.
_SHARPE_RATIO = 0.1
_CORRELATION = 0.1


@dataclass(frozen=True, eq=False)
class Regression:
    """Excess return = mean + slopes · z + betas · (the factors' shocks) + a remainder that is independent of both."""

    mean: Array  # (assets,)
    slopes: Array  # (assets, factors)
    betas: Array  # (assets, factors)
    noise: Array  # the covariance of the factors' shocks (factors, factors)
    remainder: Array  # (any, assets): remainderᵀ remainder is its sample covariance
    unshrunk_slopes: Array  # corrected for bias alone
    least_squares: Array  # the mean and slopes before any correction (assets, 1 + factors)
    errors: Array  # their standard errors
    filled: Array  # the excess returns, each missing one replaced by its fit (rows, assets)
    unseen: Array  # (any, assets): unseenᵀ unseen is the sum of squares that those fits lack


def fit_regression(sample: Sample, factors: Autoregression, periods_per_year: float, shrink: bool) -> Regression:
    """Fit by least squares, correct the slopes for the bias of the VAR, and shrink if asked."""
    design, (count, size) = sample.design, sample.before.shape
    most_unseen = _MOST_UNSEEN if sample.risk_factors else len(sample.assets)
    whole, freedom = _fill_missing(sample.excess, design, factors.residuals, most_unseen), np.sqrt(count - size - 1)
    fitted = np.asarray(np.linalg.solve(design.T @ design, design.T @ whole.excess).T, np.float64)
    residuals = np.vstack([whole.excess - design @ fitted.T, whole.unseen]) / freedom
    shocks = np.vstack([factors.shocks, np.zeros((len(whole.unseen), size))]) / freedom
    noise, risk = shocks.T @ shocks, np.linalg.norm(residuals, axis=0)
    mean, slopes, betas = fitted[:, 0], fitted[:, 1:], np.linalg.solve(noise, shocks.T @ residuals).T
    # Stambaugh's bias: the error in Φ reaches the slopes through the shocks that returns share with the factors.
    slopes = unshrunk = slopes + betas @ (factors.corrected - factors.least_squares)
    if shrink:
        section, scale = CrossSection.of(residuals), _SHARPE_RATIO / np.sqrt(periods_per_year)
        mean = section.shrunk(mean[:, None], whole.precision[:, 0, 0], scale, keep_shared=True)[:, 0]
        if size:
            slopes = _shrunk_slopes(section, unshrunk, sample.before, whole.precision, scale)
            betas = _shrunk_betas(section, betas, noise, np.isfinite(sample.excess).sum(axis=0))
    remainder = residuals - shocks @ betas.T
    # Shrunk betas split an asset's risk another way, and must leave the total as it was.
    rescale = risk / np.sqrt(np.sum(betas @ noise * betas, axis=1) + np.sum(remainder**2, axis=0))
    errors = risk[:, None] * np.sqrt(np.diagonal(whole.precision, axis1=1, axis2=2))
    betas, remainder = betas * rescale[:, None], remainder * rescale
    return Regression(mean, slopes, betas, noise, remainder, unshrunk, fitted, errors, whole.excess, whole.unseen)


def remainder_covariance(fit: Regression, periods: int, shrink: bool) -> Array:
    """The covariance of the remainder. Any positive definite one makes the joint covariance valid."""
    if shrink and len(fit.mean) > 1:
        return shrunk_covariance(fit.remainder, periods)
    return fit.remainder.T @ fit.remainder


@dataclass(frozen=True, eq=False)
class _FilledReturns:
    """Excess returns with each missing one replaced by its fit."""

    excess: Array  # (rows, assets), with no NaN
    unseen: Array  # (any, assets): unseenᵀ unseen is the sum of squares that the fitted returns lack
    precision: Array  # (assets, 1 + factors, 1 + factors): (XᵀX)⁻¹ over each asset's own periods


def _fill_missing(excess: Array, design: Array, shocks: Array, most_unseen: int) -> _FilledReturns:
    seen, (count, assets) = np.isfinite(excess), excess.shape
    filled, base = np.array(excess, order="F"), np.column_stack([design, shocks])
    partial = min(int((~seen.all(axis=0)).sum()), most_unseen)
    unseen, used = np.zeros((partial, assets), order="F"), 0
    precision = np.empty((assets, design.shape[1], design.shape[1]))
    longer: list[int] = []
    total, total_unseen, total_missing = np.zeros(count), np.zeros(partial), np.zeros(count)
    for group in _groups_by_periods(seen):
        own = seen[:, group[0]]
        # The ridge gives a predictor that never moved in these periods a huge error. A pseudo-inverse would give 0.
        precision[group] = np.linalg.inv(design[own].T @ design[own] + _RANK * np.eye(design.shape[1]))
        if not own.all():
            if len(longer) <= min((own.sum() - base.shape[1]) / _PERIODS_A_PEER, _MOST_PEERS):
                peers, peers_unseen, missing = filled[:, longer], unseen[:, longer], ~seen[:, longer]
            else:
                peers, peers_unseen, missing = total[:, None], total_unseen[:, None], total_missing[:, None]
            regressors, returns = np.column_stack([base, peers]), excess[np.ix_(own, group)]
            slopes, _, rank, _ = np.linalg.lstsq(regressors[own], returns, rcond=_RANK)
            filled[np.ix_(~own, group)] = regressors[~own] @ slopes
            residuals, on_peers = returns - regressors[own] @ slopes, slopes[base.shape[1] :]
            # Where a peer is itself fitted, its unseen risk is in these residuals too, and must count once.
            overlap = missing[own].sum(axis=0) / np.maximum(missing.sum(axis=0), 1)
            twice = np.sum((peers_unseen @ (np.sqrt(overlap)[:, None] * on_peers)) ** 2, axis=0)
            squares = np.maximum(np.sum(residuals**2, axis=0), np.finfo(float).tiny)
            lacking = (1 - twice / squares) * (count - rank) / (own.sum() - rank) - 1
            root = np.linalg.qr(residuals, mode="r") * np.sqrt(np.maximum(lacking, 0))
            unseen[:, group] = peers_unseen @ on_peers
            if used + len(root) <= partial:
                unseen[used : used + len(root), group] = root
            else:
                unseen[:, group] += _scattered(root, partial, seed=len(longer))
            used = min(used + len(root), partial)
        weights = 1 / filled[np.ix_(own, group)].std(axis=0)
        total += filled[:, group] @ weights
        total_unseen += unseen[:, group] @ weights
        total_missing += ~own * len(group)
        longer += group.tolist()
    return _FilledReturns(filled, unseen[:used], precision)


def _scattered(root: Array, rows: int, seed: int) -> Array:
    """The columns as (rows, assets), with their own lengths, and nearly unrelated to any other."""
    spread = np.random.default_rng(seed).standard_normal((rows, len(root))) @ root
    return spread * np.linalg.norm(root, axis=0) / np.maximum(np.linalg.norm(spread, axis=0), np.finfo(float).tiny)


def _groups_by_periods(seen: np.ndarray) -> list[Indices]:
    """The assets that share their periods, longest history first, in an order that ignores the assets' own."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for asset, column in enumerate(np.ascontiguousarray(seen.T)):
        groups.setdefault((-int(column.sum()), column.tobytes()), []).append(asset)
    return [np.array(groups[key]) for key in sorted(groups)]


def _shrunk_slopes(section: CrossSection, slopes: Array, states: Array, precision: Array, scale: float) -> Array:
    covariance = states.T @ states / len(states)
    root = _root(covariance)
    noise = np.einsum("ij,aij->a", covariance, precision[:, 1:, 1:]) / len(root)
    return section.shrunk(slopes @ root, noise, scale) @ np.linalg.inv(root)


def _shrunk_betas(section: CrossSection, betas: Array, noise: Array, counts: np.ndarray) -> Array:
    """Shrink shock by shock: that of a price ratio is almost the market's own, and others are nearly unrelated."""
    root = _root(noise)
    columns = [section.shrunk(column[:, None], 1 / counts, _CORRELATION) for column in (betas @ root).T]
    return np.hstack(columns) @ np.linalg.inv(root)


def _root(covariance: Array) -> Array:
    """R with RRᵀ = covariance, whose columns follow the factors through any change of order, sign or unit."""
    deviations = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * (vectors * np.sqrt(values) @ vectors.T)
