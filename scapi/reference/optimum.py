"""The four ways to the optimal policy."""

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.problem import Problem
from scapi.reference.blocks import BlockSum, split
from scapi.reference.choice import choose, is_unpredictable
from scapi.reference.equations import greedy, solve_hjb
from scapi.reference.quadratic import Constant, Quadratic
from scapi.reference.refinement import OPTIMUM, refine
from scapi.reference.region import REACH
from scapi.reference.resolution import Nodes, Resolution
from scapi.reference.solution import Reference, Value
from scapi.reference.surface import Surface


def solve(problem: Problem, method: str = "auto") -> Reference:
    """The optimum by `method` at its default settings. "auto" takes the cheapest that applies."""
    name = choose(problem, method)
    return {"merton": merton, "riccati": riccati, "factorized": factorized, "hjb": hjb}[name](problem)


def merton(problem: Problem) -> Reference:
    """One QP, for returns that no factor predicts. Any constraints."""
    method, model = choose(problem, "merton"), Model.of(problem)
    return Reference(problem, model, Constant(model), 0.0, method)


def riccati(problem: Problem) -> Reference:
    """A matrix ODE, for any number of factors, with no constraints or only equalities."""
    method, model = choose(problem, "riccati"), Model.of(problem)
    return Reference(problem, model, Quadratic(model), 0.0, method)


def hjb(
    problem: Problem,
    nodes: Nodes = None,
    steps: int | None = None,
    *,
    tolerance: float | None = None,
    reach: float = REACH,
) -> Reference:
    """Finite differences on the HJB equation, for one to three factors and any constraints.

    By default the grid is refined until the estimated RMSE of the weights and the value is under `tolerance`.
    nodes: fixes the grid instead. One number, or one for each axis, from the least noisy to the most.
    steps: fixes the time steps. An error from too few is then not part of the estimate.
    reach: how many stationary standard deviations around the mean, and the path from the start, may be asked for.
    """
    method, model = choose(problem, "hjb"), Model.of(problem)
    return Reference(problem, model, *_on_grid(model, Resolution(nodes, steps, tolerance, reach)), method)


def factorized(problem: Problem, *, tolerance: float | None = None, reach: float = REACH) -> Reference:
    """Solve each independent block of assets and factors alone. The options are those of `hjb`, for each grid."""
    method, model = choose(problem, "factorized"), Model.of(problem)
    wanted, parts, squares = Resolution(tolerance=tolerance, reach=reach), [], 0.0
    for block in split(model):
        value, error = _cheapest(block.model, wanted)
        parts.append((block.basis, value))
        squares += (error or 0.0) ** 2 * block.assets.mean()
    return Reference(problem, model, BlockSum(model.risk_free, parts), float(np.sqrt(squares)), method)


def _cheapest(model: Model, wanted: Resolution) -> tuple[Value, float | None]:
    if is_unpredictable(model):
        return Constant(model), 0.0
    return (Quadratic(model), 0.0) if model.limits.equalities_only else _on_grid(model, wanted)


def _on_grid(model: Model, wanted: Resolution) -> tuple[Value, float | None]:
    def measure(phi: Surface, remaining: Array, x: Array) -> list[Array]:
        return [greedy(model, x, phi.gradient(remaining, x)), phi.value(remaining, x) / model.horizon]

    return refine(model, wanted, OPTIMUM, lambda grid: Surface(solve_hjb(grid)), measure)
