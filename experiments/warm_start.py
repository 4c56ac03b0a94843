"""`python -m experiments.warm_start [PROBLEM]` trains the neural warm start on a Merton problem, and recovers from it.

The default is a seeded market of 100 assets without short sales. CVXPY gives the exact weights.
"""

import sys
import time
from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np

import scapi
from scapi.arrays import Array
from scapi.diffusions.warm_start import train_network
from scapi.problem import Constraints, Investor, Market, Problem

COMMON_RISKS = 4  # beside the market


def long_only_merton(assets: int = 100, seed: int = 0) -> Problem:
    random = np.random.default_rng(seed)
    exposures = np.column_stack([random.uniform(0.1, 0.2, assets), random.normal(0, 0.05, (assets, COMMON_RISKS))])
    market = Market(
        risk_free=0.02,
        assets=[f"A{number}" for number in range(1, assets + 1)],
        excess_return=0.35 * exposures[:, 0] + random.normal(0, 0.02, assets),
        covariance=exposures @ exposures.T + np.diag(random.uniform(0.1, 0.2, assets) ** 2),
    )
    return Problem(market, Investor(risk_aversion=2.0, horizon=1.5), Constraints(lower=0.0))


def exact_weights(problem: Problem) -> Array:
    market, limits = problem.market, problem.polyhedron
    weights, normals = cp.Variable(len(market.assets)), np.vstack([np.eye(len(market.assets)), limits.rows])
    normals, levels = np.vstack([normals, -normals]), np.r_[limits.upper, limits.row_upper]
    levels = np.r_[levels, -limits.lower, -limits.row_lower]
    risk = problem.investor.risk_aversion * cp.quad_form(weights, market.covariance) / 2
    feasible = [normals[row] @ weights <= levels[row] for row in np.flatnonzero(np.isfinite(levels))]
    cp.Problem(cp.Maximize(market.excess_return @ weights - risk), feasible).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    return np.asarray(weights.value)


def errors(problem: Problem, **settings: object) -> Iterator[tuple[str, float, float]]:
    """For each policy, its root mean square error in the weights over times and wealths, and its CPU seconds."""
    model, exact = scapi.Diffusion.from_portfolio(problem).with_settings(threads=1, **settings), exact_weights(problem)
    t, wealth = (grid.ravel() for grid in np.meshgrid(np.linspace(0, model.horizon, 7), np.geomspace(0.7, 1.6, 7)))
    policies: dict[str, Callable[[], Callable[[Array, Array], Array]]] = {
        "The network": lambda: train_network(model, model.solver.training_steps, model.solver.seed),
        "The network and one step": lambda: scapi.solve(model.with_settings(first_field="neural", iterations=1)).policy,
        "The default solve": lambda: scapi.solve(model).policy,
    }
    for name, make in policies.items():
        began = time.process_time()
        weights = make()(t, wealth[:, None])
        yield name, float(np.sqrt(np.mean((weights - exact) ** 2))), time.process_time() - began


def main() -> None:
    problem = scapi.load_problem(sys.argv[1]) if sys.argv[1:] else long_only_merton()
    if problem.market.factors:
        sys.exit(f"{problem.name} has factors. Only a Merton problem has weights that one QP gives exactly.")
    print("| Policy | RMSE of the weights | CPU seconds |\n|---|--:|--:|")
    for name, error, seconds in errors(problem):
        print(f"| {name} | {error:.1e} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
