"""comparison.png: error and cost against a budget where one varies, and else the runs side by side."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import FONT_SIZE, INK, PLAIN
from scapi.outputs.comparison.gathering import Gathered
from scapi.outputs.comparison.groups import Group, budget_lines, most_telling, root_mean_square, varied_budget
from scapi.outputs.text import BASIS_POINTS, percent, printable, shortened, significant
from scapi.outputs.view import PORTFOLIO
from scapi.problem.messages import counted

MOST_LABELS, MOST_TICKS = 24, 7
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

# The first comes with matplotlib. The rest are the usual fonts for Chinese, Japanese and Korean.
FAMILIES = ("DejaVu Sans", "Noto Sans CJK JP", "PingFang SC", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic")


def draw(gathered: Gathered, groups: Sequence[Group]) -> bytes:
    figure = Figure(layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1), facecolor="white")
    if key := varied_budget(groups):
        draw_budgets(figure, groups, key)
    else:
        draw_runs(figure, gathered, groups)
    return drawing.png(figure)


def draw_runs(figure: Figure, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Draw the runs side by side: their scores with intervals, and what they choose today."""
    keyed = groups[:MOST_LABELS] if len(groups) > 1 else []
    figure.set_size_inches(12, 4.8 + 0.2 * len(keyed))
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
    if gathered.terms is PORTFOLIO:
        heading = "Certainty equivalent" + ("" if gathered.has_one_yardstick else ": not comparable")
        _intervals(left, groups, heading, "% a year, with the certified interval", 100)
        if note := _basis_note(gathered):
            left.set_xlabel(f"{left.get_xlabel()}\n{note}", **_lettering() | {"color": drawing.MUTED})
        left.set_xlim(drawing.at_least(left.get_xlim(), 1e-4))
        _weights(right, gathered, groups)
    else:
        _intervals(left, groups, "Value", "Expected reward, with its interval", 1)
        _actions(right, gathered, groups)
    seeds = sum(len(group.runs) for group in groups)
    heading = (
        f"{counted(seeds, 'run')} in {len(groups)} groups" if keyed else f"{counted(seeds, 'seed')} of one problem"
    )
    figure.suptitle(heading, x=0.01, ha="left", **_lettering() | {"fontsize": 13})
    entries = {
        _legible(f"group {group.number}: {group.label()}", 130): Line2D(
            [], [], color=_colour(group, groups), marker="o", linestyle=""
        )
        for group in keyed
    }
    if any(run.view.status != "converged" for group in groups for run in group.runs):
        entries["not converged"] = Line2D([], [], color=drawing.INK, marker="x", linestyle="")
    if entries:
        _legend(figure, list(entries.values()), list(entries), loc="outside lower left")


def _basis_note(gathered: Gathered) -> str:
    """What the certainty equivalents are relative to and before, if anything."""
    if not gathered.has_one_yardstick:
        return "The runs measure wealth against different things"
    against = gathered.runs[0].view.basis.relative_to
    relative = [] if against is None else [f"relative to {_legible(against, 40)}"]
    return ", ".join(relative + ["before spending"] * any(run.view.basis.spending for run in gathered.runs))


def _intervals(axes: Axes, groups: Sequence[Group], heading: str, unit: str, scale: float) -> None:
    _style(axes, unit)
    _title(axes, heading)
    runs = [(group, run) for group in groups for run in group.runs]
    for row, (group, run) in enumerate(runs):
        score, colour = run.view.score, _colour(group, groups)
        axes.plot([scale * score.lower, scale * score.upper], [row, row], color=colour, linewidth=1.6)
        axes.plot(
            scale * score.estimate, row, "o" if run.view.status == "converged" else "x", color=colour, markersize=6
        )
    labels = [(f"group {group.number}, " if len(groups) > 1 else "") + f"seed {run.view.seed}" for group, run in runs]
    _rows(axes, labels)


