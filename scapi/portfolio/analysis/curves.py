"""The weights as one thing changes and all else stays as it is today."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.portfolio.analysis.sampling import solves_within
from scapi.portfolio.policy import Policy
from scapi.problem import Market

REACH = 2.5  # stationary standard deviations on each side of a factor's mean
SECONDS = 0.1  # a curve
FEWEST_POINTS, MOST_POINTS = 9, 121


@dataclass(frozen=True)
class Curve:
    """The weights along one axis."""

    grid: Array  # (points,), rising
    today: float  # its place on the grid's axis
    weights: Array  # (points, assets)
    myopic: Array


def against_factor(policy: Policy, market: Market, factor: int) -> Curve:
    today, centre = float(policy.start[factor]), market.factor_mean[factor]
    reach = REACH * np.sqrt(market.stationary_covariance[factor, factor])
    margin = reach / 20
    grid = np.linspace(min(centre - reach, today - margin), max(centre + reach, today + margin), _points(policy))
    states = np.tile(policy.start, (len(grid), 1))
    states[:, factor] = grid
    return Curve(grid, today, policy(0.0, states), policy.myopic(0.0, states))


def against_horizon(policy: Policy) -> Curve:
    """The weights against the years left. The grid is finest near 0, where the hedging demand builds up."""
    left = policy.horizon * np.linspace(0, 1, _points(policy)) ** 2
    weights = policy(policy.horizon - left)
    return Curve(left, policy.horizon, weights, np.broadcast_to(policy.myopic(), weights.shape))


def _points(policy: Policy) -> int:
    return min(max(solves_within(policy, SECONDS) // 2, FEWEST_POINTS), MOST_POINTS)
