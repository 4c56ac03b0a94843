"""Simulated wealth and spending, beside those of other policies. Both are relative to L, if there is one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import logsumexp

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, finish, new_axes
from scapi.errors import ScapiError
from scapi.outputs.basis import Basis
from scapi.outputs.report.policies import is_all_spent, label, reported_date
from scapi.outputs.text import SMALLEST_SHOWN
from scapi.portfolio.analysis.wealth import Wealth, affordable_wealth, simulate_wealth
from scapi.portfolio.assessment import PERCENTILES, Appraisal
from scapi.portfolio.result import Result
from scapi.problem import Market
from scapi.problem.polyhedron import Polyhedron

TAIL_ERROR = 2.11  # the standard error of a normal sample's 5th percentile, over that of its mean
LARGEST_LOG = 100
SPENDING_DATES = 4  # in the table
ALIKE = 1e-6  # in the logarithm of wealth
OUTER, INNER = "#dce6f3", "#b3c8e4"

SpendingRow = tuple[float, Array, float | None]  # a year, the amount's percentiles, and the chance of less than today's


def outcomes(result: Result) -> dict[str, Any]:
    """Wealth is that of the assessment where there is one, so that the page has one figure for each percentile."""
    appraisals = result.assessment.policies if result.assessment else ()
    if not appraisals or not _is_drawable(appraisals[0]):
        return {"appraised": None, "simulated": _simulated(result)}
    appraised = _appraised(appraisals, Basis.of(result.policy))
    try:
        return {"appraised": appraised, "simulated": _simulated(result, appraisals[0])}
    except ScapiError as error:
        return {"appraised": appraised, "simulated": None, "reason": str(error).rstrip(".")}


def _appraised(appraisals: Sequence[Appraisal], basis: Basis) -> dict[str, Any]:
    """The solved policy's fan, the other policies' medians, and each one's percentiles."""
    ours, others = appraisals[0], [each for each in appraisals[1:] if _is_drawable(each)]
    axes = new_axes("Years from today", f"{_wealth_label(basis)} (log scale)")
    dates = _dates_with_wealth(ours)
    keys = draw_fan(axes, ours.years[dates], ours.wealth[dates].T)
    for other, colour in zip(others, drawing.SERIES[1:], strict=False):
        axes.plot(other.years[dates], other.wealth[dates, 2], color=colour, linewidth=1.1, linestyle=drawing.DASHED)
        keys.append(Key(other.name, colour, "dashed"))
    axes.set_xlim(0, ours.years[dates][-1])
    drawing.log_y(axes)
    date = reported_date(ours)
    return {
        "ours": ours,
        "interval": _duration(ours.years[-1] / ours.steps) if ours.steps else "",
        "has_medians": bool(others),
        "is_spent": is_all_spent(ours),
        "year": float(ours.years[date]),
        "rows": [(label(each.name), each.wealth[date], None) for each in appraisals],
        "panels": [finish(axes, "Wealth over the plan", *keys)],
    }


def _dates_with_wealth(appraisal: Appraisal) -> slice:
    return slice(-1 if is_all_spent(appraisal) else None)


def _is_drawable(appraisal: Appraisal) -> bool:
    wealth = appraisal.wealth[_dates_with_wealth(appraisal)]
    return bool(((wealth > np.exp(-LARGEST_LOG)) & (wealth < np.exp(LARGEST_LOG))).all())


def _wealth_label(basis: Basis) -> str:
    return "Wealth" if basis.relative_to is None else "Relative wealth"


def _simulated(result: Result, appraisal: Appraisal | None = None) -> dict[str, Any]:
    """The report's own simulation, without the fan and the percentiles of wealth if an appraisal gives those."""
    basis, wealth = Basis.of(result.policy), affordable_wealth(result.policy, result.problem.solver.seed)
    ours, myopic = (np.percentile(logs, PERCENTILES, axis=1) for logs in (wealth.policy, wealth.myopic))
    if not np.abs([ours, myopic]).max() < LARGEST_LOG:
        raise ScapiError("wealth grows or shrinks by more than forty orders of magnitude")
    is_spent = bool(wealth.times[-1] < result.policy.horizon)
    lead = wealth.policy[-1] - wealth.myopic[-1]
    if is_spent:  # final wealth is then nothing, so what counts is the sum of what was spent
        lead = np.subtract(*(logsumexp(logs, 0, wealth.spending) for logs in (wealth.policy, wealth.myopic)))
    differ = bool(np.abs(lead).max() > ALIKE)
    finals = {"This policy": wealth.policy[-1]} | ({"Myopic policy": wealth.myopic[-1]} if differ else {})
    hurdle = _rolled_cash(result, wealth) if basis.is_plain else np.zeros(1)
    panels = [] if appraisal else [_fan(wealth, np.exp(ours), np.exp(myopic) if differ else None, _wealth_label(basis))]
    panels += [_lead(lead, "Total spending" if is_spent else "Final wealth")] if differ else []
    spending_panels, spending_rows = _spending(wealth, result.policy.horizon, differ) if basis.spending else ([], [])
    if appraisal and (rate := result.policy.model.fixed_spending):  # the amount is then wealth in another unit
        dates = [int(np.abs(appraisal.years - year).argmin()) for year, _, _ in spending_rows]
        spending_panels = []
        spending_rows = [(float(appraisal.years[at]), rate * appraisal.wealth[at], None) for at in dates]
    return {
        "paths": len(lead),
        "interval": _duration(wealth.times[1]),
        "differ": differ,
        "is_spent": is_spent,
        "ahead": float(np.mean(lead > ALIKE)),
        "tail_error": TAIL_ERROR * float(wealth.policy[-1].std()) / len(lead) ** 0.5,
        "cash": np.exp(np.percentile(hurdle, PERCENTILES)),
        "cash_moves": len(hurdle) > 1,
        "rows": [
            (name, np.exp(np.percentile(logs, PERCENTILES)), float(np.mean(logs < hurdle - ALIKE)))
            for name, logs in finals.items()
        ],
        "spending_rows": spending_rows,
        "panels": panels + spending_panels,
    }


