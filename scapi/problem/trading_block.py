"""Read a `trading:` block. It is apart from the terms, as a saved policy must load without pydantic."""

from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.problem.limits import MAX_COST, TRADES_A_YEAR, TURNOVER
from scapi.problem.messages import BadKeyError, at_key, digits
from scapi.problem.schema import TradingBlock, read_block
from scapi.problem.trading import TradingTerms
from scapi.problem.values import Axis, is_collection, number_within, read_only, to_finite, vector


def read_trading(value: Any, assets: tuple[str, ...]) -> TradingTerms | None:
    """Check a `trading:` block against a market's assets. None stays None."""
    if value is None:
        return None
    block = read_block(TradingBlock, value.stated() if isinstance(value, TradingTerms) else value, "trading")
    cost, given = _read_cost(block.cost, Axis("asset", assets)), {}
    if block.per_year is not None:
        given["per_year"] = number_within(block.per_year, "trading.per_year", TRADES_A_YEAR, "Monthly is 12.")
    if block.max_turnover is not None:
        advice = "Write 10% of wealth as 0.1 or 10%, or null for no limit."
        given["max_turnover"] = number_within(block.max_turnover, "trading.max_turnover", TURNOVER, advice)
    return TradingTerms(assets, cost, **given)


def _read_cost(value: Any, assets: Axis) -> Array:
    key = "trading.cost"
    with at_key(key):
        same = None if is_collection(value) else read_only(np.full(len(assets), to_finite(value)))
    cost = vector(value, assets, key) if same is None else same
    if (bad := np.flatnonzero((cost < 0) | (cost > MAX_COST))).size:
        where = f" at {assets.describe(bad[:1])}" if same is None else ""
        fault = "A cost cannot be negative. Give 0 or more" if cost[bad[0]] < 0 else "Write 20 bp as 0.002 or 0.2%"
        raise BadKeyError(key, f"must be between 0 and {MAX_COST:.0%}, but is {digits(cost[bad[0]])}{where}. {fault}.")
    return cost
