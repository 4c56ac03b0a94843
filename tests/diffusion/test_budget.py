"""The sizes of an iterate."""

import numpy as np

from scapi.diffusion.budget import DiffusionBudget


def test_new_knots_crowd_where_the_error_is():
    placed = np.array(
        DiffusionBudget(32, 0, 12).placed(np.linspace(0, 8, 9), np.where(np.arange(8) == 3, 1, 1e-8)).times
    )
    assert (placed[0], placed[-1], len(placed)) == (0, 8, 13)
    assert np.all(np.diff(placed) > 0)
    assert np.count_nonzero((placed > 3) & (placed < 4)) >= 6
