"""Exponential utility, sharp ends and one-way states at the default settings, against closed forms."""

import numpy as np
import pytest

from tests.diffusion import textbook
from tests.diffusion.solving import measured, solved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The allowances are relative, for the actions and for the value: three times the largest error of seeds 0 to 2.
CASES = {
    "pairs": (textbook.pairs, 1.3e-4, 0.03),
    "pairs, fast": (lambda: textbook.pairs(speed=5.0, horizon=2.0), 7e-5, None),  # its value is lost in the noise
    "execution": (textbook.execution, 1e-3, 3e-4),
    "execution, selling only": (lambda: textbook.execution(lower=0), 1e-3, 3e-4),
    "pairs, in money": (lambda: textbook.pairs(gamma=2e-5, wealth=1e5), 1.3e-4, 0.03),
    "execution, all must go": (lambda: textbook.execution(penalty=0.1), 2e-3, 3e-4),
    "execution, urgent": (lambda: textbook.execution(risk=1e-4), 1e-4, 0.01),
    "execution, exponential utility": (textbook.averse_execution, 3e-4, 2.5e-3),
    "exponential saver": (textbook.exponential_saver, 2e-3, 4e-4),
    "tracking": (textbook.tracking, 2e-3, 0.025),
    "cake": (textbook.cake, 1.1e-4, 1.3e-3),
}
QUICK = list(CASES)[:4]


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES])
def test_the_policy_is_as_accurate_as_measured_and_says_so(name):
    model, most_error, most_value_error = CASES[name]
    case = model()
    result, error = measured(name, case)
    assert (result.status, result.faults) == ("converged", ())
    assert error < most_error
    assert error < max(5 * result.action_error, result.tolerance)
    np.testing.assert_allclose(result.policy(), case.actions(np.zeros(1), case.problem.start[None]), rtol=most_error)
    assert result.value.lower < case.value < result.value.upper
    if most_value_error:
        assert result.value.estimate == pytest.approx(case.value, rel=most_value_error)


@pytest.mark.slow
@pytest.mark.parametrize("model", [textbook.smoothed, textbook.pensioner])
def test_a_model_with_ruin_ends_with_a_policy_or_a_named_fault(model):
    result = solved(model())
    assert np.isfinite(result.policy()).all()
    assert result.faults or (result.status == "converged" and result.action_error <= 0.01)
