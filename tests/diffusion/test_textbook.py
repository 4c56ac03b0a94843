"""Exponential utility, sharp ends and one-way states at the default settings, against closed forms."""

import numpy as np
import pytest

from tests.diffusion import textbook
from tests.diffusion.solving import measured, solved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CASES = {
    "pairs": textbook.pairs,
    "pairs, fast": lambda: textbook.pairs(speed=5.0, horizon=2.0),
    "execution": textbook.execution,
    "execution, selling only": lambda: textbook.execution(lower=0),
    "pairs, in money": lambda: textbook.pairs(gamma=2e-5, wealth=1e5),
    "execution, all must go": lambda: textbook.execution(penalty=0.1),
    "execution, urgent": lambda: textbook.execution(risk=1e-4),
    "execution, exponential utility": textbook.averse_execution,
    "exponential saver": textbook.exponential_saver,
    "tracking": textbook.tracking,
    "cake": textbook.cake,
}
QUICK = list(CASES)[:4]


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES])
def test_the_policy_is_within_half_a_percent_and_says_so(name):
    case = CASES[name]()
    result, error = measured(name, case)
    assert (result.status, result.faults) == ("converged", ())
    assert error < 0.005
    assert error < max(5 * result.action_error, result.tolerance)
    np.testing.assert_allclose(result.policy(), case.actions(np.zeros(1), case.problem.start[None]), rtol=0.005)
    assert result.value.lower < case.value < result.value.upper


@pytest.mark.slow
@pytest.mark.parametrize("model", [textbook.smoothed, textbook.pensioner])
def test_a_model_with_ruin_ends_with_a_policy_or_a_named_fault(model):
    result = solved(model())
    assert np.isfinite(result.policy()).all()
    assert result.faults or (result.status == "converged" and result.action_error <= 0.01)
