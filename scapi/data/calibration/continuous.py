"""The continuous model whose law over one period is that of the regressions. Time is counted in periods here.

With Φ = exp(−K) and Γ = K⁻¹(I − Φ), a period's return has the slopes BΓ. Its surprise is the return's own noise plus
B times the surprise in ∫z, which is what ties the covariances together.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.problem.covariances import is_positive_definite


@dataclass(frozen=True, eq=False)
class ContinuousModel:
    """The matrices of a `Market`, per period and in standardized predictors."""

    loadings: Array
    covariance: Array
    mean_reversion: Array
    factor_covariance: Array
    cross_covariance: Array


def to_continuous(
    persistence: Array, noise: Array, slopes: Array, betas: Array, remainder: Array, assets: int
) -> ContinuousModel:
    """Convert the VAR's Φ and the parts of a `Regression`, whose `remainder` is given as a covariance.

    A row after the `assets` is L's, which may have no risk beyond theirs.
    """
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
    independent = remainder + betas @ noise @ betas.T - carried @ moments @ carried.T
    if not is_positive_definite((independent - remainder / 2)[:assets, :assets]):
        # No diffusion has this law, or only one that is nearly riskless. Keep the risk that was seen.
        independent = remainder
    elif len(remainder) > assets and (own := _own_variance(independent)) < (seen := _own_variance(remainder)) / 2:
        independent[-1, -1] += seen - own
    cross = exposures @ diffusion
    covariance = independent + cross @ exposures.T
    return ContinuousModel(loadings, (covariance + covariance.T) / 2, reversion, diffusion, cross)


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
