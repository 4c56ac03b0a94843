"""Small problems for the tests of this folder."""

import numpy as np
import pytest

from scapi.data.loading import load_problem
from scapi.errors import InputError
from scapi.problem import Constraints, Investor, Market, Problem

FUND = """\
market:
  risk_free: 0.02
  assets: [stocks, bonds, gold]
  excess_return: [0.05, 0.01, 0.015]
  covariance:
  - [0.04, 0.002, 0.001]
  - [0.002, 0.01, 0.0]
  - [0.001, 0.0, 0.0225]
  factors: [dp, term]
  loadings: [[0.1, 0.0], [0.0, 0.5], [0.0, 0.0]]
  mean_reversion: [[0.2, 0.1], [0.0, 0.6]]
  factor_mean: [0.0, 0.01]
  factor_covariance: [[0.02, 0.0], [0.0, 0.0001]]
  cross_covariance: [[-0.02, 0.0], [0.0, -0.0003], [0.0, 0.0]]
investor: {risk_aversion: 5, horizon: 10}
constraints:
  lower: 0
  upper: 0.6
  budget: {max: 1}
  groups:
  - {name: risky, assets: [stocks, gold], max: 0.7}
"""


def loaded(folder, content, *overrides):
    (folder / "fund.yaml").write_text(content, encoding="utf-8")
    return load_problem(folder / "fund.yaml", overrides)


def portfolio_index(arguments, weights):
    """The `relative_to` block of a portfolio of the assets, with the rest in cash."""
    weights = np.array(weights)
    return {
        "name": "benchmark",
        "growth": arguments["risk_free"] + weights @ arguments["excess_return"],
        "loadings": weights @ arguments["loadings"] + arguments.get("risk_free_loadings", 0),
        "variance": weights @ arguments["covariance"] @ weights,
        "asset_covariance": arguments["covariance"] @ weights,
        "factor_covariance": weights @ arguments["cross_covariance"],
    }


def market_arguments(assets=4, factors=2, seed=0):
    """A dense market whose joint covariance is positive definite."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(assets + factors, 3 * (assets + factors)))
    joint = 0.04 * shocks @ shocks.T / shocks.shape[1]
    return {
        "risk_free": 0.02,
        "assets": [f"a{i}" for i in range(assets)],
        "factors": [f"f{i}" for i in range(factors)],
        "excess_return": rng.uniform(0.01, 0.06, assets),
        "covariance": joint[:assets, :assets],
        "loadings": 0.2 * rng.normal(size=(assets, factors)),
        "mean_reversion": np.diag(rng.uniform(0.4, 1, factors)) + 0.05 * rng.normal(size=(factors, factors)),
        "factor_mean": 0.1 * rng.normal(size=factors),
        "factor_covariance": joint[assets:, assets:],
        "cross_covariance": joint[:assets, assets:],
    }


def in_units(arguments, units):
    """The same market with factor j multiplied by units[j]."""
    units = np.array(units)
    return arguments | {
        "loadings": arguments["loadings"] / units,
        "mean_reversion": units[:, None] * arguments["mean_reversion"] / units,
        "factor_mean": arguments["factor_mean"] * units,
        "factor_covariance": arguments["factor_covariance"] * np.outer(units, units),
        "cross_covariance": arguments["cross_covariance"] * units,
    }


def constrained(assets, **constraints):
    market = Market(0.02, np.full(assets, 0.05), 0.04 * np.eye(assets), assets=[f"a{i}" for i in range(assets)])
    return Problem(market, Investor(3, 1), Constraints(**constraints))


def refusal(function, *arguments, **keywords):
    with pytest.raises(InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


def violation(polyhedron):
    values = np.append(polyhedron.point, polyhedron.rows @ polyhedron.point)
    low, high = np.append(polyhedron.lower, polyhedron.row_lower), np.append(polyhedron.upper, polyhedron.row_upper)
    return max((low - values).max(), (values - high).max())
