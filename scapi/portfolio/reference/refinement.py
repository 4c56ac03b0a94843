"""The choice of a grid: as the caller fixed it, or refined until two in a row agree."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.reference.grid import REACH, Grid, Region, stretched_length
from scapi.portfolio.reference.solution import require_count
from scapi.portfolio.reference.stepping import BreakdownError
from scapi.portfolio.reference.yardstick import draw_points, rmse_by_law

Nodes = int | Sequence[int] | None

FEWEST_NODES, FEWEST_STEPS = 7, 4
MOST_VALUES = 10**8  # nodes × steps × functions, each kept twice in float64

T = TypeVar("T")

MOST_FACTORS = 3
REFINEMENT, WIDENING = 1.5, 1.1  # of the nodes and steps, and of the margin, from one grid to the next
DOUBTFUL, USELESS = 1e-4, 1e-3  # errors, relative to the size of the answer if that is over 1
PROBES = 200  # on each law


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


class Smoothness(NamedTuple):
    """What to expect where a constraint starts to bind between two nodes."""

    order: int  # of convergence
    slack: float  # on the default tolerance


# A kink in the weights is a kink in the source of a fixed policy's PDEs, but only in the slope of the HJB equation's.
OPTIMUM, FIXED_POLICY = Smoothness(3, 1.0), Smoothness(2, 10.0)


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


def refine(
    model: Dynamics,
    wanted: Resolution,
    smoothness: Smoothness,
    solve: Callable[[Grid], T],
    measure: Callable[[T, Array, Array], list[Array]],
) -> tuple[T, float | None]:
    """The solution on the last grid, and its estimated error: None if the caller fixed the nodes.

    measure(solution, remaining, x) gives the arrays that must agree. The error is that of the worst, on its worst law.
    """
    region = Region.of(model, wanted.reach)
    # The products are small, and BLAS threads that share a core spin. Overflow ends in a BreakdownError.
    with threadpool_limits(1, "blas"), np.errstate(over="ignore", invalid="ignore"):
        if wanted.nodes is not None:
            return solve(_fixed_grid(model, region, wanted)), None
        tolerance = wanted.tolerance or LADDERS[model.factors].tolerance * smoothness.slack
        times, x = draw_points(model, PROBES, 0, region.covers)
        before, error, size = None, math.inf, 1.0
        for grid in _finer_grids(model, region, wanted):
            try:
                latest = solve(grid)
            except BreakdownError:
                continue
            now = measure(latest, model.horizon - times, x)
            if before is not None:
                change = _worst(map(np.subtract, now, before))
                error, size = change / (REFINEMENT ** min(smoothness.order, grid.order) - 1), max(1.0, _worst(now))
            solution, shape, before = latest, grid.shape, now
            if error <= tolerance * size:
                return solution, error
    if not math.isfinite(error):
        raise BreakdownError
    found = f"the finest grid that could be solved, of {shape} nodes, leaves an error of about {error:.0e}."
    if error > USELESS * size:
        raise ScapiError(f"{found} Set nodes and steps yourself, or try a shorter horizon or a start nearer the mean.")
    if wanted.tolerance is not None or error > DOUBTFUL * size:
        warnings.warn(f"{found} Set nodes and steps to go further.", RuntimeWarning, stacklevel=2)
    return solution, error


def _worst(arrays: Iterable[Array]) -> float:
    return float(np.max([list(rmse_by_law(array).values()) for array in arrays if array.size]))


def _finer_grids(model: Dynamics, region: Region, wanted: Resolution) -> Iterator[Grid]:
    """Ever finer grids. Each is wider too, so that the effect of the boundary shows in their difference."""
    ladder = LADDERS[model.factors]
    margin, most = ladder.margin * region.reach, min(ladder.most_values, MOST_VALUES / wanted.functions)
    lengths = np.array([stretched_length(*ends, margin) for ends in zip(region.low, region.high, strict=True)])
    first_nodes, first_steps = lengths / ladder.spacing, _first_steps(model)
    # A problem that needs a long axis or many steps starts coarser, so that three grids fit.
    excess = first_nodes.prod() * first_steps * REFINEMENT ** (2 * model.factors + 2) / most
    for rung in count():
        scale = REFINEMENT**rung / max(excess, 1) ** (1 / (model.factors + 1))
        nodes = tuple(max(round(first * scale), FEWEST_NODES + 2 * rung) for first in first_nodes)
        steps = wanted.steps or max(round(first_steps * scale), FEWEST_STEPS + rung)
        if rung > 2 and math.prod(nodes) * steps > most:
            return
        wanted.require_room(nodes, steps)
        yield Grid(model, region, nodes, steps, margin * WIDENING**rung)


def _fixed_grid(model: Dynamics, region: Region, wanted: Resolution) -> Grid:
    given = np.atleast_1d(np.array(wanted.nodes)).tolist()
    if np.iterable(wanted.nodes) and len(given) != model.factors:
        raise InputError(f"nodes has {len(given)} entries. Give one number, or one for each of {model.factors} axes.")
    nodes = tuple(given if np.iterable(wanted.nodes) else given * model.factors)
    steps = wanted.steps or round(REFINEMENT**3 * _first_steps(model))
    wanted.require_room(nodes, steps)
    return Grid(model, region, nodes, steps, LADDERS[model.factors].margin * WIDENING**2 * region.reach)


def _first_steps(model: Dynamics) -> float:
    """The steps of the first grid: more for a long plan, and for factors that cycle, while their cycles last."""
    speeds = np.linalg.eigvals(model.mean_reversion)
    settling = math.log1p(model.horizon * np.abs(speeds).max(initial=0))
    turning = np.max(np.abs(speeds.imag) * np.minimum(model.horizon, 1 / speeds.real), initial=0)
    return LADDERS[model.factors].steps * (0.75 + (settling + turning) / 8)
