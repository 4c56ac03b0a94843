"""Checks of the market's covariances, and the factors' stationary covariance.

The checks work on correlations, so that no verdict depends on a unit. The stationary covariance must exist and have
full rank, because the solver whitens the factors by it.
"""

from bisect import bisect_left

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.problem.joint_risk import JointRisk
from scapi.problem.limits import ASSET_VARIANCE, MIN_FACTOR_VARIANCE, REVERSION_SPEED
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.risk_model import Covariance, RiskModel
from scapi.problem.values import Axis, read_only

# Rounding a file to eight digits moves a correlation, or an eigenvalue near zero, by up to 1e-7.
COLLINEAR = 1e-7
INDEFINITE = -3e-7
_ROUNDED_RISK_FACTORS = -1e-4
_ASYMMETRIC = 1e-6


def asset_covariance(covariance: Array, assets: Axis) -> Array:
    """Σ made exactly symmetric, or an error unless it is positive definite. (assets, assets)."""
    key = "market.covariance"
    require_plausible_variances(np.diag(covariance), assets)
    covariance = _symmetric(covariance, assets, key)
    correlation = correlation_of(covariance)
    if collinear := degenerate_subset(correlation, COLLINEAR):
        _require_semidefinite(correlation, assets, key, floor=-1e-5)  # Rounding adds up over many null directions.
        raise BadKeyError(
            key,
            f"{assets.describe(collinear)} are collinear: a portfolio of them has no risk. "
            "Remove one of them, or shrink the covariance toward its diagonal.",
        )
    return covariance


def require_plausible_variances(variances: Array, assets: Axis) -> None:
    low, high = ASSET_VARIANCE
    if (bad := np.flatnonzero((variances < low) | (variances > high))).size:
        riskless = 0 <= variances[bad[0]] < low
        fix = "Remove a riskless asset: what is not invested is cash." if riskless else "Give it per year, in decimals."
        found = f"the variance of {assets.describe(bad[:1])} is {digits(variances[bad[0]])}"
        raise BadKeyError("market.covariance", f"{found}, but must be between {low:g} and {high:g}. {fix}")


def risk_factor_covariance(covariance: Array, factors: Axis, key: str) -> Array:
    """A risk model's F made exactly symmetric, or an error unless it is positive semidefinite."""
    variances = np.diag(covariance)
    if (bad := np.flatnonzero((variances <= 0) & (covariance.any(axis=0) | covariance.any(axis=1)))).size:
        found = f"the variance of {factors.describe(bad[:1])} is {digits(variances[bad[0]])}"
        raise BadKeyError(key, f"{found}. Give a positive one, or make its whole row and column 0.")
    covariance = _symmetric(covariance, factors, key)
    # A vendor's is singular where industries add up to the market, and its rounding then shows. `root` drops that.
    _require_semidefinite(correlation_of(covariance), factors, key, _ROUNDED_RISK_FACTORS)
    return covariance


def factor_covariance(covariance: Array, factors: Axis) -> Array:
    """Q made exactly symmetric, or an error unless it is positive semidefinite. (factors, factors)."""
    key, variances = "market.factor_covariance", np.diag(covariance)
    if (bad := np.flatnonzero((variances != 0) & (variances < MIN_FACTOR_VARIANCE))).size:
        found = f"the variance of {factors.describe(bad[:1])} is {digits(variances[bad[0]])}"
        raise BadKeyError(key, f"{found}. Give a positive one, at least {MIN_FACTOR_VARIANCE:g}.")
    _require_no_covariance_without_noise(covariance, variances, factors, key)
    covariance = _symmetric(covariance, factors, key)
    _require_semidefinite(correlation_of(covariance), factors, key, INDEFINITE)
    return covariance


def check_joint_covariance(returns: Covariance, noise: Array, cross: Array, assets: Axis, factors: Axis) -> None:
    """Require [[Σ, C], [Cᵀ, Q]] to be positive semidefinite, given that Σ (`returns`) and Q (`noise`) are."""
    key, count = "market.cross_covariance", len(assets)
    _require_no_covariance_without_noise(cross, np.diag(noise), factors, key)
    if isinstance(returns, RiskModel):
        _require_noise_left(JointRisk(returns, cross, noise), assets, factors, key)
        return
    correlation = correlation_of(np.block([[returns, cross], [cross.T, noise]]))
    if not (members := degenerate_subset(correlation, INDEFINITE)):
        return
    who = (
        f"{assets.describe(member for member in members if member < count)} and "
        f"{factors.describe(member - count for member in members if member >= count)}"
    )
    raise BadKeyError(
        key,
        "the joint covariance of returns and factors is not positive semidefinite: "
        f"{_why_indefinite(correlation, members, who)}. Make these cross covariances smaller, or estimate "
        "covariance, factor_covariance and cross_covariance from the same periods.",
    )


