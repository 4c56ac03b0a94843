"""One small chart, as an image that the page lays out.

No name from the user enters a chart. Titles and legends are HTML, where any script can be shown and long names wrap.
"""

import base64
import io
import re
from dataclasses import dataclass
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scapi.runs.report import drawing

WIDTH, HEIGHT = 4.4, 2.8  # inches
_RANDOM_ID = re.compile(r'(?<=["#])([mph])[0-9a-f]{10}(?=[")])')


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    label: str
    colour: str
    mark: Literal["line", "dashed", "area"] = "line"


@dataclass(frozen=True)
class Panel:
    title: str
    source: str  # a data URI
    keys: tuple[Key, ...] = ()


def new_axes(x_label: str, y_label: str) -> Axes:
    figure = Figure((WIDTH, HEIGHT), facecolor="white")
    figure.set_layout_engine("none")
    axes = figure.add_subplot()
    drawing.style(axes, x_label, y_label)
    drawing.linear_ticks(axes.xaxis)
    drawing.linear_ticks(axes.yaxis, 6)
    return axes


def finish(axes: Axes, title: str, *keys: Key) -> Panel:
    """The margin is reckoned from the labels' length, since a layout engine would draw everything twice."""
    labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
    left = 0.36 + 0.078 * max(3, *map(len, labels))
    axes.set_position((left / WIDTH, 0.46 / HEIGHT, (WIDTH - left - 0.22) / WIDTH, (HEIGHT - 0.66) / HEIGHT))
    figure, text = axes.get_figure(), io.StringIO()
    assert isinstance(figure, Figure)
    figure.savefig(text, format="svg", facecolor="white", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    ids: dict[str, str] = {}
    svg = _RANDOM_ID.sub(lambda found: ids.setdefault(found[0], f"{found[1]}{len(ids)}"), text.getvalue())
    svg = re.sub(r"\s+", " ", svg[svg.index("<svg") :])
    return Panel(title, "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode(), keys)


def mark_today(axes: Axes, place: float) -> None:
    axes.axvline(place, color=drawing.INK, linewidth=0.8, linestyle=(0, (2, 2)))
    axes.text(
        place,
        1.01,
        "today",
        transform=axes.get_xaxis_transform(),
        ha="center",
        va="bottom",
        color=drawing.INK,
        fontsize=drawing.FONT_SIZE - 0.5,
        **drawing.PLAIN,
    )
