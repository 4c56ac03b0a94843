"""The look that all figures share. It uses neither pyplot nor rcParams, and no mathtext, whose parser is global."""

import math
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

INK, MUTED, RULE = "#1c2430", "#5b6675", "#e3e7ec"
POLICY, MYOPIC, HEDGING = "#1f4e8c", "#8b95a3", "#d9822b"
SERIES = ("#3b75af", "#c8553d", "#3f9b7a", "#8a63b0", "#d4a72c", "#4fb3cf", "#d07ba8", "#7a5c43")
FONT_SIZE = 9

# Passed with each text, so that neither a `$` in a name nor the user's matplotlibrc turns it into a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def style(axes: Axes, x_label: str, y_label: str) -> None:
    axes.set_facecolor("white")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(MUTED)
    axes.grid(axis="y", color=RULE, linewidth=0.8)
    axes.set_axisbelow(True)
    axes.tick_params(colors=MUTED, labelsize=FONT_SIZE, length=3)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel(x_label, color=MUTED, fontsize=FONT_SIZE, **PLAIN)
    axes.set_ylabel(y_label, color=MUTED, fontsize=FONT_SIZE, **PLAIN)


def number(value: float, digits: int = 6) -> str:
    """Short, and with a true minus sign."""
    text = f"{value:z,.0f}" if 1e3 <= abs(value) < 1e6 and digits <= 6 else f"{value:z.{digits}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def linear_ticks(axis: Axis, most: int = 5, whole: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 2))
    label_ticks(axis, lambda value: _even(value, axis))


def log_y(axes: Axes) -> None:
    """Call it after plotting. Values that are not positive are left out."""
    axes.set_yscale("log", nonpositive="mask")
    log_ticks(axes.yaxis)


def log_ticks(axis: Axis) -> None:
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    if decades < 0.7:
        linear_ticks(axis)
    else:
        steps = (1, 2, 3, 5, 7) if decades < 1.3 else (1, 2, 5) if decades < 2.6 else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=8))
        label_ticks(axis, number)
    axis.set_minor_locator(NullLocator())


def label_ticks(axis: Axis, label: Callable[[float], str]) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))


def _even(value: float, axis: Axis) -> str:
    """All ticks with the same decimals, which are enough to tell them apart however narrow the range."""
    ticks = axis.get_majorticklocs()
    step = abs(ticks[1] - ticks[0]) if len(ticks) > 1 else 1
    decimals = max(-math.floor(math.log10(step) + 1e-6), 0)
    if decimals <= 6 and step < 1e6:
        return f"{value:z,.{decimals}f}".replace("-", "−")
    return number(round(value / step) * step, 10 if decimals else 3)
