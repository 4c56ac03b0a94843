import itertools

import cvxpy as cp
import numpy as np
import pytest

from scapi.problem.checks.feasibility import Conflict, Inequalities, smallest_conflict
from scapi.problem.polyhedron import Polyhedron
from tests.problem.builders import constrained, refusal

INF = np.inf


@pytest.mark.parametrize("caps", [[0.1] * 10, [0.7, 0.1, 0.1, 0.1], np.arange(1, 201) / 20100])
def test_a_single_feasible_point_is_found_and_a_miss_of_1e_8_is_refused(caps):
    polyhedron = constrained(len(caps), lower=0, upper=caps, budget={"min": 1, "max": 1}).polyhedron
    np.testing.assert_allclose(polyhedron.point, caps, rtol=0, atol=1e-12)
    message = refusal(constrained, len(caps), lower=0, upper=caps, budget={"min": 1 + 1e-8})
    assert "At least 1.00000001 is required by budget.min (1.00000001), but at most 1 is allowed" in message


def test_a_tiny_miss_spread_over_many_rows_is_refused():
    groups = [{"assets": [f"a{i}"], "min": 1 / 500} for i in range(500)]
    assert "no portfolio is feasible" in refusal(constrained, 500, groups=groups, budget={"max": 1 - 1e-8})


def test_a_conflict_names_its_members_and_their_sums_and_nothing_else():
    groups = [
        {"name": "innocent", "assets": ["a0", "a2"], "max": 0.9},
        {"name": "tech", "assets": ["a0", "a1"], "min": 0.6},
        {"name": "energy", "assets": ["a2", "a3"], "min": 0.5},
    ]
    assert refusal(constrained, 5, lower=0, upper=0.8, budget={"max": 1}, groups=groups) == (
        "constraints: no portfolio is feasible. At least 1.1 is required by the min of group 'tech' (0.6), the min of "
        "group 'energy' (0.5) and constraints.lower of asset 'a4' (0), but at most 1 is allowed by budget.max (1). "
        "Relax or remove one of them."
    )


def test_a_small_conflict_is_preferred_to_a_deeper_large_one():
    groups = [{"name": "x", "assets": ["a0", "a1"], "min": 0.002}, {"name": "y", "assets": ["a1", "a0"], "max": 0.001}]
    message = refusal(constrained, 300, lower=0, upper=0.002, budget={"min": 1}, groups=groups)
    assert "group 'x'" in message
    assert "group 'y'" in message
    assert "budget" not in message


@pytest.mark.parametrize("seed", range(12))
def test_against_cvxpy_a_point_is_feasible_or_the_conflict_is_a_smallest(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, size=(5, 3)) + np.eye(5, 3) / 2 + 0.25
    sides, capped = rng.normal(size=5), rng.random(5) < 0.5
    row_lower, row_upper = np.where(capped, -INF, sides), np.where(capped, sides, INF)
    polyhedron = Polyhedron(np.zeros(3), np.full(3, INF), rows, row_lower, row_upper, tuple("abcde"), np.zeros(3))
    signs = np.where(capped, 1, -1)
    normals, room = np.vstack([signs[:, None] * rows, -np.eye(3)]), np.append(signs * sides, np.zeros(3))
    u, kept = cp.Variable(3), cp.Parameter(8)
    judge = cp.Problem(cp.Minimize(0), [cp.multiply(kept, normals @ u - room) <= 0])

    def feasible(members):
        kept.value = np.isin(range(8), members).astype(float)
        return judge.solve(solver=cp.CLARABEL) == 0

    system = Inequalities.of(polyhedron)
    outcome = system.solve()
    if isinstance(outcome, Conflict):
        conflict = smallest_conflict(system, outcome)
        assert not feasible(np.flatnonzero(np.append(conflict.rows, conflict.bounds)))
        assert all(map(feasible, itertools.combinations(range(8), conflict.size - 1)))
    else:
        assert (normals @ outcome - room).max() <= 1e-10
