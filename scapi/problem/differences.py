"""Where two problems differ, by the keys of the problem file."""

from typing import Any

import numpy as np

from scapi.problem.market import FACTOR_KEYS
from scapi.problem.portfolio import Problem
from scapi.problem.settings import resolved


def values_by_key(problem: Problem) -> dict[str, Any]:
    """Resolved, so that two spellings of one problem are equal."""
    market, investor, limits = problem.market, problem.investor, problem.polyhedron
    market_keys = ("risk_free", "assets", "excess_return", "covariance", "factors", *FACTOR_KEYS)
    rows = zip(limits.row_names, limits.rows, limits.row_lower, limits.row_upper, strict=True)
    return {
        **{f"market.{key}": getattr(market, key) for key in market_keys},
        "investor.risk_aversion": investor.risk_aversion,
        "investor.horizon": investor.horizon,
        "investor.start": problem.start,
        "constraints.lower": limits.lower,
        "constraints.upper": limits.upper,
        **{f"constraints.{name}": np.r_[lower, upper, row] for name, row, lower, upper in rows},
        **{f"solver.{key}": value for key, value in resolved(problem.solver).items()},
    }


def differing_keys(first: Problem, second: Problem) -> list[str]:
    one, other = values_by_key(first), values_by_key(second)
    return [key for key in one | other if not np.array_equal(one.get(key, ()), other.get(key, ()))]


def described(key: str, before: Problem, after: Problem) -> str:
    """The key, with both values if they are short."""
    values = [values_by_key(problem).get(key, ()) for problem in (before, after)]
    if any(np.ndim(value) for value in values):
        return key
    old, new = ("auto" if value is None else value for value in values)
    return f"{key} (was {old}, now {new})"
