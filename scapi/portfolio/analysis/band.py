"""The band around one asset's target, inside which the trading rule leaves it alone."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from scapi.arrays import Array
from scapi.portfolio.policy import Policy

FAR = 0.5  # of wealth, or the asset's own weight if that is more


def band_edges(policy: Policy, asset: int, times: ArrayLike, states: Array | None) -> Array:
    """Where the rule stops when the asset starts far below its target, and far above it: (2, points).

    The other holdings and cash make up the difference in proportion, so a budget forces no trade. A limit on turnover
    is lifted, as it would only spread the way there over several dates.
    """
    assert policy.trading
    unlimited = replace(policy.trading, terms=replace(policy.trading.terms, max_turnover=math.inf))
    policy, target = replace(policy, trading=unlimited), policy(times, states)
    others = np.maximum(target, 0)
    others[:, asset] = 0
    rest = others.sum(axis=1, keepdims=True) + np.maximum(1 - target.sum(axis=1, keepdims=True), 0)
    shift = -np.divide(others, rest, out=np.zeros_like(others), where=rest > 0)
    shift[:, asset] = 1
    shift *= np.maximum(np.abs(target[:, [asset]]), FAR)
    return np.array([policy.trade(times, states, target + sign * shift)[:, asset] for sign in (-1, 1)])
