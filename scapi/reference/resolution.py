"""The caller's options for a grid, checked at the door."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from scapi.errors import InputError
from scapi.reference.region import REACH

Nodes = int | Sequence[int] | None

FEWEST_NODES, FEWEST_STEPS = 7, 4
MOST_VALUES = 10**8  # nodes × steps × functions, each kept twice in float64


@dataclass(frozen=True)
class Resolution:
    """What the caller asks of a grid. `hjb` describes each part."""

    nodes: Nodes = None
    steps: int | None = None
    tolerance: float | None = None
    reach: float = REACH
    functions: int = 1  # that are solved for together

    def __post_init__(self) -> None:
        if self.nodes is not None:
            for nodes in self.nodes if np.iterable(self.nodes) else [self.nodes]:
                require_count("nodes", nodes, FEWEST_NODES)
        if self.steps is not None:
            require_count("steps", self.steps, FEWEST_STEPS)
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and self.tolerance > 0):
            raise InputError(f"tolerance is {self.tolerance!r}. Give a positive number, such as 1e-5.")
        if self.tolerance is not None and self.nodes is not None:
            raise InputError("nodes fixes the grid, and tolerance refines it. Give one of them.")
        if not (isinstance(self.reach, Real) and REACH <= self.reach <= 1000):
            raise InputError(f"reach is {self.reach!r}. Give {REACH:g} to 1000 stationary standard deviations.")

    def require_room(self, nodes: tuple[int, ...], steps: int) -> None:
        if (values := math.prod(nodes) * steps * self.functions) > MOST_VALUES:
            raise InputError(
                f"{nodes} nodes at {steps} steps make {values:,} values in all, which is over the limit of "
                f"{MOST_VALUES:,}. Give fewer nodes or steps."
            )


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")
