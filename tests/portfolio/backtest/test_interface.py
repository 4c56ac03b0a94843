"""`scapi.backtest`, and what it returns."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scapi
from tests.outputs.tracking.support import client, logged_runs
from tests.portfolio.backtest.support import history, write_files

QUICK = ["data.factors=null", "backtest={from: 1963, refit: 2, cost: 0}"]
MIX = "evaluation={target: 1%, policies: {60/40: [60%, 40%], <b>all in</b>: [100%, 0]}}"


def blocks():
    """What the file and QUICK say, with DataFrames and objects."""
    data = history()
    returns, cash = pd.DataFrame(data.returns, data.periods, data.assets), pd.Series(data.risk_free, data.periods)
    return {
        "data": {"returns": returns, "risk_free": cash},
        "investor": scapi.Investor(4, 1),
        "constraints": scapi.Constraints(lower=0, upper=0.8, budget={"max": 1}),
        "solver": {"certificate_paths": 256, "knots": 3, "anchors": 64, "features": 3, "tolerance": 0.01},
        "backtest": {"from": 1963, "refit": 2, "cost": 0},
    }


def test_the_tables_agree_with_pandas_and_nothing_is_written_or_printed(capsys, caplog):
    before, source = set(Path().rglob("*")), blocks()
    result = scapi.backtest(source, [MIX])
    assert (set(Path().rglob("*")), capsys.readouterr().out, result.folder) == (before, "", None)
    assert list(result.table.index) == ["policy", "myopic", "static", "equal", "60/40", "<b>all in</b>"]

    assets, cash = source["data"]["returns"]["1963":], source["data"]["risk_free"]["1963":]
    mix, row = assets @ [0.6, 0.4], result.table.loc["60/40"]
    pd.testing.assert_series_equal(result.returns["60/40"], mix, check_names=False)
    assert_allclose(result.wealth["60/40"], [1, *(1 + mix).cumprod()])
    assert str(result.wealth.index[0]) == "1962-12"
    quarters = (1 + mix) * np.roll(1 + mix, -1) * np.roll(1 + mix, -2)
    assert row["certainty_equivalent"] == pytest.approx(4 * np.log((quarters**-3).mean()) / -3)
    assert row["policy_advantage"] == pytest.approx(-result.table["certainty_equivalent"].diff(4)["60/40"])
    assert row["advantage_lower"] < row["policy_advantage"] - row["advantage_standard_error"] < row["policy_advantage"]
    assert row["met_target"] == ((1 + mix).prod() >= 1.01**3)
    assert_allclose(result.returns["policy"], cash + (result.weights["policy"] * assets.sub(cash, axis=0)).sum(axis=1))
    assert list(result.refits.index.astype(str)) == ["1963-01", "1965-01"]

    assert list(result.table["periods_in_breach"]) == [0, 0, 0, 0, 0, 36]
    assert "breaks the mandate" in caplog.text
    assert "&lt;b&gt;all in&lt;/b&gt;" in result._repr_html_()
    assert f"{row['certainty_equivalent']:.2%}" in result._repr_html_()
    assert repr(result).startswith("BacktestResult(1963-01 to 1965-12, 6 strategies, converged")
    assert_allclose([line.get_ydata() for line in result.plot().axes[0].lines[:6]], result.wealth.T)


def test_a_file_gives_what_its_blocks_give():
    from_file = scapi.backtest(write_files(Path()), [*QUICK, MIX, "investor.risk_aversion=8"], out="past")
    from_blocks = scapi.backtest(blocks(), [MIX, "investor.risk_aversion=8"])
    pd.testing.assert_frame_equal(from_file.table, from_blocks.table)
    assert_allclose(pd.read_csv(from_file.folder / "returns.csv", index_col="date"), from_blocks.returns)
    promised = json.loads(Path("past/summary.json").read_text())["promised"]
    assert promised["mean"] == pytest.approx(from_file.refits["model_certainty_equivalent"].mean())


def test_other_policies_resume_on_the_same_refits_and_leave_nothing_outdated(monkeypatch):
    monkeypatch.setattr("scapi.outputs.folders.backtest._picture", lambda _: {})
    first = scapi.backtest(blocks(), [MIX], out="past")
    monkeypatch.setattr("scapi.runs.backtest.solve", None)
    for change, own, keeps_its_run in (
        (MIX, ["60/40", "<b>all in</b>"], True),
        ("evaluation={policies: {60/40: [40%, 60%]}}", ["60/40"], False),
        ("evaluation=null", [], False),
    ):
        Path("past/mlflow.json").touch()
        again = scapi.backtest(blocks(), [change], out="past", resume=True)
        pd.testing.assert_frame_equal(again.weights["policy"], first.weights["policy"])
        assert list(json.loads(Path("past/summary.json").read_text())["strategies"])[4:] == own
        assert len(list(Path("past").glob("weights-own-*"))) == len(own)
        assert Path("past/mlflow.json").exists() == keeps_its_run


def test_a_backtest_stopped_before_its_summary_keeps_no_file_of_a_policy_that_is_gone(monkeypatch):
    monkeypatch.setattr("scapi.outputs.folders.backtest._picture", lambda _: {})
    scapi.backtest(blocks(), [MIX], out="past")
    Path("past/summary.json").unlink()
    scapi.backtest(blocks(), ["evaluation={policies: {mix: [40%, 60%]}}"], out="past", resume=True)
    assert [path.name for path in Path("past").glob("weights-own-*")] == ["weights-own-1.csv"]


def test_the_html_view_shows_spending_and_flags_a_breach_in_its_row():
    result = scapi.backtest(blocks(), [MIX, "investor.spending={rate: 4%}"])
    html, mix = result._repr_html_(), result.table.loc["60/40"]
    assert "4.00% of its wealth a year" in html
    assert "spans of 0.25 years" in html
    assert f">{mix['max_spending_fall']:.1%}<" in html.partition("largest fall in spending")[2]
    assert ("all in&lt;/b&gt; (breaks the mandate)" in html, "60/40 (breaks" in html) == (True, False)


def test_mlflow_gets_each_policy_and_the_files_without_a_folder():
    names = ["60/40", "=a$", "../up", "日本" * 150]
    source = blocks() | {"evaluation": {"policies": {name: [0.1 * place, 0] for place, name in enumerate(names)}}}
    table = scapi.backtest(source, tracking=True).table
    (run,) = logged_runs()
    growths = {key: value for key, value in run.data.metrics.items() if key.endswith(".growth")}
    assert sorted(growths.values()) == sorted(table["growth"])
    assert growths["60/40.growth"] == table.loc["60/40", "growth"]
    assert list(json.loads(run.data.tags["scapi.evaluation"])["policies"]) == names
    assert "weights-own-4.csv" in {each.path for each in client().list_artifacts(run.info.run_id)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scapi.backtest(scapi.load_problem("merton")), "or a mapping of its blocks, not a Problem"),
        (lambda: scapi.backtest(blocks()["data"]), "data: is missing"),
        (lambda: scapi.backtest(blocks() | {"backtests": {}}), "Did you mean 'backtest'"),
        (lambda: scapi.backtest(blocks(), {"backtest.cost": 0}), "overrides is a list of strings"),
        (lambda: scapi.backtest(blocks(), resume=True), "needs out"),
        (lambda: scapi.backtest(blocks(), ["evaluation={policies: {mine: {gold: 1}}}"]), "gold"),
    ],
)
def test_bad_calls_are_named(call, message):
    with pytest.raises(scapi.InputError, match=message):
        call()
