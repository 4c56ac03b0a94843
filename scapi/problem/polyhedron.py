"""The feasible portfolios, in the form that the numerics use. This module needs NumPy only."""

from dataclasses import dataclass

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
