"""The `relative_to:` block: the price index, liability or benchmark L that wealth is measured against."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem import covariances, limits
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.values import Axis, keyed, number_within, to_name, vector

KEY = "market.relative_to"
DEFAULT_NAME = "L"


@dataclass(frozen=True, eq=False)
class RelativeTo:
    """L, whose expected growth is growth + loadings·z a year. Its shocks may be those of a portfolio of the assets."""

    name: str  # what the output calls it
    growth: float
    loadings: Array  # (factors,)
    variance: float
    asset_covariance: Array  # (assets,)
    factor_covariance: Array  # (factors,)

    def stated(self) -> dict[str, Any]:
        """The block's keys, without the empty ones of a market that has no factors."""
        return {key: value for key, value in vars(self).items() if np.size(value)}


def read_relative_to(value: Any, assets: Axis, factors: Axis, joint_covariance: Array) -> RelativeTo:
    """Check the block, in which a key that is left out is 0. joint_covariance: of the returns, then the factors."""
    given = keyed(value.stated() if isinstance(value, RelativeTo) else value, [f.name for f in fields(RelativeTo)], KEY)

    def by_name(key: str, axis: Axis) -> Array:
        return vector(given.get(key, {}), axis, f"{KEY}.{key}", default=np.zeros(len(axis)))

    size = (-limits.MAX_MAGNITUDE, limits.MAX_MAGNITUDE)
    index = RelativeTo(
        name=to_name(given.get("name", DEFAULT_NAME), f"{KEY}.name"),
        growth=number_within(given.get("growth", 0), f"{KEY}.growth", size, "Write 2% a year as 0.02 or 2%."),
        loadings=by_name("loadings", factors),
        variance=number_within(
            given.get("variance", 0), f"{KEY}.variance", (0, limits.ASSET_VARIANCE[1]), "It is the volatility squared."
        ),
        asset_covariance=by_name("asset_covariance", assets),
        factor_covariance=by_name("factor_covariance", factors),
    )
    _require_possible(index, assets, factors, joint_covariance)
    return index


def _require_possible(index: RelativeTo, assets: Axis, factors: Axis, joint: Array) -> None:
    """L's variance must cover the part of it that its covariances explain."""
    shared, deviations = np.r_[index.asset_covariance, index.factor_covariance], np.sqrt(np.diag(joint))
    if not shared.any():
        return
    whole = np.block([[joint, shared[:, None]], [shared, index.variance]])
    has_noise = index.variance > 0 and deviations[shared != 0].all()
    if has_noise and covariances.is_semidefinite(whole):
        return
    scaled = shared / np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(covariances.correlation_of(joint))
    needed = np.sum((scaled @ vectors) ** 2 / np.maximum(values, covariances.COLLINEAR))
    worst = int(np.argmax(np.abs(scaled)))
    who = assets.describe([worst]) if worst < len(assets) else factors.describe([worst - len(assets)])
    if not deviations[shared != 0].all():
        reason = "it has a covariance with a factor that has no noise. Make that entry of factor_covariance 0."
    else:
        alone = scaled[worst] ** 2 > index.variance > 0
        beyond = f", and its correlation with {who} would be {scaled[worst] / index.variance**0.5:.3g}" if alone else ""
        reason = (
            f"asset_covariance and factor_covariance need a variance of at least {needed:.8g}, but variance is "
            f"{digits(index.variance)}{beyond}. Raise the variance, or make those covariances smaller."
        )
    raise BadKeyError(KEY, f"its covariances are impossible: {reason}")
