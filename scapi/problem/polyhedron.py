"""The feasible portfolios, in the form that the numerics use. This module needs NumPy only."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """lower ≤ u ≤ upper and row_lower ≤ rows·u ≤ row_upper, for u in shares of wealth.

    A side with no bound is ±inf, and two equal sides make an equality.
    """

    lower: Array  # (assets,)
    upper: Array  # (assets,)
    rows: Array  # (rows, assets): the budget, the groups, then the linear rows
    row_lower: Array  # (rows,)
    row_upper: Array  # (rows,)
    row_names: tuple[str, ...]
    point: Array  # (assets,): one feasible portfolio

    @property
    def equalities_only(self) -> bool:
        """Whether there is no inequality, as with no constraints at all. The optimal policy is then affine."""
        low, high = np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)
        return bool(np.all((low == high) | (np.isinf(low) & np.isinf(high))))
