"""Where a run's policies stand in return and risk: over the whole plan if the run was evaluated, and at its start."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from scapi.outputs.text import compounded_yearly
from scapi.problem.evaluation import SOLVED

if TYPE_CHECKING:
    from scapi.portfolio.result import Result
    from scapi.problem import Problem


@dataclass(frozen=True)
class Placing:
    """One policy of one run. Its return and volatility are yearly, relative to L if there is one, before spending."""

    name: str
    rate: float  # a return that is compounded once a year
    volatility: float
    weights: dict[str, float]  # today's, by asset; the rest is cash
    loss: float = math.nan  # of certainty equivalent, against the optimum
    breaches: tuple[str, ...] = ()
    definition: str = ""  # of a user's policy, since two runs may give one name to different weights


def over_the_plan(result: Result) -> tuple[Placing, ...]:
    """The compound return and volatility of the solved policy, and then of the user's. Empty if not evaluated."""
    stated = result.problem.evaluation.policies if result.problem.evaluation else {}
    return tuple(
        Placing(
            each.name,
            each.compound_return,
            each.volatility,
            each.weights,
            each.loss.estimate,
            each.breaches,
            repr(stated[each.name].stated()) if each.name in stated else "",
        )
        for each in (result.assessment.policies if result.assessment else ())
    )


def at_the_start(result: Result, weights: dict[str, float]) -> tuple[Placing, ...]:
    """The same policies by the expected return and volatility of today's weights. weights: the solved policy's."""
    placings = over_the_plan(result) or (Placing(SOLVED, math.nan, math.nan, weights),)
    return tuple(_today(each, result.problem) for each in placings)


def _today(placing: Placing, problem: Problem) -> Placing:
    """Wealth over L has drift r + uᵀμ − ℓ + s² − uᵀk and variance uᵀΣu − 2uᵀk + s², in the terms of dynamics.py."""
    market, state = problem.market, problem.start
    held = np.array([placing.weights.get(asset, 0.0) for asset in market.assets])
    drift = float(market.cash_rate(state) + held @ (market.excess_return + market.loadings @ state))
    variance = float(held @ market.covariance @ held)
    if index := market.relative_to:
        shared = float(held @ index.asset_covariance)
        drift += index.variance - shared - index.growth - float(index.loadings @ state)
        variance += index.variance - 2 * shared
    return replace(placing, rate=compounded_yearly(drift), volatility=math.sqrt(max(variance, 0)))
