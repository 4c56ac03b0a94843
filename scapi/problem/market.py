"""The market: returns whose mean is affine in mean-reverting factors."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem import covariances, limits
from scapi.problem.covariances import stationary_covariance
from scapi.problem.messages import BadKeyError, counted, joined
from scapi.problem.values import (
    Axis,
    column_labels,
    distinct_names,
    is_collection,
    matrix,
    number_within,
    read_only,
    row_labels,
    vector,
)

FACTOR_KEYS = ("loadings", "mean_reversion", "factor_mean", "factor_covariance", "cross_covariance")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Market:
    """Excess returns have mean μ(z) = μ₀ + Bz, and the factors follow dz = K(z̄ − z)dt + Λ dW.

    Everything is per year, in decimals. Arguments may be lists, arrays, mappings by name, Series or DataFrames.
    Labels supply the names, and labelled arguments are aligned by label. Without the factor arguments this is
    Merton's market, and the factor arrays have size zero.
    """

    risk_free: float
    excess_return: Array  # μ₀ (assets,)
    covariance: Array  # Σ (assets, assets)
    loadings: Array  # B (assets, factors)
    mean_reversion: Array  # K (factors, factors)
    factor_mean: Array  # z̄ (factors,)
    factor_covariance: Array  # Q = ΛΛᵀ (factors, factors)
    cross_covariance: Array  # C (assets, factors)
    assets: tuple[str, ...]
    factors: tuple[str, ...]
    stationary_covariance: Array = field(init=False)  # of z in the long run (factors, factors)

    def __init__(
        self,
        risk_free: float,
        excess_return: Any,
        covariance: Any,
        loadings: Any = None,
        mean_reversion: Any = None,
        factor_mean: Any = None,
        factor_covariance: Any = None,
        cross_covariance: Any = None,
        assets: Any = None,
        factors: Any = None,
    ) -> None:
        rate = number_within(risk_free, "market.risk_free", limits.RISK_FREE, "Write 2% a year as 0.02 or 2%.")
        given = {
            "excess_return": excess_return,
            "covariance": covariance,
            "loadings": loadings,
            "mean_reversion": mean_reversion,
            "factor_mean": factor_mean,
            "factor_covariance": factor_covariance,
            "cross_covariance": cross_covariance,
        }
        asset_axis = _asset_axis(assets, given)
        factor_axis = _factor_axis(factors, given)
        arrays = {"excess_return": vector(excess_return, asset_axis, "market.excess_return")}
        arrays["covariance"] = covariances.asset_covariance(
            matrix(covariance, asset_axis, asset_axis, "market.covariance"), asset_axis
        )
        arrays |= _factor_arrays(given, arrays["covariance"], asset_axis, factor_axis)
        vars(self).update(arrays, risk_free=rate, assets=asset_axis.names, factors=factor_axis.names)
        _require_plausible_returns(self, asset_axis)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickle forgets that an array was read-only.
        vars(self).update({key: read_only(v) if isinstance(v, np.ndarray) else v for key, v in state.items()})

    def __repr__(self) -> str:
        return f"Market({counted(len(self.assets), 'asset')}, {counted(len(self.factors), 'factor')})"


def _is_empty(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(row, list | tuple) and not row for row in value)
    return value is None or (is_collection(value) and 0 in getattr(value, "shape", (len(value),)))


def _asset_axis(names: Any, given: Mapping[str, Any]) -> Axis:
    labels = {key: row_labels(given[key]) for key in ("excess_return", "covariance", "loadings", "cross_covariance")}
    axis = _axis("asset", names, labels, "excess_return", given["excess_return"], limits.MAX_ASSETS)
    if not len(axis):
        raise BadKeyError("market.assets", "there are no assets. Give at least one, with its return and variance.")
    return axis


def _factor_axis(names: Any, given: Mapping[str, Any]) -> Axis:
    missing = [key for key in FACTOR_KEYS if _is_empty(given[key])]
    if len(missing) == len(FACTOR_KEYS) and _is_empty(names):
        return Axis("factor", ())
    if missing:
        raise BadKeyError(
            "market",
            f"{joined(missing)} {'is' if len(missing) == 1 else 'are'} missing. A market with factors needs "
            f"{joined(FACTOR_KEYS)}. For one without factors, leave them all out, and `factors` too.",
        )
    labels = {key: row_labels(given[key]) for key in ("factor_mean", "mean_reversion", "factor_covariance")}
    labels |= {key: column_labels(given[key]) for key in ("loadings", "cross_covariance")}
    return _axis("factor", names, labels, "factor_mean", given["factor_mean"], limits.MAX_FACTORS)


def _axis(noun: str, names: Any, labels: Mapping[str, Any], means_key: str, means: Any, most: int) -> Axis:
    """Take the names that were given, else the first labels, else number the entries of `means`."""
    candidates = {f"{noun}s": names, **labels}
    key = next((key for key, found in candidates.items() if found is not None), None)
    known = None if key is None else distinct_names(candidates[key], f"market.{key}")
    count = len(known) if known is not None else len(means) if is_collection(means) else 1
    if count > most:
        reason = f"there are {counted(count, noun)}, and the limit is {most:,}. Remove or merge some."
        raise BadKeyError(f"market.{key or means_key}", reason)
    return Axis(noun, known or tuple(f"{noun}_{number + 1}" for number in range(count)))


def _factor_arrays(given: Mapping[str, Any], covariance: Array, assets: Axis, factors: Axis) -> dict[str, Array]:
    rows = {"loadings": assets, "mean_reversion": factors, "factor_covariance": factors, "cross_covariance": assets}
    if not len(factors):
        empty = {key: read_only(np.empty((len(axis), 0))) for key, axis in rows.items()}
        return empty | {"factor_mean": read_only([]), "stationary_covariance": empty["mean_reversion"]}
    arrays = {"factor_mean": vector(given["factor_mean"], factors, "market.factor_mean")}
    arrays |= {key: matrix(given[key], axis, factors, f"market.{key}") for key, axis in rows.items()}
    noise = arrays["factor_covariance"] = covariances.factor_covariance(arrays["factor_covariance"], factors)
    covariances.check_joint_covariance(covariance, noise, arrays["cross_covariance"], assets, factors)
    return arrays | {"stationary_covariance": stationary_covariance(arrays["mean_reversion"], noise, factors)}


def _require_plausible_returns(market: Market, assets: Axis) -> None:
    """The intercept and the loadings depend on the factors' units, so judge the returns that they imply."""
    variances = np.sum(market.loadings @ market.stationary_covariance * market.loadings, axis=1)
    for key, what, values in (
        ("loadings", "standard deviation", np.sqrt(np.abs(variances))),
        ("excess_return", "mean", market.excess_return + market.loadings @ market.factor_mean),
    ):
        if (bad := np.flatnonzero(np.abs(values) > limits.MAX_EXCESS_RETURN)).size:
            raise BadKeyError(
                f"market.{key}",
                f"the expected excess return of {assets.describe(bad[:1])} has a long-run {what} of "
                f"{values[bad[0]]:.4g} a year, and the limit is {limits.MAX_EXCESS_RETURN:g}. "
                "Give returns in decimals, and loadings per unit of their factor.",
            )
