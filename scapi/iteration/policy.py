"""The output policy: one exact QP on the fitted field, or the mean of several."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model
from scapi.adjoints.points import read_points
from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.fields.field import Field
from scapi.iteration.one_state import OneState
from scapi.iteration.storage import blend_arrays, field_arrays, model_arrays, read_blend, read_field, read_model
from scapi.qp import FAILED_GAP

if TYPE_CHECKING:
    import pandas as pd

POINTS_AT_ONCE = 8192
SLOPE_BETWEEN = 3.0, 4.5  # stationary standard deviations: the farthest that the anchors cover well


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What to hold at each time and state. Every answer meets the constraints."""

    assets: tuple[str, ...]
    factors: tuple[str, ...]
    start: Array  # (factors,), today's state
    model: Model
    field: Field
    blend: Blend | None = None  # the policy, where it is not greedy for the field
    frontier: float = math.inf  # in stationary standard deviations; beyond it, the field goes on in straight lines

    @property
    def horizon(self) -> float:
        return self.model.horizon

    def __call__(self, t: ArrayLike = 0.0, z: Any = None) -> Array:
        """Shares of wealth, (points, assets).

        t: years from now, a number or (points,). z: (points, factors) in the factors' own units, or one state;
        a DataFrame, Series or mapping is matched by name. The default is the start.
        """
        if not self.blend and (answer := self._one_state(t, self.start if z is None else z)):
            return _trusted(*answer)
        times, x = self._points(t, z)
        parts = [slice(first, first + POINTS_AT_ONCE) for first in range(0, max(len(x), 1), POINTS_AT_ONCE)]
        return np.vstack([self._weights(times[part], x[part]) for part in parts])

    def myopic(self, t: ArrayLike = 0.0, z: Any = None) -> Array:
        """What an investor who looks one instant ahead would hold, under the same constraints."""
        _, x = self._points(t, z)
        return _trusted(*self.model.greedy(x, np.zeros_like(x)))

    def hedging_field(self, t: ArrayLike = 0.0, z: Any = None) -> Array:
        """The fitted R = ∇ log F, (points, factors), in the factors' own units."""
        return self.model.chi * self._read(self.field, *self._points(t, z)) @ self.model.whitening

    def holdings(self, t: float = 0.0, z: Any = None) -> pd.DataFrame:
        """By asset, at one time and state: `weight`, and its parts `myopic` and `hedging`.

        A factor that a mapping leaves out keeps its value at the start.
        """
        import pandas as pd

        if isinstance(z, Mapping):
            if unknown := [name for name in z if str(name) not in self.factors]:
                raise InputError(f"z names {unknown}, but the factors are {list(self.factors)}.")
            z = dict(zip(self.factors, self.start, strict=True)) | {str(name): value for name, value in z.items()}
        weights, myopic = self(t, z), self.myopic(t, z)
        if len(weights) != 1:
            raise InputError(f"holdings takes one time and one state, not {len(weights)}. Call the policy for several.")
        columns = {"weight": weights[0], "myopic": myopic[0], "hedging": weights[0] - myopic[0]}
        return pd.DataFrame(columns, index=pd.Index(self.assets, name="asset"))

    def __repr__(self) -> str:
        return f"Policy({len(self.assets)} assets, factors={list(self.factors)}, horizon={self.horizon:g})"

    def weights_at(self, x: Array, values: Callable[[Field], Array]) -> Array:
        """At whitened states, at which `values` evaluates a field."""
        return _trusted(*(self.blend or Blend.of(self.field)).weights(self.model, x, values))

    @cached_property
    def _one_state(self) -> OneState:
        return OneState(self.model, self.field, self.frontier)

    def _weights(self, times: Array, x: Array) -> Array:
        return self.weights_at(x, lambda field: self._read(field, times, x))

    def _read(self, field: Field, times: Array, x: Array) -> Array:
        """Far out the true field is straight along each ray, while tanh units leave it a slope that nothing has fitted.

        Where weights are unbounded, that slope could make the expected utility infinitely bad.
        """
        values, radii = field(times, x), np.linalg.norm(x, axis=1, keepdims=True)
        if (far := radii[:, 0] > self.frontier).any():
            inner, outer, edge = (field(times[far], x[far] * at / radii[far]) for at in (*SLOPE_BETWEEN, self.frontier))
            values[far] = edge + (radii[far] - self.frontier) * (outer - inner) / np.ptp(SLOPE_BETWEEN)
        return values

    def _points(self, t: ArrayLike, z: Any) -> tuple[Array, Array]:
        return read_points(t, z, self.factors, self.start, self.model)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The whole policy as plain arrays. These names are a stored format: renaming one needs a migration."""
        own: dict[str, NDArray[Any]] = {
            "assets": np.array(self.assets, str),
            "factors": np.array(self.factors, str),
            "start": np.array(self.start, float),
            "frontier": np.array(self.frontier, float),
        }
        return own | model_arrays(self.model) | field_arrays(self.field) | blend_arrays(self.blend, "blend.")

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Policy:
        return cls(
            assets=tuple(arrays["assets"].tolist()),
            factors=tuple(arrays["factors"].tolist()),
            start=arrays["start"],
            model=read_model(arrays),
            field=read_field(arrays),
            blend=read_blend(arrays, "blend."),
            frontier=float(arrays.get("frontier", math.inf)),  # format 1 has none
        )


def _trusted(weights: Array, kkt_gap: float) -> Array:
    if not kkt_gap < FAILED_GAP:
        raise ScapiError(
            f"the portfolio QP could not be solved at one of these states (KKT gap {kkt_gap:.0e}). "
            "Remove constraints that nearly repeat each other, or ask for a less extreme state."
        )
    return weights
