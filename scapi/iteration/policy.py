"""The output policy: one exact QP on the fitted field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.fields.field import Features, Field
from scapi.problem.polyhedron import Polyhedron
from scapi.qp import FAILED_GAP

if TYPE_CHECKING:
    import pandas as pd

POINTS_AT_ONCE = 8192
FARTHEST_STATE = 1e6  # in stationary standard deviations


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """What to hold at each time and state. Every answer meets the constraints."""

    assets: tuple[str, ...]
    factors: tuple[str, ...]
    start: Array  # (factors,), today's state
    model: Model
    field: Field

    @property
    def horizon(self) -> float:
        return self.model.horizon

    def __call__(self, t: ArrayLike = 0.0, z: Any = None) -> Array:
        """Shares of wealth, (points, assets).

        t: years from now, a number or (points,). z: (points, factors) in the factors' own units, or one state;
        a DataFrame, Series or mapping is matched by name. The default is the start.
        """
        times, x = self._points(t, z)
        parts = [slice(first, first + POINTS_AT_ONCE) for first in range(0, max(len(x), 1), POINTS_AT_ONCE)]
        return np.vstack([self._greedy(x[part], self.field(times[part], x[part])) for part in parts])

    def myopic(self, t: ArrayLike = 0.0, z: Any = None) -> Array:
        """What an investor who looks one instant ahead would hold, under the same constraints."""
        _, x = self._points(t, z)
        return self._greedy(x, np.zeros_like(x))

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

    def _greedy(self, x: Array, field: Array) -> Array:
        weights, kkt_gap = self.model.greedy(x, field)
        if not kkt_gap < FAILED_GAP:
            raise ScapiError(
                f"the portfolio QP could not be solved at one of these states (KKT gap {kkt_gap:.0e}). "
                "Remove constraints that nearly repeat each other, or ask for a less extreme state."
            )
        return weights

    def _points(self, t: ArrayLike, z: Any) -> tuple[Array, Array]:
        times, states = np.atleast_1d(_numbers("t", t)), self._states(z)
        if times.ndim > 1 or (len(times) != len(states) and 1 not in (len(times), len(states))):
            raise InputError(f"t has shape {times.shape} for {len(states)} states. Give one time, or one for each.")
        outside = times[(times < 0) | (times > self.horizon * (1 + 1e-12))]
        if len(outside):
            raise InputError(
                f"the time {outside[0]:g} is outside the plan. Give years from now, 0 to {self.horizon:g}."
            )
        x = self.model.whiten(states)
        if np.abs(x).max(initial=0) > FARTHEST_STATE:
            raise InputError("the state is over a million standard deviations from the factors' mean. Check its units.")
        points = len(x) if len(times) == 1 else len(times)
        return np.broadcast_to(times, points), np.broadcast_to(x, (points, len(self.factors)))

    def _states(self, z: Any) -> Array:
        if z is None:
            return self.start[None]
        if hasattr(z, "keys"):
            labels = {str(label): label for label in z.keys()}  # noqa: SIM118 (a Series iterates over its values)
            if missing := [name for name in self.factors if name not in labels]:
                raise InputError(f"z has no value for {missing}. The factors are {list(self.factors)}.")
            z = _numbers("z", [z[labels[name]] for name in self.factors]).T
        states = _numbers("z", z)
        if states.ndim < 2:
            states = states.reshape(-1, 1) if len(self.factors) == 1 else states.reshape(1, -1)
        if states.shape[1:] != (len(self.factors),):
            raise InputError(f"z has shape {np.shape(z)}. Give (points, {len(self.factors)}): {list(self.factors)}.")
        return states

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The whole policy as plain arrays. These names are a stored format: renaming one needs a migration."""
        parts: dict[str, Any] = {"": self, "model.": self.model, "limits.": self.model.limits, "field.": self.field}
        parts["features."] = self.field.features
        values = {
            prefix + item.name: getattr(part, item.name) for prefix, part in parts.items() for item in fields(part)
        }
        return {
            name: np.array(value, str if isinstance(value, tuple) else float)
            for name, value in values.items()
            if isinstance(value, tuple | int | float | np.ndarray)
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Policy:
        def restore(kind: Any, prefix: str, **parts: object) -> Any:
            stored = {item.name: _plain(arrays[prefix + item.name]) for item in fields(kind) if item.name not in parts}
            return kind(**stored, **parts)

        model = restore(Model, "model.", limits=restore(Polyhedron, "limits."))
        return restore(cls, "", model=model, field=restore(Field, "field.", features=restore(Features, "features.")))


def _plain(array: NDArray[Any]) -> Any:
    if array.dtype.kind == "U":
        return tuple(array.tolist())
    return array if array.ndim else float(array)


def _numbers(name: str, values: Any) -> Array:
    try:
        numbers = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds NaN or infinity. Give a number for every point.")
    return numbers
