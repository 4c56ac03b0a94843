"""What a release stored must open in every later one. The folders in stored/ are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.runs import files
from scapi.runs.comparison import compare
from scapi.runs.loading import load_result, run_folders

STORED = Path(__file__).with_name("stored")
TIMES, STATES = [0, 0.4, 1], [[0.2], [-1.5], [3.0]]
WEIGHTS = [[0.247419934166, 0.309032026334], [0.162544398862, 0.274982240455], [0.381632653061, 0.367346938776]]


@pytest.fixture(params=range(1, files.FORMAT + 1))
def study(request):
    """A run stopped after two iterates, and one that converged."""
    return shutil.copytree(STORED / f"format-{request.param}", Path("study"))


def test_a_stored_policy_gives_the_weights_that_it_gave(study):
    policy = scapi.load_policy(run_folders(study)[1])
    np.testing.assert_allclose(policy(TIMES, STATES), WEIGHTS, rtol=0, atol=1e-11)
    assert (policy.assets, policy.factors) == (("stocks", "bonds"), ("dp",))


def test_a_stored_checkpoint_resumes(study):
    folder = run_folders(study)[0]
    before = load_result(folder)
    resumed = scapi.solve(before.problem, out=folder, resume=True, iterations=60)
    assert (before.status, resumed.status) == ("not_converged", "converged")
    assert resumed.iterates[:2] == before.iterates
    np.testing.assert_allclose(resumed.policy(TIMES, STATES), WEIGHTS, rtol=0, atol=1e-4)


def test_a_stored_study_is_compared(study):
    assert "solver.iterations" in compare([study]).text()
