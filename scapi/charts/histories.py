"""Charts of what moves step by step: an iteration's errors, and simulated paths."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from scapi.arrays import Array
from scapi.charts import canvas, drawing
from scapi.charts.drawing import HEDGING, MUTED, POLICY


def draw_convergence(
    axes: Axes, movements: Sequence[float], errors: Sequence[float], tolerance: float, unit: str
) -> None:
    """Each iterate's movement and estimated error, on a log scale. unit: what they are shares of."""
    numbers = np.arange(1, len(movements) + 1)
    keys = []
    for label, colour, values in ("movement", POLICY, movements), ("estimated error", HEDGING, errors):
        shares = drawing.drawable(100 * np.array(values, float))
        (line,) = axes.plot(numbers, np.where(shares > 0, shares, np.nan), "o-", color=colour, markersize=4)
        keys.append((line, label))
    ends = (0.7, len(numbers) + 0.3)
    (aim,) = axes.plot(ends, [100 * tolerance] * 2, color=MUTED, linestyle=drawing.DASHED, linewidth=1)
    drawing.log_y(axes)
    axes.set_xlim(ends)
    drawing.linear_ticks(axes.xaxis, 8, whole=True)
    canvas.axis_labels(axes, "iterate", f"% of {unit}")
    canvas.title(axes, "Convergence")
    canvas.legend(axes, [*keys, (aim, "tolerance")], loc="best")


def draw_fan(axes: Axes, title: str, name: str, times: Array, paths: Array) -> None:
    """The median of some paths, and the band that holds 80% of them. paths: (times, paths)."""
    low, middle, high = np.percentile(drawing.drawable(paths), [10, 50, 90], axis=1)
    band = axes.fill_between(times, low, high, color=POLICY, alpha=0.15, linewidth=0)
    (median,) = axes.plot(times, middle, color=POLICY)
    drawing.linear_ticks(axes.xaxis)
    drawing.linear_ticks(axes.yaxis, 6)
    canvas.axis_labels(axes, "time", name)
    canvas.title(axes, title)
    canvas.legend(axes, [(median, "median"), (band, "80% of paths")], loc="best")
