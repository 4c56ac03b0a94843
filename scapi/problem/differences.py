"""Where two problems differ, by the keys of the problem file."""

import math
from typing import Any

import numpy as np

from scapi.problem.portfolio import Problem
from scapi.problem.settings import resolved


def differing_keys(first: Problem, second: Problem) -> list[str]:
    one, other = _values_by_key(first), _values_by_key(second)
    return [key for key in one | other if not np.array_equal(one.get(key, ()), other.get(key, ()))]


def described(key: str, before: Problem, after: Problem) -> str:
    """A key that differs, for a message: with both values, unless they are arrays."""
    unset = (
        "unset"
        if key.startswith(("market.", "investor.", "trading.", "constraints.gross", "constraints.tracking_error."))
        else ()
    )
    values = [_values_by_key(problem).get(key, unset) for problem in (before, after)]
    if any(np.ndim(value) for value in values):
        return key
    old, new = ("auto" if value is None else value for value in values)
    return f"{key} (was {old}, now {new})"


def _values_by_key(problem: Problem) -> dict[str, Any]:
    """The problem's values with its defaults filled in, so that two spellings of one problem are equal."""
    market, investor, limits = problem.market, problem.investor, problem.polyhedron
    tracking, terms = limits.tracking, problem.trading
    rows = zip(limits.row_names, limits.rows, limits.row_lower, limits.row_upper, strict=True)
    return {
        **_flattened("market", market.stated()),
        "investor.risk_aversion": investor.risk_aversion,
        "investor.horizon": investor.horizon,
        "investor.start": problem.start,
        **_flattened("investor.spending", investor.spending.stated() if investor.spending else {}),
        "constraints.lower": limits.lower,
        "constraints.upper": limits.upper,
        **{f"constraints.{name}": np.r_[lower, upper, row] for name, row, lower, upper in rows},
        **({"constraints.gross": limits.gross} if math.isfinite(limits.gross) else {}),
        **({"constraints.tracking_error.max": tracking.most} if tracking else {}),
        **({"constraints.tracking_error.benchmark": tracking.benchmark} if tracking else {}),
        **({f"trading.{key}": getattr(terms, key) for key in ("cost", "per_year", "max_turnover")} if terms else {}),
        **{f"solver.{key}": value for key, value in resolved(problem.solver).items()},
    }


def _flattened(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        return {key: value}
    return {path: item for name, part in value.items() for path, item in _flattened(f"{key}.{name}", part).items()}
