"""A policy's answer at one time and state, as a user's own simulation asks for it, in few NumPy calls."""

from bisect import bisect_right
from functools import cached_property

import numpy as np

from scapi.adjoints.model import Model
from scapi.adjoints.points import FARTHEST_STATE
from scapi.arrays import Array
from scapi.fields.field import Field


class OneState:
    """For the policy that is greedy for a field."""

    def __init__(self, model: Model, field: Field, frontier: float) -> None:
        self._farthest = min(frontier, FARTHEST_STATE)
        self._model, self._field, self._knots = model, field, field.spline.readings[:-1].tolist()
        self._shapes = (model.factors,), (1, model.factors)

    @cached_property
    def _cubics(self) -> Array:
        """Of the hedge. A policy that is only asked for batches never needs them."""
        return self._model.chi * self._field.cubics()

    def __call__(self, t: object, z: object) -> tuple[Array, float] | None:
        """The weights, (1, assets), and the KKT gap. None for anything but a plain, valid time and a near state."""
        model = self._model
        if not (isinstance(t, float | int) and 0 <= t < model.horizon):
            return None
        if not (type(z) is np.ndarray and z.dtype == float and z.shape in self._shapes):
            return None
        state = z.reshape(-1)
        if not all(abs(value) < 1e100 for value in state.tolist()):  # NumPy would warn of NaN and overflow
            return None
        x = model.whiten(state)
        if x @ x > self._farthest**2:
            return None
        reading = float(self._field.spline.clock(t))
        piece = max(bisect_right(self._knots, reading) - 1, 0)
        since = max(reading - self._knots[piece], 0.0)
        hedge = np.dot((since**3, since**2, since, 1.0), self._field.features(x) @ self._cubics[piece])
        return model.qp.solve(np.concatenate((x, hedge))[None])
