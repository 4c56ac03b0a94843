"""The figure of an evaluation: what wealth grows to under each policy, and what each holds today."""

from collections.abc import Mapping, Sequence

import numpy as np

from scapi.arrays import Array
from scapi.charts import canvas, drawing, holdings
from scapi.charts.canvas import Canvas
from scapi.charts.notebook import new_figure


def draw_policies(
    years: Array, wealth: Mapping[str, Array], target: float, assets: Sequence[str], weights: Array
) -> Canvas:
    """wealth: by policy, rising percentiles (dates, 5). weights: (policies, assets)."""
    figure, (growth, today) = new_figure(2)
    names, keys = figure.names(list(wealth), "policy"), []
    for place, percentiles in enumerate(wealth.values()):
        colour = drawing.SERIES[place % len(drawing.SERIES)]
        low, _, median, _, high = drawing.drawable(np.where(percentiles > 0, percentiles, np.nan).T)
        growth.fill_between(years, low, high, color=colour, alpha=0.2 / len(wealth), linewidth=0)
        growth.plot(years, np.transpose([low, high]), color=colour, linewidth=0.6)
        keys += growth.plot(years, median, color=colour)
    keys += growth.plot(years, (1 + target) ** years, color=drawing.INK, linestyle=drawing.DASHED)
    canvas.legend(growth, list(zip(keys, [*names, "the target"], strict=True)), loc="upper left")
    drawing.log_y(growth)
    canvas.axis_labels(growth, "years from today", "what 1 grows to")
    canvas.title(growth, "Wealth: the median, and 9 paths in 10")
    rows = (-np.arange(len(wealth))).tolist()
    holdings.draw_stacks(figure, today, assets, weights, rows)
    today.set_yticks(rows, names, **canvas.lettering(*names))
    canvas.title(today, "Held today")
    return figure
