"""A run's assessment: what it holds, how it is stored, and what --resume does about it."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

import scapi
from scapi.loop.records import Stop
from scapi.outputs.folders.assessment import FILES, RECORD, assessment_files
from scapi.outputs.folders.loading import load_result
from scapi.runs.assessing import assessed
from tests.runs.support import EVALUATION, GLIDE, MERTON, contents, small_problem

STORED = Path(__file__).parents[1] / "outputs/folders/stored"


def assessment_files_in(folder):
    return {name for name in FILES if Path(folder, name).exists()}


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.delattr("scapi.runs.solving.run_engine")


def test_a_saved_run_says_what_its_policy_earns_if_the_predictors_are_useless(solved):
    result, folder = solved
    [policy], useless = result.assessment, result.assessment.useless
    assert policy.certainty_equivalent.estimate == result.certainty_equivalent.estimate
    assert 0.02 < useless.lower < useless.upper < policy.certainty_equivalent.lower
    assert (result.assessment.predictability, result.assessment.estimation) == (None, None)
    assert assessment_files_in(folder) == {RECORD, "evaluation.csv"}


def test_a_run_that_is_not_saved_is_assessed_only_with_a_block():
    assert scapi.solve(small_problem(MERTON)).assessment is None
    found = scapi.solve(small_problem(MERTON + EVALUATION)).assessment
    assert (len(found), found.useless, found.predictability) == (3, None, None)  # as there are no factors


def test_each_solved_policy_is_the_best_in_its_own_market(evaluated, solved):
    assessment = evaluated[0].assessment
    table = assessment.predictability
    assert (table.levels, table.policies) == ((0, 0.5, 1), ("solved", "solved at ½", "solved at 0", "60/40", GLIDE))
    for column, best in enumerate((2, 1, 0)):
        rates = [row[column].estimate for row in table.certainty_equivalents]
        assert rates.index(max(rates)) == best
        assert [row[column].estimate for row in table.losses] == pytest.approx(
            [max(rates) - rate for rate in rates], abs=2e-5
        )
    assert (table.safest, table.breaks_mandate) == ("solved at ½", (False,) * 4 + (True,))
    assert assessment.useless.estimate == pytest.approx(solved[0].assessment.useless.estimate, abs=1e-4)


def test_the_block_changes_nothing_of_the_policy(evaluated, solved):
    assert contents(evaluated[1])["policy.npz"] == contents(solved[1])["policy.npz"]


@pytest.mark.parametrize("run", ["solved", "evaluated", "endowment", "bootstrapped"])
def test_an_assessment_comes_back_from_its_folder(request, run):
    result, folder = request.getfixturevalue(run)
    loaded = load_result(folder).assessment
    assert assessment_files(loaded).items() <= contents(folder).items()
    pd.testing.assert_frame_equal(loaded.table, result.assessment.table, check_exact=True)
    assert loaded._repr_html_() == result.assessment._repr_html_()


def test_a_spreadsheet_runs_no_name_as_a_formula(evaluated):
    for name in ("evaluation.csv", "predictability.csv"):
        assert pd.read_csv(evaluated[1] / name)["policy"].iloc[-1] == f"'{GLIDE}"


@pytest.mark.parametrize(
    "spoil",
    [
        lambda record: record.clear(),
        lambda record: record["policies"].clear(),
        lambda record: record["policies"][1].update(wealth=[]),
        lambda record: record["policies"][1].update(shortfall="often"),
        lambda record: record["predictability"]["losses"].pop(),
    ],
)
def test_a_damaged_record_is_named(evaluated, spoil):
    path = shutil.copytree(evaluated[1], Path("run")) / RECORD
    spoil(record := json.loads(path.read_text()))
    path.write_text(json.dumps(record))
    with pytest.raises(scapi.InputError, match=r"assessment.json is damaged.*delete it and run again with --resume"):
        load_result(path.parent)
    assert scapi.load_policy("run").assets == ("stocks", "bonds")


def test_a_deleted_record_is_made_again(solved, no_solving):
    (shutil.copytree(solved[1], Path("run")) / RECORD).unlink()
    scapi.solve(small_problem(), out="run", resume=True)
    assert contents("run")[RECORD] == contents(solved[1])[RECORD]


def test_resuming_a_finished_run_redoes_nothing(evaluated, no_solving, monkeypatch):
    monkeypatch.delattr("scapi.runs.solving.assessed")
    before = contents(shutil.copytree(evaluated[1], "run"))
    assert len(scapi.solve(evaluated[0].problem, out="run", resume=True).assessment) == 3
    assert contents("run") == before


def test_a_removed_block_leaves_no_table_behind(evaluated, solved, no_solving):
    shutil.copytree(evaluated[1], "run")
    scapi.solve(small_problem(), out="run", resume=True)
    for name in (RECORD, "evaluation.csv", "problem.yaml", "policy.npz"):
        assert contents("run")[name] == contents(solved[1])[name]
    assert assessment_files_in("run") == {RECORD, "evaluation.csv"}
    assert b"60/40" not in contents("run")["report.html"]


def test_a_changed_block_is_assessed_again_even_after_an_interruption(monkeypatch):
    problem = scapi.solve(small_problem(MERTON + EVALUATION), out="run").problem
    changed = replace(problem, evaluation={"target": "1%", "policies": {"all bonds": {"bonds": 1}}})
    monkeypatch.delattr("scapi.runs.solving.run_engine")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("scapi.runs.assessing.appraise", interrupt)
        with pytest.raises(KeyboardInterrupt):
            scapi.solve(changed, out="run", resume=True)
    scapi.solve(changed, out="run", resume=True)
    table = pd.read_csv("run/evaluation.csv")
    assert (list(table["policy"]), list(table["target"])) == (["solved", "all bonds"], [0.01, 0.01])
    assert b"all bonds" in contents("run")["report.html"]


def test_a_finished_run_of_the_first_release_is_left_alone_until_it_gets_a_block(capsys):
    folder = shutil.copytree(STORED / "format-1/solver.iterations=60/seed-0", Path("run"))
    before, problem = contents(folder), load_result(folder).problem
    assert scapi.solve(problem, out=folder, resume=True, progress=True).assessment is None
    assert "run is finished already" in capsys.readouterr().err
    assert contents(folder) == before
    scapi.solve(replace(problem, evaluation={"target": "2%"}), out=folder, resume=True)
    assert load_result(folder).assessment.predictability.safest == "solved at ½"


@pytest.mark.parametrize("error", [scapi.ScapiError("The QP failed."), MemoryError()])
def test_a_failed_assessment_costs_only_a_warning_and_is_tried_again(monkeypatch, caplog, error):
    def fail(*_):
        raise error

    problem = small_problem(MERTON + EVALUATION)
    with monkeypatch.context() as patch:
        patch.setattr("scapi.runs.assessing.appraise", fail)
        assert scapi.solve(problem, out="run").assessment is None
    assert "could not be assessed" in caplog.text
    assert (load_result(Path("run")).status, assessment_files_in("run")) == ("converged", set())
    assert len(scapi.solve(problem, out="run", resume=True).assessment) == 3


def test_workers_that_a_stopped_study_has_closed_do_not_leave_a_run_finished_without_its_assessment(solved):
    class Closed:
        def map(self, job):
            stop.set()
            raise scapi.ScapiError("The workers are gone.")

    with pytest.raises(KeyboardInterrupt):
        assessed(solved[0], None, Closed(), [stop := Stop()])
