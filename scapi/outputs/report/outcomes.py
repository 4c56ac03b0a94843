"""Simulated wealth, beside that of the myopic policy."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.errors import ScapiError
from scapi.outputs.report import drawing
from scapi.outputs.report.drawing import Key, Panel, finish, new_axes
from scapi.portfolio.analysis.wealth import Wealth, affordable_wealth
from scapi.portfolio.result import Result

PERCENTILES = (5, 25, 50, 75, 95)
TAIL_ERROR = 2.11  # the standard error of a normal sample's 5th percentile, over that of its mean
LARGEST_LOG = 100
ALIKE = 1e-6  # in the logarithm of wealth
OUTER, INNER = "#dce6f3", "#b3c8e4"


def outcomes(result: Result) -> dict[str, Any]:
    wealth = affordable_wealth(result.policy, result.problem.solver.seed)
    ours, myopic = (np.percentile(logs, PERCENTILES, axis=1) for logs in (wealth.policy, wealth.myopic))
    if not np.abs([ours, myopic]).max() < LARGEST_LOG:
        raise ScapiError("wealth grows or shrinks by more than forty orders of magnitude")
    lead = wealth.policy[-1] - wealth.myopic[-1]
    differ = bool(np.abs(lead).max() > ALIKE)
    finals = {"This policy": wealth.policy[-1]} | ({"Myopic policy": wealth.myopic[-1]} if differ else {})
    cash = result.problem.market.risk_free * result.policy.horizon
    return {
        "paths": len(lead),
        "interval": _duration(wealth.times[1]),
        "differ": differ,
        "ahead": float(np.mean(lead > ALIKE)),
        "tail_error": TAIL_ERROR * float(wealth.policy[-1].std()) / len(lead) ** 0.5,
        "cash": float(np.exp(cash)),
        "rows": [
            (name, np.exp(np.percentile(logs, PERCENTILES)), float(np.mean(logs < cash - ALIKE)))
            for name, logs in finals.items()
        ],
        "panels": [_fan(wealth, np.exp(ours), np.exp(myopic) if differ else None), *([_lead(lead)] if differ else [])],
    }


def draw_fan(axes: Axes, times: Array, percentiles: Array) -> list[Key]:
    """Draw a median and two bands around it. percentiles: (PERCENTILES, times)."""
    axes.fill_between(times, percentiles[0], percentiles[4], color=OUTER, linewidth=0)
    axes.fill_between(times, percentiles[1], percentiles[3], color=INNER, linewidth=0)
    axes.plot(times, percentiles[2], color=drawing.POLICY, linewidth=1.8)
    return [Key("median", drawing.POLICY), Key("25–75%", INNER, "area"), Key("5–95%", OUTER, "area")]


def _fan(wealth: Wealth, ours: Array, myopic: Array | None) -> Panel:
    axes = new_axes("Years from today", "Wealth (log scale)")
    keys = draw_fan(axes, wealth.times, ours)
    if myopic is not None:
        axes.plot(wealth.times, myopic[::2].T, color=drawing.MUTED, linewidth=1, linestyle=drawing.DASHED)
        keys.append(Key("myopic 5%, 50%, 95%", drawing.MUTED, "dashed"))
    axes.set_xlim(0, wealth.times[-1])
    drawing.log_y(axes)
    return finish(axes, "Wealth over the plan", *keys)


def _lead(lead: Array) -> Panel:
    """A histogram of the lead over the myopic policy, with an edge at 0 and without the outermost 0.5% of each tail."""
    axes = new_axes("Final wealth, % above the myopic policy's", "Share of paths, %")
    excess = 100 * np.expm1(np.minimum(lead, LARGEST_LOG))
    low, high = np.percentile(excess, [0.5, 99.5])
    width = max(high - low, abs(high) / 10, 100 * ALIKE) / 36
    edges = width * np.arange(np.floor(low / width), np.floor(high / width) + 2)
    shares = 100 * np.histogram(excess, edges)[0] / len(excess)
    for side, colour in (edges[:-1] >= 0, drawing.POLICY), (edges[:-1] < 0, drawing.MYOPIC):
        axes.stairs(shares * side, edges, fill=True, color=colour, linewidth=0)
    keys = Key("ahead", drawing.POLICY, "area"), Key("behind", drawing.MYOPIC, "area")
    return finish(axes, "Against the myopic policy, path by path", *keys)


def _duration(years: float) -> str:
    units = (("year", 1), ("month", 12), ("day", 365))
    unit, amount = next(((unit, years * count) for unit, count in units if years * count > 0.999), ("day", years * 365))
    text = drawing.number(amount, 2)
    return unit if text == "1" else f"{text} {unit}s"
