"""How the iteration went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.diffusion.result import DiffusionResult
from scapi.loop.records import Totals
from scapi.outputs.report import drawing
from scapi.outputs.report.drawing import Key, Panel, finish, new_axes
from scapi.portfolio.result import Result

MOST_MARKERS = 40
NARROWEST = 0.02  # percent a year: two basis points, so that a flat line is drawn flat


def convergence(result: Result) -> dict[str, Any] | None:
    if not result.iterates:
        return None
    return {"last": result.iterates[-1], "panels": [_errors(result, "Weights", "% of wealth"), _rates(result)]}


def model_convergence(result: DiffusionResult) -> dict[str, Any] | None:
    if not result.iterates:
        return None
    return {"last": result.iterates[-1], "panels": [_errors(result, "Actions", "% of their size"), _values(result)]}


def _errors(result: Totals, title: str, unit: str) -> Panel:
    axes = _axes(result, f"{unit} (log scale)")
    movement, error = 100 * np.array([(iterate.movement, iterate.weight_error) for iterate in result.iterates]).T
    _plot(axes, np.where(movement > 0, movement, np.nan), drawing.POLICY)
    _plot(axes, np.where(error > 0, error, np.nan), drawing.HEDGING)
    keys = [Key("movement in the step", drawing.POLICY), Key("estimated error", drawing.HEDGING)]
    if result.iterates[-1].error_on_policy is not None:
        _plot(axes, 100 * np.array([each.error_on_policy or np.nan for each in result.iterates]), drawing.SERIES[2])
        keys.append(Key("true error, on-policy", drawing.SERIES[2]))
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        drawing.log_y(axes)
    return finish(axes, title, *keys)


def _rates(result: Result) -> Panel:
    axes = _axes(result, "% a year")
    _plot(axes, 100 * np.array([iterate.certainty_equivalent for iterate in result.iterates], float), drawing.POLICY)
    keys = [Key("small sample", drawing.POLICY)]
    for label, rates, colour in (
        ("final estimate", result.certainty_equivalent, drawing.INK),
        ("myopic policy", result.myopic, drawing.MYOPIC),
    ):
        if np.isfinite(rates.estimate):
            axes.plot(axes.get_xlim(), [100 * rates.estimate] * 2, color=colour, linewidth=1, linestyle=(0, (4, 2)))
            keys.append(Key(label, colour, "dashed"))
    low, high = axes.get_ylim()
    if high - low < NARROWEST:
        axes.set_ylim((low + high - NARROWEST) / 2, (low + high + NARROWEST) / 2)
    return finish(axes, "Certainty equivalent", *keys)


def _values(result: DiffusionResult) -> Panel:
    axes, keys = _axes(result, "Expected reward"), [Key("small sample", drawing.POLICY)]
    values = np.array([iterate.value for iterate in result.iterates], float)
    _plot(axes, values, drawing.POLICY)
    if abs(final := result.value.estimate) < 1e100:
        axes.plot(axes.get_xlim(), [final] * 2, color=drawing.INK, linewidth=1, linestyle=(0, (4, 2)))
        keys.append(Key("final estimate", drawing.INK, "dashed"))
    return finish(axes, "Value", *keys)


def _axes(result: Totals, unit: str) -> Axes:
    axes = new_axes("Iteration", unit)
    axes.set_xlim(0.5, result.iterations + 0.5)
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return axes


def _plot(axes: Axes, values: Array, colour: str) -> None:
    marker = "o" if len(values) <= MOST_MARKERS else ""
    finite = np.where(np.abs(values) < 1e100, values, np.nan)
    axes.plot(np.arange(len(values)) + 1, finite, color=colour, linewidth=1.6, marker=marker, markersize=3.5)
