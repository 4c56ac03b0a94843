"""backtest.png: wealth, drawdown, the policy's weights, and the certainty equivalents with their intervals."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import FONT_SIZE, PLAIN
from scapi.outputs.text import shortened
from scapi.portfolio.backtest.outcome import STRATEGIES, Outcome
from scapi.portfolio.backtest.realized import LEVEL

COLOURS = {"policy": drawing.POLICY, "myopic": drawing.MYOPIC, "static": drawing.HEDGING, "equal": drawing.SERIES[2]}
BESIDE: dict[str, Any] = {"frameon": False, "fontsize": FONT_SIZE, "loc": "upper left", "bbox_to_anchor": (1, 1)}
LARGEST_LOG = 600  # of wealth that a float can hold


def draw(outcome: Outcome) -> bytes:
    figure = Figure(figsize=(11, 9), layout="constrained", facecolor="white")
    axes = figure.subplot_mosaic([["wealth"] * 2, ["drawdown", "rates"], ["weights"] * 2], height_ratios=[4, 3, 4])
    years = _years(outcome)
    _paths(axes["wealth"], axes["drawdown"], outcome, years)
    _rates(axes["rates"], outcome)
    _weights(axes["weights"], outcome, years)
    for name in ("wealth", "drawdown", "weights"):
        axes[name].set_xlim(years[0], years[-1])
        drawing.linear_ticks(axes[name].xaxis, most=7, whole=years[-1] - years[0] > 3)
        drawing.label_ticks(axes[name].xaxis, "{:g}".format)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name that the font cannot spell is whole in weights.csv
        return drawing.png(figure, dpi=100)


def _years(outcome: Outcome) -> Array:
    """(periods + 1,): when the first period began, and when each ended."""
    ends = outcome.history.periods[outcome.first - 1 :].asfreq("D", "end")
    return np.asarray(ends.year + ends.day_of_year / (365 + ends.is_leap_year), float)


def _paths(wealth: Axes, drawdown: Axes, outcome: Outcome, years: Array) -> None:
    for name, each in outcome.strategies.items():
        account, is_ours = each.account, name == "policy"
        label = STRATEGIES[name] + (f" (ruined in {outcome.ruin(name)})" if account.is_ruined else "")
        lived = years[: len(account.returns) + 1]
        look: dict[str, Any] = {"color": COLOURS[name], "linewidth": 1 + 0.6 * is_ours, "zorder": 2 + is_ours}
        log_wealth = account.log_wealth
        if outcome.spending is not None:
            log_wealth = account.log_wealth_after(outcome.spending / outcome.history.periods_per_year)
        wealth.plot(lived, np.exp(np.minimum(log_wealth, LARGEST_LOG)), label=label, **look)
        drawdown.plot(lived, -100 * account.drawdown, **look)
    spends, measure = outcome.spending is not None, _measure(outcome)
    title = f"Wealth{measure}, after {'spending and ' * spends}costs of {1e4 * outcome.rules.cost:g} bp"
    _frame(wealth, title, "from 1, on a log scale")
    drawing.log_y(wealth)
    wealth.legend(**BESIDE)
    _frame(drawdown, f"Drawdown{measure}{', before spending' * spends}", "% below the peak")


def _measure(outcome: Outcome) -> str:
    name = outcome.history.relative_to
    return "" if name is None else f" relative to {shortened(name, 24)}"


def _rates(axes: Axes, outcome: Outcome) -> None:
    for place, (name, each) in enumerate(outcome.strategies.items()):
        rate = each.certainty_equivalent
        axes.plot([place, place], [100 * rate.lower, 100 * rate.upper], color=COLOURS[name], linewidth=2)
        axes.plot(place, 100 * rate.estimate, "o", color=COLOURS[name])
    _frame(axes, f"Realized certainty equivalent, with {LEVEL:.0%} intervals", f"% a year{_measure(outcome)}")
    axes.yaxis.label.set(**PLAIN)
    axes.set_xticks(range(len(STRATEGIES)), [label.replace(" ", "\n", 1) for label in STRATEGIES.values()])
    axes.set_xlim(-0.5, len(STRATEGIES) - 0.5)


def _weights(axes: Axes, outcome: Outcome, years: Array) -> None:
    """Draw the policy's weights, with long positions stacked upward and short ones downward."""
    weights = 100 * outcome.strategies["policy"].weights
    weights = np.vstack([weights, weights[-1]])  # the last step needs an end
    shown, others = np.split(np.argsort(-np.abs(weights).mean(axis=0), kind="stable"), [len(drawing.SERIES)])
    labels = [shortened(outcome.history.assets[asset], 24) for asset in shown] + [f"{len(others):,} more"]
    colours = [*drawing.SERIES[: len(shown)], "#c9cfd8"]
    for side in (np.minimum(weights, 0), np.maximum(weights, 0)):
        layers = [*side[:, shown].T, *([side[:, others].sum(axis=1)] if len(others) else [])]
        areas = axes.stackplot(years, *layers, colors=colours, step="post", linewidth=0)
    _frame(axes, "Weights of the dynamic policy; the rest is cash", "% of wealth")
    legend = axes.legend(areas, labels[: len(areas)], reverse=True, **BESIDE)
    for text in legend.get_texts():
        text.set(**PLAIN)


def _frame(axes: Axes, title: str, unit: str) -> None:
    drawing.style(axes, "", unit)
    drawing.linear_ticks(axes.yaxis)
    axes.set_title(title, loc="left", color=drawing.INK, fontsize=FONT_SIZE + 2, fontweight="bold", **PLAIN)