def _weights(axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Draw today's weights. One group is drawn around its mean, or its seeds would be too close to tell apart."""
    assets, alone = most_telling(groups), len(groups) == 1 and len(groups[0].runs) > 1
    centre = groups[0].today.mean(axis=0) if alone else np.zeros(len(gathered.names))
    _style(axes, "% of wealth from the mean, a dot a seed" if alone else "% of wealth, a dot a seed")
    means = [f" ({percent(centre[asset])})" if alone else "" for asset in assets]
    _dots(axes, "Weights today", gathered, assets, means, {group: group.today - centre for group in groups})


def _actions(axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Draw the first actions. Each has its own unit, so all are drawn around their means."""
    actions, centre = most_telling(groups), np.mean([run.choices[0] for run in gathered.runs], axis=0)
    _style(axes, "% of the action's size from the mean, a dot a seed")
    means = [f" ({significant(np.mean([run.today[action] for run in gathered.runs]), 4)})" for action in actions]
    offsets = {group: group.choices[:, 0] - centre for group in groups}
    _dots(axes, "Actions at the start", gathered, actions, means, offsets)


def _dots(
    axes: Axes, heading: str, gathered: Gathered, shown: list[int], means: list[str], offsets: dict[Group, Array]
) -> None:
    groups = list(offsets)
    some = f": the {len(shown)} that differ most" if len(shown) < len(gathered.names) else ""
    _title(axes, heading + some)
    for place, group in enumerate(groups):
        rows = np.arange(len(shown)) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
        shares = 100 * offsets[group][:, shown]
        axes.plot(
            shares.ravel(), np.tile(rows, len(shares)), "o", color=_colour(group, groups), markersize=5, alpha=0.8
        )
    axes.axvline(0, color=drawing.MUTED, linewidth=0.8, zorder=1)
    _rows(axes, [_legible(gathered.names[place], 24) + mean for place, mean in zip(shown, means, strict=True)])
    axes.set_xlim(drawing.at_least(axes.get_xlim(), 1e-4))


def _style(axes: Axes, unit: str) -> None:
    drawing.style(axes, unit, "")
    drawing.linear_ticks(axes.xaxis)


def _rows(axes: Axes, labels: list[str]) -> None:
    every = -(-len(labels) // MOST_LABELS)
    axes.set_yticks(range(0, len(labels), every), labels[::every], **_lettering())
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _colour(group: Group, groups: Sequence[Group]) -> str:
    return drawing.SERIES[(group.number - 1) % len(drawing.SERIES)] if len(groups) > 1 else drawing.POLICY


def draw_budgets(figure: Figure, groups: Sequence[Group], key: str) -> None:
    """Draw errors and costs against the budget `key`. Lines join groups that differ in nothing else."""
    lines = budget_lines(groups, key)
    statistics = {group: _statistics(group, line[-1]) for line in lines.values() for group in line}
    colours = dict(zip(lines, cycle(drawing.SERIES if len(lines) > 1 else [drawing.POLICY])))
    figure.set_size_inches(12, 7 + 0.2 * len(lines))
    panels = figure.subplots(2, 3, gridspec_kw={"wspace": 0.06, "hspace": 0.08}).ravel()
    contents = PANELS if groups[0].terms is PORTFOLIO else DIFFUSION_PANELS
    for axes, (heading, unit, scale, statistic) in zip(panels, contents, strict=True):
        drawing.style(axes, key, unit)
        _title(axes, heading)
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
    heading = f"Error and cost against {key}, on log scales, with {count} at each budget"
    figure.suptitle(heading, x=0.01, ha="left", **_lettering() | {"fontsize": 13})
    entries = {_legible(label, 130): Line2D([], [], color=colours[label], marker="o") for label in lines if label}
    if any(group.settings[key] is None for group in statistics):
        entries["left to adapt, and drawn where it ended"] = _mark("s")
    if any(run.view.status != "converged" for group in statistics for run in group.runs):
        entries["a run did not converge"] = _mark("x")
    if entries:
        _legend(figure, list(entries.values()), list(entries), loc="outside lower left")


def _statistics(group: Group, largest: Group) -> dict[str, float]:
    """A group's statistics, and its runs' distance from the largest budget's mean, whose own error it includes."""
    distance = math.nan if group is largest else root_mean_square(group.choices - largest.choices.mean(axis=0))
    return group.statistics() | {"distance": distance}


def _line(axes: Axes, line: list[Group], key: str, values: list[float], colour: str) -> None:
    x = np.array([group.budget(key) for group in line])
    y = np.array([value if 0 < value < math.inf else math.nan for value in values])
    adaptive = np.array([group.settings[key] is None for group in line])
    unsettled = np.array([any(run.view.status != "converged" for run in group.runs) for group in line])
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
    _legend(axes, guide, ["slope −½, for reference"], loc="best")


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
    axes.text(0.5, 0.5, reason, transform=axes.transAxes, ha="center", **_lettering())


def _mark(marker: str) -> Line2D:
    return Line2D([], [], color=drawing.INK, marker=marker, markerfacecolor="white", linestyle="")


def _lettering() -> dict[str, Any]:
    """Keywords for any text that may hold a name."""
    return {"fontfamily": list(_fonts()), "fontsize": FONT_SIZE, "color": INK, **PLAIN}


def _legible(name: str, most: int) -> str:
    """A name cut to `most` characters. A letter that no font has is spelled as an escape, not drawn as a box."""
    text = "".join(
        letter if any(ord(letter) in letters for letters in _fonts().values()) else ascii(letter)[1:-1]
        for letter in printable(name)
    )
    return shortened(text, most)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=FONT_SIZE + 1.5, fontweight="bold", color=INK, **PLAIN)


def _legend(owner: Any, handles: list[Any], labels: list[str], **placement: Any) -> None:
    """Add a legend. Labels are set afterwards, since matplotlib would drop one that starts with an underscore."""
    box = owner.legend(handles, ["label"] * len(handles), frameon=False, fontsize=FONT_SIZE, **placement)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **_lettering())


@cache
def _fonts() -> dict[str, frozenset[int]]:
    """The letters of each of FAMILIES that is installed."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return {
        family: frozenset(FT2Font(font_manager.findfont(font_manager.FontProperties(family=[family]))).get_charmap())
        for family in FAMILIES
        if family in installed
    }
