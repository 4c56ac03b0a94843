from itertools import combinations

import numpy as np
from matplotlib.text import Text

from scapi.charts.labels import PointLabel, label_points
from scapi.charts.notebook import new_figure


def test_labels_of_crowded_points_stay_apart_and_inside_the_panel():
    figure, (axes,) = new_figure()
    points = [(0.9 + 0.01 * place, 0.9) for place in range(5)] + [(0.0, 0.0)]
    axes.plot(*zip(*points, strict=True), "o")
    label_points(axes, [PointLabel(x, y, f"policy {x:g}", "black") for x, y in points])
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(label) for label in axes.texts]  # without the lines that lead to them
    assert len(boxes) == 6
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_label_is_nearest_to_its_own_point_or_has_a_line_to_it():
    figure, (axes,) = new_figure()
    points = np.array([(0.9, 0.9), (0.86, 0.88), (0.865, 0.83), (0, 0)])
    axes.plot(*points.T, "o")
    axes.margins(0.12)
    label_points(axes, [PointLabel(x, y, "γ = 2", "black") for x, y in points])
    figure.draw_without_rendering()
    pixels = axes.transData.transform(points)
    for place, label in enumerate(axes.texts):
        box = Text.get_window_extent(label)
        assert np.linalg.norm(pixels - pixels.clip(box.min, box.max), axis=1).argmin() == place or label.arrow_patch
