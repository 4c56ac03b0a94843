"""The sections of a portfolio's report, and its tables of today's holdings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from scapi.arrays import Array, Indices
from scapi.outputs.report import Section, audit
from scapi.outputs.report.convergence import convergence
from scapi.outputs.report.limits import limits
from scapi.outputs.report.outcomes import has_moving_rate, outcomes
from scapi.outputs.report.responses import responses
from scapi.outputs.report.spending import spending
from scapi.outputs.text import SMALLEST_SHOWN
from scapi.outputs.view import ResultView
from scapi.portfolio.analysis.limits import binding
from scapi.portfolio.analysis.returns import implied_returns
from scapi.portfolio.result import Result
from scapi.problem.messages import counted, joined

MOST_HELD, MOST_HEDGED, ALL_SHOWN = 20, 12, 12


def sections(result: Result, view: ResultView) -> list[Section]:
    return [
        ("today", "What to hold today", lambda: _today(result)),
        ("returns", "Expected returns", lambda: _returns(result)),
        ("certificate", "The certificate", dict),
        ("hedging", "Myopic and hedging demand", lambda: _hedging(result)),
        ("responses", "How the weights respond", lambda: responses(result)),
        ("spending", "What to spend", lambda: spending(result)),
        ("limits", "Constraints", lambda: limits(result)),
        (
            "outcomes",
            "Simulated wealth and spending" if view.basis.spending else "Simulated wealth",
            lambda: outcomes(result),
        ),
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
    liability: float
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
        "state": list(zip(market.factors, result.problem.start, market.factor_mean, deviations, strict=True)),
    }


def _returns(result: Result) -> dict[str, Any]:
    implied = implied_returns(result.problem)
    return dict(zip(("highest", "lowest", "left_out"), implied.abridged(MOST_HELD), strict=True), implied=implied)


def _hedging(result: Result) -> dict[str, Any]:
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
