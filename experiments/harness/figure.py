"""Draw a study's panels."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.declaring import Dots, Lines, Panel, Sweep
from experiments.harness.results import Interval, Results
from scapi.charts.drawing import FONT_SIZE, INK, PLAIN, RULE, SERIES, linear_ticks, log_ticks, log_y, style

COLUMNS, WIDTH, HEIGHT, ROW_HEIGHT = 2, 6.0, 3.4, 0.3  # in inches
MARKERS = "osD^x+v1"  # hollow and unlike, since arms that agree lie on each other


def draw(results: Results) -> bytes:
    panels = results.study.panels
    rows = [panels[first : first + COLUMNS] for first in range(0, len(panels), COLUMNS)]
    heights = [max(map(_height, row)) for row in rows]
    figure = Figure((WIDTH * len(rows[0]), sum(heights)), dpi=110, layout="constrained", facecolor="white")
    # Subfigures, so that one panel's long labels take no room from the panel below.
    cells = figure.subfigures(len(rows), len(rows[0]), squeeze=False, height_ratios=heights)
    for cell, panel in zip(cells.flat, panels, strict=False):
        axes = cell.add_subplot()
        cell.suptitle(panel.title, x=0.01, ha="left", color=INK, fontsize=FONT_SIZE + 2, **PLAIN)
        if isinstance(panel, Dots):
            _dots(axes, panel, results)
        elif isinstance(panel, Lines):
            _lines(axes, panel, results)
        else:
            _sweep(axes, panel, results)
        if len(labels := axes.get_legend_handles_labels()[1]) > 1:
            columns = min(len(labels), max(72 // (6 + max(map(len, labels))), 1))
            cell.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=FONT_SIZE, labelcolor=INK)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()


def _height(panel: Panel) -> float:
    if isinstance(panel, Dots):
        return 1.3 + ROW_HEIGHT * len(panel.arms) * max(len(panel.measures) / 2.5, 1)
    return HEIGHT + 0.1 * len(panel.series if isinstance(panel, Lines) else panel.lines)


def _dots(axes: Axes, panel: Dots, results: Results) -> None:
    style(axes, panel.label, "")
    axes.grid(axis="x", color=RULE, linewidth=0.8)
    for place, (measure, colour) in enumerate(zip(panel.measures, SERIES, strict=False)):
        rows = np.arange(len(panel.arms)) + 0.22 * (place - (len(panel.measures) - 1) / 2)
        means = [results.interval(arm, measure) for arm in panel.arms]
        axes.plot([each.mean for each in means], rows, "o", color=colour, markersize=5, label=measure.replace("_", " "))
        for row, arm, interval in zip(rows, panel.arms, means, strict=True):
            values = list(results.values(arm, measure).values())
            axes.plot(values, [row] * len(values), "|", color=colour, alpha=0.6, markersize=7)
            axes.plot(_ends(interval, panel.log), [row, row], color=colour, linewidth=1.2)
    failed = {trial.arm.name for trial, _ in results.failures}
    axes.set_yticks(range(len(panel.arms)), [arm + " (failed)" * (arm in failed) for arm in panel.arms], **PLAIN)
    axes.set_ylim(len(panel.arms) - 0.5, -0.5)
    _scale(axes, "x" * panel.log)


def _lines(axes: Axes, panel: Lines, results: Results) -> None:
    style(axes, panel.x_label, panel.y_label)
    labels = list(dict.fromkeys(series.label for series in panel.series))
    unlabelled = set(labels)
    for series in panel.series:
        if not (curves := results.curves(series.arm, series.curve)):
            continue
        shortest = min(len(curve.x) for curve in curves)  # an adaptive run stops when it is done
        x, y = np.array([(curve.x[:shortest], curve.y[:shortest]) for curve in curves]).transpose(1, 0, 2)
        place = labels.index(series.label) % len(SERIES)
        look: dict[str, Any] = {"color": SERIES[place], "marker": MARKERS[place], "fillstyle": "none", "markersize": 6}
        look["label"] = series.label if series.label in unlabelled else None
        unlabelled.discard(series.label)
        if series.style == "points":
            axes.plot(x.ravel(), y.ravel(), linestyle="", **look)
            continue
        dashes, sparse = "--" if series.style == "dashed" else "-", max(shortest // 8, 1)
        axes.plot(x.mean(axis=0), y.mean(axis=0), linestyle=dashes, linewidth=1.3, markevery=sparse, **look)
        axes.fill_between(x.mean(axis=0), y.min(axis=0), y.max(axis=0), color=look["color"], alpha=0.2, linewidth=0)
    linear_ticks(axes.xaxis, 8, whole=all(np.all(np.mod(line.get_xdata(), 1) == 0) for line in axes.lines))
    _scale(axes, panel.log)


def _sweep(axes: Axes, panel: Sweep, results: Results) -> None:
    style(axes, panel.x_label, panel.y_label)
    for (label, measure, arms), colour, marker in zip(panel.lines, SERIES, MARKERS, strict=False):
        means = {x: results.interval(arm, measure) for x, arm in arms.items()}
        axes.plot(
            list(means),
            [each.mean for each in means.values()],
            f"{marker}-",
            color=colour,
            fillstyle="none",
            label=label,
        )
        for x, interval in means.items():
            axes.plot([x, x], _ends(interval, "y" in panel.log), color=colour, linewidth=1)
    for (label, level), colour in zip(panel.levels.items(), SERIES, strict=False):
        axes.axhline(level, color=colour, linestyle=":", linewidth=1.2, label=label)
    _scale(axes, panel.log)


def _scale(axes: Axes, log: str) -> None:
    """Where every trial has failed, there is nothing to take the logarithm of."""
    if "x" in log and axes.dataLim.x1 > 0:
        axes.set_xscale("log", nonpositive="mask")
        log_ticks(axes.xaxis)
    if "y" in log and axes.dataLim.y1 > 0:
        log_y(axes)


def _ends(interval: Interval, log: bool) -> tuple[float, float]:
    """An interval that reaches zero cannot be drawn whole on a log axis."""
    if not math.isfinite(interval.lower):
        return math.nan, math.nan
    return max(interval.lower, interval.mean / 3) if log else interval.lower, interval.upper
