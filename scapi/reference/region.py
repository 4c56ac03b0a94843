"""The states that a grid is built for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import expm

from scapi.adjoints.model import Model
from scapi.arrays import Array, Flags

REACH = 8.0  # stationary standard deviations
_UNGUARDED = ContextVar("unguarded", default=False)


@dataclass(frozen=True)
class Region:
    """A box around the factors' mean and their expected path from the start, widened by `reach` on every side.

    Its axes are the principal axes of the whitened factors' noise, so the PDEs have no mixed derivative.
    """

    rotation: Array  # (factors, factors): x @ rotation is in the box's axes
    variances: Array  # of the noise along each axis
    low: Array  # before widening
    high: Array
    reach: float

    @classmethod
    def of(cls, model: Model, reach: float = REACH) -> Self:
        variances, rotation = np.linalg.eigh(model.factor_covariance)
        times = model.horizon * np.linspace(0, 1, 33) ** 3
        path = np.array([0 * model.start, *(expm(-model.mean_reversion * t) @ model.start for t in times)]) @ rotation
        return cls(rotation, np.maximum(variances, 0), path.min(axis=0), path.max(axis=0), reach)

    def covers(self, x: Array) -> Flags:
        along = x @ self.rotation
        inside = (along >= self.low - self.reach) & (along <= self.high + self.reach)
        return np.logical_or(inside.all(axis=1), _UNGUARDED.get())


@contextmanager
def unguarded() -> Iterator[None]:
    """Let every grid solution answer at any state.

    The outer nodes of one grid lie past the region of another, and need only a rough policy. This is a context
    and no argument, because the caller's policy may hide a reference inside a function of its own.
    """
    token = _UNGUARDED.set(True)
    try:
        yield
    finally:
        _UNGUARDED.reset(token)
