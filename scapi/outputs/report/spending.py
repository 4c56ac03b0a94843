"""Charts of the optimal rate of spending, against each factor and over the plan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, finish, mark_today, new_axes
from scapi.outputs.report.history import histories, mark_spreads
from scapi.outputs.report.responses import charted_factors
from scapi.portfolio.analysis.curves import states_along
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Result

UNIT = "% of wealth a year"
DATES = 100
NARROWEST = 0.2  # percentage points, of a chart's range


def spending(result: Result) -> dict[str, Any] | None:
    policy, market = result.policy, result.problem.market
    if not policy.model.annuity:
        return {} if policy.model.fixed_spending else None
    charts, past = {}, histories(result.problem)
    for factor in charted_factors(market) if _depends_on_factors(policy) else []:
        states = states_along(policy, factor, past.get(factor))
        charts[factor] = _chart(states[:, factor], policy.spending(0.0, states), "Value of the factor")
        mark_today(charts[factor], policy.start[factor])
    ends = np.array([axes.get_ylim() for axes in charts.values()])
    for factor, axes in charts.items():
        axes.set_ylim(drawing.at_least((ends.min(), ends.max()), NARROWEST))
        mark_spreads(axes, result.problem, factor)
    panels = [finish(axes, policy.factors[factor]) for factor, axes in charts.items()]
    return {"panels": [_over_time(policy), *panels]}


def _depends_on_factors(policy: Policy) -> bool:
    return bool(policy.factors and policy.model.chi)


def _over_time(policy: Policy) -> Panel:
    """Without a bequest the rate is infinite at the horizon, so the chart then ends just before it."""
    times = np.linspace(0, policy.horizon, DATES + 1)
    rates = policy.spending(times)
    axes, keys = _chart(times, rates, "Years from today"), []
    if _depends_on_factors(policy):
        usual = drawing.drawable(100 * policy.spending(times, policy.model.factor_mean))
        axes.plot(times, usual, color=drawing.MUTED, linewidth=1.1, linestyle=drawing.DASHED)
        keys = [Key("factors as today", drawing.POLICY), Key("at their long-run means", drawing.MUTED, "dashed")]
    if rates[:-1].max() > 5 * rates.min() > 0:
        axes.set_ylabel(f"{UNIT} (log scale)")
        drawing.log_y(axes)
    else:
        axes.set_ylim(drawing.at_least(axes.get_ylim(), NARROWEST))
    return finish(axes, "Over the plan", *keys)


def _chart(grid: Array, rates: Array, x_label: str) -> Axes:
    axes = new_axes(x_label, UNIT)
    axes.plot(grid, drawing.drawable(100 * rates), color=drawing.POLICY, linewidth=1.7)
    axes.set_xlim(grid[0], grid[-1])
    return axes
