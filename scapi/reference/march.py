"""Backward differentiation formulas of order up to four, from the horizon back to today."""

import numpy as np

from scapi.arrays import Array
from scapi.reference.axis import polynomial_weights
from scapi.reference.generator import BreakdownError, Generator
from scapi.reference.grid import Grid

ROUNDING = 1e-12  # of the largest value: a residual this small is not worth solving for


class March:
    """Solves ∂f/∂τ = L f + source from f = 0, where τ is the time that remains. L and the source may change."""

    def __init__(self, grid: Grid, components: int) -> None:
        self.grid, self.level = grid, 0
        self.values = np.zeros((len(grid.remaining), components, len(grid.states)))

    @property
    def latest(self) -> Array:
        return self.values[self.level]

    def begin_step(self) -> None:
        """Move to the next time, with an extrapolation of the last few as the first guess."""
        self.level += 1
        past = slice(max(self.level - self.grid.order, 0), self.level)
        offsets = self.grid.remaining[past] - self.grid.remaining[self.level]
        derivative = polynomial_weights(np.r_[offsets, 0.0])[1]
        self._rate, self._history = derivative[-1], np.tensordot(derivative[:-1], self.values[past], 1)
        self.values[self.level] = np.tensordot(polynomial_weights(offsets)[0], self.values[past], 1)

    def correct(self, generator: Generator, source: Array) -> Array:
        """Make the latest values solve this step's equation. Returns the change."""
        residual = generator(self.latest) + source - self._rate * self.latest - self._history
        if not np.isfinite(residual).all():
            raise BreakdownError
        change = generator.solve(self._rate, residual, ROUNDING * self._rate * np.abs(self.latest).max())
        self.values[self.level] += change
        return change