def has_moving_rate(market: Market) -> bool:
    return market.risk_free_loadings is not None and bool(market.risk_free_loadings.any())


def _rolled_cash(result: Result, wealth: Wealth) -> Array:
    """The logarithm of what cash grows to: (1,), or (paths,) on the same paths if its rate moves."""
    policy, market = result.policy, result.problem.market
    if not has_moving_rate(market):
        return np.array([market.risk_free * policy.horizon])
    nothing, no_rows = np.zeros(len(policy.assets)), np.zeros(0)
    only_cash = Polyhedron(nothing, nothing, np.zeros((0, len(nothing))), no_rows, no_rows, (), nothing)
    saver = replace(policy, model=replace(policy.model, limits=only_cash), blend=None)
    dates, paths = wealth.policy.shape
    return simulate_wealth(saver, result.problem.solver.seed, paths, dates - 1).policy[-1]


def _spending(wealth: Wealth, horizon: float, differ: bool) -> tuple[list[Panel], list[SpendingRow]]:
    """Fans of the amount spent and, where it varies, of its share of wealth; and the amount at a few dates."""
    spent, myopic = (wealth.spending * np.exp(np.minimum(logs, LARGEST_LOG)) for logs in (wealth.policy, wealth.myopic))
    ours, theirs, shares = (np.percentile(each, PERCENTILES, axis=1) for each in (spent, myopic, wealth.spending))
    unit = "% of today's wealth"
    panels = [_fan(wealth, 100 * ours, 100 * theirs if differ else None, unit, "Yearly spending")]
    if np.ptp(shares, axis=0).max() > SMALLEST_SHOWN:
        panels.append(_fan(wealth, 100 * shares, None, "% of wealth a year", "The rate of spending"))
    dates = [int(np.abs(wealth.times - year).argmin()) for year in np.linspace(0, horizon, SPENDING_DATES + 1)[1:]]
    rows = [(float(wealth.times[at]), ours[:, at], float(np.mean(spent[at] < (1 - ALIKE) * spent[0]))) for at in dates]
    return panels, list(rows)


def draw_fan(axes: Axes, times: Array, percentiles: Array) -> list[Key]:
    """Draw a median and two bands around it. percentiles: (PERCENTILES, times)."""
    axes.fill_between(times, percentiles[0], percentiles[4], color=OUTER, linewidth=0)
    axes.fill_between(times, percentiles[1], percentiles[3], color=INNER, linewidth=0)
    axes.plot(times, percentiles[2], color=drawing.POLICY, linewidth=1.8)
    return [Key("median", drawing.POLICY), Key("25–75%", INNER, "area"), Key("5–95%", OUTER, "area")]


def _fan(wealth: Wealth, ours: Array, myopic: Array | None, unit: str, title: str = "Wealth over the plan") -> Panel:
    axes = new_axes("Years from today", f"{unit} (log scale)")
    keys = draw_fan(axes, wealth.times, ours)
    if myopic is not None:
        axes.plot(wealth.times, myopic[::2].T, color=drawing.MUTED, linewidth=1, linestyle=drawing.DASHED)
        keys.append(Key("myopic 5%, 50%, 95%", drawing.MUTED, "dashed"))
    axes.set_xlim(0, wealth.times[-1])
    drawing.log_y(axes)
    return finish(axes, title, *keys)


def _lead(lead: Array, measure: str) -> Panel:
    """A histogram of the lead over the myopic policy, with an edge at 0 and without the outermost 0.5% of each tail."""
    axes = new_axes(f"{measure}, % above the myopic policy's", "Share of paths, %")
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
