"""Where the weight of one stock, which rises with one factor, meets its bounds."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

import scapi
from experiments.declaring import Curve, Findings
from scapi import reference

Array = NDArray[np.float64]

REACH = 4.0  # stationary standard deviations to either side
TIMES, STATES, BISECTIONS = 30, 161, 32
TOUCHING = 1e-9


def switching(result: scapi.Result) -> Findings:
    """`uniform` is the RMSE over times and states, and `active_set` their share at which the wrong bound binds."""
    problem, best = result.problem, reference.solve(result.problem)
    times, (low, high) = _times(problem), _span(problem)
    t, z = (grid.ravel() for grid in np.meshgrid(times, np.linspace(low, high, STATES)))
    misses = boundaries(problem, result.policy) - boundaries(problem, best)
    return {
        "uniform": np.sqrt(np.mean((result.policy(t, z[:, None]) - best(t, z[:, None])) ** 2)),
        "active_set": np.abs(misses).sum(axis=0).mean() / (high - low),
        "boundary": np.sqrt(np.mean(misses**2, axis=1)).sum(),
        **_curves(times, boundaries(problem, result.policy)),
    }


def exact_switching(problem: scapi.Problem) -> Findings:
    return _curves(_times(problem), boundaries(problem, reference.solve(problem)))


def boundaries(problem: scapi.Problem, policy: Callable[[Array, Array], Array]) -> Array:
    """(2, times): the factor below which the lower bound binds, and above which the upper does."""
    times, bounds = _times(problem), np.array([problem.constraints.lower, problem.constraints.upper], float)
    levels = np.repeat(bounds + TOUCHING * np.array([1, -1]), len(times))
    low, high = (np.full(len(levels), end) for end in _span(problem))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        above = policy(np.tile(times, 2), middle[:, None])[:, 0] > levels
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return low.reshape(2, -1)


def _curves(times: Array, ends: Array) -> Findings:
    return {side: Curve(times.tolist(), z.tolist()) for side, z in zip(("lower", "upper"), ends, strict=True)}


def _times(problem: scapi.Problem) -> Array:
    return np.linspace(0, problem.investor.horizon, TIMES, endpoint=False)


def _span(problem: scapi.Problem) -> Array:
    market = problem.market
    return market.factor_mean[0] + REACH * np.sqrt(market.stationary_covariance[0, 0]) * np.array([-1, 1])
