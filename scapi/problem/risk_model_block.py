"""`market.covariance` as a block of exposures, their covariance and specific variances: its reading and its checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem import covariances, limits, values
from scapi.problem.messages import BadKeyError, counted, digits, joined, shown
from scapi.problem.risk_model import RiskModel
from scapi.problem.values import Axis, distinct_names, read_only

KEY = "market.covariance"
PARTS = ("exposures", "covariance", "specific")
FORM = "{exposures: ..., covariance: ..., specific: ...}"


def is_risk_model(value: Any) -> bool:
    """Whether it is a risk model or its block, and not a matrix. A mapping may also be a matrix's rows by asset."""
    if isinstance(value, Mapping):
        return "exposures" in value or ("specific" in value and "covariance" in value)
    return isinstance(value, RiskModel)


def is_path(value: Any) -> bool:
    """Whether a part is the name of a file. A file's numbers are text too, and one alone may stand for a part."""
    if not isinstance(value, str):
        return hasattr(value, "__fspath__")
    return not values.is_null(value) and not set(value) <= set("0123456789+-−.,eE% ")


def is_file(value: Any) -> bool:
    """Whether a part is a path, or a mapping with `file` and the keys that settle what the file leaves open."""
    return is_path(value.get("file") if isinstance(value, Mapping) else value)


def stated_block(model: RiskModel) -> dict[str, Any]:
    """The block that reads back as this model."""
    return ({"factors": model.factors} if model.factors else {}) | {part: getattr(model, part) for part in PARTS}


def given_parts(value: Any) -> dict[str, Any]:
    """The block's keys, unread, or an error if one is unknown or missing."""
    given = values.keyed(stated_block(value) if isinstance(value, RiskModel) else value, (*PARTS, "factors"), KEY)
    if missing := [part for part in PARTS if part not in given]:
        raise BadKeyError(
            f"{KEY}.{missing[0]}",
            "is missing. A risk model needs the assets' exposures to its risk factors, the covariance of those "
            f"factors, and each asset's specific variance: {FORM}.",
        )
    return given


def asset_labels(value: Any) -> list[Any] | None:
    """The assets that the block names, or None if its rows go by position."""
    given = _typed_parts(value)
    return values.row_labels(given["exposures"]) or values.row_labels(given["specific"])


def risk_factor_names(given: Mapping[str, Any]) -> tuple[str, ...] | None:
    """The names under `factors`, or else the labels of the covariance. None if there are neither."""
    if "factors" in given:
        return distinct_names(given["factors"], f"{KEY}.factors")
    labels = values.row_labels(given["covariance"])
    return None if labels is None else distinct_names(labels, f"{KEY}.covariance")


def read_risk_model(value: Any, assets: Axis) -> RiskModel:
    """The checked model of these assets. A part with labels may have other assets too, as a vendor's universe does."""
    given = _typed_parts(value)
    factors = _risk_factors(given)
    covariance = values.matrix(given["covariance"], factors, factors, f"{KEY}.covariance")
    model = RiskModel(
        exposures=_exposures(_of_assets(given["exposures"], assets), assets, factors),
        covariance=covariances.risk_factor_covariance(covariance, factors, f"{KEY}.covariance"),
        specific=_specific(_of_assets(given["specific"], assets), assets),
        factors=factors.names,
    )
    variances = model.diagonal()
    if (bad := np.flatnonzero(model.specific < limits.MIN_SPECIFIC_SHARE * variances * (1 - 1e-9))).size:
        raise BadKeyError(
            f"{KEY}.specific",
            f"the specific variance of {assets.describe(bad[:1])} is {digits(model.specific[bad[0]])}, and must be at "
            f"least {limits.MIN_SPECIFIC_SHARE:g} of its whole variance, {variances[bad[0]]:.4g}. Raise it, or check "
            "that the factors' covariance is in decimals too.",
        )
    covariances.require_plausible_variances(variances, assets)
    return model


def _typed_parts(value: Any) -> dict[str, Any]:
    given = given_parts(value)
    for part in PARTS:
        if is_file(given[part]):
            reason = "names a file. In Python, give what scapi.data.tables.read_risk_model(...) returns."
            raise BadKeyError(f"{KEY}.{part}", reason)
    return given


def _risk_factors(given: Mapping[str, Any]) -> Axis:
    names, covariance = risk_factor_names(given), given["covariance"]
    if names is None and (labels := values.column_labels(given["exposures"])) is not None:
        names = distinct_names(labels, f"{KEY}.exposures")
    count = len(names) if names is not None else len(covariance) if values.is_collection(covariance) else 1
    if not 0 < count <= limits.MAX_RISK_FACTORS:
        fix = "Merge some." if count else "For uncorrelated assets, give one whose variance is 0."
        reason = f"has {counted(count, 'risk factor')}, and takes 1 to {limits.MAX_RISK_FACTORS:,}. {fix}"
        raise BadKeyError(f"{KEY}.covariance", reason)
    return Axis("risk factor", names or tuple(f"risk_factor_{number + 1}" for number in range(count)))


def _of_assets(part: Any, assets: Axis) -> Any:
    """A part without the rows of other assets."""
    if (labels := values.row_labels(part, assets)) is None:
        return part
    wanted = set(assets.names)
    if isinstance(part, Mapping):
        return {name: row for name, row in part.items() if str(name) in wanted}
    return part.loc[[str(label) in wanted for label in labels]]


def _exposures(value: Any, assets: Axis, factors: Axis) -> Array:
    """(assets, risk factors). A row that is a mapping may leave out its zeros."""
    key = f"{KEY}.exposures"
    if hasattr(value, "iloc") and value.ndim == 2:  # a DataFrame is slow to take apart row by row
        columns = values.aligned(_positions(value.columns, value.T, factors), factors, key, "column")
        rows = values.aligned(_positions(value.index, value, assets), assets, key, "row")
        value = value.to_numpy()[np.ix_(rows, columns)]
    elif isinstance(value, Mapping | list) and len(assets) > 1:
        zeros = dict.fromkeys(factors.names, 0.0)
        value = [
            zeros | {str(name): entry for name, entry in row.items()} if isinstance(row, Mapping) and row else row
            for row in values.aligned(value, assets, key, "row")
        ]
    return values.matrix(value, assets, factors, key)


def _positions(labels: Any, frame: Any, axis: Axis) -> dict[str, int] | list[int]:
    """The place of each of a DataFrame's rows, by label if it has labels."""
    if values.row_labels(frame, axis) is None:
        return list(range(len(labels)))
    return {name: place for place, name in enumerate(distinct_names(labels, f"{KEY}.exposures"))}


def _specific(value: Any, assets: Axis) -> Array:
    key = f"{KEY}.specific"
    variances = values.vector(value, assets, key)
    entries = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else [value]
    if percent := next((entry for entry in entries if isinstance(entry, str) and "%" in entry), None):
        reason = f"has {shown(percent)}, which looks like a volatility. Give variances: 0.04 for a volatility of 20%."
        raise BadKeyError(key, reason)
    if (bad := np.flatnonzero(variances <= 0)).size:
        found = joined(map(digits, variances[bad]), most=3)
        raise BadKeyError(
            key,
            f"is {found} for {assets.describe(bad)}, and must be positive. For an asset that the factors explain "
            f"fully, such as an index future, give {10 * limits.MIN_SPECIFIC_SHARE:g} of its variance.",
        )
    return read_only(variances)
