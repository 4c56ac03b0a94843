"""Choose a grid: refine until two in a row agree."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Integral, Real
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.reference.axis import stretched_length
from scapi.reference.generator import BreakdownError
from scapi.reference.grid import Grid
from scapi.reference.laws import draw_points, rmse_by_law
from scapi.reference.region import REACH, Region

T = TypeVar("T")
Nodes = int | Sequence[int] | None

MOST_FACTORS = 3
FEWEST_NODES, FEWEST_STEPS = 7, 4
MOST_VALUES = 10**8  # nodes × steps of a grid that the caller sets
REFINEMENT, WIDENING = 1.5, 1.1  # of the nodes and steps, and of the margin, from one grid to the next
KINKED_ORDER = 3  # that errors fall by, where a constraint starts to bind between two nodes
USELESS = 1e-3  # an error, relative to the size of the answer if that is over 1
PROBES = 200  # on each law


class Ladder(NamedTuple):
    """The first grid, the default aim, and the largest grid that refinement may reach."""

    spacing: float  # in stationary standard deviations
    steps: int
    margin: float  # as a multiple of the reach
    tolerance: float
    most_values: float


LADDERS = (  # by the number of factors
    Ladder(1.0, 40, 1.0, 1e-6, 1e3),
    Ladder(0.2, 40, 2.5, 1e-6, 2e6),
    Ladder(0.6, 24, 1.5, 4e-6, 6e6),
    Ladder(1.0, 16, 1.1, 3e-5, 1.2e7),
)


@dataclass(frozen=True)
class Resolution:
    """What the caller asks of a grid. `hjb` describes each part."""

    nodes: Nodes = None
    steps: int | None = None
    tolerance: float | None = None
    reach: float = REACH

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


def require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def refine(
    model: Model, wanted: Resolution, solve: Callable[[Grid], T], measure: Callable[[T, Array, Array], list[Array]]
) -> tuple[T, float | None]:
    """The solution on the last grid, and its estimated error: None if the caller fixed the nodes.

    measure(solution, remaining, x) gives the arrays that must agree. The error is that of the worst, on its worst law.
    """
    region = Region.of(model, wanted.reach)
    # The products are small, and BLAS threads that share a core spin. Overflow ends in a BreakdownError.
    with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
        if wanted.nodes is not None:
            return solve(_fixed_grid(model, region, wanted)), None
        tolerance = wanted.tolerance or LADDERS[model.factors].tolerance
        times, x = draw_points(model, PROBES, 0, region.covers)
        before, error, size = None, math.inf, 1.0
        for grid in _finer_grids(model, region, wanted.steps):
            try:
                solution = solve(grid)
            except BreakdownError:
                before, error = None, math.inf
                continue
            now = measure(solution, model.horizon - times, x)
            size = max(1.0, _worst(now))
            if before is not None:
                error = _worst(map(np.subtract, now, before)) / (REFINEMENT**KINKED_ORDER - 1)
            if error <= tolerance * size:
                return solution, error
            before = now
    if before is None:
        raise BreakdownError
    found = f"the finest grid allowed, {grid.shape} nodes, leaves an error of about {error:.0e}."
    if not error <= USELESS * size:
        raise ScapiError(f"{found} Set nodes and steps yourself, or try a shorter horizon or a start nearer the mean.")
    if wanted.tolerance is not None:
        warnings.warn(f"{found} Set nodes and steps to go further.", RuntimeWarning, stacklevel=2)
    return solution, error


def _worst(arrays: Iterable[Array]) -> float:
    return float(np.max([list(rmse_by_law(array).values()) for array in arrays if array.size]))


def _finer_grids(model: Model, region: Region, fixed_steps: int | None) -> Iterator[Grid]:
    """Each is wider too, so that the effect of the boundary shows in their difference."""
    ladder = LADDERS[model.factors]
    margin = ladder.margin * region.reach
    lengths = np.array([stretched_length(*ends, margin) for ends in zip(region.low, region.high, strict=True)])
    first_nodes, first_steps = lengths / ladder.spacing, _first_steps(model)
    # A problem that needs a long axis or many steps starts coarser, so that three grids fit.
    excess = first_nodes.prod() * first_steps * REFINEMENT ** (2 * model.factors + 2) / ladder.most_values
    for rung in count():
        scale = REFINEMENT**rung / max(excess, 1) ** (1 / (model.factors + 1))
        nodes = tuple(max(round(first * scale), FEWEST_NODES + 2 * rung) for first in first_nodes)
        steps = max(round(first_steps * scale), FEWEST_STEPS + rung)
        if rung > 2 and math.prod(nodes) * steps > ladder.most_values:
            return
        yield Grid(model, region, nodes, fixed_steps or steps, margin * WIDENING**rung)


def _fixed_grid(model: Model, region: Region, wanted: Resolution) -> Grid:
    given = np.atleast_1d(np.array(wanted.nodes)).tolist()
    if np.iterable(wanted.nodes) and len(given) != model.factors:
        raise InputError(f"nodes has {len(given)} entries. Give one number, or one for each of {model.factors} axes.")
    nodes = tuple(given if np.iterable(wanted.nodes) else given * model.factors)
    steps = wanted.steps or round(REFINEMENT**3 * _first_steps(model))
    if math.prod(nodes) * steps > MOST_VALUES:
        raise InputError(f"{nodes} nodes at {steps} steps is over the limit of {MOST_VALUES:,} values. Give fewer.")
    return Grid(model, region, nodes, steps, LADDERS[model.factors].margin * WIDENING**2 * region.reach)


def _first_steps(model: Model) -> float:
    """More for a long plan, and for factors that cycle for as long as their cycles last."""
    speeds = np.linalg.eigvals(model.mean_reversion)
    settling = math.log1p(model.horizon * np.abs(speeds).max(initial=0))
    turning = np.max(np.abs(speeds.imag) * np.minimum(model.horizon, 1 / speeds.real), initial=0)
    return LADDERS[model.factors].steps * (0.75 + (settling + turning) / 8)
