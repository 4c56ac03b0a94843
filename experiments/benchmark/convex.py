"""The single-period problem in CVXPY, compiled once with the expected returns as a parameter."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmark.comparison import best_seconds
from scapi.arrays import Array
from scapi.portfolio.dynamics import Dynamics

TOLERANCE = 1e-4  # in the weights
# The fastest that is within the tolerance counts.
SOLVERS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
    "DAQP": {},
}


def fastest(model: Dynamics, returns: Array, expected: Array, repeats: int) -> tuple[str, float, float]:
    """The solver, its seconds for one row of `returns`, and its largest difference from the expected weights."""
    runs = {name: partial(_solver(model, name), returns) for name in SOLVERS if name in cp.installed_solvers()}
    differences = [float(np.abs(run() - expected).max()) for run in runs.values()]
    seconds = np.divide(best_seconds(list(runs.values()), repeats), len(returns)).tolist()
    return min(zip(runs, seconds, differences, strict=True), key=lambda each: (not each[2] <= TOLERANCE, each[1]))


def _solver(model: Dynamics, name: str) -> Callable[[Array], Array]:
    limits, assets = model.limits, len(model.curvature)
    weights, returns = cp.Variable(assets), cp.Parameter(assets)
    normals = np.vstack([np.eye(assets), limits.rows])
    normals, levels = np.vstack([normals, -normals]), np.r_[limits.upper, limits.row_upper]
    levels = np.r_[levels, -limits.lower, -limits.row_lower]
    objective = cp.Minimize(cp.quad_form(weights, model.curvature, assume_PSD=True) / 2 - returns @ weights)
    problem = cp.Problem(objective, [normals[np.isfinite(levels)] @ weights <= levels[np.isfinite(levels)]])

    def solve(rows: Array) -> Array:
        solutions = np.empty_like(rows)
        for index, row in enumerate(rows):
            returns.value = row
            problem.solve(name, warm_start=True, **SOLVERS[name])
            solutions[index] = weights.value
        return solutions

    return solve
