"""The long-run law of the factors, which must exist and have full rank: the solver whitens by it."""

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.problem.covariances import COLLINEAR, correlation_of, culprits
from scapi.problem.labelled import Axis, read_only
from scapi.problem.limits import REVERSION_SPEED
from scapi.problem.messages import BadKeyError


def stationary_covariance(reversion: Array, noise: Array, factors: Axis) -> Array:
    """The V that solves KV + VKᵀ = Q, for K = `reversion` and Q = `noise`. All are (factors, factors)."""
    _require_reversion(reversion, factors)
    scales = _rough_scales(reversion, noise)
    _require_movement(scales > 0, factors)
    # The Lyapunov solver is accurate relative to its largest entry, so solve again in the units it finds.
    for _ in range(2):
        units = np.outer(scales, scales)
        scaled = scipy.linalg.solve_continuous_lyapunov(reversion * scales / scales[:, None], noise / units)
        covariance = (scaled + scaled.T) / 2 * units
        _require_movement(np.diag(scaled) > 1e-12, factors)
        scales = np.sqrt(np.diag(covariance))
    if collinear := culprits(correlation_of(covariance), COLLINEAR):
        raise BadKeyError(
            "market.factor_covariance",
            f"{factors.describe(collinear)} are collinear: a combination of them never moves, so their stationary "
            "covariance is singular. Remove one of them, and add its loadings to those of the others.",
        )
    return read_only(covariance)


def _require_reversion(reversion: Array, factors: Axis) -> None:
    key, (slowest, fastest) = "market.mean_reversion", REVERSION_SPEED
    speeds, left, right = scipy.linalg.eig(reversion, left=True)

    def involved(mode: np.intp) -> str:
        # The product of the left and right eigenvectors does not depend on the factors' units.
        shares = np.abs(left[:, mode] * right[:, mode])
        return factors.describe(np.flatnonzero(shares >= 0.1 * shares.max()))

    if np.abs(speeds).max() > fastest:
        found = f"the speed of {involved(np.abs(speeds).argmax())} is {np.abs(speeds).max():.4g} a year"
        raise BadKeyError(key, f"{found}, and the limit is {fastest:g}. Check the units, or remove so fast a factor.")
    if speeds.real.min() < slowest:
        raise BadKeyError(
            key,
            f"{involved(speeds.real.argmin())} would not revert to the mean: an eigenvalue has the real part "
            f"{speeds.real.min() + 0.0:.4g}, and each must be at least {slowest:g} a year. The drift is "
            "mean_reversion × (factor_mean − z), so give a factor that reverts a positive speed.",
        )


def _rough_scales(reversion: Array, noise: Array) -> Array:
    """The size of each factor: that of its own noise, or else of the factors that drive it. 0 if none does."""
    scales = np.sqrt(np.diag(noise))
    for _ in scales:
        scales = np.where(scales > 0, scales, np.abs(reversion) @ scales)
    return scales


def _require_movement(moves: np.ndarray, factors: Axis) -> None:
    if not moves.all():
        raise BadKeyError(
            "market.factor_covariance",
            f"no noise reaches {factors.describe(np.flatnonzero(~moves))}, so the stationary covariance is singular. "
            "Give a positive variance, or remove a constant factor and add its effect to excess_return.",
        )
