"""The report's table of constraints: which bind, how often, and their shadow prices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.charts.drawing import number
from scapi.errors import ScapiError
from scapi.outputs.text import BASIS_POINTS
from scapi.portfolio.analysis.limits import (
    PlanPrices,
    affordable_plan_prices,
    binding_shares,
    limits_today,
)
from scapi.portfolio.result import Result

MOST_SHOWN = 15
PER_POINT = BASIS_POINTS / 100  # from a rate for each unit of wealth to basis points for each percentage point

Side = tuple[int, ...]  # of one limit: (0 for its floor or 1 for its cap, the limit's number)


@dataclass(frozen=True)
class Limit:
    """A row of the table: one side of one constraint."""

    name: str
    kind: str  # asset, budget, group, linear or norm
    rule: str
    binds: bool
    share: float  # of the plan's time
    price: float  # today, in bp a year for each point of loosening
    plan_price: float  # if it is loosened at all dates
    plan_error: float  # the standard error of that


def limits(result: Result) -> dict[str, Any]:
    policy = result.policy
    sides = policy.model.limits.sides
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


def _ranked(assets: int, sides: Array, presence: Array, today: Array, plan: Array) -> list[Side]:
    """The rows, and the bounds that ever bind, dearest first."""
    today, plan = np.nan_to_num([today, plan]).round(12)
    worth = np.maximum(today, plan)
    # An equality is two limits. Only a side that is worth moving is listed, or else one of the two.
    idle = (sides[0] == sides[1]) & (worth == 0)
    idle[1] &= worth[0] > 0
    is_row = np.arange(sides.shape[1]) >= assets
    listed = np.argwhere(np.isfinite(sides) & ~idle & (is_row | (presence + worth > 0)))
    return sorted(map(tuple, listed.tolist()), key=lambda at: (-plan[at], -today[at], -presence[at]))


def _varied(ranked: list[Side], assets: int) -> set[Side]:
    """The sides to show. Floors, caps and rows each get a share of the table, or bans on short sales would fill it."""
    families: dict[int, list[Side]] = {}
    for side, limit in ranked:
        families.setdefault(side if limit < assets else 2, []).append((side, limit))
    first = [at for family in families.values() for at in family[: MOST_SHOWN // 3]]
    return set(list(dict.fromkeys(first + ranked))[:MOST_SHOWN])


def _names(result: Result) -> tuple[list[str], list[str]]:
    """The name and the kind of each limit: the assets' bounds, the rows, and then the norms."""
    stated, rows = result.problem.constraints, result.problem.polyhedron.row_names
    kinds = {row["name"]: "group" for row in stated.groups} | {row["name"]: "linear" for row in stated.linear}
    assets, norms = result.policy.assets, result.problem.polyhedron.norms
    of_rows = [kinds.get(name, "budget") for name in rows]
    return [*assets, *rows, *norms], ["asset"] * len(assets) + of_rows + ["norm"] * len(norms)


def _rule(side: int, bound: float, kind: str, is_equality: bool) -> str:
    level = number(bound) if kind == "linear" else f"{number(100 * bound)}%"
    return f"= {level}, if {('lowered', 'raised')[side]}" if is_equality else f"{'≥≤'[side]} {level}"
