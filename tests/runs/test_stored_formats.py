"""What a release stored must open in every later one. The folders in stored/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.problem.model_file import load_model
from scapi.runs import files
from scapi.runs.comparison import compare
from scapi.runs.loading import load_result, run_folders

STORED = Path(__file__).with_name("stored")
TIMES, STATES = [0, 0.4, 1], [[0.2], [-1.5], [3.0]]
WEIGHTS = {
    "format-1": [[0.247419934166, 0.309032026334], [0.162544398862, 0.274982240455], [0.381632653061, 0.367346938776]],
    "format-2": [[0.247419955219, 0.309032017912], [0.162544391604, 0.274982243359], [0.381632653061, 0.367346938776]],
}


@pytest.fixture(params=range(1, files.FORMAT + 1))
def study(request):
    """A run stopped after two iterates, and one that converged."""
    return shutil.copytree(STORED / f"format-{request.param}", Path(f"format-{request.param}"))


def test_a_stored_policy_gives_the_weights_that_it_gave(study):
    policy = scapi.load_policy(run_folders(study)[1])
    np.testing.assert_allclose(policy(TIMES, STATES), WEIGHTS[study.name], rtol=0, atol=1e-11)
    assert (policy.assets, policy.factors) == (("stocks", "bonds"), ("dp",))


def test_a_stored_checkpoint_resumes(study):
    folder = run_folders(study)[0]
    before = load_result(folder)
    resumed = scapi.solve(before.problem, out=folder, resume=True, iterations=60)
    assert (before.status, resumed.status) == ("not_converged", "converged")
    assert resumed.iterates[:2] == before.iterates
    np.testing.assert_allclose(resumed.policy(TIMES, STATES), WEIGHTS[study.name], rtol=0, atol=1e-4)
    assert json.loads((folder / files.MANIFEST).read_text())["format"] == files.FORMAT


def test_a_stored_result_knows_its_error_and_why_it_stopped(study):
    stopped, converged = map(load_result, run_folders(study))
    assert (stopped.ending, converged.ending) == ("iterations", "plateau")
    assert stopped.weight_error >= stopped.iterates[-1].movement
    assert 0 < converged.weight_error < 2 * converged.tolerance


def test_a_stored_study_is_compared(study):
    assert "solver.iterations" in compare([study]).text()


def test_a_stored_diffusion_acts_as_it_did_and_resumes():
    folder = shutil.copytree(STORED / "diffusion-1", Path("saver"))
    problem, points = load_model(str(folder / "saver.py")), ([0, 0.4, 0.9], [[1], [0.7], [2]])
    actions = [[0.6238844919, 0.5040877079], [0.6249934395, 0.6283987099], [0.625000785, 0.8959488463]]
    np.testing.assert_allclose(scapi.load_policy(folder, problem)(*points), actions, rtol=1e-7)
    before = load_result(folder)
    resumed = scapi.solve(problem, out=folder, resume=True)
    assert (resumed.status, resumed.iterates[:2]) == ("converged", before.iterates)
    np.testing.assert_allclose(resumed.policy(*points)[:, 0], 0.05 / (2 * 0.2**2), rtol=1e-3)
