"""Both solutions side by side: as functions of wealth, and over a working life."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.life_cycle.comparison import Comparison
from experiments.life_cycle.finite_differences import GridSolution
from scapi.arrays import Array
from scapi.charts.drawing import FONT_SIZE, INK, POLICY, SERIES, style

Policy = Callable[[float, Array], Array]
MOMENTS = (1 / 6, 1 / 2, 5 / 6)  # of the working life
SOLVER: dict[str, Any] = {"linewidth": 3.0, "alpha": 0.6}
GRID: dict[str, Any] = {"color": INK, "linewidth": 1.0, "dashes": (4, 3)}


def draw(policy: Policy, grid: GridSolution, comparison: Comparison) -> Figure:
    figure = Figure(figsize=(9, 6.2), dpi=130, layout="constrained", facecolor="white")
    by_wealth, by_year = figure.subplots(2, 2)
    _draw_rules(by_wealth, policy, grid, comparison)
    _draw_lives(by_year, comparison)
    for row, title in (by_wealth, "at the median income"), (by_year, "over the paths: median, 10% and 90%"):
        for axes, action in zip(row, ("Consumption", "Stock share"), strict=True):
            axes.set_title(f"{action} {title}", loc="left", color=INK, fontsize=FONT_SIZE + 1)
        row[1].set_ylim(0, 1.05)
    lines = [Line2D([], [], color=POLICY, **SOLVER), Line2D([], [], **GRID)]
    figure.legend(lines, ["scapi", "finite differences"], loc="outside upper center", ncols=2, frameon=False)
    return figure


def _draw_rules(row: list[Axes], policy: Policy, grid: GridSolution, comparison: Comparison) -> None:
    """Each curve spans the ratios of wealth to income that 99% of the paths have in that year."""
    for moment, colour in zip(MOMENTS, SERIES, strict=False):
        index = round(moment * (len(comparison.times) - 1))
        t, (wealth, income) = comparison.times[index], comparison.states[index].T
        poorest, richest = np.quantile(wealth / income, [0.005, 0.995])
        ratios = np.linspace(poorest, richest, 200)
        states = np.median(income) * np.column_stack([ratios, np.ones_like(ratios)])
        units = np.array([np.median(income), 1.0])
        for axes, ours, theirs in zip(
            row, (policy(t, states) / units).T, (grid.policy(t, states) / units).T, strict=True
        ):
            axes.plot(ratios, ours, color=colour, label=f"year {t:.0f}", **SOLVER)
            axes.plot(ratios, theirs, **GRID)
    for axes, unit in zip(row, ("Share of income", "Share of wealth"), strict=True):
        style(axes, "Wealth, in years of income", unit)
    row[0].legend(frameon=False, fontsize=FONT_SIZE, loc="upper left")


def _draw_lives(row: list[Axes], comparison: Comparison) -> None:
    ours, theirs = (np.quantile(a, [0.1, 0.5, 0.9], axis=1).T for a in (comparison.actions, comparison.grid_actions))
    for action, (axes, unit) in enumerate(zip(row, ("Share of the first income", "Share of wealth"), strict=True)):
        axes.fill_between(comparison.times, ours[action, :, 0], ours[action, :, 2], color=POLICY, alpha=0.07, lw=0)
        axes.plot(comparison.times, ours[action], color=POLICY, **SOLVER)
        axes.plot(comparison.times, theirs[action], **GRID)
        style(axes, "Year of working life", unit)
