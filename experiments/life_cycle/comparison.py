"""The solver's policy and the grid's, at the same states."""

from dataclasses import dataclass, fields

import numpy as np

from experiments.life_cycle.finite_differences import GridSolution, Household
from scapi.arrays import Array
from scapi.examples import life_cycle

HOUSEHOLD = Household(**{field.name: getattr(life_cycle, field.name.upper()) for field in fields(Household)})


@dataclass(frozen=True)
class Comparison:
    """Along the paths of the solver's policy."""

    times: Array  # (times,)
    states: Array  # (times, paths, 2)
    actions: Array  # (times, paths, 2)
    grid_actions: Array  # (times, paths, 2)

    @property
    def relative_errors(self) -> Array:
        """Of consumption and of the stock share: the root mean square error over the root mean square action."""
        squares = np.mean((self.actions - self.grid_actions) ** 2, axis=(0, 1))
        return np.sqrt(squares / np.mean(self.grid_actions**2, axis=(0, 1)))


def compare(grid: GridSolution, times: Array, states: Array, actions: Array) -> Comparison:
    return Comparison(times, states, actions, np.array([grid.policy(t, s) for t, s in zip(times, states, strict=True)]))
