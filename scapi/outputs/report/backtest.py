"""A backtest's figure: wealth, drawdown, the certainty equivalents with their intervals, and the policy's weights."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import canvas, drawing
from scapi.charts.canvas import Canvas
from scapi.portfolio.backtest.outcome import Outcome
from scapi.portfolio.backtest.realized import LEVEL, ResampledRate
from scapi.portfolio.backtest.strategies import BUILT_IN, RULE
from scapi.portfolio.backtest.terms import cost_text

COLOURS = {"policy": drawing.POLICY, "myopic": drawing.MYOPIC, "static": drawing.HEDGING, "equal": drawing.SERIES[2]}
COLOURS[RULE] = drawing.INK
OWN_COLOURS = tuple(drawing.SERIES[index] for index in (1, 3, 5, 6, 7))  # unlike those above
OWN_LINES = ("solid", drawing.DASHED, "dashdot", (0, (6, 1, 1, 1, 1, 1)))
LARGEST_LOG = 600  # of wealth that a float can hold
LONGEST_NAME = 24
ROW_HEIGHT = 0.22  # inches for a strategy, in the legend and among the intervals
WIDTH, LETTER_WIDTH = 11, 0.075  # inches

Looks = dict[str, dict[str, Any]]


def picture(outcome: Outcome) -> bytes:
    return drawing.png(draw(outcome), dpi=100)


def draw(outcome: Outcome) -> Canvas:
    rows = ROW_HEIGHT * len(outcome.strategies)
    heights = [max(3.0, rows + 0.6), 1.6, rows + 0.5, 2.4]
    figure = Canvas((WIDTH + _room_for_names(outcome), sum(heights) + 1.8))
    mosaic: Any = [["wealth"] * 2, ["drawdown"] * 2, ["rates", "advantages"], ["weights"] * 2]
    axes = figure.subplot_mosaic(mosaic, height_ratios=heights)
    years, looks, labels = _years(outcome), _looks(outcome), _labels(figure, outcome)
    index = outcome.history.relative_to
    measure = "" if index is None else f", relative to {figure.name(index, 'the index', LONGEST_NAME)}"
    _wealth(axes["wealth"], outcome, years, looks, labels)
    _drawdown(axes["drawdown"], outcome, years, looks)
    _rates(axes["rates"], axes["advantages"], outcome, looks, labels)
    _weights(figure, axes["weights"], outcome, years)
    for name in ("wealth", "drawdown", "weights"):
        axes[name].set_xlim(years[0], years[-1])
        drawing.linear_ticks(axes[name].xaxis, most=7, whole=years[-1] - years[0] > 3)
        drawing.label_ticks(axes[name].xaxis, "{:g}".format)
    figure.heading(f"Out of sample from {outcome.dates[0]} to {outcome.dates[-1]}{measure}")
    return figure


def _room_for_names(outcome: Outcome) -> float:
    """The inches by which to widen the figure, so that long names and flags do not squeeze its panels."""
    lengths = {name: min(len(outcome.label(name)), LONGEST_NAME) for name in outcome.strategies}
    left, right = max(lengths.values()), max(length + len(_flags(outcome, name)) for name, length in lengths.items())
    return LETTER_WIDTH * (left + right - 2 * max(map(len, BUILT_IN.values())))


def _flags(outcome: Outcome, name: str) -> str:
    each = outcome.strategies[name]
    flags = ["breaks the mandate"] * bool(each.breach.periods)
    flags += [f"ruined in {outcome.ruin(name)}"] * each.account.is_ruined
    return f" ({', '.join(flags)})" * bool(flags)


def _years(outcome: Outcome) -> Array:
    """(periods + 1,): when the first period began, and when each ended."""
    ends = outcome.history.periods[outcome.first - 1 :].asfreq("D", "end")
    return np.asarray(ends.year + ends.day_of_year / (365 + ends.is_leap_year), float)


def _looks(outcome: Outcome) -> Looks:
    own = ({"color": colour, "linestyle": line} for line, colour in product(OWN_LINES, OWN_COLOURS))
    built_in, lead = outcome.built_in, outcome.lead
    looks: Looks = {name: {"color": COLOURS[name]} if name in built_in else next(own) for name in outcome.strategies}
    return {
        name: look | {"linewidth": 1 + 0.6 * (name == lead), "zorder": 2 + (name == lead)}
        for name, look in looks.items()
    }


def _labels(figure: Canvas, outcome: Outcome) -> dict[str, str]:
    own = [name for name in outcome.strategies if name not in outcome.built_in]
    return outcome.built_in | dict(zip(own, figure.names(own, "own policy", LONGEST_NAME), strict=True))


def _wealth(axes: Axes, outcome: Outcome, years: Array, looks: Looks, labels: dict[str, str]) -> None:
    entries: list[tuple[Artist, str]] = []

    def add(log_wealth: Array, label: str, **look: Any) -> None:
        (line,) = axes.plot(years[: len(log_wealth)], np.exp(np.minimum(log_wealth, LARGEST_LOG)), **look)
        entries.append((line, label))

    for name in outcome.strategies:
        add(outcome.log_wealth_left(name), labels[name] + _flags(outcome, name), **looks[name])
    spends = outcome.spending is not None
    if outcome.target is not None:
        rates = np.full(len(outcome.dates), np.log1p(outcome.target)) - (
            0 if outcome.spending is None else outcome.spending
        )
        label = f"target of {drawing.number(100 * outcome.target)}%{', less spending' * spends}"
        path = np.r_[0, np.cumsum(rates)] / outcome.history.periods_per_year
        add(path, label, color=drawing.INK, linewidth=1, linestyle="dotted")
    _frame(
        axes,
        f"Wealth, after {'spending and ' * spends}costs of {cost_text(outcome.cost)}",
        "from 1, on a log scale",
    )
    drawing.log_y(axes)
    canvas.legend_beside(axes, entries)


def _drawdown(axes: Axes, outcome: Outcome, years: Array, looks: Looks) -> None:
    for name, each in outcome.strategies.items():
        falls = each.account.drawdown
        axes.plot(years[: len(falls)], -100 * falls, **looks[name])
    _frame(axes, f"Drawdown{', before spending' * (outcome.spending is not None)}", "% below the peak")


def _rates(own: Axes, advantages: Axes, outcome: Outcome, looks: Looks, labels: dict[str, str]) -> None:
    """Draw a row a strategy: its certainty equivalent in one panel, and the lead's less that in the other."""
    for row, (name, each) in enumerate(outcome.strategies.items()):
        _interval(own, row, each.certainty_equivalent, looks[name]["color"])
        _interval(advantages, row, outcome.lead_advantage(name), looks[name]["color"])
    unit = f"% a year, with {LEVEL:.0%} intervals"
    promise = ""
    if outcome.promised.size:
        row = list(outcome.strategies).index("policy")
        own.plot(100 * outcome.promised.mean(), row, "D", color=drawing.INK, markerfacecolor="white", markersize=5)
        promise = f"; ◇ was promised{', before costs' * bool(outcome.trading)}"
    advantages.axvline(0, color=drawing.INK, linewidth=0.8, zorder=1)
    for axes, title in (
        (own, "Realized certainty equivalent"),
        (advantages, f"The {outcome.lead}'s advantage over each"),
    ):
        drawing.style(axes, unit + promise * (axes is own), "")
        drawing.linear_ticks(axes.xaxis, most=7)
        axes.set_ylim(len(labels) - 0.5, -0.5)
        canvas.title(axes, title)
    own.set_yticks(range(len(labels)), list(labels.values()), **canvas.lettering(*labels.values()))
    advantages.set_yticks(range(len(labels)), [""] * len(labels))


