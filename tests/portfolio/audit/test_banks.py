"""The audit, which uses paths alone, against PDEs alone."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import scapi
from scapi import reference
from scapi.loop.iteration import fitting_pool
from scapi.portfolio.audit.banks import Banks
from scapi.portfolio.audit.design import Design
from scapi.portfolio.audit.fields import evaluate
from scapi.portfolio.audit.kappa import Ratio, verdict
from scapi.portfolio.blend import Blend
from scapi.portfolio.findings import Place, run_checks
from scapi.portfolio.paths.continuations import Continuations
from scapi.workers.local import Worker
from tests.exact_banks import exact_banks
from tests.problems import one_asset_problem, random_problem, with_rate_and_liability

SHORT = one_asset_problem(3, 2, sharpe=0.4, speed=0.8, correlation=0.6, lower=-0.5, upper=1)
LONG = one_asset_problem(10, 30, lower=0, upper=1)
COUPLED = random_problem(3, 3, 2, constraints={"lower": 0, "upper": 0.5, "budget": {"max": 0.7}})


def audited(problem, settings=None, **design):
    design = {"seeds": 0, "paths": 1024} | design
    problem = scapi.Problem(problem.market, problem.investor, problem.constraints, settings, audit=design)
    return scapi.solve(problem, audit=True)


@cache
def short_audit():
    return audited(SHORT, iterates=[0, 1, 2], times=[0, 1], states=[-2, 0.5])


def assert_matches_the_pdes(result):
    design, found = Design.of(result.problem), result.audit.table()
    exact = exact_banks(result.problem, design.iterates, design.gain, design.times, design.states)
    np.testing.assert_allclose(found["D"], exact["D"], rtol=0.06)
    for name in "kappa_dir", "kappa_occ":
        np.testing.assert_allclose(found[name], exact[name], rtol=0.05, atol=0.003)
        assert np.all(exact[name] < found[name] + 2 * (found[f"{name}_upper"] - found[name]))  # 3.3 standard errors
        assert np.all(found[f"{name}_upper"] - found[name] < 0.003 + 0.1 * exact["kappa_occ"])


def test_the_banks_of_a_short_horizon_hold():
    assert_matches_the_pdes(short_audit())
    assert short_audit().audit.verdicts == {"holds": 12, "fails": 0, "undecided": 0}
    assert all(bank.kappa_dir > 0 for bank in short_audit().audit.banks)  # the correlation is positive


def test_the_upper_ends_cover_the_truth_as_often_as_they_claim_and_no_more():
    result = audited(SHORT, iterates=[0, 1, 2], times=[0, 1], states=[-2, 0.5], seeds=list(range(8)))
    design, found = Design.of(result.problem), result.audit.table()
    exact = exact_banks(SHORT, design.iterates, design.gain, design.times, design.states)
    reaches = np.concatenate(  # how far the truth lies toward the upper end, which is at 1
        [
            (np.repeat(exact[name].to_numpy(), 8) - found[name].to_numpy()) / (found[f"{name}_upper"] - found[name])
            for name in ("kappa_dir", "kappa_occ")
        ]
    )
    assert np.mean(reaches <= 1) >= 0.89  # of 192 ends at 95%, which share their fields in part
    assert 0.7 < norm.ppf(0.95) * reaches.std() < 1.2


def test_a_full_step_over_thirty_years_fails():
    result = audited(LONG, {"tolerance": 3e-4}, gain=1, iterates=[0, 1], times=[0, 25], states=0)
    assert_matches_the_pdes(result)
    assert [bank.verdict for bank in result.audit.banks] == ["fails", "holds"] * 2
    assert result.audit.threshold == 0.5


def test_with_a_moving_rate_and_a_liability():
    assert_matches_the_pdes(audited(with_rate_and_liability(SHORT), iterates=[0, 1], times=0, states=[-1, 0.5]))


def test_two_factors_under_a_dense_qp():
    assert_matches_the_pdes(audited(COUPLED, iterates=1, times=0.5, anchors=512))


@cache
def myopic_fields(problem):
    policy = scapi.solve(problem, features=32, certificate_paths=256).policy  # the defect is fitted on these units
    job = Continuations(policy.field, policy.field.knots, 2048, 8, 12, 0, 0, policy=Blend.myopic(policy.model))
    with Worker(problem, 2) as worker, fitting_pool(problem.solver) as pool:
        return policy, evaluate(policy.model, job, worker, pool)


@pytest.mark.parametrize("problem", [SHORT, COUPLED], ids=["one factor", "two factors"])
def test_the_true_hedging_field_is_found_on_paths(problem):
    policy, fields = myopic_fields(problem)
    model, random = policy.model, np.random.default_rng(0)
    times, x = random.uniform(0, model.horizon, 500), random.standard_normal((500, model.factors))
    coloring = np.linalg.inv(model.whitening)
    exact, z = reference.evaluate(problem, policy.myopic), model.factor_mean + x @ coloring.T
    true, open_loop = (field(times, z) @ coloring / model.chi for field in (exact.hedging_field, exact.adjoint_field))
    size = np.linalg.norm(true - open_loop)
    assert size > 0.01 * np.linalg.norm(true)
    assert np.linalg.norm(fields.defect(times, x) - (true - open_loop)) < 0.08 * size
    assert np.linalg.norm(fields.exact(times, x) - true) < 0.12 * size


def test_the_other_checks_pass():
    checks = short_audit().audit.checks
    assert checks["corrected_error"] < 0.005 < 0.02 < checks["open_loop_error"]
    assert checks["corrected_slope"] == pytest.approx(1, abs=0.004)
    assert checks["open_loop_slope"] > 1.015
    assert checks["decay_slope"] == pytest.approx(1, abs=0.1)
    assert checks["decay_correlation"] > 0.99
    assert checks["value_bound_misses"] == 0
    assert 0.97 < checks["value_gain_over_bound"] < 1.2


@pytest.mark.parametrize("honest", [True, False])
def test_a_wrong_field_is_caught(honest):
    """A field of the wrong sign fails on κ. If its error is kept from the defect, the independent checks see it."""
    _, fields = myopic_fields(SHORT)
    wrong = replace(fields.adjoint, coefficients=-fields.adjoint.coefficients)
    defect = replace(wrong, coefficients=fields.exact.coefficients - wrong.coefficients) if honest else fields.defect
    with Worker(SHORT, 1) as worker:
        job = Banks(replace(fields, adjoint=wrong, defect=defect), 0.5, (Place(0, 0.0, (0.0,), 0),), 2048, 12)
        [bank] = worker.map(job)
    checks = run_checks([bank])
    assert bank.value_gain < 0
    assert (bank.verdict, checks["value_bound_misses"]) == (("fails", 0) if honest else ("holds", 1))
    assert checks["corrected_error"] < 0.01 if honest else checks["corrected_error"] > 1


def test_banks_at_the_noise_floor_are_undecided():
    audit = audited(SHORT, gain=1, iterates=[0, 7], times=0, states=0, anchors=256).audit
    assert [bank.verdict for bank in audit.banks] == ["holds", "undecided"]
    assert np.isfinite(audit.banks[1].kappa_occ_upper)


def test_log_utility_has_no_step_to_judge():
    problem = random_problem(3, 3, 1, 1.0, constraints={"lower": 0, "budget": {"max": 1}})
    audit = audited(problem, iterates=0, times=0, anchors=64).audit
    assert audit.verdicts["undecided"] == 5
    assert audit.checks["value_bound_misses"] == 0


@pytest.mark.parametrize(
    ("ends", "size", "share", "expected"),
    [
        ((0.6, 0.7), 1, 1, "holds"),
        ((0.7, 0.8), 1, 1, "undecided"),
        ((0.8, 0.9), 1, 1, "fails"),
        ((0.8, 0.9), 0.2, 1, "undecided"),
        ((0.6, 0.7), 1, 0.3, "undecided"),
        ((np.nan, np.nan), 1, 1, "undecided"),
    ],
)
def test_the_verdict_goes_by_the_ends(ends, size, share, expected):
    assert verdict(Ratio(np.mean(ends), *ends), 0.75, size, 0.1, share) == expected


@pytest.mark.parametrize(
    ("settings", "cause", "remedy"),
    [
        ({"field": "affine"}, "representation", "set solver.field to tanh"),
        ({"scheme": "euler", "richardson": False, "steps": 4, "growth": 1}, "time step", "raise solver.steps above 4"),
        (
            {"law": "physical", "anchors": 128, "paths": 32, "output": "last", "growth": 1, "iterations": 8},
            "sampling",
            "solver.anchors",
        ),
        ({"knots": 2, "growth": 1}, "interpolation", "raise solver.knots above 2"),
        ({"evaluation": "once", "paths": 64}, "iteration", "set solver.evaluation to current"),
    ],
)
def test_the_error_split_finds_the_budget_that_was_starved(settings, cause, remedy):
    watched = {"reference": "hjb", "certificate_paths": 256, "first_field": "myopic"}
    result = audited(SHORT, settings | watched, iterates=0, times=0, states=0)
    parts = result.audit.errors.by_cause()
    assert max(parts, key=parts.get) == cause
    assert remedy in result.audit.errors.advice
    assert 1 / 3 < np.linalg.norm(list(parts.values())) / result.iterates[-1].error_on_policy < 3
    # The banks are about the problem, whatever the run's settings were.
    assert result.audit.banks == audited(SHORT, {"first_field": "myopic"}, iterates=0, times=0, states=0).audit.banks
