"""The made-up mandates are real tests of the solver: their limits bind, and hedging pays."""

import numpy as np
import pytest
from matplotlib.image import imread

from experiments.sizes.figure import draw
from experiments.sizes.mandates import SECTOR_CAP, SECTORS, mandate
from experiments.sizes.measuring import cost_of
from scapi.portfolio.dynamics import Dynamics


@pytest.mark.parametrize(("assets", "factors"), [(40, 1), (100, 20)])
def test_every_kind_of_limit_binds_somewhere(assets, factors):
    problem = mandate(assets, factors)
    x = np.random.default_rng(0).standard_normal((50, factors))
    weights, _ = Dynamics.of(problem).greedy(x, 0 * x)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert (weights.min(), weights.max()) == (0, problem.polyhedron.upper[0])
    assert weights.reshape(50, -1, SECTORS).sum(axis=1).max() == pytest.approx(SECTOR_CAP / SECTORS)


@pytest.mark.slow
def test_a_cost_is_measured_in_its_own_process_and_drawn(tmp_path):
    cost = cost_of(10, 1, iterations=2)
    assert 0 < cost.gap < cost.myopic_gap / 10
    draw({"assets": {10: cost, 20: cost}, "factors": {1: cost, 2: cost}}, tmp_path / "sizes.png")
    assert imread(tmp_path / "sizes.png").std() > 0
