"""A risk model of statistical factors, from the principal components of what the predictors' shocks leave.

Those shocks are risk factors too, so the returns never explain more of them than there is, however many the assets.
"""

from typing import Any

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.data.calibration.continuous import Conversion
from scapi.data.calibration.relative_to import RelativeFit
from scapi.problem import limits
from scapi.problem.messages import BadKeyError, at_key, shown
from scapi.problem.risk_model import RiskModel, rescaled
from scapi.problem.values import is_null, to_integer

KEY = "data.risk_factors"
MOST_COMPONENTS = limits.MAX_RISK_FACTORS - limits.MAX_FACTORS
_LEAST_SPECIFIC = 1e-3  # of the variance that the predictors' shocks leave


def read_risk_factors(value: Any) -> int | None:
    if is_null(value):
        return None
    with at_key(KEY):
        count = to_integer(value)
    if not 1 <= count <= MOST_COMPONENTS:
        fix = "Give the number of statistical factors, or leave it out for a dense covariance."
        raise BadKeyError(KEY, f"must be between 1 and {MOST_COMPONENTS}, but is {shown(count)}. {fix}")
    return count


def principal_components(residuals: Array, count: int, freedom: int) -> RiskModel:
    """The model of residualsᵀ residuals, for (any, assets) with this many degrees of freedom. Variances are kept.

    The components are those of the correlations. Noise inflates each by about the mean of the eigenvalues that are left
    out, which is taken off and counted as specific.
    """
    risk = np.linalg.norm(residuals, axis=0)
    _, sizes, directions = np.linalg.svd(residuals / risk, full_matrices=False)
    others = min(len(risk), freedom) - count
    noise = np.sum(sizes[count:] ** 2) / others if others > 0 else np.inf
    signs = np.where(directions[:count].sum(axis=1) < 0, -1, 1)  # so that the first is the market, and not its opposite
    exposures = directions[:count].T * signs * np.sqrt(np.maximum(sizes[:count] ** 2 - noise, 0))
    exposures /= np.sqrt(np.maximum(np.sum(exposures**2, axis=1) / (1 - _LEAST_SPECIFIC), 1))[:, None]
    names = tuple(f"component_{number + 1}" for number in range(count))
    return rescaled(RiskModel(exposures, np.eye(count), 1 - np.sum(exposures**2, axis=1), names), risk)


def continuous_risk(
    remainder: RiskModel,
    relative: RelativeFit | None,
    growth: Array,
    conversion: Conversion | None,
    factors: tuple[str, ...],
) -> tuple[RiskModel, Array]:
    """A period's continuous covariance of the assets, and L's covariances with them and then itself (empty without L).

    growth and conversion: of the assets, and then of L. The risk that moving expected returns add within a period is
    taken off each variance, and the remainders keep their correlations.
    """
    count, names = len(remainder), tuple(f"{name} shock" for name in factors)
    moved = conversion.moved if conversion else np.zeros((len(growth), 0))
    exposures = conversion.exposures if conversion else moved
    diffusion = conversion.diffusion if conversion else np.zeros((0, 0))

    def own_share(variance: Array, rows: Array) -> Array:
        """Where no diffusion has the law that was seen, or only a nearly riskless one, all the risk is kept."""
        left = variance - (conversion.added_variance(rows) if conversion else 0)
        return np.divide(left, variance, out=np.ones_like(left), where=(left > variance / 2) & (variance > 0))

    remainder = rescaled(remainder, 1 / growth[:count])
    remainder = rescaled(remainder, np.sqrt(own_share(remainder.diagonal(), moved[:count])))
    model = RiskModel(
        np.hstack([remainder.exposures, exposures[:count]]),
        scipy.linalg.block_diag(remainder.covariance, diffusion),
        remainder.specific,
        remainder.factors + names,
    )
    if relative is None:
        return model, np.empty(0)
    weights, own = relative.weights * growth[:count] / growth[-1], np.array([relative.own_variance / growth[-1] ** 2])
    own *= own_share(own, moved[-1:] - weights @ moved[:count])
    shared = remainder @ weights
    return model, np.r_[shared, shared @ weights + own] + exposures @ diffusion @ exposures[-1]
