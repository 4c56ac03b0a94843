"""The weights as one thing changes and all else stays as it is today."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.portfolio.analysis.reach import Reach
from scapi.portfolio.analysis.sampling import solves_within
from scapi.portfolio.policy import Policy
from scapi.problem.provenance import FactorHistory

SECONDS = 0.1  # a curve
FEWEST_POINTS, MOST_POINTS = 9, 121


@dataclass(frozen=True)
class Curve:
    """The weights along one axis."""

    grid: Array  # (points,), rising
    today: float  # its place on the grid's axis
    weights: Array  # (points, assets)
    myopic: Array


def states_along(policy: Policy, factor: int, history: FactorHistory | None = None) -> Array:
    """Today's state with one factor moved over the values that the plan reaches, (points, factors)."""
    grid = np.linspace(*Reach.of(policy.model, factor).charted(history), _points(policy))
    states = np.tile(policy.start, (len(grid), 1))
    states[:, factor] = grid
    return states


def against_factor(policy: Policy, factor: int, history: FactorHistory | None = None) -> Curve:
    states = states_along(policy, factor, history)
    return Curve(states[:, factor], float(policy.start[factor]), policy(0.0, states), policy.myopic(0.0, states))


def against_horizon(policy: Policy) -> Curve:
    """The weights against the years left. The grid is finest near 0, where the hedging demand builds up."""
    left = policy.horizon * np.linspace(0, 1, _points(policy)) ** 2
    weights = policy(policy.horizon - left)
    return Curve(left, policy.horizon, weights, np.broadcast_to(policy.myopic(), weights.shape))


def _points(policy: Policy) -> int:
    return min(max(solves_within(policy, SECONDS) // 2, FEWEST_POINTS), MOST_POINTS)
