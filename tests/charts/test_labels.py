from itertools import combinations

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
