"""The figure of error and cost against a solver's budget."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from scapi.charts import canvas, drawing
from scapi.charts.canvas import Canvas, lettering
from scapi.outputs.comparison.groups import Group, budget_lines, root_mean_square
from scapi.outputs.text import BASIS_POINTS
from scapi.outputs.view import PORTFOLIO

MOST_TICKS = 7
SAMPLE_SIZES = ("solver.anchors", "solver.paths")  # whose noise should fall as one over their square root

# title, unit, scale, and the statistic
PANELS = (
    ("Weights: spread across seeds", "% of wealth, root mean square", 100, "spread.weights"),
    ("Weights: own error estimate", "weight_error, % of wealth", 100, "mean.weight_error"),
    ("Weights: from the largest budget", "% of wealth, root mean square", 100, "distance"),
    ("Certified gap to the optimum", "bp a year, of the worst seed", BASIS_POINTS, "max.gap"),
    ("Cost: simulation", "million path-steps a run", 1e-6, "mean.path_steps"),
    ("Cost: time", "seconds of iterating a run", 1, "mean.seconds"),
)
DIFFUSION_PANELS = (
    ("Actions: spread across seeds", "% of their size, at the start", 100, "spread.actions"),
    ("Actions: own error estimate", "weight_error, % of their size", 100, "mean.weight_error"),
    ("Actions: from the largest budget", "% of their size, at the start", 100, "distance"),
    ("Value: spread across seeds", "expected reward", 1, "spread.value"),
    *PANELS[4:],
)


def draw_budgets(groups: Sequence[Group], key: str) -> Canvas:
    """Draw errors and costs against the budget `key`. Lines join groups that differ in nothing else."""
    lines = budget_lines(groups, key)
    statistics = {group: _statistics(group, line[-1]) for line in lines.values() for group in line}
    colours = dict(zip(lines, cycle(drawing.SERIES if len(lines) > 1 else [drawing.POLICY])))
    figure = Canvas((12, 7 + 0.2 * len(lines)))
    panels = figure.subplots(2, 3, gridspec_kw={"wspace": 0.06, "hspace": 0.08}).ravel()
    contents = PANELS if groups[0].terms is PORTFOLIO else DIFFUSION_PANELS
    for axes, (heading, unit, scale, statistic) in zip(panels, contents, strict=True):
        drawing.style(axes, key, unit)
        canvas.title(axes, heading)
        _budget_axis(axes, sorted({group.budget(key) for group in statistics}))
        for label, line in lines.items():
            _line(axes, line, key, [scale * statistics[group][statistic] for group in line], colours[label])
        if any(np.isfinite(drawn.get_ydata()).any() for drawn in axes.lines):
            if statistic == f"spread.{groups[0].terms.choices}" and key in SAMPLE_SIZES:
                _square_root_guide(axes)
            axes.set_yscale("log")
        else:
            _explain_absence(axes, statistic, [own[statistic] for own in statistics.values()])
    for sharing in (panels[:3], *panels[3:, None]):
        _log_scale([axes for axes in sharing if axes.get_yscale() == "log"])

    seeds = sorted({len(group.runs) for group in statistics})
    count = f"{seeds[0]} to {seeds[-1]} seeds" if len(seeds) > 1 else f"{seeds[0]} seeds" if seeds[0] > 1 else "1 seed"
    figure.heading(f"Error and cost against {key}, on log scales, with {count} at each budget")
    entries = [
        (Line2D([], [], color=colours[label], marker="o"), figure.name(label, f"line {number}", 130))
        for number, label in enumerate(lines, 1)
        if label
    ]
    if any(group.settings[key] is None for group in statistics):
        entries.append((_mark("s"), "left to adapt, and drawn where it ended"))
    if not all(group.is_converged for group in statistics):
        entries.append((_mark("x"), "a run did not converge"))
    if entries:
        figure.legend_below(entries)
    return figure


def _statistics(group: Group, largest: Group) -> dict[str, float]:
    """A group's statistics, and its runs' distance from the largest budget's mean, whose own error it includes."""
    distance = math.nan if group is largest else root_mean_square(group.choices - largest.choices.mean(axis=0))
    return group.statistics() | {"distance": distance}


def _line(axes: Axes, line: list[Group], key: str, values: list[float], colour: str) -> None:
    x = np.array([group.budget(key) for group in line])
    y = np.array([value if 0 < value < math.inf else math.nan for value in values])
    adaptive = np.array([group.settings[key] is None for group in line])
    unsettled = np.array([not group.is_converged for group in line])
    axes.plot(x[~adaptive], y[~adaptive], "o-", color=colour, linewidth=1.6, markersize=5)
    axes.plot(x[adaptive], y[adaptive], "s", color=colour, markerfacecolor="white", markersize=7)
    axes.plot(x[unsettled], y[unsettled], "x", color=drawing.INK, markersize=11)


def _log_scale(panels: list[Axes]) -> None:
    """One scale for these panels, of a decade at least, so that a flat line is drawn flat."""
    ends = np.log10([axes.get_ylim() for axes in panels])
    for axes in panels:
        half = max(1.06 * np.ptp(ends), 1) / 2  # with room for the markers
        axes.set_ylim(*10 ** ((ends.min() + ends.max()) / 2 + np.array([-half, half])))
        drawing.log_y(axes)


def _square_root_guide(axes: Axes) -> None:
    points = np.vstack([line.get_xydata() for line in axes.lines])
    x, y = points[np.isfinite(points[:, 1])].T
    ends = np.array([x.min(), x.max()])
    level = np.exp(np.mean(np.log(y * np.sqrt(x))))
    guide = axes.plot(ends, level / np.sqrt(ends), ":", color=drawing.MUTED, linewidth=1.2)
    canvas.legend(axes, [(guide[0], "slope −½, for reference")], loc="best")


def _budget_axis(axes: Axes, budgets: list[float]) -> None:
    axes.set_xscale("log")
    margin = max((budgets[-1] / budgets[0]) ** 0.08, 1.05)
    axes.set_xlim(budgets[0] / margin, budgets[-1] * margin)
    ticks = budgets[:1]
    for budget in budgets[1:]:
        if budget / ticks[-1] > (budgets[-1] / budgets[0]) ** (1 / MOST_TICKS):
            ticks.append(budget)
    axes.set_xticks(ticks)
    axes.xaxis.set_minor_locator(NullLocator())
    drawing.label_ticks(axes.xaxis, lambda value: drawing.number(value, 4))


def _explain_absence(axes: Axes, statistic: str, values: list[float]) -> None:
    needs_seeds = statistic.startswith("spread.")
    reason = "Exactly zero" if 0 in values else "Needs two seeds or more" if needs_seeds else "No finite value"
    axes.set_yticks([])
    axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", **lettering())


def _mark(marker: str) -> Line2D:
    return Line2D([], [], color=drawing.INK, marker=marker, markerfacecolor="white", linestyle="")
