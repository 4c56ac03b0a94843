"""What to hold today, and its split into myopic and hedging demand.

The table of constraints: which bind, how often, and their shadow prices.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array, Indices
from scapi.errors import ScapiError
from scapi.outputs.report.drawing import number
from scapi.outputs.text import BASIS_POINTS
from scapi.portfolio.analysis.limits import (
    PlanPrices,
    affordable_plan_prices,
    binding,
    binding_shares,
    bounds,
    limits_today,
)
from scapi.portfolio.result import Result
from scapi.problem.messages import counted

MOST_HELD, MOST_HEDGED, ALL_SHOWN = 20, 12, 12
SMALLEST = 5e-5  # below this a share prints as 0.00%

MOST_SHOWN = 15
PER_POINT = BASIS_POINTS / 100  # from a rate for each unit of wealth to basis points for each percentage point

Place = tuple[int, ...]  # (side, limit)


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


@dataclass(frozen=True)
class Limit:
    name: str
    kind: str  # asset, budget, group or linear
    rule: str
    binds: bool
    share: float  # of the plan's time
    price: float  # today, in bp a year for each point of loosening
    plan_price: float
    plan_error: float


def limits(result: Result) -> dict[str, Any]:
    policy = result.policy
    sides = bounds(policy.model.limits)
    if not (exists := np.isfinite(sides)).any():
        return {"limits": [], "count": 0}
    binds, prices = limits_today(policy)
    shares, plan, unpriced = binds.astype(float), PlanPrices(prices, np.zeros_like(prices)), ""
    if policy.factors:
        shares = binding_shares(policy)
        try:
            plan = affordable_plan_prices(policy, result.problem.solver.seed)
        except ScapiError as error:
            plan, unpriced = PlanPrices(prices * math.nan, prices * math.nan), str(error)

    equal = sides[0] == sides[1]
    ranked = _ranked(len(policy.assets), sides, shares + binds, prices, prices if unpriced else plan.mean)
    kept = _varied(ranked, len(policy.assets))
    names, kinds = _names(result)
    shown = [
        Limit(
            names[at[1]],
            kinds[at[1]],
            _rule(at[0], sides[at], kinds[at[1]], equal[at[1]]),
            bool(binds[at]),
            shares[at],
            *(PER_POINT * values[at] for values in (prices, plan.mean, plan.standard_error)),
        )
        for at in ranked
        if at in kept
    ]
    return {
        "limits": shown,
        "hidden": len(ranked) - len(shown),
        "count": int(exists.sum() - equal.sum()),
        "binding": int(binds.any(axis=0).sum()),
        "decimals": 2 if any(max(limit.price, limit.plan_price) >= 1 for limit in shown) else 3,
        "unpriced": unpriced,
        "has_unknown": any(math.isnan(limit.price + (0 if unpriced else limit.plan_price)) for limit in shown),
    }


def _ranked(assets: int, sides: Array, presence: Array, today: Array, plan: Array) -> list[Place]:
    """The rows, and the bounds that ever bind, dearest first."""
    today, plan = np.nan_to_num([today, plan]).round(12)
    worth = np.maximum(today, plan)
    # An equality is two limits. Only a side that is worth moving is listed, or else one of the two.
    idle = (sides[0] == sides[1]) & (worth == 0)
    idle[1] &= worth[0] > 0
    is_row = np.arange(sides.shape[1]) >= assets
    listed = np.argwhere(np.isfinite(sides) & ~idle & (is_row | (presence + worth > 0)))
    return sorted(map(tuple, listed.tolist()), key=lambda at: (-plan[at], -today[at], -presence[at]))


def _varied(ranked: list[Place], assets: int) -> set[Place]:
    """Floors, caps and rows each get a share of the table, or the bans on short sales would fill it."""
    families: dict[int, list[Place]] = {}
    for side, limit in ranked:
        families.setdefault(side if limit < assets else 2, []).append((side, limit))
    first = [at for family in families.values() for at in family[: MOST_SHOWN // 3]]
    return set(list(dict.fromkeys(first + ranked))[:MOST_SHOWN])


def _names(result: Result) -> tuple[list[str], list[str]]:
    stated, rows = result.problem.constraints, result.problem.polyhedron.row_names
    kinds = {row["name"]: "group" for row in stated.groups} | {row["name"]: "linear" for row in stated.linear}
    assets = result.policy.assets
    return [*assets, *rows], ["asset"] * len(assets) + [kinds.get(name, "budget") for name in rows]


def _rule(side: int, bound: float, kind: str, is_equality: bool) -> str:
    level = number(bound) if kind == "linear" else f"{number(100 * bound)}%"
    return f"= {level}, if {('lowered', 'raised')[side]}" if is_equality else f"{'≥≤'[side]} {level}"
