from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from scapi import InputError, ScapiError, reference
from tests.portfolio.reference.markets import BOX, mixed, points, rms
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati


@pytest.mark.parametrize("risk_aversion", [0.8, 1, 4])
def test_the_myopic_policy_has_the_value_of_its_riccati_equation(risk_aversion):
    problem = random_problem(0, 3, 2, risk_aversion, 3)
    market, truth, (t, z) = problem.market, Riccati(problem, myopic=True), points(problem)
    value = reference.evaluate(problem, lambda _, z: (market.excess_return + z @ market.loadings.T) @ truth.precision)
    fields = [truth.matrix(time)[1:] @ np.r_[1, state] for time, state in zip(t, z, strict=True)]
    assert value.certainty_equivalent == pytest.approx(truth.certainty_equivalent, abs=1e-5)
    assert rms(value.hedging_field(t, z) - (1 - risk_aversion) * np.array(fields)) < 5e-5


def test_a_constant_policy_has_both_fields_in_closed_form():
    problem, mix = mixed(random_problem(1, 2, 3, 3, 2))
    market, held, (t, z) = problem.market, np.array([0.6, -0.3]), points(problem, 10)
    value = reference.evaluate(problem, lambda _, z: np.tile(held, (len(z), 1)), 9, 60)
    reversion, source = market.mean_reversion.T, -2 * held @ market.loadings
    exact = np.array([np.linalg.solve(reversion, source - expm(-reversion * (2 - time)) @ source) for time in t])
    assert value.hedging_field(t, z) @ mix == pytest.approx(exact @ mix, abs=1e-6)
    assert value.adjoint_field(t, z) @ mix == pytest.approx(exact @ mix, abs=1e-6)


def test_without_factors_a_policy_may_still_follow_the_time():
    problem = random_problem(0, 1, 0, 3, 2)
    mean, variance = problem.market.excess_return.item(), problem.market.covariance.item()
    value = reference.evaluate(problem, lambda t, z: np.full((len(z), 1), t))
    assert value.certainty_equivalent == pytest.approx(0.02 + mean - 2 * variance, abs=1e-5)
    assert value.adjoint_field().shape == (1, 0)


def test_fifth_order_in_space_for_a_smooth_policy():
    """At γ = 1, φ is the expected growth, which for u = sin z is a plain integral over normal laws."""
    problem = one_asset_problem(1, 2, speed=0.5)

    def growth(time):
        variance = 1 - np.exp(-time)
        return 0.02 + 0.04 * variance * np.exp(-variance / 2) - 0.01 * (1 - np.exp(-2 * variance))

    exact = quad(growth, 0, 2)[0] / 2
    values = [reference.evaluate(problem, lambda _, z: np.sin(z), nodes, 400) for nodes in (41, 81, 161)]
    errors = [abs(value.certainty_equivalent - exact) for value in values]
    assert min(-np.diff(np.log2(errors))) > 4.5


def test_the_two_fields_agree_at_the_optimum_and_not_away_from_it():
    problem = one_asset_problem(5, 10, **BOX)
    best, (t, z) = reference.hjb(problem), points(problem)
    at_best = reference.evaluate(problem, lambda t, z: best(t, z))
    away = reference.evaluate(problem, lambda t, z: best(t, z) / 2)
    assert at_best.certainty_equivalent == pytest.approx(OneFactorHJB(problem).certainty_equivalent, abs=1e-6)
    assert rms(at_best.adjoint_field(t, z) - best.hedging_field(t, z)) < 5e-5
    assert rms(at_best.adjoint_field(t, z) - at_best.hedging_field(t, z)) < 5e-5
    assert rms(away.adjoint_field(t, z) - away.hedging_field(t, z)) > 0.02
    with pytest.raises(InputError, match="off the reference's grid"):
        best(0.0, 15.0)


@pytest.mark.parametrize(("operator", "gain", "iterations"), [("hjb", 1, 4), ("hjb", 0.5, 16), ("adjoint", 0.8, 16)])
def test_policy_iteration_improves_at_every_step_and_ends_at_the_optimum(operator, gain, iterations):
    problem = one_asset_problem(5, 10, **BOX)
    truth, (t, z) = OneFactorHJB(problem), points(problem)
    iterates = reference.policy_iteration(problem, iterations, gain, operator, 201, 40)
    assert len(iterates) == iterations + 1
    assert iterates[0](t, z) == pytest.approx(np.clip((0.05 + 0.04 * z) / 0.2, 0, 1))
    for before, after in pairwise(iterates):  # utility is negative, so a better policy has a lower F
        assert (after.log_value(t, z) - before.log_value(t, z)).max() < 1e-6
    assert iterates[1].certainty_equivalent > iterates[0].certainty_equivalent + 1e-4
    assert rms(iterates[-1](t, z) - truth.weights(t, z)) < 5e-5


@pytest.mark.parametrize(("operator", "field"), [("hjb", "hedging_field"), ("adjoint", "adjoint_field")])
def test_an_iterate_is_the_damped_step_and_carries_its_own_value(operator, field):
    problem = one_asset_problem(5, 10, **BOX)
    (t, z), (_, before, after) = points(problem), reference.policy_iteration(problem, 2, 0.3, operator, 201, 40)
    target = np.clip((0.05 + 0.04 * z + problem.market.cross_covariance * getattr(before, field)(t, z)) / 0.2, 0, 1)
    assert after(t, z) == pytest.approx(0.7 * before(t, z) + 0.3 * target)
    assert reference.evaluate(problem, after, 201, 40).log_value(t, z) == pytest.approx(after.log_value(t, z), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"nodes": 61}])
def test_a_policy_of_infinite_disutility_is_an_error_and_not_a_number(options):
    with pytest.raises(ScapiError, match=r"broke down.*infinite"):
        reference.evaluate(one_asset_problem(10, 30), lambda _, z: -5 * z, **options)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: reference.evaluate(p, None), "function of"),
        (lambda p: reference.evaluate(p, lambda _, z: z[:, 0]), r"Return \(points, assets\)"),
        (lambda p: reference.evaluate(p, lambda _, z: z * np.nan), "NaN"),
        (lambda _: reference.evaluate(random_problem(0, 2, 4), np.add), "4 factors.*at most 3"),
        (lambda _: reference.policy_iteration(random_problem(0, 2, 4), 1), "4 factors.*at most 3"),
        (lambda p: reference.policy_iteration(p, -1), "iterations is -1"),
        (lambda p: reference.policy_iteration(p, 1, gain=1.5), "gain is 1.5"),
        (lambda p: reference.policy_iteration(p, 1, operator="newton"), "hjb or adjoint"),
        (lambda p: reference.policy_iteration(p, 0, nodes=21)[0](3.0), "outside the plan"),
    ],
)
def test_bad_arguments_are_refused(ask, message):
    with pytest.raises(InputError, match=message):
        ask(one_asset_problem(3, 2))
