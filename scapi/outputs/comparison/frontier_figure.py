"""The frontier's figure: return against risk, and today's weights at each point."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scapi.charts import canvas, drawing
from scapi.charts.canvas import Canvas, lettering
from scapi.charts.drawing import INK, MUTED
from scapi.charts.holdings import draw_stacks
from scapi.charts.labels import PointLabel, label_points
from scapi.outputs.comparison.frontier import CAUTION, Frontier, FrontierLine, FrontierPoint
from scapi.outputs.comparison.gathering import Gathered

MOST_ROWS, MOST_OWN_ROWS, MOST_LABELS, MOST_KEYS = 30, 8, 12, 12  # MOST_LABELS is for each line
TOGETHER = 0.015  # of each axis: points this close share one label
BREACH = "#b3261e"


def draw_frontier(gathered: Gathered, frontier: Frontier) -> Canvas:
    figure = Canvas((12, 5))
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.05, "width_ratios": (1.2, 1)})
    lines = frontier.lines
    palette = drawing.SERIES if len(lines) > 1 else (drawing.POLICY,)
    colours = {line: palette[place % len(palette)] for place, line in enumerate(lines)}
    labels = _return_and_risk(figure, left, frontier, colours)
    rows = _weights(figure, right, frontier, colours)
    figure.set_figheight(max(5, 1.8 + 0.24 * rows))
    horizon, *others = {run.settings["investor.horizon"] for run in gathered.runs}
    span = "each plan's horizon" if others else f"{horizon:g} year{'s' * (horizon != 1)}"
    canvas.title(left, "Return and risk " + ("of today's weights" if frontier.is_of_today else f"over {span}"))
    basis = frontier.basis and figure.name(frontier.basis, "relative to L", 60)
    measure = "Expected return today" if frontier.is_of_today else "Compound return"
    canvas.axis_labels(left, "Volatility, % a year", f"{measure}, % a year" + (basis and f"\n{basis}"))
    figure.heading("The frontier over risk aversion, γ")
    figure.note(CAUTION)
    for note in frontier.notes:
        figure.note(figure.name(note, "Return and risk are those of today's weights alone.", 400))
    label_points(left, labels)
    return figure


def _return_and_risk(
    figure: Canvas, axes: Axes, frontier: Frontier, colours: dict[FrontierLine, str]
) -> list[PointLabel]:
    """Draw the lines and the user's policies, and return their labels, which are placed last."""
    drawing.style(axes, "", "")
    keys: list[tuple[Artist, str]] = []
    for number, (line, colour) in enumerate(colours.items(), 1):
        (drawn,) = axes.plot(*_places(line.solved), "o-", color=colour, linewidth=1.6, markersize=5.5)
        if number <= MOST_KEYS:
            keys.append((drawn, _line_name(figure, frontier, line, 70) or "solved, at each risk aversion γ"))
        if seeds := [each for point in line.solved if len(point.placings) > 1 for each in point.placings]:
            x, y = [100 * each.volatility for each in seeds], [100 * each.rate for each in seeds]
            axes.plot(x, y, ".", color=colour, alpha=0.45)
            figure.note("A solved point is the mean of its seeds, which are the faint dots around it or under it.")
    solved = [point for line in frontier.lines for point in line.solved]
    if unsettled := [point for point in solved if point.group and not point.group.is_converged]:
        keys.append((axes.plot(*_places(unsettled), "x", color=INK, markersize=11)[0], "a run did not converge"))
    labels = _own_policies(figure, axes, frontier, colours, keys)
    if not all(math.isfinite(point.rate + point.volatility) for line in colours for point in (*line.solved, *line.own)):
        figure.note("A policy whose return or risk is unknown is left off the first chart.")
    axes.margins(0.12)
    axes.set_xlim(drawing.at_least(axes.get_xlim(), 0.5))
    axes.set_ylim(drawing.at_least(axes.get_ylim(), 0.2))
    axes.set_xlim(left=max(axes.get_xlim()[0], -0.02 * axes.get_xlim()[1]))
    drawing.linear_ticks(axes.xaxis, 7)
    drawing.linear_ticks(axes.yaxis, 7)
    canvas.legend(axes, keys, loc="upper left", bbox_to_anchor=(0, -0.13), borderaxespad=0, ncols=2 - (len(keys) > 3))
    solved_labels = [each for line, colour in colours.items() for each in _risk_aversions(axes, line, colour)]
    return [label for label in (*solved_labels, *labels) if math.isfinite(label.x + label.y)]


