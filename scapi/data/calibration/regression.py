"""Assets with shorter histories or gaps, by regression on the longer histories (Stambaugh, 1997).

Longest first, each asset is regressed, over its own periods, on the predictors, their shocks and the assets before it.
The fit stands in for its missing returns, and the risk that a fit lacks is kept aside and added to the covariance.
When the histories are nested this is maximum likelihood, but for the degrees of freedom.

Empirical Bayes for regression coefficients: a part that the assets share, and a part that is each asset's own.

The shared part is the coefficient of the assets' equal-risk average, passed on by each asset's beta. Each part has a
normal prior about 0, whose spread the data decide under a half-Cauchy hyperprior. So noise is removed, while anything
that is really there is kept whole as the history grows.

The predictive regression, for one period and in standardized predictors.
"""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array, Indices
from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.sample import Sample

# With fewer periods than this for each longer history, or with more of those than the most, their average stands in.
_PERIODS_A_PEER = 6
_MOST_PEERS = 100
_RANK = 1e-9

_SPREADS = np.geomspace(1e-3, 1e3, 121)  # of the prior, as multiples of the hyperprior's scale
_MOST_ROWS = 1000  # enough to count independent assets
_TINY = 1e-12

# The hyperpriors' scales. A predictor that moves a yearly Sharpe ratio by 0.1 explains 1% of a year's variance.
_SHARPE_RATIO = 0.1
_CORRELATION = 0.1


@dataclass(frozen=True, eq=False)
class Completed:
    excess: Array  # (rows, assets), with no NaN
    unseen: Array  # (any, assets): unseenᵀ unseen is the sum of squares that the fitted returns lack
    precision: Array  # (assets, 1 + factors, 1 + factors): (XᵀX)⁻¹ over each asset's own periods


def completed(excess: Array, design: Array, shocks: Array) -> Completed:
    seen, (count, assets) = np.isfinite(excess), excess.shape
    filled, base = np.array(excess, order="F"), np.column_stack([design, shocks])
    partial = int((~seen.all(axis=0)).sum())
    unseen, used = np.zeros((partial, assets), order="F"), 0
    precision = np.empty((assets, design.shape[1], design.shape[1]))
    longer: list[int] = []
    total, total_unseen, total_missing = np.zeros(count), np.zeros(partial), np.zeros(count)
    for group in same_periods(seen):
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
            unseen[used : used + len(root), group] = root
            used += len(root)
        weights = 1 / filled[np.ix_(own, group)].std(axis=0)
        total += filled[:, group] @ weights
        total_unseen += unseen[:, group] @ weights
        total_missing += ~own * len(group)
        longer += group.tolist()
    return Completed(filled, unseen[:used], precision)


def same_periods(seen: np.ndarray) -> list[Indices]:
    """The assets that share their periods, longest history first, in an order that ignores the assets' own."""
    groups: dict[tuple[int, bytes], list[int]] = {}
    for asset, column in enumerate(np.ascontiguousarray(seen.T)):
        groups.setdefault((-int(column.sum()), column.tobytes()), []).append(asset)
    return [np.array(groups[key]) for key in sorted(groups)]


