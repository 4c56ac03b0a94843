"""Labels beside the points of a scatter plot, each where it covers least."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.textpath import text_to_path

from scapi.arrays import Array
from scapi.charts.canvas import lettering

# The sides of a point to try, the best first. An efficient frontier has nothing above it or to its left.
_SIDES = ((-1, 1), (0, 1), (-1, 0), (1, 0), (1, -1), (0, -1), (1, 1), (-1, -1))
_DISTANCES = (7.5, 18, 32, 48, 66)  # in points; beyond the first, a line leads to the label
_MARGIN, _LINE_SAMPLES = 4.0, 24
_CLEARANCE = 10.0  # a label any nearer to another point would seem to name that one


@dataclass(frozen=True)
class PointLabel:
    """A text for the point (x, y), in the data's units."""

    x: float
    y: float
    text: str
    colour: str


def label_points(axes: Axes, labels: Sequence[PointLabel]) -> None:
    """Place labels clear of the lines, of each other and of the edges. Call it once all else is on the figure."""
    figure = axes.get_figure()
    assert figure is not None
    if engine := figure.figure.get_layout_engine():
        engine.execute(figure.figure)
    to_points = 72 / figure.dpi
    frame = np.array(axes.bbox.extents) * to_points
    ink = np.vstack([np.empty((0, 2)), *_drawn_points(axes)]) * to_points
    taken: list[Array] = []
    anchors = axes.transData.transform(np.reshape([(label.x, label.y) for label in labels], (-1, 2))) * to_points
    for place, (label, anchor) in enumerate(zip(labels, anchors, strict=True)):
        text = axes.annotate(label.text, (label.x, label.y), **lettering(label.text, color=label.colour))
        size = np.array(text_to_path.get_text_width_height_descent(label.text, text.get_fontproperties(), False)[:2])
        text.remove()
        offsets = [(far, np.array(side) * (far / np.hypot(*side) + size / 2)) for far in _DISTANCES for side in _SIDES]
        boxes = [np.concatenate([anchor + offset - size / 2, anchor + offset + size / 2]) for _, offset in offsets]
        leaders = [np.linspace(anchor, anchor + offset, _LINE_SAMPLES) for _, offset in offsets]
        others = np.delete(anchors, place, axis=0)
        costs = [_cost(*each, frame, ink, taken, others) for each in zip(boxes, leaders, strict=True)]
        best = int(np.argmin(costs))
        taken.append(boxes[best])
        ink = np.vstack([ink, leaders[best]])
        distance, offset = offsets[best]
        leader = {"arrowstyle": "-", "color": label.colour, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 4}
        axes.annotate(
            label.text,
            (label.x, label.y),
            (offset[0], offset[1]),
            textcoords="offset points",
            arrowprops=leader if distance > _DISTANCES[0] else None,
            **lettering(label.text, color=label.colour, ha="center", va="center", in_layout=False),
        )


def _drawn_points(axes: Axes) -> list[Array]:
    """Pixels of each marker, and some along each line."""
    found = []
    for line in axes.lines:
        points = axes.transData.transform(np.asarray(line.get_xydata()))
        found.append(points)
        if line.get_linestyle() != "None":
            found += [np.linspace(start, end, _LINE_SAMPLES) for start, end in pairwise(points)]
    return found


def _cost(box: Array, leader: Array, frame: Array, ink: Array, taken: Sequence[Array], others: Array) -> float:
    """How much a label there, and the line to it, would hide or mislead. A box is its left, bottom, right and top."""
    low, high = box[:2] - _MARGIN, box[2:] + _MARGIN
    outside = (box[:2] < frame[:2]).any() or (box[2:] > frame[2:]).any()
    overlaps = sum(bool((low < other[2:]).all() and (high > other[:2]).all()) for other in taken)
    crossings = sum(_holds_any(other[:2], other[2:], leader) for other in taken)
    misleads = _holds_any(box[:2] - _CLEARANCE, box[2:] + _CLEARANCE, others)
    misleads |= any(_holds_any(point - _MARGIN, point + _MARGIN, leader) for point in others)
    return 10 * float(outside) + 5 * overlaps + crossings + misleads / 2 + _holds_any(low, high, ink)


def _holds_any(low: Array, high: Array, points: Array) -> bool:
    return bool(((points > low) & (points < high)).all(axis=1).any())
