import numpy as np
import pandas as pd
import pytest

import scapi
from scapi.portfolio.audit.design import Design
from scapi.problem import dump_problem


def test_the_default_design_has_180_banks():
    problem = scapi.load_problem("one-factor", ["solver.seed=7"])
    design, market, horizon = Design.of(problem), problem.market, problem.investor.horizon
    assert len(design.places()) == 180
    assert (design.iterates, design.seeds, design.gain) == ((0, 1, 2, 3), (7, 8, 9), 0.5)
    np.testing.assert_allclose(design.times, [0, horizon / 3, 2 * horizon / 3])
    spread = np.sqrt(market.stationary_covariance.item())
    np.testing.assert_allclose(np.ravel(design.states), market.factor_mean + spread * np.arange(-2, 3))


def test_more_factors_get_five_spread_states():
    problem = scapi.load_problem("industries")
    offsets = np.array(Design.of(problem).states) - problem.market.factor_mean
    distances = np.sum(offsets @ np.linalg.inv(problem.market.stationary_covariance) * offsets, axis=1)
    np.testing.assert_allclose(distances, [4, 1, 0, 1, 4], atol=1e-9)
    assert np.linalg.matrix_rank(offsets, 1e-9) == 2


def test_a_design_survives_the_run_folders_problem_file(tmp_path):
    changes = ["audit={times: 1e0, states: [{dp: -3.5}], seeds: [4, 2], gain: 75%, anchors: 1e3}"]
    problem = scapi.load_problem("industries", changes)
    assert problem.audit.states == ((-3.5, *problem.market.factor_mean[1:]),)
    (tmp_path / "again.yaml").write_text(dump_problem(problem))
    assert scapi.load_problem(tmp_path / "again.yaml").audit == problem.audit
    by_frame = scapi.Problem(problem.market, problem.investor, audit={"states": pd.DataFrame({"dp": [-3.5]})})
    assert by_frame.audit.states == problem.audit.states


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("audit.times=[0, 12]", r"audit.times\[1\]: the time 12 is not before the horizon of 10 years"),
        ("audit.times=10", "not before the horizon"),
        ("audit.times=-1", "not in the plan"),
        ("audit.times=.nan", "not in the plan"),
        ("audit.times=[]", "has 0 values"),
        ("audit.times=[1, 1.0]", "repeats"),
        ("audit.states=[[-3.5, 0.01]]", r"audit.states\[0\]: .*2.*3"),
        ("audit.states=[-3.5, 0.01, 0.01]", "a state has a value for each of the factors"),
        ("audit.states=[{pd: 1}]", "unknown factor 'pd'"),
        ("audit.states=[{dp: 40}]", "standard deviations from its mean"),
        ("audit.iterates=[0.5]", "not a whole number"),
        ("audit.iterates=[500]", "from 0 to 40"),
        ("audit.seeds=[-1]", "out of range"),
        ("audit.gain=1.5", "audit.gain: must be at most 1"),
        ("audit.time=0", "Did you mean 'times'"),
        ("audit=true", "expected `key: value` pairs"),
        (f"audit.seeds={list(range(40))}", "2,400 banks"),
    ],
)
def test_a_bad_design_is_refused_by_name(change, words):
    with pytest.raises(scapi.InputError, match=words):
        scapi.load_problem("industries", [change])


def test_a_problem_without_factors_has_nothing_to_audit(tmp_path):
    with pytest.raises(scapi.InputError, match="has no factors"):
        scapi.solve(scapi.load_problem("merton"), audit=True, out=tmp_path / "run")
    assert not list(tmp_path.iterdir())
