"""`scapi run --bootstrap`."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import scapi
from scapi.loop.records import Progress
from scapi.outputs.folders.loading import load_result
from scapi.outputs.progress import ProgressDisplay
from scapi.runs import bootstrap
from tests.runs.support import contents, small_problem


@pytest.fixture
def without_factors(bootstrapped):
    """A problem with `data:`, each of whose draws is solved at once."""
    return scapi.load_problem(bootstrapped[1].with_name("fund.yaml"), ["data.factors=null"])


def failing_draws(monkeypatch, numbers, error):
    def drawn(mandate, calibration, number, shrunk, real=bootstrap._drawn):
        if number in numbers:
            raise error
        return real(mandate, calibration, number, shrunk)

    monkeypatch.setattr(bootstrap, "_drawn", drawn)


def test_it_gives_ranges_within_the_limits_and_takes_off_the_optimism(bootstrapped):
    result, folder = bootstrapped
    risk = result.assessment.estimation
    assert (risk.asked, risk.weights.shape, len(np.unique(risk.optimism))) == (10, (10, 2), 10)
    assert risk.standard_error == pytest.approx(risk.optimism.std(ddof=1) / 10**0.5)
    assert risk.expected == pytest.approx(result.certainty_equivalent.estimate - risk.optimism.mean())
    table = pd.read_csv(folder / "bootstrap.csv", index_col="asset")
    assert list(table.index) == ["stocks", "'=bonds"]
    np.testing.assert_allclose(table["weight"], result.policy()[0], atol=1e-6)
    np.testing.assert_allclose(table[["percentile_5", "percentile_95"]].T, np.percentile(risk.weights, [5, 95], axis=0))
    assert -1e-9 <= risk.weights.min() < risk.weights.max() <= 0.8 + 1e-9


def test_it_is_kept_by_a_resumed_run_even_with_another_block(bootstrapped, monkeypatch):
    result, before = bootstrapped[0], contents(shutil.copytree(bootstrapped[1], "run"))
    monkeypatch.delattr(bootstrap, "with_bootstrap")
    for draws in (10, 0):
        scapi.solve(result.problem, out="run", resume=True, bootstrap=draws)
        assert contents("run") == before
    scapi.solve(replace(result.problem, evaluation={"target": "2%"}), out="run", resume=True, bootstrap=10)
    assert contents("run")["bootstrap.csv"] == before["bootstrap.csv"]
    assert load_result(Path("run")).assessment["solved"].target == 0.02


def test_an_interrupted_one_loses_no_policy_and_can_be_added_later(without_factors, monkeypatch):
    whole = scapi.solve(without_factors, bootstrap=12).assessment.estimation
    with monkeypatch.context() as patch:
        failing_draws(patch, {4}, KeyboardInterrupt)
        with pytest.raises(KeyboardInterrupt):
            scapi.solve(without_factors, out="run", bootstrap=10)
    saved = load_result(Path("run"))
    assert (saved.status, saved.assessment.estimation) == ("converged", None)
    monkeypatch.delattr("scapi.runs.solving.run_engine")
    for draws in (10, 12):
        scapi.solve(without_factors, out="run", resume=True, bootstrap=draws)
        found = load_result(Path("run")).assessment.estimation
        np.testing.assert_array_equal(found.optimism, whole.optimism[:draws])


def test_failed_draws_are_left_out_and_too_many_leave_the_return_unknown(without_factors, monkeypatch, caplog):
    failing_draws(monkeypatch, {2, 3}, scapi.ScapiError("no optimum."))
    scapi.solve(without_factors, out="run", bootstrap=10)
    risk = load_result(Path("run")).assessment.estimation
    assert (risk.asked, len(risk.weights), np.isnan(risk.expected)) == (10, 8, True)
    assert "2 of 10 draws failed" in caplog.text
    failing_draws(monkeypatch, range(11), scapi.ScapiError("no optimum."))
    with pytest.raises(scapi.ScapiError, match="The run is saved, but 10 of its 10 draws failed"):
        scapi.solve(without_factors, out="other", bootstrap=10)
    assert load_result(Path("other")).status == "converged"


@pytest.mark.parametrize("draws", [9, -1, 10_001, 10.5, True, "40"])
def test_a_bad_count_is_refused_before_any_work(without_factors, draws):
    with pytest.raises(scapi.InputError, match="takes from 10 to 10,000 draws"):
        scapi.solve(without_factors, out="run", bootstrap=draws, tracking=True)
    assert not list(Path().iterdir())


def test_a_problem_that_is_not_its_files_is_refused(without_factors):
    with pytest.raises(scapi.InputError, match=r"fund has none. Give a problem file with a `data:` block"):
        scapi.solve(small_problem(), bootstrap=10)
    with pytest.raises(scapi.InputError, match=r"investor.risk_aversion was changed after it was read"):
        scapi.solve(replace(without_factors, investor=scapi.Investor(9, 1)), bootstrap=10)


def test_a_studys_progress_counts_the_stages_after_each_solve(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    monkeypatch.setattr("scapi.outputs.progress.QUIET_SECONDS", -1)
    display = ProgressDisplay(True, 2, {"assessing": 1, "bootstrapping": 8, "auditing": 0})
    for stage, share in (("certifying", 1), ("assessing", 1), ("bootstrapping", 0.5), ("bootstrapping", 1)):
        display.advance("first", Progress(stage, share))
    assert [line.split()[1] for line in capsys.readouterr().err.splitlines()] == ["5%", "10%", "30%", "50%"]