def _require_noise_left(joint: JointRisk, assets: Axis, factors: Axis, key: str) -> None:
    """Require that a risk model's returns explain no more of the factors' shocks than there is."""
    slopes, left = joint.regression(-INDEFINITE)
    if is_positive_definite(left):
        return
    cross = joint.correlation.cross
    asset, factor = divmod(int(np.abs(cross).argmax()), len(factors))
    why = f"{assets.describe([asset])} and {factors.describe([factor])} have a correlation of "
    why += f"{cross[asset, factor]:.8g}, outside [-1, 1]"
    if abs(cross[asset, factor]) <= 1:
        direction = np.linalg.eigh(left).eigenvectors[:, 0]
        shocks = factors.describe(np.flatnonzero(np.abs(direction) >= 0.3 * np.abs(direction).max()))
        most = np.argsort(-(slopes @ direction) * (cross @ direction), kind="stable")[:3]
        why = f"the returns would explain over 100% of the shocks of {shocks}, led by {assets.describe(most)}"
    raise BadKeyError(
        key,
        f"the joint covariance of returns and factors is not positive semidefinite: {why}. Make these cross "
        "covariances smaller, or give them as exposures times the risk factors' covariances with the shocks: errors "
        "in each asset's own estimate add up over many assets.",
    )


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
    if collinear := degenerate_subset(correlation_of(covariance), COLLINEAR):
        raise BadKeyError(
            "market.factor_covariance",
            f"{factors.describe(collinear)} are collinear: a combination of them never moves, so their stationary "
            "covariance is singular. Remove one of them, and add its loadings to those of the others.",
        )
    return read_only(covariance)


def correlation_of(covariance: Array) -> Array:
    """The correlation matrix, in which a variable with no variance is uncorrelated with the rest."""
    deviations = np.sqrt(np.diag(covariance))
    deviations[deviations == 0] = 1
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return correlation


def degenerate_subset(correlation: Array, floor: float) -> list[int]:
    """A few variables whose own correlation matrix has an eigenvalue below `floor`. Empty if the whole has none."""

    def fails(members: list[int]) -> bool:
        return not is_positive_definite(correlation[np.ix_(members, members)] - floor * np.eye(len(members)))

    def shortest_failing_prefix(order: list[int]) -> list[int]:
        return order[: bisect_left(range(len(order)), True, key=lambda size: fails(order[:size]))]

    everyone = list(range(len(correlation)))
    if not fails(everyone):
        return []
    off_diagonal = np.abs(correlation - np.eye(len(correlation)))
    if fails(pair := sorted({*divmod(int(off_diagonal.argmax()), len(correlation))})):
        return pair
    # The shortest failing prefix has one bad eigenvector only, so it cannot mix separate faults.
    size = len(shortest_failing_prefix(everyone))
    direction = np.linalg.eigh(correlation[:size, :size]).eigenvectors[:, 0]
    members = shortest_failing_prefix(np.argsort(-np.abs(direction)).tolist())
    if len(members) <= 100:
        for member in members[::-1]:
            if fails(rest := [other for other in members if other != member]):
                members = rest
    return sorted(members)


def is_semidefinite(covariance: Array) -> bool:
    """Whether it is positive semidefinite, but for the rounding of a file's numbers."""
    return is_positive_definite(correlation_of(covariance) - INDEFINITE * np.eye(len(covariance)))


def is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _symmetric(covariance: Array, axis: Axis, key: str) -> Array:
    deviations = np.sqrt(np.diag(covariance))
    unequal = np.abs(covariance - covariance.T) > _ASYMMETRIC * np.outer(deviations, deviations)
    if unequal.any():
        i, j = divmod(int(unequal.argmax()), len(axis))
        raise BadKeyError(
            key,
            f"is not symmetric: {axis.describe([i, j])} have {digits(covariance[i, j])} above the diagonal "
            f"and {digits(covariance[j, i])} below it. Make the two equal.",
        )
    return read_only((covariance + covariance.T) / 2)


def _require_no_covariance_without_noise(columns: Array, variances: Array, factors: Axis, key: str) -> None:
    if (bad := np.flatnonzero((variances == 0) & columns.any(axis=0))).size:
        raise BadKeyError(
            key,
            f"is not zero for {factors.describe(bad)}, whose variance in factor_covariance is 0, so the joint "
            "covariance is not positive semidefinite. Give a positive variance, or make these covariances 0.",
        )


def _require_semidefinite(correlation: Array, axis: Axis, key: str, floor: float) -> None:
    if members := degenerate_subset(correlation, floor):
        raise BadKeyError(
            key,
            f"is not positive semidefinite: {_why_indefinite(correlation, members, axis.describe(members))}. "
            "Check these entries, and estimate them all from the same periods.",
        )


def _why_indefinite(correlation: Array, members: list[int], who: str) -> str:
    if len(members) == 2:
        return f"{who} have a correlation of {correlation[members[0], members[1]]:.8g}, outside [-1, 1]"
    return f"a combination of {who} has a negative variance"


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
