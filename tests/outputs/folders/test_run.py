import csv
import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import scapi
from scapi.outputs.folders.claims import Claim
from scapi.outputs.folders.run import RunFolder
from tests.runs.support import MERTON, small_problem, write_problem


def test_a_run_folder_holds_the_documented_files(solved):
    result, folder = solved
    names = {path.name for path in folder.iterdir()}
    assert names == {
        "run.json",
        "problem.yaml",
        "iterates.csv",
        "checkpoint.npz",
        "policy.npz",
        "assessment.json",
        "evaluation.csv",
        "report.html",
        "summary.json",
    }
    assert json.loads((folder / "run.json").read_text())["format"] == 3
    assert json.loads((folder / "summary.json").read_text()) == {
        "status": "converged",
        "iterations": len(result.iterates),
        "path_steps": result.path_steps,
        "seconds": result.seconds,
        "certainty_equivalent": asdict(result.certainty_equivalent),
        "myopic": asdict(result.myopic),
        "weight_error": result.weight_error,
        "ending": "plateau",
        "fell_back": False,
        "first_field": "grid",
    }
    rows = csv.DictReader((folder / "iterates.csv").read_text().splitlines())
    assert [{key: float(value) for key, value in row.items()} for row in rows] == [
        each.measured() for each in result.iterates
    ]


def test_the_saved_problem_gives_the_same_policy_again(solved):
    result, folder = solved
    again = scapi.solve(scapi.load_problem(folder / "problem.yaml"))
    states = np.linspace(-2, 2, 9)[:, None]
    np.testing.assert_array_equal(again.policy(0.3, states), result.policy(0.3, states))


def test_an_infinite_bound_is_written_as_valid_json(solved):
    result = replace(solved[0], myopic=replace(solved[0].myopic, gap=math.inf))
    with RunFolder(Path("run"), result.problem) as folder:
        folder.on_result(result)
    assert json.loads(Path("run/summary.json").read_text())["myopic"]["gap"] is None


@pytest.mark.parametrize(
    ("present", "fault"),
    [
        ("out/study.json", "already holds several runs"),
        ("out/run.json", "still going or was stopped"),
        ("out/notes.txt", "is not empty"),
        ("out", "is a file"),
    ],
)
def test_what_is_there_is_never_overwritten(present, fault):
    Path(present).parent.mkdir(exist_ok=True)
    Path(present).write_text("mine")
    with pytest.raises(scapi.InputError, match=f"out .*{fault}.*--out"):
        scapi.solve(small_problem(), out="out")
    assert [path for path in Path().rglob("*") if path.is_file()] == [Path(present)]
    assert Path(present).read_text() == "mine"


def test_an_empty_folder_is_used():
    Path("out").mkdir()
    scapi.solve(small_problem(MERTON), out="out")
    assert Path("out/summary.json").exists()


def test_a_folder_that_cannot_be_made_is_bad_input():
    Path("file").touch()
    with pytest.raises(scapi.InputError, match="Cannot make the run folder file/run"):
        scapi.solve(small_problem(), out="file/run")


def test_runs_that_start_together_get_folders_of_their_own():
    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(lambda name: Claim.of(None, name, "run.json", resume=False), ["fund"] * 8))
    assert {str(folder.path) for folder in folders} == {"runs/fund", *(f"runs/fund-{n}" for n in range(2, 9))}


@pytest.mark.parametrize(("name", "folder"), [("my fund; v2", "my-fund-v2"), ("..", "problem"), ("연금", "연금")])
def test_the_default_folder_has_a_plain_name(tmp_path, name, folder):
    problem = scapi.load_problem(write_problem(tmp_path, MERTON, name))
    with RunFolder(None, problem) as claimed:
        assert claimed.path == Path("runs", folder)


def test_a_run_that_fails_to_start_leaves_nothing():
    with pytest.raises(scapi.InputError, match="--workers"):
        scapi.solve(small_problem(), out="new/run", workers=2)
    assert not list(Path().iterdir())


def test_the_summary_gains_keys_only_with_an_l_or_spending(solved, endowment):
    plain, summary = (json.loads((folder / "summary.json").read_text()) for _, folder in (solved, endowment))
    policy = endowment[0].policy
    added = {"relative_to": "prices", "spending": policy.spending()[0], "holdings": policy.holdings().to_dict()}
    assert {key: value for key, value in summary.items() if key not in plain} == added
