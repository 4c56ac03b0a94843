"""The `relative_to:` block: the price index, liability or benchmark L that wealth is measured against."""

import logging
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem import covariances, limits
from scapi.problem.joint_risk import JointRisk
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.nearest import decimals_of, nearest_cross_correlation
from scapi.problem.risk_model import solve
from scapi.problem.values import Axis, keyed, number_within, read_only, to_name, vector

KEY = "market.relative_to"
DEFAULT_NAME = "L"
_MOST_REPAIR = 0.005  # of a correlation of L, however few digits were typed

Joint = Array | JointRisk  # the covariance of the returns, then the factors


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

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickle forgets that an array was read-only.
        vars(self).update({key: read_only(v) if isinstance(v, np.ndarray) else v for key, v in state.items()})


def read_relative_to(value: Any, assets: Axis, factors: Axis, joint_covariance: Joint) -> RelativeTo:
    """Check the block, in which a key that is left out is 0."""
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
    return _possible(index, assets, factors, joint_covariance, set(given))


def _possible(index: RelativeTo, assets: Axis, factors: Axis, joint: Joint, given: set[str]) -> RelativeTo:
    """L if its variance covers the part that its covariances explain, or L repaired if only rounding is at fault."""
    shared, deviations = np.r_[index.asset_covariance, index.factor_covariance], np.sqrt(joint.diagonal())
    if not shared.any():
        return index
    if (still := np.flatnonzero((deviations == 0) & (shared != 0))).size:
        who = factors.describe(still - len(assets))
        reason = f"is impossible for {who}, whose variance in market.factor_covariance is 0. Make that entry 0."
        raise BadKeyError(f"{KEY}.factor_covariance", reason)
    if index.variance > 0:
        if _is_possible(shared, index.variance, joint):
            return index
        if (repaired := _within_rounding(shared, index.variance, joint)) is not None:
            logging.getLogger("scapi").warning(
                f"{KEY}: its covariances are impossible only by their rounding, as a portfolio's may be. "
                f"They were repaired, and none moved by more than {np.abs(repaired - shared).max():.2g}."
            )
            with_assets, with_factors = map(read_only, np.split(repaired, [len(assets)]))
            return replace(index, asset_covariance=with_assets, factor_covariance=with_factors)
    raise BadKeyError(KEY, f"its covariances are impossible: {_why_impossible(index, assets, factors, joint, given)}")


def _is_possible(shared: Array, variance: float, joint: Joint) -> bool:
    if isinstance(joint, JointRisk):
        return _explained(shared, joint) < variance * (1 - covariances.INDEFINITE)
    return covariances.is_semidefinite(np.block([[joint, shared[:, None]], [shared, variance]]))


def _explained(shared: Array, joint: Joint) -> float:
    """The least variance that L can have with these covariances."""
    deviations = np.sqrt(joint.diagonal())
    scaled = shared / np.where(deviations > 0, deviations, 1)
    if isinstance(joint, JointRisk):
        return float(scaled @ joint.solve(-covariances.INDEFINITE, scaled))
    values, vectors = np.linalg.eigh(covariances.correlation_of(joint))
    return float(np.sum((scaled @ vectors) ** 2 / np.maximum(values, covariances.COLLINEAR)))


def _within_rounding(shared: Array, variance: float, joint: Joint) -> Array | None:
    """The nearest possible covariances of L, unless they are further than the digits that were typed can explain."""
    units = np.sqrt(joint.diagonal() * variance)
    typed = shared / np.where(units > 0, units, 1)
    if np.abs(typed).max() > 1 + _MOST_REPAIR:
        return None
    if isinstance(joint, JointRisk):
        nearest = joint.nearest_possible(typed, -covariances.INDEFINITE)
    else:
        nearest = nearest_cross_correlation(typed[:, None], covariances.correlation_of(joint), np.eye(1))[:, 0]

    def relative_rounding(number: float) -> float:
        return 0.5 * 10.0 ** -decimals_of(np.array(number)) / abs(number) if number else 0.0

    room = np.abs(typed) * (np.array([*map(relative_rounding, shared)]) + relative_rounding(variance) / 2)
    is_near = np.linalg.norm(nearest - typed) <= 2 * np.linalg.norm(room)  # twice, as the market's are rounded too
    return nearest * units if is_near and np.abs(nearest - typed).max() <= _MOST_REPAIR else None


def _why_impossible(index: RelativeTo, assets: Axis, factors: Axis, joint: Joint, given: set[str]) -> str:
    count, deviations = len(assets), np.sqrt(joint.diagonal())
    cross = joint.cross if isinstance(joint, JointRisk) else joint[:count, count:]
    weights = solve(joint.returns if isinstance(joint, JointRisk) else joint[:count, :count], index.asset_covariance)
    if "factor_covariance" not in given and len(factors) and weights @ index.asset_covariance <= 1.01 * index.variance:
        implied = ", ".join(f"{number:.6g}" for number in weights @ cross)
        return (
            "factor_covariance is left out, and so is 0, but L moves with assets that move with the factors. "
            f"Give it. Through the assets alone it would be [{implied}]."
        )
    scaled = np.r_[index.asset_covariance, index.factor_covariance] / np.where(deviations > 0, deviations, 1)
    needed = _explained(np.r_[index.asset_covariance, index.factor_covariance], joint)
    worst = int(np.argmax(np.abs(scaled)))
    who = assets.describe([worst]) if worst < count else factors.describe([worst - count])
    alone = scaled[worst] ** 2 > index.variance > 0
    beyond = f", and its correlation with {who} would be {scaled[worst] / index.variance**0.5:.4g}" if alone else ""
    return (
        f"{'asset_covariance and factor_covariance need' if len(factors) else 'asset_covariance needs'} a variance of "
        f"at least {needed:.8g}, but variance is {digits(index.variance)}{beyond}. "
        "Raise the variance, or make those covariances smaller."
    )
