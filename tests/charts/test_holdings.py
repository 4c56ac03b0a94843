from itertools import pairwise

import numpy as np
import pytest

from scapi.charts.holdings import draw_stacks, draw_today, holdings_of
from scapi.charts.notebook import new_figure
from tests.charts.reading import texts

MANY = [f"fund {number}" for number in range(40)]


def test_the_holdings_of_many_assets_add_up_to_all_of_wealth():
    weights = np.random.default_rng(0).normal(0, 0.1, (3, 40))
    holdings = holdings_of(new_figure()[0], ["Cash", *MANY[1:]], weights)
    assert [each.label for each in holdings[8:]] == ["other assets, long", "other assets, short", "cash (the rest)"]
    np.testing.assert_allclose(sum(each.shares for each in holdings), 1)


def test_short_positions_and_loans_are_stacked_to_the_left():
    figure, (axes,) = new_figure()
    draw_stacks(figure, axes, ["a", "b", "c"], np.array([[1.0, -0.2, 0.5]]), [0])
    ends = [(bar.get_x(), bar.get_x() + bar.get_width()) for bar in axes.patches]
    assert np.array(ends) == pytest.approx(np.array([(0, 100), (0, -20), (100, 150), (-20, -50)]))


def test_the_names_of_many_assets_do_not_overlap():
    figure, (axes,) = new_figure()
    weights = np.linspace(-0.1, 0.2, 40)
    draw_today(figure, axes, MANY, weights, weights)
    texts(figure)
    boxes = [label.get_window_extent() for label in axes.get_yticklabels()]
    assert len(boxes) == 17
    assert not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))