def _interval(axes: Axes, row: int, rate: ResampledRate, colour: str) -> None:
    axes.plot([100 * rate.lower, 100 * rate.upper], [row, row], color=colour, linewidth=2)
    axes.plot(100 * rate.estimate, row, "o", color=colour)


def _weights(figure: Canvas, axes: Axes, outcome: Outcome, years: Array) -> None:
    """Draw the lead's weights, with long positions stacked upward and short ones downward."""
    weights = 100 * outcome.strategies[outcome.lead].weights
    weights = np.vstack([weights, weights[-1]])  # the last step needs an end
    shown, others = np.split(np.argsort(-np.abs(weights).mean(axis=0), kind="stable"), [len(drawing.SERIES)])
    labels = [figure.name(outcome.history.assets[asset], f"asset {asset + 1}", LONGEST_NAME) for asset in shown]
    colours = [*drawing.SERIES[: len(shown)], "#c9cfd8"]
    for side in (np.minimum(weights, 0), np.maximum(weights, 0)):
        layers = [*side[:, shown].T, *([side[:, others].sum(axis=1)] if len(others) else [])]
        areas = axes.stackplot(years, *layers, colors=colours, step="post", linewidth=0)
    _frame(axes, f"Weights of the {outcome.label(outcome.lead)}; the rest is cash", "% of wealth")
    canvas.legend_beside(axes, list(zip(areas, [*labels, f"{len(others):,} more"], strict=False))[::-1])


def _frame(axes: Axes, title: str, unit: str) -> None:
    drawing.style(axes, "", unit)
    drawing.linear_ticks(axes.yaxis)
    canvas.title(axes, title)