@dataclass(frozen=True, eq=False)
class CrossSection:
    risk: Array  # each asset's standard deviation (assets,)
    average_risk: float  # of the sum of the assets, each scaled to unit risk
    exposure: Array  # each asset's correlation with that sum (assets,)
    independence: float  # how many independent assets the specific parts amount to, for each asset

    @classmethod
    def of(cls, residuals: Array) -> "CrossSection":
        """residuals: (any, assets), scaled so that residualsᵀ residuals is their covariance."""
        risk = np.maximum(np.linalg.norm(residuals, axis=0), _TINY)
        average = residuals @ (1 / risk)
        average_risk = max(float(np.linalg.norm(average)), 1e-6)
        exposure = average @ residuals / (risk * average_risk)
        step = -(-len(residuals) // _MOST_ROWS) if len(risk) > 200 else 1
        specific = residuals[::step] / risk - np.outer(average[::step] / average_risk, exposure)
        gram = specific.T @ specific if len(risk) < len(specific) else specific @ specific.T
        independent = np.trace(gram) ** 2 / max(np.sum(gram**2), _TINY)
        return cls(risk, average_risk, exposure, float(independent) / len(risk))

    def shrunk(self, coefficients: Array, noise: Array, scale: float, keep_shared: bool = False) -> Array:
        """coefficients: (assets, any), on uncorrelated regressors of unit variance.

        noise: (assets,), the sampling variance of a coefficient for an asset of unit risk.
        scale: the size of such a coefficient that would be no surprise.
        """
        unit = coefficients / self.risk[:, None]
        shared = unit.sum(axis=0, keepdims=True) / self.average_risk
        specific = unit - self.exposure[:, None] * shared
        specific_risk = np.sqrt(np.maximum(1 - self.exposure**2, _TINY))[:, None]
        specific *= _kept(specific / specific_risk, noise, scale, self.independence)
        if not keep_shared:
            shared *= _kept(shared, np.median(noise, keepdims=True), scale, 1)
        return (self.exposure[:, None] * shared + specific) * self.risk[:, None]


def _kept(estimates: Array, noise: Array, scale: float, independence: float) -> Array:
    """The posterior mean of signal / (signal + noise). Returns (rows of estimates, 1)."""
    signal = (scale * _SPREADS[:, None]) ** 2
    total = signal + noise
    misfit = np.sum(estimates.shape[1] * np.log(total) + np.sum(estimates**2, axis=1) / total, axis=1)
    log_posterior = np.log(_SPREADS / (1 + _SPREADS**2)) - independence * misfit / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    return (posterior @ (signal / total) / posterior.sum())[:, None]


def shrunk_covariance(residuals: Array, periods: int) -> Array:
    """Ledoit and Wolf's estimate with a single-index target.

    The variances and the common factor stay as they are, and what else the assets share is shrunk toward 0.
    residuals: as for `CrossSection.of`, with the `periods` rows of real periods first.
    """
    section = CrossSection.of(residuals)
    common = section.exposure * section.risk
    specific = residuals - np.outer(residuals @ (1 / section.risk) / section.average_risk, common)
    risk = np.maximum(np.linalg.norm(specific, axis=0), _TINY)
    specific /= risk
    correlation = specific.T @ specific
    np.fill_diagonal(correlation, 0)
    size, squares = np.sum(correlation**2), specific[:periods] ** 2
    noise = np.sum(squares.sum(axis=1) ** 2) - np.sum(squares**2) - size / periods
    weight = float(np.clip(noise / max(size, _TINY), 1 / periods, 1))
    correlation *= 1 - weight
    np.fill_diagonal(correlation, 1)
    return np.outer(common, common) + correlation * np.outer(risk, risk)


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


def regression(sample: Sample, factors: Autoregression, periods_per_year: float, shrink: bool) -> Regression:
    design, (count, size) = sample.design, sample.before.shape
    whole, freedom = completed(sample.excess, design, factors.residuals), np.sqrt(count - size - 1)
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
    return Regression(mean, slopes, betas * rescale[:, None], noise, remainder * rescale, unshrunk, fitted, errors)


def remainder_covariance(fit: Regression, periods: int, shrink: bool) -> Array:
    """Any positive definite one makes the joint covariance valid."""
    if shrink and len(fit.mean) > 1:
        return shrunk_covariance(fit.remainder, periods)
    return fit.remainder.T @ fit.remainder


def _shrunk_slopes(section: CrossSection, slopes: Array, states: Array, precision: Array, scale: float) -> Array:
    covariance = states.T @ states / len(states)
    root = _root(covariance)
    noise = np.einsum("ij,aij->a", covariance, precision[:, 1:, 1:]) / len(root)
    return section.shrunk(slopes @ root, noise, scale) @ np.linalg.inv(root)


def _shrunk_betas(section: CrossSection, betas: Array, noise: Array, counts: np.ndarray) -> Array:
    """Shock by shock, since that of a price ratio is almost the market's own, and others are nearly unrelated."""
    root = _root(noise)
    columns = [section.shrunk(column[:, None], 1 / counts, _CORRELATION) for column in (betas @ root).T]
    return np.hstack(columns) @ np.linalg.inv(root)


def _root(covariance: Array) -> Array:
    """R with RRᵀ = covariance, whose columns follow the factors through any change of order, sign or unit."""
    deviations = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return deviations[:, None] * (vectors * np.sqrt(values) @ vectors.T)
