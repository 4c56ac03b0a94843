"""Runs side by side: their certificates or values, and what they choose today."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scapi.arrays import Array
from scapi.runs.comparison.gathering import Gathered
from scapi.runs.comparison.groups import Group
from scapi.runs.comparison.lettering import legend, legible, lettering, title
from scapi.runs.comparison.terminal import MOST_ASSETS, telling_assets
from scapi.runs.comparison.terms import PORTFOLIO_TERMS
from scapi.runs.report import drawing
from scapi.runs.report.numbers import percent, significant
from scapi.runs.text import counted

MOST_LABELS = 24


def draw_runs(figure: Figure, gathered: Gathered, groups: Sequence[Group]) -> None:
    keyed = groups[:MOST_LABELS] if len(groups) > 1 else []
    figure.set_size_inches(12, 4.8 + 0.2 * len(keyed))
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.06})
    if gathered.terms is PORTFOLIO_TERMS:
        _intervals(left, groups, "Certainty equivalent", "% a year, with the certified interval", 100)
        _widen(left, 1e-4)
        _weights(right, gathered, groups)
    else:
        _intervals(left, groups, "Value", "Expected reward, with its interval", 1)
        _actions(right, gathered, groups)
    seeds = sum(len(group.runs) for group in groups)
    heading = (
        f"{counted(seeds, 'run')} in {len(groups)} groups" if keyed else f"{counted(seeds, 'seed')} of one problem"
    )
    figure.suptitle(heading, x=0.01, ha="left", **lettering() | {"fontsize": 13})
    entries = {
        legible(f"group {group.number}: {group.label()}", 130): Line2D(
            [], [], color=_colour(group, groups), marker="o", linestyle=""
        )
        for group in keyed
    }
    if any(run.status != "converged" for group in groups for run in group.runs):
        entries["not converged"] = Line2D([], [], color=drawing.INK, marker="x", linestyle="")
    if entries:
        legend(figure, list(entries.values()), list(entries), loc="outside lower left")


def _intervals(axes: Axes, groups: Sequence[Group], heading: str, unit: str, scale: float) -> None:
    _style(axes, unit)
    title(axes, heading)
    runs = [(group, run) for group in groups for run in group.runs]
    for row, (group, run) in enumerate(runs):
        rates, colour = run.certificate, _colour(group, groups)
        axes.plot([scale * rates.lower, scale * rates.upper], [row, row], color=colour, linewidth=1.6)
        axes.plot(scale * rates.estimate, row, "o" if run.status == "converged" else "x", color=colour, markersize=6)
    labels = [(f"group {group.number}, " if len(groups) > 1 else "") + f"seed {run.seed}" for group, run in runs]
    _rows(axes, labels)


def _weights(axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Seeds differ too little to see beside the weights themselves, so one group is drawn around its mean."""
    assets, alone = telling_assets(groups, MOST_ASSETS), len(groups) == 1 and len(groups[0].runs) > 1
    centre = groups[0].today.mean(axis=0) if alone else np.zeros(len(gathered.assets))
    _style(axes, "% of wealth from the mean, a dot a seed" if alone else "% of wealth, a dot a seed")
    means = [f" ({percent(centre[asset])})" if alone else "" for asset in assets]
    _dots(axes, "Weights today", gathered, assets, means, {group: group.today - centre for group in groups})


def _actions(axes: Axes, gathered: Gathered, groups: Sequence[Group]) -> None:
    """Each has its own unit, so all are drawn around their means."""
    actions, centre = telling_assets(groups, MOST_ASSETS), np.mean([run.weights[0] for run in gathered.runs], axis=0)
    _style(axes, "% of the action's size from the mean, a dot a seed")
    means = [f" ({significant(np.mean([run.today[action] for run in gathered.runs]), 4)})" for action in actions]
    offsets = {group: group.weights[:, 0] - centre for group in groups}
    _dots(axes, "Actions at the start", gathered, actions, means, offsets)


def _dots(
    axes: Axes, heading: str, gathered: Gathered, assets: list[int], means: list[str], offsets: dict[Group, Array]
) -> None:
    groups = list(offsets)
    some = f": the {len(assets)} that differ most" if len(assets) < len(gathered.assets) else ""
    title(axes, heading + some)
    for place, group in enumerate(groups):
        rows = np.arange(len(assets)) + 0.6 * ((place + 0.5) / len(groups) - 0.5)
        shares = 100 * offsets[group][:, assets]
        axes.plot(
            shares.ravel(), np.tile(rows, len(shares)), "o", color=_colour(group, groups), markersize=5, alpha=0.8
        )
    axes.axvline(0, color=drawing.MUTED, linewidth=0.8, zorder=1)
    _rows(axes, [legible(gathered.assets[asset], 24) + mean for asset, mean in zip(assets, means, strict=True)])
    _widen(axes, 1e-4)


def _style(axes: Axes, unit: str) -> None:
    drawing.style(axes, unit, "")
    drawing.linear_ticks(axes.xaxis)


def _rows(axes: Axes, labels: list[str]) -> None:
    every = -(-len(labels) // MOST_LABELS)
    axes.set_yticks(range(0, len(labels), every), labels[::every], **lettering())
    axes.set_ylim(len(labels) - 0.5, -0.5)


def _widen(axes: Axes, least: float) -> None:
    """So that rounding is not magnified into a difference."""
    low, high = axes.get_xlim()
    if high - low < least:
        axes.set_xlim((low + high - least) / 2, (low + high + least) / 2)


def _colour(group: Group, groups: Sequence[Group]) -> str:
    return drawing.SERIES[(group.number - 1) % len(drawing.SERIES)] if len(groups) > 1 else drawing.POLICY
