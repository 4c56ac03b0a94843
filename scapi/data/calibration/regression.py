"""The predictive regression, for one period and in standardized predictors."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.gaps import completed
from scapi.data.calibration.sample import Sample
from scapi.data.calibration.shrinking import CrossSection, shrunk_covariance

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
