"""The report's section on trading at a cost: what is left, how the rule was tuned, and its no-trade band."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, finish, mark_today, new_axes
from scapi.errors import ScapiError
from scapi.outputs.report.history import histories
from scapi.outputs.report.outcomes import INNER
from scapi.outputs.report.responses import UNIT, charted_factors
from scapi.outputs.text import BASIS_POINTS
from scapi.portfolio.after_costs import Trial
from scapi.portfolio.analysis.band import band_edges
from scapi.portfolio.analysis.curves import states_along
from scapi.portfolio.policy import Policy
from scapi.portfolio.result import Result
from scapi.portfolio.trading_rule import Tuning

DATES = 24  # of a band over the plan
NARROWEST = 0.1  # of a chart's range, in percentage points or in basis points

# By the tuning's field: its name for a reader, its unit, and what it does.
MEANINGS = {
    "periods": ("Near term", "periods", "A trade is judged first by what it gains over this many gaps between dates."),
    "payback": ("Payback", "years", "After that, it has about this long to repay its cost."),
    "look_ahead": (
        "Look-ahead",
        "years",
        "The rule aims at the weights that suit the factors' expected average over this time, so it discounts a "
        "signal that will soon fade.",
    ),
    "tilt": ("Tilt to calm bets", "", "Above 0, a bet with little risk has longer to repay its cost."),
    "cost_tilt": ("Tilt to dear bets", "", "The higher it is, the more that tilt also counts a bet's cost."),
    "limit_weight": ("Pull of the limits", "", "Above 1, the rule stays closer to a limit at which the target sits."),
}


def trading(result: Result) -> dict[str, Any] | None:
    if not (result.trading and result.policy.trading):
        return None
    trials, tuning = result.trading.trials, result.policy.trading.tuning
    if not (trials and tuning):
        return {"tuning": [], "band": None, "panels": []}
    try:
        band, panels = _band(result)
    except ScapiError:  # the figures are worth showing even so
        band, panels = None, []
    return {"tuning": _tuning_rows(tuning, trials), "band": band, "panels": [*panels, _trials(trials)]}


def _tuning_rows(tuning: Tuning, trials: tuple[Trial, ...]) -> list[tuple[str, float, str, str]]:
    """A name, value, unit and meaning for each number that the fit varied. The others change nothing here."""
    rows = []
    for field in dict.fromkeys([*(each for each in MEANINGS if each in Tuning._fields), *Tuning._fields]):
        if len({getattr(trial.tuning, field) for trial in trials}) > 1:
            name, unit, meaning = MEANINGS.get(field, (field, "", ""))
            rows.append((name, getattr(tuning, field), unit, meaning))
    return rows


def _band(result: Result) -> tuple[dict[str, str | None], list[Panel]]:
    """The largest asset's band, against the factor that moves its target most, or else over the plan."""
    policy, past = result.policy, histories(result.problem)
    factors = charted_factors(result.problem.market) if policy.factors else []
    states = {factor: states_along(policy, factor, past.get(factor)) for factor in factors}
    targets = {factor: policy(0.0, each) for factor, each in states.items()}
    asset = int(np.abs(np.vstack([policy(), *targets.values()])).mean(axis=0).argmax())
    if not factors:
        assert policy.trading
        # In the last period hardly any trade repays its cost, and that band would dwarf the rest.
        times = np.linspace(0, max(policy.horizon - 1 / policy.trading.terms.per_year, policy.horizon / 2), DATES)
        axes, against = _band_chart(policy, asset, times, times, None, "Years from today"), None
    else:
        factor = max(factors, key=lambda each: np.ptp(targets[each][:, asset]))
        axes = _band_chart(policy, asset, states[factor][:, factor], 0.0, states[factor], "Value of the factor")
        mark_today(axes, policy.start[factor])
        against = policy.factors[factor]
    keys = Key("target", drawing.POLICY), Key("no trade", INNER, "area")
    return {"asset": policy.assets[asset], "factor": against}, [finish(axes, "The no-trade band", *keys)]


def _band_chart(policy: Policy, asset: int, grid: Array, t: Array | float, z: Array | None, x_label: str) -> Axes:
    axes, edges = new_axes(x_label, UNIT), 100 * band_edges(policy, asset, t, z)
    axes.fill_between(grid, edges[0], edges[1], color=INNER, linewidth=0)
    axes.plot(grid, 100 * policy(t, z)[:, asset], color=drawing.POLICY, linewidth=1.7)
    axes.set_xlim(grid[0], grid[-1])
    axes.set_ylim(drawing.at_least(axes.get_ylim(), NARROWEST))
    return axes


def _trials(trials: tuple[Trial, ...]) -> Panel:
    axes, numbers = new_axes("Trial", "Loss, bp a year"), [trial.number for trial in trials]
    losses = BASIS_POINTS * np.array([trial.loss for trial in trials])
    axes.plot(numbers, drawing.drawable(losses), "o", color=drawing.MYOPIC, markersize=3.5)
    best = drawing.drawable(np.minimum.accumulate(losses))
    axes.plot(numbers, best, color=drawing.POLICY, linewidth=1.6, drawstyle="steps-post")
    axes.set_xlim(0.5, len(trials) + 0.5)
    axes.set_ylim(drawing.at_least(axes.get_ylim(), NARROWEST))
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return finish(axes, "The fit", Key("a trial", drawing.MYOPIC, "area"), Key("the best so far", drawing.POLICY))
