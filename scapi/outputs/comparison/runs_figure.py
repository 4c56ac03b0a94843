"""The figure of runs side by side: their scores with intervals, and what they choose today."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from scapi.arrays import Array
from scapi.charts import canvas, drawing
from scapi.charts.canvas import Canvas, lettering
from scapi.outputs.comparison.gathering import Gathered
from scapi.outputs.comparison.groups import Group, most_telling
from scapi.outputs.text import percent, significant
from scapi.outputs.view import PORTFOLIO
from scapi.problem.messages import counted, joined

MOST_LABELS, LONGEST_ROW = 24, 48
LEFT_TO_RIGHT = "\u200e"  # keeps a number from being turned around with a name in Arabic or Hebrew


def draw_runs(gathered: Gathered, groups: Sequence[Group]) -> Canvas:
    keyed = groups[:MOST_LABELS] if len(groups) > 1 else []
    figure = Canvas((12, 4.8 + 0.2 * len(keyed)))
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
    names, give_settings = _short_names(figure, groups)
    if gathered.terms is PORTFOLIO:
        heading = "Certainty equivalent" + ("" if gathered.has_one_yardstick else ": not comparable")
        basis = gathered.basis and "\n" + figure.name(gathered.basis, "relative to L", 70)
        _intervals(left, groups, names, heading, f"% a year, continuous, with the certified interval{basis}", 100)
        left.set_xlim(drawing.at_least(left.get_xlim(), 1e-4))
        _weights(figure, right, gathered, groups)
    else:
        _intervals(left, groups, names, "Value", "Expected reward, with its interval", 1)
        _actions(figure, right, gathered, groups)
    seeds = sum(len(group.runs) for group in groups)
    by = figure.name(joined(groups[0].labels(), most=3), "their settings", 100)
    figure.heading(f"{counted(seeds, 'run')}, by {by}" if keyed else f"{counted(seeds, 'seed')} of one problem")
    entries = [
        (
            Line2D([], [], color=_colour(group, groups), marker="o", linestyle=""),
            ("" if give_settings else f"{names[group]}: ") + figure.name(group.label(), f"group {group.number}", 110),
        )
        for group in keyed
    ]
    if not all(group.is_converged for group in groups):
        entries.append((Line2D([], [], color=drawing.INK, marker="x", linestyle=""), "not converged"))
    if entries:
        figure.legend_below(entries)
    return figure


def _short_names(figure: Canvas, groups: Sequence[Group]) -> tuple[dict[Group, str], bool]:
    """Each group's name on the axis, and whether that gives its settings. If they are too long, it names a run."""
    texts = {group: group.short_label() for group in groups}
    fits = max(map(len, texts.values())) <= LONGEST_ROW
    if not fits:
        paths = [Path(group.runs[0].name).parts for group in groups]
        shared = next((place for place, parts in enumerate(zip(*paths, strict=False)) if len(set(parts)) > 1), 0)
        tails = ("/".join(parts[shared:]) for parts in paths)
        texts = {group: re.sub(r"/seed-\d+$", "", tail) for group, tail in zip(groups, tails, strict=True)}
    return {group: figure.name(text, f"group {group.number}", LONGEST_ROW) for group, text in texts.items()}, fits


def _intervals(
    axes: Axes, groups: Sequence[Group], names: dict[Group, str], heading: str, unit: str, scale: float
) -> None:
    _style(axes, unit)
    canvas.title(axes, heading)
    runs = [(group, run) for group in groups for run in group.runs]
    has_seeds = len(groups) == 1 or len({run.view.seed for _, run in runs}) > 1
    labels = []
    for row, (group, run) in enumerate(runs):
        score, colour = run.view.score, _colour(group, groups)
        axes.plot([scale * score.lower, scale * score.upper], [row, row], color=colour, linewidth=1.6)
        axes.plot(
            scale * score.estimate, row, "o" if run.view.status == "converged" else "x", color=colour, markersize=6
        )
        parts = names[group], f"seed {run.view.seed}" if has_seeds else ""
        labels.append(", ".join(filter(None, parts)))
    _rows(axes, labels)


def _weights(figure: Canvas, axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Draw today's weights. One group is drawn around its mean, or its seeds would be too close to tell apart."""
    assets, alone = most_telling(groups), len(groups) == 1 and len(groups[0].runs) > 1
    centre = groups[0].today.mean(axis=0) if alone else np.zeros(len(gathered.names))
    _style(axes, "% of wealth from the mean, a dot for each run" if alone else "% of wealth, a dot for each run")
    means = [f" ({percent(centre[asset])})" if alone else "" for asset in assets]
    _dots(figure, axes, "Weights today", gathered, assets, means, {group: group.today - centre for group in groups})


def _actions(figure: Canvas, axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Draw the first actions. Each has its own unit, so all are drawn around their means."""
    actions, centre = most_telling(groups), np.mean([run.choices[0] for run in gathered.runs], axis=0)
    _style(axes, "% of the action's size from the mean, a dot for each run")
    means = [f" ({significant(np.mean([run.today[action] for run in gathered.runs]), 4)})" for action in actions]
    offsets = {group: group.choices[:, 0] - centre for group in groups}
    _dots(figure, axes, "Actions at the start", gathered, actions, means, offsets)


def _dots(
    figure: Canvas,
    axes: Axes,
    heading: str,
    gathered: Gathered,
    shown: list[int],
    means: list[str],
    offsets: dict[Group, Array],
) -> None:
    groups = list(offsets)
    some = f": the {len(shown)} that differ most" if len(shown) < len(gathered.names) else ""
    canvas.title(axes, heading + some)
    for place, group in enumerate(groups):
        rows = np.arange(len(shown)) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
        shares = 100 * offsets[group][:, shown]
        axes.plot(
            shares.ravel(), np.tile(rows, len(shares)), "o", color=_colour(group, groups), markersize=5, alpha=0.8
        )
    axes.axvline(0, color=drawing.MUTED, linewidth=0.8, zorder=1)
    names = [figure.name(gathered.names[place], f"{gathered.terms.item} {place + 1}", 24) for place in shown]
    apart = [LEFT_TO_RIGHT * bool(mean and not name.isascii()) for name, mean in zip(names, means, strict=True)]
    _rows(axes, [f"{mark}{name}{mark}{mean}" for mark, name, mean in zip(apart, names, means, strict=True)])
    axes.set_xlim(drawing.at_least(axes.get_xlim(), 1e-4))


def _style(axes: Axes, unit: str) -> None:
    drawing.style(axes, "", "")
    canvas.axis_labels(axes, unit, "")
    drawing.linear_ticks(axes.xaxis)


def _rows(axes: Axes, labels: list[str]) -> None:
    every = -(-len(labels) // MOST_LABELS)
    axes.set_yticks(range(0, len(labels), every), labels[::every], **lettering(*labels))
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _colour(group: Group, groups: Sequence[Group]) -> str:
    return drawing.SERIES[(group.number - 1) % len(drawing.SERIES)] if len(groups) > 1 else drawing.POLICY
