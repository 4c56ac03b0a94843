"""Charts of the weights against each factor and against the horizon. An asset has one colour in all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, finish, mark_today, new_axes
from scapi.outputs.report.history import SPREAD_KEYS, histories, mark_spreads
from scapi.outputs.text import SMALLEST_SHOWN
from scapi.portfolio.analysis.curves import Curve, against_factor, against_horizon
from scapi.portfolio.analysis.reach import COVERED
from scapi.portfolio.result import Result
from scapi.problem import Market, Problem
from scapi.problem.messages import counted

MOST_FACTORS = 6
FEW_ASSETS = 2  # up to this many, lines are clearer than a stack, and leave room for the myopic weights
STACKED_SHARE = 0.3  # of what is held, that the coloured assets must make up for a stack to show them
OTHERS = "#d5dae1"
UNIT = "Weight, % of wealth"


@dataclass(frozen=True)
class Look:
    """Which assets the charts show, and how."""

    colours: dict[int, str]  # of the assets shown
    stacked: bool
    with_myopic: bool

    @classmethod
    def of(cls, curves: list[Curve], today: Array) -> "Look":
        weights = np.vstack([curve.weights for curve in curves])
        sizes = np.abs(weights).mean(axis=0) + 2 * np.abs(today)
        shown = np.argsort(-sizes.round(9), kind="stable")[: len(drawing.SERIES)]
        few = len(sizes) <= FEW_ASSETS
        stacked = not few and weights.min() > -SMALLEST_SHOWN and sizes[shown].sum() > STACKED_SHARE * sizes.sum()
        return cls(dict(zip(shown.tolist(), drawing.SERIES, strict=False)), bool(stacked), few)


def responses(result: Result) -> dict[str, Any] | None:
    policy, market = result.policy, result.problem.market
    if not policy.factors:
        return None
    past = histories(result.problem)
    by_factor = {factor: against_factor(policy, factor, past.get(factor)) for factor in charted_factors(market)}
    hedge = "Hedging demand" if policy.relative_to is None else "Intertemporal hedge"
    by_horizon = against_horizon(policy)
    look = Look.of([*by_factor.values(), by_horizon], by_horizon.weights[-1])
    keys = [Key(policy.assets[i], colour, "area" if look.stacked else "line") for i, colour in look.colours.items()]
    if look.stacked and (others := len(policy.assets) - len(keys)):
        keys.append(Key(counted(others, "other asset"), OTHERS, "area"))
    if look.with_myopic:
        label = "myopic weight" if policy.relative_to is None else "myopic weight and liability hedge"
        keys.append(Key(label, drawing.MUTED, "dashed"))
    return {
        "keys": keys,
        "shown": len(look.colours),
        "stacked": look.stacked,
        "covered": COVERED,
        "spread_keys": SPREAD_KEYS if past.keys() & by_factor.keys() else (),
        "factor_panels": _factor_panels(result.problem, by_factor, look, hedge),
        "horizon_panels": [
            finish(_weights(by_horizon, look, "Years left"), "Weights"),
            finish(_hedging(by_horizon, look, "Years left"), hedge),
        ],
    }


def charted_factors(market: Market) -> list[int]:
    """The factors whose usual swings move the Sharpe ratios most, in the market's order.

    Cash's rate less L's growth counts as one more asset, with the volatility of the calmest.
    """
    volatilities = np.sqrt(market.covariance.diagonal())
    rate = market.cash_rate(np.eye(len(market.factors))) - market.risk_free
    rate = rate - market.relative_to.loadings if market.relative_to else rate
    slopes = np.vstack([market.loadings / volatilities[:, None], rate / volatilities.min()])
    swings = np.linalg.norm(slopes, axis=0) * np.sqrt(np.diag(market.stationary_covariance))
    return sorted(np.argsort(-swings, kind="stable")[:MOST_FACTORS].tolist())


def _factor_panels(problem: Problem, curves: dict[int, Curve], look: Look, hedge: str) -> list[Panel]:
    charts = {factor: _weights(curve, look, "Value of the factor") for factor, curve in curves.items()}
    ends = np.array([axes.get_ylim() for axes in charts.values()])
    for factor, axes in charts.items():
        axes.set_ylim(ends.min(), ends.max())
        mark_spreads(axes, problem, factor)
    panels = [finish(axes, problem.market.factors[factor]) for factor, axes in charts.items()]
    if len(curves) == 1:  # there is room beside it
        panels.append(finish(_hedging(curves[0], look, "Value of the factor"), hedge))
    return panels


def _weights(curve: Curve, look: Look, x_label: str) -> Axes:
    axes, shown = new_axes(x_label, UNIT), list(look.colours)
    if look.stacked:
        layers = np.vstack([curve.weights[:, shown].T, np.delete(curve.weights, shown, axis=1).sum(axis=1)])
        axes.stackplot(curve.grid, 100 * layers, colors=[*look.colours.values(), OTHERS], linewidth=0)
    else:
        _lines(axes, curve.grid, curve.weights, look, linewidth=1.7)
    if look.with_myopic:
        _lines(axes, curve.grid, curve.myopic, look, linewidth=1.1, linestyle=drawing.DASHED)
    return _framed(axes, curve)


def _hedging(curve: Curve, look: Look, x_label: str) -> Axes:
    axes, demand = new_axes(x_label, "% of wealth"), curve.weights - curve.myopic
    others = np.delete(demand, list(look.colours), axis=1)
    if others.size:
        axes.fill_between(curve.grid, 100 * others.min(axis=1), 100 * others.max(axis=1), color=OTHERS, linewidth=0)
    _lines(axes, curve.grid, demand, look, linewidth=1.7)
    return _framed(axes, curve)


def _lines(axes: Axes, grid: Array, shares: Array, look: Look, **style: Any) -> None:
    for asset, colour in reversed(look.colours.items()):
        axes.plot(grid, 100 * shares[:, asset], color=colour, **style)


def _framed(axes: Axes, curve: Curve) -> Axes:
    """Frame a chart with 0 in view, and never so narrowly that rounding looks like a position."""
    axes.axhline(0, color=drawing.MUTED, linewidth=0.6, zorder=1)
    low, high = axes.get_ylim()
    axes.set_ylim((low, high) if high - low > 0.02 else (-0.02, 0.02))
    axes.set_xlim(curve.grid[0], curve.grid[-1] + 0.004 * np.ptp(curve.grid))
    mark_today(axes, curve.today)
    return axes
