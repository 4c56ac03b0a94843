"""Whole solves at the default settings, against closed forms and the reduced engine. `-rP` prints the errors."""

import numpy as np
import pytest

import scapi
from tests.diffusion.models import Case, LinearQuadratic, heston, merton
from tests.diffusion.solving import measured


def swinging():
    """From the origin, plain open-loop steps overshoot by turns."""
    model = LinearQuadratic(3)
    model.start *= 0
    return model.case()


def boxed_portfolio():
    problem = scapi.load_problem("one-factor", ["constraints.lower=-2.5", "constraints.upper=2.5"])
    reduced = scapi.solve(problem, threads=1)
    chi = 1 - problem.investor.risk_aversion
    value = np.exp(chi * problem.investor.horizon * reduced.certainty_equivalent.estimate) / chi
    return Case(scapi.Diffusion.from_portfolio(problem), lambda t, s: reduced.policy(t, s[:, 1:]), value)


CASES = {
    "linear-quadratic": lambda: LinearQuadratic(1, 4, 2, 3, horizon=2.0, control_noise=0.8).case(),
    "linear-quadratic, swinging": swinging,
    "Merton": lambda: merton(gamma=6.0, horizon=30.0),
    "Merton, no bequest": lambda: merton(bequest=0.0),
    "Heston": heston,
    "a portfolio in a box": boxed_portfolio,
}
SLOW = "linear-quadratic, swinging", "Merton, no bequest"


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES])
def test_the_policy_is_within_half_a_percent_and_the_value_within_its_interval(name):
    case = CASES[name]()
    result, error = measured(name, case)
    assert (result.status, result.faults) == ("converged", ())
    assert error < 0.005
    assert result.value.lower < case.value < result.value.upper
    assert result.value.upper - result.value.lower < 0.15 * abs(case.value)
