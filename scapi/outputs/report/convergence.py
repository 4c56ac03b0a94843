"""The report's section on how the iteration went: the errors and the score, iterate by iterate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import drawing
from scapi.charts.drawing import Key, Panel, finish, new_axes
from scapi.outputs.view import ResultView

MOST_MARKERS = 40
NARROWEST = 0.02  # percent a year: two basis points, so that a flat line is drawn flat


def convergence(view: ResultView) -> dict[str, Any] | None:
    return {"last": view.iterates[-1], "panels": [_errors(view), _scores(view)]} if view.iterates else None


def _errors(view: ResultView) -> Panel:
    axes = _axes(view, f"% of {view.terms.unit} (log scale)")
    movement, error = 100 * np.array([(iterate.movement, iterate.weight_error) for iterate in view.iterates]).T
    _plot(axes, np.where(movement > 0, movement, np.nan), drawing.POLICY)
    _plot(axes, np.where(error > 0, error, np.nan), drawing.HEDGING)
    keys = [Key("movement in the step", drawing.POLICY), Key("estimated error", drawing.HEDGING)]
    if view.iterates[-1].error_on_policy is not None:
        _plot(axes, 100 * np.array([each.error_on_policy or np.nan for each in view.iterates]), drawing.SERIES[2])
        keys.append(Key("true error, on-policy", drawing.SERIES[2]))
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        drawing.log_y(axes)
    return finish(axes, view.terms.choices.capitalize(), *keys)


def _scores(view: ResultView) -> Panel:
    is_rate = view.terms.is_certified
    title, unit, scale = ("Certainty equivalent", "% a year", 100) if is_rate else ("Value", "Expected reward", 1)
    axes, keys = _axes(view, unit), [Key("small sample", drawing.POLICY)]
    _plot(axes, scale * np.array([getattr(each, view.terms.score) for each in view.iterates], float), drawing.POLICY)
    levels = ("final estimate", view.score.estimate, drawing.INK), ("myopic policy", view.myopic_score, drawing.MYOPIC)
    for label, level, colour in levels:
        if abs(level) < drawing.DRAWABLE:
            axes.plot(axes.get_xlim(), [scale * level] * 2, color=colour, linewidth=1, linestyle=drawing.DASHED)
            keys.append(Key(label, colour, "dashed"))
    axes.set_ylim(drawing.at_least(axes.get_ylim(), NARROWEST if is_rate else 0))
    return finish(axes, title, *keys)


def _axes(view: ResultView, unit: str) -> Axes:
    axes = new_axes("Iteration", unit)
    axes.set_xlim(0.5, view.iterations + 0.5)
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    return axes


def _plot(axes: Axes, values: Array, colour: str) -> None:
    numbers, marker = np.arange(len(values)) + 1, "o" if len(values) <= MOST_MARKERS else ""
    axes.plot(numbers, drawing.drawable(values), color=colour, linewidth=1.6, marker=marker, markersize=3.5)
