"""The sections of a portfolio's report, and its tables of today's holdings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array, Indices
from scapi.outputs.report import audit
from scapi.outputs.report.convergence import convergence
from scapi.outputs.report.drawing import Section
from scapi.outputs.report.limits import limits
from scapi.outputs.report.outcomes import outcomes
from scapi.outputs.report.responses import responses
from scapi.outputs.text import SMALLEST_SHOWN
from scapi.outputs.view import ResultView
from scapi.portfolio.analysis.limits import (
    binding,
)
from scapi.portfolio.result import Result
from scapi.problem.messages import counted

MOST_HELD, MOST_HEDGED, ALL_SHOWN = 20, 12, 12


def sections(result: Result, view: ResultView) -> list[Section]:
    return [
        ("today", "What to hold today", lambda: _today(result)),
        ("certificate", "The certificate", dict),
        ("hedging", "Myopic and hedging demand", lambda: _hedging(result)),
        ("responses", "How the weights respond", lambda: responses(result)),
        ("limits", "Constraints", lambda: limits(result)),
        ("outcomes", "Simulated wealth", lambda: outcomes(result)),
        ("convergence", "Convergence", lambda: convergence(view)),
        ("audit", "The κ audit", lambda: audit.section(result.audit)),
    ]


@dataclass(frozen=True)
class Position:
    """A row of a table of holdings, in shares of wealth."""

    name: str
    is_asset: bool  # else a sum of assets, or cash
    limit: str  # the bound that it is at, if any
    weight: float
    myopic: float
    hedging: float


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


def _today(result: Result) -> dict[str, Any]:
    parts = result.policy.split()
    weights = parts["weight"]
    shown = _largest(np.abs(weights), MOST_HELD)
    positions = _positions(result, parts, shown[np.argsort(-weights[shown].round(6), kind="stable")])
    market = result.problem.market
    deviations = (result.problem.start - market.factor_mean) / np.sqrt(np.diag(market.stationary_covariance))
    return {
        "positions": positions,
        "scale": Scale.over([position.weight for position in positions if position.is_asset]),
        "shown": len(shown),
        "held": int(np.sum(np.abs(weights) >= SMALLEST_SHOWN)),
        "excess_return": float(weights @ (market.excess_return + market.loadings @ result.problem.start)),
        "volatility": float(np.sqrt(weights @ market.covariance @ weights)),
        "state": list(zip(market.factors, result.problem.start, market.factor_mean, deviations, strict=True)),
    }


def _hedging(result: Result) -> dict[str, Any]:
    parts = result.policy.split()
    sizes = np.abs(parts["hedging"])
    shown = _largest(sizes, MOST_HEDGED)
    positions = _positions(result, parts, shown)
    ends = [end for position in positions if position.is_asset for end in (position.weight, position.myopic)]
    return {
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
    shares = np.array([parts["weight"], parts["myopic"], parts["hedging"]])
    positions = [Position(result.policy.assets[i], True, str(tags[i]), *shares[:, i]) for i in shown]
    if len(rest := np.setdiff1d(np.arange(shares.shape[1]), shown)):
        positions.append(Position(counted(len(rest), "other asset"), False, "", *shares[:, rest].sum(axis=1)))
    return [*positions, Position("Cash", False, "", *([1, 1, 0] - shares.sum(axis=1)))]
