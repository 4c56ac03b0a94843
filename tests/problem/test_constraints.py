import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from scapi.problem.checks.feasibility import Conflict, Inequalities, smallest_conflict
from scapi.problem.polyhedron import Polyhedron
from tests.problem.builders import constrained, refusal

INF = np.inf


def violation(polyhedron):
    values = np.append(polyhedron.point, polyhedron.rows @ polyhedron.point)
    low, high = np.append(polyhedron.lower, polyhedron.row_lower), np.append(polyhedron.upper, polyhedron.row_upper)
    return max((low - values).max(), (values - high).max())


def test_the_polyhedron_has_the_budget_then_groups_then_linear_rows():
    polyhedron = constrained(
        3,
        lower=[0, None, -INF],
        upper=pd.Series({"a2": 0.5, "a0": 0.9}),
        linear=[{"coefficients": {"a2": 2, "a0": -1}, "min": 0.1, "max": 0.1}, {"coefficients": [1, 2, 3], "max": INF}],
        groups=[{"name": "pair", "assets": ["a1", "a0"], "min": "20%"}],
        budget={"min": None, "max": 1},
    ).polyhedron
    assert (polyhedron.lower.tolist(), polyhedron.upper.tolist()) == ([0, -INF, -INF], [0.9, INF, 0.5])
    assert polyhedron.row_names == ("budget", "pair", "linear[0]")
    assert polyhedron.rows.tolist() == [[1, 1, 1], [1, 1, 0], [-1, 0, 2]]
    assert (polyhedron.row_lower.tolist(), polyhedron.row_upper.tolist()) == ([-INF, 0.2, 0.1], [1, INF, 0.1])
    assert violation(polyhedron) <= 1e-12


def test_equalities_only():
    assert constrained(2).polyhedron.equalities_only
    assert constrained(2, lower={"a0": 0.2}, upper={"a0": 0.2}, budget={"min": 1, "max": 1}).polyhedron.equalities_only
    assert not constrained(2, budget={"max": 1}).polyhedron.equalities_only
    assert not constrained(2, lower=0).polyhedron.equalities_only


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


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ({"lower": {"a1": 0.5}, "upper": 0.4}, "For asset 'a1', lower (0.5) is above upper (0.4)"),
        ({"lower": INF}, "constraints.lower: inf cannot be this bound"),
        ({"upper": [1, np.nan, 1]}, "constraints.upper: has NaN at asset 'a1'"),
        ({"upper": [1, 1, 1e20]}, "at asset 'a2': 1e+20 cannot be this bound"),
        ({"upper": True}, "True is not a number"),
        ({"upper": [1]}, "has 1 number, but the market has 3 assets"),
        ({"upper": {"a11": 1}}, "unknown asset 'a11'. Did you mean 'a1'?"),
        ({"budget": 1}, "{min: 1, max: 1} to be fully invested"),
        ({"budget": {"min": 1, "max": 0.9}}, "constraints.budget: no portfolio is feasible: min (1.0) is above max"),
        ({"budget": {"maxx": 1}}, "constraints.budget.maxx: unknown key. Did you mean 'max'?"),
        ({"groups": {"name": "g"}}, "constraints.groups: expected a list"),
        ({"groups": [{"name": "g", "max": 1}]}, "constraints.groups[g].assets: is missing"),
        ({"groups": [{"assets": [], "max": 1}]}, "constraints.groups[0].assets: is empty"),
        ({"groups": [{"assets": ["a0", "a0"], "max": 1}]}, "repeats the name 'a0'"),
        ({"groups": [{"name": "g", "assets": ["a0"], "max": 1}] * 2}, "repeats the name 'g'"),
        ({"groups": [{"assets": ["a0"], "max": 1}] * 2001}, "the limit is 2,000"),
        ({"linear": [{"coefficients": [0, 0, 0], "min": 1}]}, "every coefficient is 0"),
        ({"linear": [{"coefficients": [1, INF, 0], "min": 1}]}, "linear[0].coefficients: has inf at asset 'a1'"),
        (
            {"lower": 0, "upper": 1, "linear": [{"name": "beta", "coefficients": [2, -1, 0], "min": 3}]},
            "These cannot all hold: the min of row 'beta' (3), constraints.lower of asset 'a1' (0) and "
            "constraints.upper of asset 'a0' (1).",
        ),
    ],
)
def test_a_bad_constraint_is_named(constraints, expected):
    assert expected in refusal(constrained, 3, **constraints)
