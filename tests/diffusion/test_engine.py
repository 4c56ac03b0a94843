"""What a run returns, and calls it, when the iteration falls short or goes wrong."""

import math
from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.diffusion.engine import DiffusionEngine
from scapi.diffusion.iteration import fitting, steering
from scapi.diffusion.policy import DiffusionPolicy
from scapi.diffusion.state import DiffusionState
from scapi.loop.iteration import run_engine
from scapi.loop.records import Observer
from scapi.workers.local import Worker
from tests.diffusion import textbook
from tests.diffusion.solving import solved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMALL = {"anchors": 32, "threads": 1, "certificate_paths": 256}


def run(problem, state=None):
    """The result, and the state after each iterate."""
    states, observer = [], Observer()
    observer.on_state = states.append
    with Worker(problem, 1) as worker:
        return run_engine(DiffusionEngine(problem), worker, [observer], state), states


def spoil_fits(monkeypatch, after, spoil):
    """After so many fits, the first policy's included, each field passes through `spoil`."""
    fit_field, calls = fitting.fit_field, []

    def fit(*arguments):
        field, misfit = fit_field(*arguments)
        calls.append(field)
        return (spoil(field) if len(calls) > after else field), misfit

    monkeypatch.setattr(fitting, "fit_field", fit)


def test_a_policy_that_has_settled_far_from_the_tolerance_is_not_converged():
    case = textbook.execution(penalty=2e-5)
    result = solved(case.problem, knots=4, knot_spacing="even", **SMALL)
    assert case.error(result.policy) > 0.02
    assert result.status == "not_converged"
    assert result.action_error > 0.01
    assert "far over the tolerance of 0.1%" in result.faults[0]
    assert "raise solver.knots from 4" in result.faults[0]


@pytest.mark.parametrize("sets_back", [True, False])
def test_a_policy_that_has_got_worse_gives_way_to_the_best_one(monkeypatch, sets_back):
    def hedged_backward(field):
        factors = np.ones(field.coefficients.shape[1:])
        factors[2:, :2] = -5  # the terms of ψ in the spread
        return replace(field, coefficients=factors * field.coefficients)

    case = textbook.pairs()
    if not sets_back:  # which would itself go back to the best policy
        monkeypatch.setattr(steering, "LOST", math.inf)
    spoil_fits(monkeypatch, 5, hedged_backward)
    result = solved(case.problem, iterations=5, certificate_paths=512)
    assert result.status == "not_converged"
    assert sets_back or "so the result is the policy of iteration" in result.faults[-1]
    assert case.error(result.policy) < 0.05
    assert result.value.lower < case.value < result.value.upper
    assert math.isnan(result.action_error)


@pytest.mark.parametrize("error", [ValueError("array must not contain infs or NaNs"), np.linalg.LinAlgError(), None])
def test_a_fit_that_breaks_down_is_a_named_fault(monkeypatch, error):
    def broken(field):
        if error:
            raise error
        return replace(field, coefficients=np.nan * field.coefficients)

    spoil_fits(monkeypatch, 2, broken)
    result = solved(textbook.pairs().problem, **SMALL)
    assert (result.status, result.iterations) == ("not_converged", 1)
    assert result.faults[0].startswith("The adjoints could not be fitted")
    assert np.isfinite(result.policy()).all()


def test_a_first_policy_that_breaks_down_is_bad_input(monkeypatch):
    spoil_fits(monkeypatch, 0, lambda field: np.linalg.inv(np.zeros((1, 1))))
    with pytest.raises(scapi.InputError, match="has no first policy"):
        solved(textbook.pairs().problem)


def test_an_iteration_that_never_settles_stops_with_a_named_fault(monkeypatch):
    fit_field = fitting.fit_field
    monkeypatch.setattr(fitting, "fit_field", lambda *arguments: (fit_field(*arguments)[0], math.inf))
    result = solved(textbook.pairs().problem, knots=2, steps=4, **SMALL)
    assert result.status == "not_converged"
    assert result.iterations <= 5
    assert any(fault.startswith("The iteration does not settle") for fault in result.faults)


def test_a_sharp_end_resumes_from_its_arrays_bit_for_bit():
    problem = textbook.execution(lower=0).problem.with_settings(iterations=2, **SMALL)
    whole, states = run(problem)
    resumed, _ = run(problem, DiffusionState.from_arrays(states[0].to_arrays(), problem))
    loaded = DiffusionPolicy.from_arrays(resumed.policy.to_arrays(), problem)
    times = np.array([0.0, 2.0, 4.99])
    np.testing.assert_array_equal(loaded(times), whole.policy(times))
    assert (resumed.value, resumed.action_error) == (whole.value, whole.action_error)
