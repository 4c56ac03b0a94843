"""One call of a saved policy against one solve of the single-period problem, which does not hedge."""

from functools import partial

import numpy as np

from experiments.benchmark import convex
from experiments.benchmark.comparison import REPEATS, Comparison, best_seconds
from scapi import Policy, Problem
from scapi.arrays import Array

MONTHS = 60


def compare(problem: Problem, policy: Policy, repeats: int = REPEATS) -> Comparison:
    """The states follow one another a month apart, so that CVXPY's warm start helps."""
    times, market = np.linspace(0, policy.horizon, MONTHS, endpoint=False), problem.market
    z = _monthly_states(problem)
    saved = Policy.from_arrays(policy.to_arrays())
    (seconds,) = best_seconds([partial(_call_in_turn, saved, times.tolist(), z)], repeats)
    returns = market.excess_return + z @ market.loadings.T
    solver, baseline, difference = convex.fastest(policy.model, returns, saved.myopic(times, z), repeats)
    return Comparison(
        work=f"one call of a saved policy, `{problem.name}`",
        baseline=f"a parametrized single-period CVXPY solve, with {solver}",
        our_seconds=seconds / MONTHS,
        baseline_seconds=baseline,
        target=30,
        difference=difference,
        tolerance=convex.TOLERANCE,
    )


def _call_in_turn(policy: Policy, times: list[float], states: Array) -> None:
    for t, z in zip(times, states, strict=True):
        policy(t, z)


def _monthly_states(problem: Problem) -> Array:
    market, states = problem.market, [problem.start]
    shocks = np.random.default_rng(0).multivariate_normal(0 * problem.start, market.factor_covariance / 12, MONTHS - 1)
    for shock in shocks:
        states.append(states[-1] + market.mean_reversion @ (market.factor_mean - states[-1]) / 12 + shock)
    return np.array(states)
