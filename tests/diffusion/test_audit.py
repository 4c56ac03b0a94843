"""The audit against a regulator whose adjoints are known: it must pass the right field, and fail each wrong one."""

from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.diffusion.audit import audit_adjoints
from scapi.workers.local import Worker
from tests.diffusion.solving import solved


def regulator(final=1.0, cost=1.0, drift=lambda t, s, a: a):
    """V = −s²/(1/final + (1 − t)/cost), and a term in t alone."""
    return scapi.Diffusion(
        drift=drift,
        diffusion=lambda t, s, a: 0.2 + 0 * s[:, None],
        running_reward=lambda t, s, a: -cost * a[:, 0] ** 2,
        terminal_reward=lambda s: -final * s[:, 0] ** 2,
        horizon=1.0,
        start=[1.0],
        actions=1,
        solver={"certificate_paths": 256},
    )


@pytest.fixture(scope="module")
def result():
    return solved(regulator(), anchors=64, knots=4, steps=8, field="affine", tolerance=0.005)


def audited(result, problem=None, threads=1):
    """The result's field, taken for the field of this problem."""
    problem = problem or result.problem
    with Worker(problem, threads) as worker:
        moved = replace(result, problem=problem, policy=replace(result.policy, problem=problem))
        return audit_adjoints(moved, worker).audit


@pytest.fixture(scope="module")
def audit(result):
    return audited(result)


def test_it_holds_for_a_solved_problem_and_its_truth_is_the_closed_form(audit):
    table = audit.table()
    assert audit.verdicts == {"holds": 7, "fails": 0, "undecided": 0}
    for name in "open_loop", "value_gradient":
        np.testing.assert_allclose(table[name], -2 * table.state / (2 - table.time), rtol=0.01)
    assert audit.checks["open_loop_slope"] == pytest.approx(1, abs=0.01)


def test_it_replays_on_any_number_of_threads(result, audit):
    assert audited(result, threads=2) == audit


def test_it_fails_a_field_that_is_a_fifth_too_small(result):
    """With both rewards scaled the optimum is the same, and λ is not."""
    audit = audited(result, regulator(final=1.25, cost=1.25))
    assert audit.verdicts["fails"] == len(audit.rows)
    assert audit.checks["open_loop_slope"] < 0.8


def test_it_fails_a_policy_that_is_not_optimal_by_its_defect(result):
    """Under a = −s/2, the final state has the mean s·d, where d = exp(−(1 − t)/2)."""
    lazy = replace(result.policy.rule, network=lambda t, s: -s / 2)
    table = audited(replace(result, policy=replace(result.policy, rule=lazy))).table()
    decay = np.exp(-(1 - table.time) / 2)
    np.testing.assert_allclose(table.open_loop, -2 * table.state * decay, rtol=0.01)
    np.testing.assert_allclose(table.value_gradient, -table.state * (2 * decay**2 + (1 - decay**2) / 2), rtol=0.01)
    assert (abs(table.defect) - table.defect_margin > 0.05)[table.time < 0.5].all()
    assert set(table.verdict[table.time < 0.5]) == {"fails"}


def test_paths_that_explode_decide_nothing(result):
    audit = audited(result, regulator(drift=lambda t, s, a: 50 * s**3 + a))
    assert audit.verdicts["undecided"] == len(audit.rows)
