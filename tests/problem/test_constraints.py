import numpy as np
import pandas as pd
import pytest

from tests.problem.builders import constrained, refusal, violation

INF = np.inf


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