def _own_policies(
    figure: Canvas, axes: Axes, frontier: Frontier, colours: dict[FrontierLine, str], keys: list[tuple[Artist, str]]
) -> list[PointLabel]:
    """Mark each of the user's policies once in each market. One that breaks a mandate is hollow, and says so."""
    marks: dict[tuple[str, object], list[tuple[FrontierLine, FrontierPoint]]] = {}
    for line in frontier.lines:
        for point in line.own:
            marks.setdefault((point.name, line.market), []).append((line, point))
    has_one_market = len({line.market for line in frontier.lines}) == 1
    labels, kinds = [], set()
    for (name, _), found in marks.items():
        colour = INK if has_one_market else colours[found[0][0]]
        x, y = np.mean(_places([point for _, point in found]), axis=1)
        broken = sum(bool(point.breaches) for _, point in found)
        axes.plot(x, y, "D", color=colour, markerfacecolor="white" if broken else colour, markersize=7)
        flag = "" if not broken else " (breaks the mandate)" if broken == len(found) else " (breaks some mandates)"
        text = _own_name(figure, frontier, name) + flag
        labels.append(PointLabel(x, y, text, BREACH if broken and has_one_market else colour))
        kinds.add(bool(broken))
    for breaks in sorted(kinds):
        mark = Line2D([], [], color=INK, marker="D", markerfacecolor="white" if breaks else INK, linestyle="")
        keys.append((mark, "your policy, outside the mandate" if breaks else "your policy"))
    return labels


def _risk_aversions(axes: Axes, line: FrontierLine, colour: str) -> list[PointLabel]:
    """A label for each point. Points that coincide, as they do against a limit, share one."""
    size = np.array([np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())])
    clusters: list[list[FrontierPoint]] = []
    for point in line.solved:
        if clusters and (np.ptp(_places([clusters[-1][0], point]), axis=1) < TOGETHER * size).all():
            clusters[-1].append(point)
        else:
            clusters.append([point])
    labels = []
    for place in _spread_out(len(clusters), MOST_LABELS):
        values = [f"{point.risk_aversion:g}" for point in clusters[place]]
        text = ", ".join(values) if len(values) <= 2 else f"{values[0]} to {values[-1]}"
        x, y = _places(clusters[place])[:, 0]
        labels.append(PointLabel(x, y, f"γ = {text}", colour))
    return labels


def _weights(figure: Canvas, axes: Axes, frontier: Frontier, colours: dict[FrontierLine, str]) -> int:
    """Draw a bar for each point, under a heading for each line if there are several. Returns the number of rows."""
    lines = frontier.lines[: MOST_ROWS // 4]
    rows: list[tuple[str, str, FrontierPoint | None]] = []
    for line in lines:
        if len(frontier.lines) > 1:
            rows.append((_line_name(figure, frontier, line, 52), colours[line], None))
        points = [line.solved[place] for place in _spread_out(len(line.solved), MOST_ROWS // len(lines) - 1)]
        rows += [(f"γ = {point.risk_aversion:g}", colours[line], point) for point in points]
    own = {point.name: point for line in frontier.lines for point in line.own}
    broken = {point.name for line in frontier.lines for point in line.own if point.breaches}
    if own:
        rows.append(("your policies", INK, None))
    for name, point in list(own.items())[:MOST_OWN_ROWS]:
        rows.append((_own_name(figure, frontier, name), BREACH if name in broken else INK, point))

    bars = {row: point for row, (_, _, point) in enumerate(rows) if point}
    drawing.style(axes, "", "")
    weights = np.array([[point.weight(asset) for asset in frontier.assets] for point in bars.values()])
    draw_stacks(figure, axes, frontier.assets, weights, list(bars))
    axes.set_yticks(list(bars), [rows[row][0] for row in bars])
    for tick, row in zip(axes.get_yticklabels(), bars, strict=True):
        tick.set(**lettering(rows[row][0], color=rows[row][1]))
    for row, (text, colour, _) in enumerate(rows):
        if row not in bars:
            look = lettering(text, color=MUTED if colour == INK else colour, va="center", in_layout=False)
            look["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(0.01, row + 0.15, text, transform=axes.get_yaxis_transform(), **look)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    canvas.title(axes, "Weights today")
    if len(bars) < len(own) + sum(len(line.solved) for line in frontier.lines):
        figure.note("There is room for only some of the weights. The table has them all.")
    return len(rows)


def _line_name(figure: Canvas, frontier: Frontier, line: FrontierLine, most: int) -> str:
    return figure.name(line.label, f"line {frontier.lines.index(line) + 1}", most)


def _own_name(figure: Canvas, frontier: Frontier, name: str) -> str:
    return figure.name(name, f"policy {frontier.own_names.index(name) + 1}", 24)


def _places(points: Sequence[FrontierPoint]) -> np.ndarray:
    """The volatilities and returns in percent: (2, points)."""
    return drawing.drawable(100 * np.array([[point.volatility, point.rate] for point in points]).T)


def _spread_out(count: int, most: int) -> list[int]:
    """At most so many of `count` places, evenly, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()
