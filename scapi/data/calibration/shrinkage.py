"""Shrinkage of regression coefficients, by empirical Bayes, and of their residual covariance.

A coefficient has a part that the assets share, and a part that is each asset's own. The shared part is the coefficient
of the assets' equal-risk average, passed on by each asset's beta. Each part has a normal prior about 0, whose spread
the data decide under a half-Cauchy hyperprior. So noise is removed, while anything that is really there is kept whole
as the history grows.
"""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array

_SPREADS = np.geomspace(1e-3, 1e3, 121)  # of the prior, as multiples of the hyperprior's scale
_MOST_ROWS = 1000  # enough to count independent assets
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class CrossSection:
    """The one-factor structure of the assets' residuals, which splits a coefficient into its two parts."""

    risk: Array  # each asset's standard deviation (assets,)
    average_risk: float  # of the sum of the assets, each scaled to unit risk
    exposure: Array  # each asset's correlation with that sum (assets,)
    independence: float  # how many independent assets the specific parts amount to, for each asset

    @classmethod
    def of(cls, residuals: Array) -> "CrossSection":
        """From residuals (any, assets), scaled so that residualsᵀ residuals is their covariance."""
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
        """Shrink coefficients (assets, any), which are on uncorrelated regressors of unit variance.

        noise: (assets,), the sampling variance of a coefficient for an asset of unit risk.
        scale: the size of such a coefficient that would be no surprise.
        """
        unit = coefficients / self.risk[:, None]
        shared = unit.sum(axis=0, keepdims=True) / self.average_risk
        specific = unit - self.exposure[:, None] * shared
        specific_risk = np.sqrt(np.maximum(1 - self.exposure**2, _TINY))[:, None]
        specific *= _share_kept(specific / specific_risk, noise, scale, self.independence)
        if not keep_shared:
            shared *= _share_kept(shared, np.median(noise, keepdims=True), scale, 1)
        return (self.exposure[:, None] * shared + specific) * self.risk[:, None]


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


def _share_kept(estimates: Array, noise: Array, scale: float, independence: float) -> Array:
    """The posterior mean of signal / (signal + noise). Returns (rows of estimates, 1)."""
    signal = (scale * _SPREADS[:, None]) ** 2
    total = signal + noise
    misfit = np.sum(estimates.shape[1] * np.log(total) + np.sum(estimates**2, axis=1) / total, axis=1)
    log_posterior = np.log(_SPREADS / (1 + _SPREADS**2)) - independence * misfit / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    return (posterior @ (signal / total) / posterior.sum())[:, None]
