"""Limits on gross exposure and tracking error: how they are read, and when they are refused."""

import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from scapi.problem import Constraints, Investor, Market, Problem, dump_problem
from scapi.problem.checks.norms import within_norms
from scapi.problem.differences import differing_keys
from scapi.problem.values import Axis
from tests.numerics.qp.instances import SHAPES, random_instance, with_norms
from tests.problem.builders import FUND, constrained, loaded, market_arguments, refusal

INVESTED = {"min": 1, "max": 1}
NORMS = FUND + "  gross: 160%\n  tracking_error: {max: 3%, benchmark: {bonds: 40%, stocks: 60%}}\n"


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (
            {"lower": 0, "upper": 0.9, "budget": INVESTED, "gross": 0.8},
            "constraints.gross: no portfolio is feasible. It is 0.8, but the least gross exposure is 1 under "
            "budget.min (1). Raise it to 1 or more, or relax that limit.",
        ),
        (
            {"upper": {"a1": -0.2}, "budget": INVESTED, "groups": [{"assets": ["a0"], "max": 5}], "gross": 1.3},
            "the least gross exposure is 1.4 under budget.min (1) and constraints.upper of asset 'a1' (-0.2). Raise",
        ),
        ({"lower": 0.3, "gross": 1}, "is 1.2 under constraints.lower of assets 'a0', 'a1', 'a2' and 'a3' (0.3 each)."),
        (
            {"lower": 0, "upper": 0.5, "tracking_error": {"max": 0.03, "benchmark": {"a2": 0.8}}},
            "constraints.tracking_error.max: no portfolio is feasible. It is 3%, but the least tracking error is 6% "
            "under constraints.upper of asset 'a2' (0.5). Raise it to 6% or more, or relax that limit.",
        ),
        (
            {"lower": 0, "budget": INVESTED, "gross": 2, "tracking_error": {"max": 0.08}},
            "It is 8%, but the least volatility is 10% under budget.min (1). Raise",
        ),
        (
            {"gross": 1, "tracking_error": {"max": 0.03, "benchmark": [1, -1, 0, 0]}},
            "the least tracking error is 14.15% under constraints.gross (1). Raise",
        ),
        ({"gross": -1}, "constraints.gross: is -1, but a sum of sizes cannot be negative."),
        ({"gross": {"max": 1.6}}, "expected one number, but got a mapping. Write gross: 1.6"),
        ({"gross": "nan"}, "constraints.gross: NaN cannot be this bound."),
        ({"tracking_error": 0.03}, "expected max and perhaps benchmark, but got 0.03. Write {max: 3%"),
        ({"tracking_error": {"max": 3}}, "tracking_error.max: must be between 0.0001 and 0.99, but is 3. Write 3%"),
        ({"tracking_error": {"benchmark": [0.25] * 4}}, "constraints.tracking_error.max: is missing."),
        ({"tracking_error": {"max": 0.03, "benchmrk": {}}}, "unknown key. Did you mean 'benchmark'?"),
        ({"tracking_error": {"max": 0.03, "benchmark": {"A0": 1}}}, "unknown asset 'A0'. Did you mean 'a0'?"),
        ({"tracking_error": {"max": 0.03, "benchmark": "a0"}}, "expected a list or a mapping, but got 'a0'."),
        ({"tracking_error": {"max": 0.03, "benchmark": [60, 40, 0, 0]}}, "has 60 at asset 'a0'"),
    ],
)
def test_a_refusal_names_the_cause_and_the_fix(constraints, message):
    assert message in refusal(constrained, 4, **constraints)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel seldom reaches 1e-11 on a cone
@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "zero rows"])  # those are dropped on reading
@pytest.mark.parametrize("covariance", ["ordinary", "ill-conditioned"])
def test_the_least_values_are_those_of_cvxpy(shape, covariance):
    instance = with_norms(random_instance(7, shape, covariance, assets=12), 7, "both")
    limits, u, (normals, levels) = instance.limits, cp.Variable(12), instance.inequalities()
    tracking = limits.tracking._replace(benchmark=np.random.default_rng(0).normal(0, 0.3, 12))
    error = cp.norm(np.linalg.cholesky(tracking.covariance).T @ (u - tracking.benchmark))
    rules = [normals @ u <= levels, cp.norm1(u) <= limits.gross]
    gross, most = (cp.Problem(cp.Minimize(norm), rules).solve(cp.CLARABEL) for norm in (cp.norm1(u), error))
    for changes in (
        lambda more: {"gross": gross + more, "tracking": None},
        lambda more: {"tracking": tracking._replace(most=most + more)},
    ):
        loose, tight = (replace(limits, **changes(more)) for more in (1e-6, -1e-6))
        names = Axis("asset", tuple("abcdefghijkl")), limits.row_names
        point = within_norms(loose, *names).point
        assert replace(instance, limits=loose).violation(point) < 1e-11
        assert "no portfolio is feasible" in refusal(within_norms, tight, *names)


def test_the_value_that_a_refusal_offers_is_enough_and_close():
    def problem(most):
        limits = Constraints(0, budget=INVESTED, tracking_error={"max": most})
        return Problem(Market(**market_arguments(9)), Investor(3, 1), limits)

    offered = re.search(r"Raise it to (\S+%)", refusal(problem, 0.001))[1]
    assert "no portfolio is feasible" in refusal(problem, 0.999 * problem(offered).polyhedron.tracking.most)


def test_the_limits_survive_a_dump_and_take_changes_by_name(tmp_path):
    problem = loaded(tmp_path, NORMS)
    assert problem.polyhedron.norms == {"gross exposure": 1.6, "tracking error": 0.03}
    assert problem.polyhedron.tracking.benchmark.tolist() == [0.6, 0.4, 0]
    assert not differing_keys(problem, loaded(tmp_path, dump_problem(problem)))
    listed = NORMS.replace("{bonds: 40%, stocks: 60%}", "[0.6, 0.4, 0]")
    changed = loaded(tmp_path, listed, "constraints.tracking_error.benchmark.bonds=30%", "constraints.gross=null")
    assert changed.polyhedron.tracking.benchmark.tolist() == [0.6, 0.3, 0]
    assert differing_keys(problem, changed) == ["constraints.gross", "constraints.tracking_error.benchmark"]
    assert loaded(tmp_path, NORMS, "constraints.tracking_error=null").polyhedron.tracking is None


@pytest.mark.parametrize("norm", [{"gross": 3}, {"tracking_error": {"max": 0.3}}])
def test_either_limit_keeps_the_value_finite(norm):
    market, investor = Market(**market_arguments()), Investor(0.2, 50)
    assert "the value is infinite" in refusal(Problem, market, investor)
    assert Problem(market, investor, Constraints(**norm)).polyhedron.norms
