"""The report's tables of today's weights: rounded for a trustee, in full, and split into myopic and hedging demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array, Indices
from scapi.outputs.report.outcomes import has_moving_rate
from scapi.outputs.text import SMALLEST_SHOWN
from scapi.portfolio.analysis.limits import binding
from scapi.portfolio.analysis.returns import implied_returns
from scapi.portfolio.result import Result
from scapi.problem.messages import counted, joined

MOST_IN_SUMMARY, MOST_HELD, MOST_HEDGED, ALL_SHOWN = 10, 20, 12, 12
RANGE = (5, 95)  # percentiles over the bootstrap
SMALL_WEIGHTS = 0.05  # if all are under this, whole percents would not tell them apart


@dataclass(frozen=True)
class Position:
    """A row of a table of holdings, in shares of wealth."""

    name: str
    is_asset: bool  # else a sum of assets, or cash
    limit: str  # the bound that it is at, if any
    weight: float
    myopic: float
    liability: float
    hedging: float


@dataclass(frozen=True)
class Stake:
    """A row of the trustee's table of holdings, in shares of wealth."""

    name: str
    is_asset: bool  # else a sum of assets, or cash
    limit: str  # the bound that it is at, if any
    weight: float
    range: tuple[float, float] | None  # over the bootstrap
    expected_return: float | None  # today's


@dataclass(frozen=True)
class Scale:
    """Places bars in a table's cell, in percent of its width."""

    low: float
    high: float

    @classmethod
    def over(cls, values: list[float]) -> "Scale":
        return cls(min([0, *values]), max([SMALLEST_SHOWN, *values]))

    def place(self, value: float) -> float:
        return 100 * (value - self.low) / (self.high - self.low)


def holdings(result: Result) -> dict[str, Any]:
    """The largest weights with their ranges. An asset that is not held is listed if the bootstrap often holds it."""
    parts, implied = result.policy.split(), implied_returns(result.problem)
    weights, estimation = parts["weight"], result.assessment.estimation if result.assessment else None
    draws = estimation.weights if estimation else None
    reached = 0 if draws is None else np.abs(np.percentile(draws, RANGE, axis=0)).max(axis=0)
    shown = _largest(np.abs(weights) + reached / 10, MOST_IN_SUMMARY)
    shown = shown[np.argsort(-weights[shown].round(6), kind="stable")]
    positions = _positions(result, parts, shown)
    others = len(positions) - len(shown) - 1
    returns = [*(implied.assets[asset].today for asset in shown), *[None] * others, implied.cash.today]
    ranges: list[Any] = [None] * len(positions)
    if draws is not None:
        rest = [np.delete(draws, shown, axis=1).sum(axis=1)] * others
        ranges = np.percentile([*draws.T[shown], *rest, 1 - draws.sum(axis=1)], RANGE, axis=1).T.tolist()
    stakes = [
        Stake(each.name, each.is_asset, each.limit, each.weight, ends and tuple(ends), expected)
        for each, ends, expected in zip(positions, ranges, returns, strict=True)
    ]
    return {
        "stakes": stakes,
        "scale": Scale.over([end for each in stakes for end in (each.weight, *(each.range or ()))]),
        "decimals": int(0 < np.abs(weights).max() < SMALL_WEIGHTS),
        "estimation": estimation,
    }


def today(result: Result) -> dict[str, Any]:
    parts = result.policy.split()
    weights = parts["weight"]
    shown = _largest(np.abs(weights), MOST_HELD)
    positions = _positions(result, parts, shown[np.argsort(-weights[shown].round(6), kind="stable")])
    market = result.problem.market
    variance, index = float(weights @ market.covariance @ weights), market.relative_to
    relative = variance - 2 * weights @ index.asset_covariance + index.variance if index else variance
    return {
        "positions": positions,
        "scale": Scale.over([position.weight for position in positions if position.is_asset]),
        "shown": len(shown),
        "held": int(np.sum(np.abs(weights) >= SMALLEST_SHOWN)),
        "excess_return": float(weights @ (market.excess_return + market.loadings @ result.problem.start)),
        "volatility": max(variance, 0) ** 0.5,
        "relative_volatility": max(float(relative), 0) ** 0.5,
    }


def hedging(result: Result) -> dict[str, Any]:
    parts, market = result.policy.split(), result.problem.market
    sizes = np.maximum(np.abs(parts["hedging"]), np.abs(parts.get("liability", 0)))
    moving = {
        "expected returns": market.loadings.any(),
        "the rate of cash": has_moving_rate(market),
        "the growth that wealth must keep up with": market.relative_to and market.relative_to.loadings.any(),
    }
    shown = _largest(sizes, MOST_HEDGED)
    positions = _positions(result, parts, shown)
    assets = [position for position in positions if position.is_asset]
    ends = [end for each in assets for end in (each.weight, each.myopic, each.myopic + each.liability)]
    return {
        "hedged_rates": joined(rate for rate, moves in moving.items() if moves) or "expected returns",
        "positions": positions if sizes.max() >= SMALLEST_SHOWN else [],
        "scale": Scale.over(ends),
        "shown": len(shown),
        "hedged": int(np.sum(sizes >= SMALLEST_SHOWN)),
    }


def _largest(sizes: Array, most: int) -> Indices:
    order = np.argsort(-sizes.round(6), kind="stable")
    return order if len(sizes) <= ALL_SHOWN else order[sizes[order] >= SMALLEST_SHOWN][:most]


def _positions(result: Result, parts: dict[str, Array], shown: Indices) -> list[Position]:
    """A row for each asset shown, one for all the others, and one for cash."""
    at_min, at_max = binding(result.policy.model.limits, parts["weight"][None])[0]
    tags = np.select([at_min & at_max, at_min, at_max], ["fixed", "at min", "at max"], "")
    shares = np.array([parts["weight"], parts["myopic"], parts.get("liability", 0 * parts["weight"]), parts["hedging"]])
    positions = [Position(result.policy.assets[i], True, str(tags[i]), *shares[:, i]) for i in shown]
    if len(rest := np.setdiff1d(np.arange(shares.shape[1]), shown)):
        positions.append(Position(counted(len(rest), "other asset"), False, "", *shares[:, rest].sum(axis=1)))
    return [*positions, Position("Cash", False, "", *([1, 1, 0, 0] - shares.sum(axis=1)))]
