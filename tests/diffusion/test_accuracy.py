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


# The allowances are relative: for the actions' error, the value's error, and the width of the value's interval.
# Other processors round otherwise, which acts like another seed. So the first two are three times the largest that
# seeds 0 to 2 gave, and the width, which hardly varies, is twice that.
CASES = {
    "linear-quadratic": (lambda: LinearQuadratic(1, 4, 2, 3, horizon=2.0, control_noise=0.8).case(), 6e-5, 5e-4, 0.12),
    "linear-quadratic, swinging": (swinging, 5e-4, 4e-4, 0.008),
    "Merton": (lambda: merton(gamma=6.0, horizon=30.0), 2e-5, 0.035, 0.15),
    "Merton, no bequest": (lambda: merton(bequest=0.0), 1.5e-3, 0.02, 0.09),
    "Heston": (heston, 1.5e-4, 0.009, 0.025),
    "a portfolio in a box": (boxed_portfolio, 9e-4, 0.005, 0.011),
}
SLOW = "linear-quadratic, swinging", "Merton, no bequest"


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES])
def test_the_policy_and_the_value_are_as_accurate_as_measured(name):
    model, most_error, most_value_error, most_width = CASES[name]
    case = model()
    result, error = measured(name, case)
    assert (result.status, result.faults) == ("converged", ())
    assert error < most_error
    assert result.value.estimate == pytest.approx(case.value, rel=most_value_error)
    assert result.value.lower < case.value < result.value.upper
    assert result.value.upper - result.value.lower < most_width * abs(case.value)
