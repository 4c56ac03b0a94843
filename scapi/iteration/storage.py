"""Fields and blends as plain named arrays. The names are a stored format: renaming one needs a migration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scapi.adjoints.blend import Blend
from scapi.fields.features import Features, Shape, View
from scapi.fields.field import Field

Arrays = Mapping[str, NDArray[Any]]


def features_arrays(features: Features, prefix: str) -> dict[str, Any]:
    """Tanh units of the factors as they are need only the first two."""
    arrays: dict[str, Any] = {"slopes": features.slopes, "offsets": features.offsets}
    if features.shape != Shape.TANH:
        arrays["shape"] = np.array(int(features.shape))
    if view := features.view:
        arrays |= {"box": np.array([view.lower, view.upper]), "warp": np.array([view.warp, view.coupling])}
    return {prefix + name: array for name, array in arrays.items()}


def read_features(arrays: Arrays, prefix: str) -> Features:
    view = None
    if prefix + "box" in arrays:
        (lower, upper), (warp, coupling) = arrays[prefix + "box"], arrays[prefix + "warp"].tolist()
        view = View(lower, upper, warp, coupling)
    shape = Shape(int(arrays.get(prefix + "shape", Shape.TANH)))
    return Features(arrays[prefix + "slopes"], arrays[prefix + "offsets"], shape, view)


def field_arrays(field: Field, prefix: str = "") -> dict[str, Any]:
    own = {"knots": field.knots, "horizon": np.array(field.horizon, float), "coefficients": field.coefficients}
    own["pace"] = np.array(field.pace, float)
    named = {f"{prefix}field.{name}": array for name, array in own.items()}
    return named | features_arrays(field.features, f"{prefix}features.")


def read_field(arrays: Arrays, prefix: str = "") -> Field:
    knots, horizon, coefficients = (arrays[f"{prefix}field.{name}"] for name in ("knots", "horizon", "coefficients"))
    pace = float(arrays.get(f"{prefix}field.pace", 0.0))  # format 1 has none
    return Field(knots, float(horizon), read_features(arrays, f"{prefix}features."), coefficients, pace)


def blend_arrays(blend: Blend | None, prefix: str) -> dict[str, Any]:
    arrays = {f"{prefix}shares": np.array(blend.shares)} if blend else {}
    for term, field in enumerate(blend.fields if blend else ()):
        arrays |= field_arrays(field, f"{prefix}{term}.")
    return arrays


def read_blend(arrays: Arrays, prefix: str) -> Blend | None:
    if not any(name.startswith(prefix) for name in arrays):
        return None
    shares = tuple(arrays[f"{prefix}shares"].tolist())
    return Blend(tuple(read_field(arrays, f"{prefix}{term}.") for term in range(len(shares))), shares)
