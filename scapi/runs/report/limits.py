"""The table of constraints: which bind, how often, and their shadow prices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.analysis.constraints import PlanPrices, affordable_plan_prices, binding_shares, limits_today
from scapi.analysis.multipliers import bounds
from scapi.errors import ScapiError
from scapi.iteration.records import Result
from scapi.runs.report.drawing import number
from scapi.runs.report.numbers import BASIS_POINTS

MOST_SHOWN = 15
PER_POINT = BASIS_POINTS / 100  # from a rate for each unit of wealth to basis points for each percentage point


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
            steps = result.iterates[-1].steps if result.iterates else 0
            plan = affordable_plan_prices(policy, result.problem.solver.seed, steps)
        except ScapiError as error:
            plan, unpriced = PlanPrices(prices * math.nan, prices * math.nan), str(error)

    worth = np.nan_to_num(np.fmax(prices, plan.mean)).round(12)
    # An equality is two limits. Of those, only a side that is worth moving is listed, or else one of the two.
    equal = sides[0] == sides[1]
    idle = equal & (worth == 0) & [[True] * len(equal), worth[0] > 0]
    is_row = np.arange(len(equal)) >= len(policy.assets)
    listed = np.argwhere(exists & ~idle & (binds | (shares > 0) | (worth > 0) | is_row))
    ranking = np.nan_to_num(prices if unpriced else plan.mean).round(12)
    ranked = sorted(map(tuple, listed), key=lambda at: (-ranking[at], -worth[at], -shares[at]))
    # A few rows say more than one more of many bounds, so the first of them are kept whatever their price.
    kept = set([at for at in ranked if is_row[at[1]] and shares[at] + binds[at]][: MOST_SHOWN // 3])
    kept |= set([at for at in ranked if at not in kept][: MOST_SHOWN - len(kept)])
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
        "unpriced": unpriced,
        "has_unknown": any(math.isnan(limit.price + (0 if unpriced else limit.plan_price)) for limit in shown),
    }


def _names(result: Result) -> tuple[list[str], list[str]]:
    stated, rows = result.problem.constraints, result.problem.polyhedron.row_names
    kinds = {row["name"]: "group" for row in stated.groups} | {row["name"]: "linear" for row in stated.linear}
    assets = result.policy.assets
    return [*assets, *rows], ["asset"] * len(assets) + [kinds.get(name, "budget") for name in rows]


def _rule(side: int, bound: float, kind: str, is_equality: bool) -> str:
    level = number(bound) if kind == "linear" else f"{number(100 * bound)}%"
    return f"= {level}, if {('lowered', 'raised')[side]}" if is_equality else f"{'≥≤'[side]} {level}"
