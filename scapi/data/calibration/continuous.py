"""The continuous model whose law over one period is that of the regressions. Time is counted in periods here.

With Φ = exp(−K) and Γ = K⁻¹(I − Φ), a period's return has the slopes BΓ. Its surprise is the return's own noise plus
B times the surprise in ∫z, which is what ties the covariances together.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.problem.covariances import is_positive_definite


@dataclass(frozen=True, eq=False)
class Conversion:
    """The matrices of a `Market` but for Σ, per period and in standardized predictors, and what Σ is made of."""

    loadings: Array
    mean_reversion: Array
    diffusion: Array  # Q
    exposures: Array  # of the returns to the factors' own noise (rows, factors)
    betas: Array  # of a period's returns to the VAR's shocks, whose covariance is `noise`
    noise: Array
    carried: Array  # of a period's returns to the surprises in z and ∫z, whose covariance is `moments`
    moments: Array

    @classmethod
    def of(cls, persistence: Array, noise: Array, slopes: Array, betas: Array) -> Self:
        """Convert the VAR's Φ and the parts of a `Regression`."""
        size = len(persistence)
        reversion, average = _reversion_and_average(persistence)
        loadings = slopes @ np.linalg.inv(average)
        diffusion = _factor_covariance(persistence, reversion, average, noise)

        # The surprises in z and in ∫z, and the factors' own noise, which is the first plus K times the second.
        moments = _surprise_covariance(reversion, diffusion)
        own_noise, integral = np.hstack([np.eye(size), reversion]), np.hstack([np.zeros((size, size)), np.eye(size)])
        with_shocks = moments[:, :size]
        exposures = (betas @ noise - loadings @ integral @ with_shocks) @ np.linalg.inv(own_noise @ with_shocks)
        carried = exposures @ own_noise + loadings @ integral
        return cls(loadings, reversion, diffusion, exposures, betas, noise, carried, moments)

    @property
    def cross_covariance(self) -> Array:
        return self.exposures @ self.diffusion

    @property
    def moved(self) -> Array:
        """`carried` and `betas` side by side, which a portfolio has in proportion to its weights."""
        return np.hstack([self.carried, self.betas])

    def added_variance(self, moved: Array) -> Array:
        """For each such row, the variance of a period's return that the factors carry beyond their shocks."""
        return np.asarray(np.sum(moved @ scipy.linalg.block_diag(self.moments, -self.noise) * moved, axis=1))

    def covariance(self, remainder: Array, assets: int) -> Array:
        """Σ, from the remainder's covariance. A row after the `assets` is L's, which may have no risk beyond theirs."""
        betas, carried = self.betas, self.carried
        independent = remainder + betas @ self.noise @ betas.T - carried @ self.moments @ carried.T
        if not is_positive_definite((independent - remainder / 2)[:assets, :assets]):
            # No diffusion has this law, or only one that is nearly riskless. Keep the risk that was seen.
            independent = remainder
        elif len(remainder) > assets and (own := _own_variance(independent)) < (seen := _own_variance(remainder)) / 2:
            independent[-1, -1] += seen - own
        covariance = independent + self.cross_covariance @ self.exposures.T
        return (covariance + covariance.T) / 2


def instant_loadings(persistence: Array, slopes: Array) -> Array:
    """The loadings of a rate whose expected sum over a period has these slopes."""
    return np.asarray(slopes @ np.linalg.inv(_reversion_and_average(persistence)[1]))


def _reversion_and_average(persistence: Array) -> tuple[Array, Array]:
    """K and Γ."""
    reversion = -scipy.linalg.logm(persistence).real
    return reversion, np.linalg.solve(reversion, np.eye(len(persistence)) - persistence)


def _own_variance(covariance: Array) -> float:
    """The variance of the last variable that the others do not explain."""
    shared = covariance[-1, :-1]
    return float(covariance[-1, -1] - shared @ np.linalg.solve(covariance[:-1, :-1], shared))


def _factor_covariance(persistence: Array, reversion: Array, average: Array, noise: Array) -> Array:
    stationary = scipy.linalg.solve_discrete_lyapunov(persistence, noise)
    exact = reversion @ stationary + stationary @ reversion.T
    # Not every VAR is a sampled diffusion. Spreading the shock evenly over the period always gives a valid one.
    even = np.linalg.solve(average, np.linalg.solve(average, noise).T)
    chosen = exact if is_positive_definite(exact - even / 10) else even
    return (chosen + chosen.T) / 2


def _surprise_covariance(reversion: Array, diffusion: Array) -> Array:
    """The covariance of (z, ∫z) after one period, by Van Loan's exponential. Returns (2 factors, 2 factors)."""
    size, zero = 2 * len(reversion), np.zeros_like(reversion)
    drift = np.block([[-reversion, zero], [np.eye(len(zero)), zero]])
    noise = scipy.linalg.block_diag(diffusion, zero)
    exponential = scipy.linalg.expm(np.block([[-drift, noise], [np.zeros_like(drift), drift.T]]))
    return exponential[size:, size:].T @ exponential[:size, size:]
