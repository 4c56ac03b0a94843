import numpy as np
import pytest

from scapi import reference
from tests.exact_banks import exact_banks
from tests.portfolio.reference.markets import points
from tests.problems import one_asset_problem, random_problem


@pytest.mark.parametrize(
    ("problem", "nodes"), [(one_asset_problem(5, 20), 61), (random_problem(0, 2, 2, 4, 3), 21)], ids=["one", "two"]
)
def test_the_banks_add_up_to_the_gain_in_value(problem, nodes):
    """Without constraints the step's bound is an equality: V⁺ − V = βD²(1 − β/2 − κ_dir)."""
    gain, chi, (_, z) = 0.5, 1 - problem.investor.risk_aversion, points(problem, 4)
    banks = exact_banks(problem, [1], gain, [1.0], z, nodes, 60)
    _, before, after = reference.policy_iteration(problem, 2, gain, "adjoint", nodes, 60)
    improvement = (np.exp(after.log_value(1.0, z)) - np.exp(before.log_value(1.0, z))) / chi
    assert banks.kappa_dir.to_numpy() == pytest.approx(1 - gain / 2 - improvement / gain / banks.D**2, abs=1e-3)
    assert (banks.kappa_dir.abs() > 0.01).all()
    assert (banks.kappa_occ >= banks.kappa_dir.abs()).all()
