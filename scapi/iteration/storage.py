"""Models, fields and blends as plain arrays. Their names are a stored format: renaming one needs a migration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.fields.features import Features, Shape, View
from scapi.fields.field import Field
from scapi.problem.polyhedron import Polyhedron

Arrays = Mapping[str, NDArray[Any]]

# Listed, so that a new attribute of these classes changes no file until it gets a place, and a default for old ones.
MODEL_NUMBERS = ("risk_free", "risk_aversion", "horizon")
MODEL_ARRAYS = ("factor_mean", "whitening", "start", "mean_reversion", "factor_covariance", "curvature", "linear")
LIMITS_ARRAYS = ("lower", "upper", "rows", "row_lower", "row_upper", "point")


def model_arrays(model: Model) -> dict[str, Any]:
    arrays = {f"model.{name}": np.array(getattr(model, name), float) for name in (*MODEL_NUMBERS, *MODEL_ARRAYS)}
    arrays |= {f"limits.{name}": np.array(getattr(model.limits, name), float) for name in LIMITS_ARRAYS}
    return arrays | {"limits.row_names": np.array(model.limits.row_names, str)}


def read_model(arrays: Arrays) -> Model:
    bounds = {name: arrays[f"limits.{name}"] for name in LIMITS_ARRAYS}
    parts: dict[str, Any] = {name: float(arrays[f"model.{name}"]) for name in MODEL_NUMBERS}
    parts |= {name: arrays[f"model.{name}"] for name in MODEL_ARRAYS}
    return Model(**parts, limits=Polyhedron(**bounds, row_names=tuple(arrays["limits.row_names"].tolist())))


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
