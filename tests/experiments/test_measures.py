from types import SimpleNamespace

import numpy as np
import pytest

import scapi
from experiments import problems
from experiments.measures import adjoints, profile, switching
from experiments.measures.merton import AgainstMerton
from scapi import reference


def myopic(t, z):
    """Of one-factor-box: (μ₀ + Bz) / γσ² within ±2.5."""
    return np.clip((0.06 + 0.25 * z) / 0.08, -2.5, 2.5)


def test_the_boundaries_of_the_myopic_policy_are_the_closed_form():
    found = switching.boundaries(problems.load("one-factor-box"), myopic)
    assert found == pytest.approx(np.repeat([[-1.04], [0.56]], switching.TIMES, axis=1), abs=1e-8)


def test_a_shifted_optimum_misses_each_boundary_by_the_shift():
    problem = problems.load("one-factor-box")
    best, width = reference.solve(problem), 8 * np.sqrt(0.25 / 1.6)
    found = switching.switching(SimpleNamespace(problem=problem, policy=lambda t, z: best(t, z + 0.01)))
    assert (found["boundary"], found["active_set"]) == pytest.approx((0.02, 0.02 / width), rel=1e-5)


def test_a_line_through_the_optimum_peaks_there_and_wins_back_all():
    problem = problems.load("one-factor")
    best, start = reference.solve(problem), reference.policy_iteration(problem, 1, operator="adjoint")[1]
    twice_as_far = SimpleNamespace(problem=problem, policy=lambda t, z: 2 * best(t, z) - start(t, z))
    found = profile.sampled_profile(twice_as_far)
    assert found["best_gain"] == pytest.approx(0.5, abs=0.01)
    assert found["profile"].y == pytest.approx(1 - (2 * profile.GAINS - 1) ** 2, abs=0.02)


def test_one_pass_estimates_the_open_loop_adjoint_and_not_the_gradient():
    problem = problems.load("one-factor")
    result = scapi.solve(problem, first_field="myopic", evaluation="once", paths=32, certificate_paths=256)
    found, exact = adjoints.calibration(result), adjoints.exact_calibration(problem)
    assert found["slope"] == pytest.approx(exact["slope"], abs=0.003)
    assert found["estimation"] < exact["error"] / 5


def test_the_kkt_residual_of_a_merton_policy_vanishes_only_at_the_optimum():
    problem, measure = problems.load("merton-100"), AgainstMerton("merton-100").recovered
    best = reference.merton(problem)(0.0)
    assert measure(SimpleNamespace(policy=lambda t, s: best)) == pytest.approx(
        {"error": 0, "kkt_residual": 0}, abs=1e-12
    )
    nothing = measure(SimpleNamespace(policy=lambda t, s: 0 * best))
    assert nothing["error"] == pytest.approx(np.sqrt(np.mean(best**2)))
    assert nothing["kkt_residual"] == pytest.approx(np.sqrt(np.mean(problem.market.excess_return.clip(0) ** 2)))
