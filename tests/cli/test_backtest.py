import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from scapi.cli import app
from scapi.portfolio.backtest.refit import solve
from tests.outputs.tracking.support import client, logged_runs
from tests.portfolio.backtest.support import history, write_files
from tests.runs.support import start_scapi

SAME = ("weights.csv", "weights-myopic.csv", "returns.csv", "summary.json")
RELEASED = Path(__file__).parents[1] / "outputs/folders/stored/backtest-1"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The problem file, the folder of its backtest, and what was printed."""
    home = tmp_path_factory.mktemp("finished")
    arguments = ["backtest", str(write_files(home)), "--out", str(home / "out"), "--no-tracking"]
    result = CliRunner().invoke(app, arguments, env={"RAY_ADDRESS": None}, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return home / "fund.yaml", home / "out", result.stdout


def assert_same(folder, other):
    for name in SAME:
        assert (folder / name).read_bytes() == (other / name).read_bytes(), name


def test_the_files_agree_with_each_other_and_with_the_data(finished):
    _, out, printed = finished
    weights, returns = (pd.read_csv(out / name, index_col="date") for name in ("weights.csv", "returns.csv"))
    assert list(weights.columns) == ["stocks", "'=bonds"]
    assert (weights.index[0], weights.index[-1], len(weights)) == ("1961-01", "1965-12", 60)
    held, cash = weights.iloc[0].to_numpy(), history().risk_free[132]
    gross = 1 + cash + held @ (history().returns[132] - cash)
    assert returns["policy"].iloc[0] == pytest.approx((1 - 0.001 * held.sum()) * gross - 1)

    figures = json.loads((out / "summary.json").read_text())["strategies"]
    rates = {name: each["certainty_equivalent"]["estimate"] for name, each in figures.items()}
    assert figures["equal"]["policy_advantage"]["estimate"] == pytest.approx(rates["policy"] - rates["equal"])
    assert_allclose([each["growth"] for each in figures.values()], (1 + returns[list(figures)]).prod() ** (1 / 5) - 1)
    assert printed.index("Understood") < printed.index(f"{rates['policy']:.2%}")
    assert (out / "backtest.png").read_bytes().startswith(b"\x89PNG")


def test_ray_gives_the_same_weights_and_mlflow_gets_the_backtest(finished, tmp_path):
    file, out, _ = finished
    with start_scapi(tmp_path, "backtest", file, "--out", "ray", "--ray", "local", "--workers", "1") as process:
        _, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "1 Ray actor" in errors
    assert_same(tmp_path / "ray", out)

    (run,) = logged_runs()
    figures = json.loads((out / "summary.json").read_text())["strategies"]
    assert (run.info.status, run.data.params["backtest.from"]) == ("FINISHED", "1961-01")
    assert run.data.metrics["policy.certainty_equivalent.lower"] == figures["policy"]["certainty_equivalent"]["lower"]
    steps = {each.step: each.value for each in client().get_metric_history(run.info.run_id, "refit.iterations")}
    assert steps == dict(enumerate(pd.read_csv(out / "refits.csv")["iterations"], 1))
    assert {*SAME, "backtest.png"} <= {each.path for each in client().list_artifacts(run.info.run_id)}


def test_a_stopped_backtest_resumes_without_redoing_a_refit(finished, cli, tmp_path, monkeypatch):
    (file, out, _), solved = finished, []

    def stop_once(posed, *rest):
        solved.append(posed.start)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(posed, *rest)

    monkeypatch.setattr("scapi.runs.backtest.solve", stop_once)
    command = ["backtest", file, "--out", "again", "--no-tracking", "--set", "solver.threads=1"]
    stopped = cli(*command)
    assert (stopped.exit_code, "--resume" in stopped.stderr) == (1, True)
    assert "was stopped" in cli(*command).stderr
    assert cli(*command, "--resume").exit_code == 0
    assert [solved.count(start) for start in solved[:3]] == [1, 1, 2]
    assert_same(tmp_path / "again", out)


def test_a_released_folder_takes_new_policies_and_keeps_all_that_it_had(cli, tmp_path):
    past = shutil.copytree(RELEASED, tmp_path / "fund") / "past"
    policies = "evaluation={target: 2%, policies: {60/40: [60%, 40%]}}"
    result = cli("backtest", "fund/fund.yaml", "--out", past, "--resume", "--no-tracking", "--set", policies)
    assert (result.exit_code, "0 refits still to do" in result.stderr) == (0, True), result.output
    assert ("60/40" in result.stdout, "target of 2%" in result.stdout) == (True, True)
    before, after = (pd.read_csv(folder / "returns.csv") for folder in (RELEASED / "past", past))
    pd.testing.assert_frame_equal(after.drop(columns="60/40"), before)
    assert after.columns[-1] == "60/40"
    before, after = (json.loads((folder / "summary.json").read_text()) for folder in (RELEASED / "past", past))
    assert before.keys() <= after.keys()
    for name, figures in before["strategies"].items():
        for key, value in figures.items():
            assert after["strategies"][name][key] == pytest.approx(value), (name, key)


def test_nothing_is_overwritten(finished, cli, tmp_path):
    file, out, _ = finished
    shutil.copytree(out, tmp_path / "out")
    shorter = write_files(tmp_path, history().first(15 * 12 + 6))
    for arguments, message in (
        ([file], "already holds a finished backtest"),
        ([file, "--resume", "--set", "backtest.cost=0"], "differs in `backtest:`"),
        ([file, "--resume", "--set", "constraints.upper=0.5"], "differs in `constraints:`"),
        ([shorter, "--resume"], "differs in `data:`"),
    ):
        result = cli("backtest", *arguments, "--out", "out", "--no-tracking")
        assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert_same(tmp_path / "out", out)


def test_a_refit_that_does_not_converge_is_traded_and_reported(finished, cli, tmp_path):
    changes = ["--set", "solver.iterations=1", "backtest.from=1965"]
    result = cli("backtest", finished[0], "--out", "out", "--no-tracking", *changes)
    assert result.exit_code == 3
    assert "0 failed and 1 did not converge" in result.stdout
    assert len(pd.read_csv(tmp_path / "out" / "weights.csv")) == 12


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("backtest.cost=10", "Write 10 basis points as 0.001"),
        ("backtest.from=1970", "leaves too little to test on"),
        ("backtest.from=1940", "leaves nothing to fit on"),
        ("backtest.from=01/02/1960", "is not a date"),
        ("backtest.refit=0.01", "whole number of months"),
        ("backtest.costs=0", "Did you mean 'cost'?"),
        ("backtest.horizon=10", "'rolling' or 'fixed'"),
        ("backtest.window=0.2", "No refit of the backtest can be made"),
    ],
)
def test_bad_rules_are_named_and_leave_no_folder(finished, cli, tmp_path, change, message):
    result = cli("backtest", finished[0], "--out", "out", "--set", change)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / "out").exists()


def test_a_market_cannot_be_backtested(cli):
    result = cli("backtest", "merton", "--out", "out")
    assert (result.exit_code, "a backtest needs a history" in result.stderr) == (2, True)
