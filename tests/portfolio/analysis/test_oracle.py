import numpy as np
import pytest

import scapi
from scapi import reference

PROBLEM = scapi.load_problem("one-factor")
ONE_POOR_PASS = {"first_field": "myopic", "iterations": 1, "anchors": 64, "certificate_paths": 256}


def test_the_oracle_fit_of_an_exact_family_has_none_of_the_runs_error():
    best, result = reference.riccati(PROBLEM), scapi.solve(PROBLEM, **ONE_POOR_PASS)
    z, fitted = np.linspace(-0.5, 0.5, 5)[:, None], scapi.oracle_fit(result, best)
    assert fitted.hedging_field(0.0, z) == pytest.approx(best.hedging_field(0.0, z), abs=1e-10)
    assert fitted(0.0, z) == pytest.approx(best(0.0, z), abs=1e-10)
    assert np.abs(result.policy(0.0, z) - best(0.0, z)).max() > 1e-3


def test_it_keeps_the_error_of_a_family_that_cannot_undo_a_warp():
    best = reference.riccati(PROBLEM)
    results = [scapi.solve(PROBLEM, field=field, warp=0.6, **ONE_POOR_PASS) for field in ("affine", "fixed_tanh")]
    affine, tanh = (reference.Yardstick(PROBLEM, best).errors(scapi.oracle_fit(each, best)) for each in results)
    assert affine["on_policy"] > 10 * tanh["on_policy"] > 0


def test_it_refuses_what_is_no_result_or_no_reference_of_it():
    result = scapi.solve(PROBLEM, **ONE_POOR_PASS)
    with pytest.raises(scapi.InputError, match="result is a Policy"):
        scapi.oracle_fit(result.policy, reference.riccati(PROBLEM))
    with pytest.raises(scapi.InputError, match=r"another problem: it differs in investor\.horizon"):
        scapi.oracle_fit(result, reference.riccati(scapi.load_problem("one-factor", ["investor.horizon=2"])))
