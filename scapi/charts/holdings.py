"""Charts of weights, in shares of wealth. Each shows cash, and sums up the assets that there is no room for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from scapi.arrays import Array
from scapi.charts import canvas, drawing
from scapi.charts.canvas import Canvas, lettering
from scapi.charts.drawing import INK, MUTED, POLICY, SERIES
from scapi.charts.notebook import cash_name, largest, new_figure

CASH, OTHER_LONGS, OTHER_SHORTS = "#c9ced6", "#66707d", "#343c47"
MOST_BARS = 14
UNSEEN = 5e-5  # a smaller share of wealth is rounding


class Holding(NamedTuple):
    """An asset, a sum of small ones, or cash."""

    label: str
    colour: str
    shares: Array  # (portfolios,)


def holdings_of(figure: Canvas, assets: Sequence[str], weights: Array, most: int = len(SERIES)) -> list[Holding]:
    """The largest assets in their order, the others' long and short sums, and cash. weights: (portfolios, assets)."""
    shown = largest(weights, most)
    found = [
        Holding(figure.name(assets[asset], f"asset {asset + 1}"), SERIES[place % len(SERIES)], weights[:, asset])
        for place, asset in enumerate(shown)
    ]
    rest = np.delete(weights, shown, axis=1)
    sides = ("long", OTHER_LONGS, rest.clip(min=0)), ("short", OTHER_SHORTS, rest.clip(max=0))
    for side, colour, held in sides:
        if np.abs(shares := held.sum(axis=1)).max() > UNSEEN:
            found.append(Holding(f"other assets, {side}", colour, shares))
    return [*found, Holding(cash_name(assets), CASH, 1 - weights.sum(axis=1))]


def draw_stacks(figure: Canvas, axes: Axes, assets: Sequence[str], weights: Array, rows: Sequence[float]) -> None:
    """A bar for each portfolio, at these heights. Long positions run right from 0, and short ones and loans left."""
    holdings = holdings_of(figure, assets, weights)
    longs, shorts = np.zeros((2, len(weights)))
    for _, colour, shares in holdings:
        edges = np.where(shares < 0, shorts, longs)
        axes.barh(rows, 100 * shares, 0.72, 100 * edges, color=colour, edgecolor="white", linewidth=0.5)
        longs, shorts = longs + shares.clip(min=0), shorts + shares.clip(max=0)
    span = longs.max() - shorts.min()
    for (_, colour, _), bars in zip(holdings, axes.containers, strict=True):
        for bar in (bar for bar in bars if abs(bar.get_width()) > 6.5 * span):  # with room for its number
            look = lettering(color=INK if colour == CASH else "white", fontsize=8, ha="center", va="center")
            axes.annotate(drawing.number(round(bar.get_width())), bar.get_center(), **look)
    _share_axis(axes)
    axes.set_xlim(100 * shorts.min() - (span if shorts.min() < -UNSEEN else 0), 100 * longs.max() + span)
    canvas.legend_beside(axes, [(Patch(color=colour), label) for label, colour, _ in holdings])


def draw_today(figure: Canvas, axes: Axes, assets: Sequence[str], weights: Array, myopic: Array) -> None:
    """A bar for each of today's weights, and a mark for the myopic one. Both are (assets,)."""
    holdings = holdings_of(figure, assets, np.array([weights, myopic]), MOST_BARS)
    ours, theirs = 100 * np.array([each.shares for each in holdings]).T
    rows, labels = np.arange(len(holdings)), [each.label for each in holdings]
    axes.barh(rows, ours, 0.62, color=[POLICY] * (len(rows) - 1) + [CASH])
    (marks,) = axes.plot(theirs, rows, "D", color=drawing.HEDGING, markersize=5, markeredgecolor="white", clip_on=False)
    for row, share in enumerate(ours):
        look = lettering(ha="right", va="center", transform=axes.get_yaxis_transform())
        axes.text(1, row, f"{share:z.1f}%".replace("-", "−"), **look)
    figure.set_figheight(max(figure.get_figheight(), 1.6 + 0.22 * len(rows)))
    low, high = min(ours.min(), theirs.min(), 0), max(ours.max(), theirs.max())
    axes.set_xlim(low - 0.03 * (high - low), high + 0.22 * (high - low))
    axes.set_yticks(rows, labels, **lettering(*labels))
    axes.invert_yaxis()
    _share_axis(axes)
    canvas.title(axes, "Weights today")
    canvas.legend(axes, [(marks, "myopic")], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, borderpad=0)


class Response(NamedTuple):
    """A policy's weights as one thing changes."""

    factor: int | None  # None for time
    grid: Array  # (points,)
    today: float
    weights: Array  # (points, assets)


def response_figure(assets: Sequence[str], factors: Sequence[str], responses: Sequence[Response]) -> Canvas:
    """A panel for each response, with one scale and one legend."""
    columns = len(responses) if len(responses) <= 3 else (len(responses) + 1) // 2
    figure, panels = new_figure(columns, -(-len(responses) // columns))
    figure.set_figwidth(3.6 * columns + (3.2 if columns == 1 else 1.6))
    holdings = holdings_of(figure, assets, np.vstack([each.weights for each in responses]))
    start = 0
    for axes, (factor, grid, today, _) in zip(panels, responses, strict=False):
        for _, colour, shares in holdings:
            dashes = drawing.DASHED if colour == CASH else "-"
            own = 100 * shares[start : start + len(grid)]
            axes.plot(grid, own, color=MUTED if colour == CASH else colour, linestyle=dashes, linewidth=1.7)
        start += len(grid)
        against = "years from today" if factor is None else figure.name(factors[factor], f"factor {factor + 1}")
        canvas.axis_labels(axes, against, "" if panels.index(axes) % columns else "% of wealth")
        axes.sharey(panels[0])
        drawing.linear_ticks(axes.xaxis)
        if factor is not None and grid[0] <= today <= grid[-1]:
            drawing.mark_today(axes, today)
    for unused in panels[len(responses) :]:
        unused.remove()
    panels[0].autoscale(axis="y")
    panels[0].set_ylim(drawing.at_least(panels[0].get_ylim(), 2))
    drawing.linear_ticks(panels[0].yaxis, 6)
    keys: list[Line2D] = list(panels[0].lines)
    canvas.legend_beside(panels[columns - 1], [(key, each.label) for key, each in zip(keys, holdings, strict=False)])
    figure.heading("The weights as one thing changes, and all else stays as it is today")
    return figure


def _share_axis(axes: Axes) -> None:
    axes.grid(axis="y", visible=False)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    canvas.axis_labels(axes, "% of wealth", "")
    drawing.linear_ticks(axes.xaxis, 6)
