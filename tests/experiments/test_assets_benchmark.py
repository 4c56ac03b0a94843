"""The benchmark of many assets gives its baselines the same problem, and passes only certified solves."""

from dataclasses import replace

import numpy as np

from experiments.benchmark import risk_model_qp
from experiments.benchmark.assets import Timed, rows
from experiments.benchmark.workload import Solved
from experiments.sizes.mandates import mandate
from scapi.portfolio.dynamics import Dynamics


def test_each_baseline_finds_our_weights_from_the_risk_models_form():
    model = Dynamics.of(mandate(40, 2, styles=2, as_risk_model=True))
    field = model.zero_field()
    work = Solved("", model, replace(field, coefficients=field.coefficients + 0.01), steps=3).workload(4, refinement=2)
    lines = risk_model_qp.compare(work)
    assert [line.agrees for line in lines] == [True] * 3
    assert [line.target for line in lines] == [20, None, None]
    assert np.argmin([line.ratio for line in lines]) == 0


def test_a_fast_solve_misses_unless_it_is_certified():
    fast = Timed(seconds=10, gigabytes=1, gap=5e-6, status="converged", path_steps=1, steps=1)
    slow = fast._replace(seconds=100)

    def verdicts(dense, large):
        return [row.met for row in rows(dense, slow, {100: fast, 2000: large})]

    assert verdicts(fast, slow) == [True, True, True]
    assert verdicts(fast._replace(gap=2e-5), slow._replace(status="not_converged")) == [False, False, False]
    assert verdicts(fast._replace(seconds=13), slow._replace(seconds=500)) == [False, True, False]
