"""What to hold today, and its split into myopic and hedging demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.analysis.multipliers import binding
from scapi.arrays import Array, Indices
from scapi.iteration.records import Result
from scapi.runs.text import counted

MOST_HELD, MOST_HEDGED, ALL_SHOWN = 20, 12, 12
SMALLEST = 5e-5  # below this a share prints as 0.00%


@dataclass(frozen=True)
class Position:
    name: str
    weight: float
    myopic: float
    is_asset: bool = True  # else a sum of assets, or cash
    limit: str = ""

    @property
    def hedging(self) -> float:
        return self.weight - self.myopic


@dataclass(frozen=True)
class Scale:
    """Places bars in a table's cell, in percent of its width."""

    low: float
    high: float

    @classmethod
    def over(cls, values: list[float]) -> "Scale":
        return cls(min([0, *values]), max([SMALLEST, *values]))

    def place(self, value: float) -> float:
        return 100 * (value - self.low) / (self.high - self.low)


def today(result: Result) -> dict[str, Any]:
    weights, myopic = result.policy()[0], result.policy.myopic()[0]
    shown = _largest(np.abs(weights), MOST_HELD)
    positions = _positions(result, weights, myopic, shown[np.argsort(-weights[shown].round(6), kind="stable")])
    market = result.problem.market
    deviations = (result.problem.start - market.factor_mean) / np.sqrt(np.diag(market.stationary_covariance))
    return {
        "positions": positions,
        "scale": Scale.over([position.weight for position in positions if position.is_asset]),
        "shown": len(shown),
        "held": int(np.sum(np.abs(weights) >= SMALLEST)),
        "excess_return": float(weights @ (market.excess_return + market.loadings @ result.problem.start)),
        "volatility": float(np.sqrt(weights @ market.covariance @ weights)),
        "state": list(zip(market.factors, result.problem.start, market.factor_mean, deviations, strict=True)),
    }


def hedging(result: Result) -> dict[str, Any]:
    weights, myopic = result.policy()[0], result.policy.myopic()[0]
    sizes = np.abs(weights - myopic)
    shown = _largest(sizes, MOST_HEDGED)
    positions = _positions(result, weights, myopic, shown)
    ends = [end for position in positions if position.is_asset for end in (position.weight, position.myopic)]
    return {
        "positions": positions if sizes.max() >= SMALLEST else [],
        "scale": Scale.over(ends),
        "shown": len(shown),
        "hedged": int(np.sum(sizes >= SMALLEST)),
    }


def _largest(sizes: Array, most: int) -> Indices:
    order = np.argsort(-sizes.round(6), kind="stable")
    return order if len(sizes) <= ALL_SHOWN else order[sizes[order] >= SMALLEST][:most]


def _positions(result: Result, weights: Array, myopic: Array, shown: Indices) -> list[Position]:
    at_min, at_max = binding(result.policy.model.limits, weights[None])[0]
    limits = np.select([at_min & at_max, at_min, at_max], ["fixed", "at min", "at max"], "")
    positions = [Position(result.policy.assets[i], weights[i], myopic[i], limit=str(limits[i])) for i in shown]
    if len(rest := np.setdiff1d(np.arange(len(weights)), shown)):
        positions.append(Position(counted(len(rest), "other asset"), weights[rest].sum(), myopic[rest].sum(), False))
    return [*positions, Position("Cash", 1 - weights.sum(), 1 - myopic.sum(), False)]
