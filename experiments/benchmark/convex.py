"""The single-period problem in CVXPY, compiled once with the returns as a parameter, against a saved policy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from experiments.benchmark.comparison import REPEATS, Comparison, best_seconds
from scapi import Policy, Problem
from scapi.arrays import Array
from scapi.portfolio.dynamics import Dynamics

MONTHS = 60  # calls of the policy
TOLERANCE = 1e-4  # in the weights
# The fastest that is within the tolerance counts.
SOLVERS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-7, "eps_rel": 1e-7},
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
    "DAQP": {},
}


def compare_policy_call(problem: Problem, policy: Policy, repeats: int = REPEATS) -> Comparison:
    """One call of a saved policy against one solve, which does not hedge. States a month apart help its warm start."""
    times, market = np.linspace(0, policy.horizon, MONTHS, endpoint=False), problem.market
    z = _monthly_states(problem)
    saved = Policy.from_arrays(policy.to_arrays())
    (seconds,) = best_seconds([partial(_call_in_turn, saved, times.tolist(), z)], repeats)
    returns = market.excess_return + z @ market.loadings.T
    solver, baseline, difference = fastest(policy.model, returns, saved.myopic(times, z), repeats)
    return Comparison(
        work=f"one call of a saved policy, `{problem.name}`",
        baseline=f"a parametrized single-period CVXPY solve, with {solver}",
        our_seconds=seconds / MONTHS,
        baseline_seconds=baseline,
        target=30,
        difference=difference,
        tolerance=TOLERANCE,
    )


def fastest(model: Dynamics, returns: Array, expected: Array, repeats: int) -> tuple[str, float, float]:
    """The fastest solver, its seconds for one row of `returns`, and its largest difference from `expected`."""
    runs = {name: partial(_solver(model, name), returns) for name in SOLVERS if name in cp.installed_solvers()}
    differences = [float(np.abs(run() - expected).max()) for run in runs.values()]
    seconds = np.divide(best_seconds(list(runs.values()), repeats), len(returns)).tolist()
    return min(zip(runs, seconds, differences, strict=True), key=lambda each: (not each[2] <= TOLERANCE, each[1]))


def _solver(model: Dynamics, name: str) -> Callable[[Array], Array]:
    limits, assets = model.limits, model.assets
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


def _call_in_turn(policy: Policy, times: list[float], states: Array) -> None:
    for t, z in zip(times, states, strict=True):
        policy(t, z)


def _monthly_states(problem: Problem) -> Array:
    market, states = problem.market, [problem.start]
    shocks = np.random.default_rng(0).multivariate_normal(0 * problem.start, market.factor_covariance / 12, MONTHS - 1)
    for shock in shocks:
        states.append(states[-1] + market.mean_reversion @ (market.factor_mean - states[-1]) / 12 + shock)
    return np.array(states)
