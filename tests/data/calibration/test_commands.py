import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

import scapi
from experiments.histories import simulate
from scapi.cli import app
from scapi.data.calibration import estimate
from scapi.data.mandate import read_mandate
from scapi.problem import dump_problem
from scapi.runs import bootstrap
from scapi.workers.placement import Placement
from tests.data.calibration.markets import two_factors
from tests.runs.fixtures import own_project  # noqa: F401

FUND = """\
data:
  returns: {file: history.csv, columns: ["ON", "0700", bonds], unit: decimal}
  risk_free: {file: history.csv, column: cash}
  factors: [{name: value, file: history.csv, column: value}]
investor: {risk_aversion: 5, horizon: 0.5}
constraints: {lower: 0, upper: 0.6, budget: {max: 1}}
solver: {certificate_paths: 256, tolerance: 0.01}
"""
MERTON = ("--set", "data.factors=[]")


def cli(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def table():
    history = simulate(two_factors(), 241)
    table = pd.DataFrame(history.returns, history.periods.to_timestamp().rename("date"), ["ON", "0700", "bonds"])
    table["cash"], table["value"] = history.risk_free * np.linspace(0.5, 1.5, 241), history.states[1:, 0]
    Path("in").mkdir()
    table.to_csv("in/history.csv")
    Path("in/fund.yaml").write_text(FUND)
    return table


def test_calibrate_writes_the_problem_that_loading_gives(table):
    done = cli("calibrate", "in/fund.yaml", "--out", "market.yaml", "--set", "constraints.upper.bonds=5%")
    assert done.exit_code == 0
    for words in ("history.csv", "standard error", "out-of-sample R²", "half-life", "only within the model"):
        assert words in done.stdout
    written = yaml.safe_load(Path("market.yaml").read_text())
    assert written["market"]["assets"] == ["ON", "0700", "bonds"]
    assert written["investor"]["start"] == pytest.approx([table.value.iloc[-1]])
    assert written["constraints"]["upper"] == {"ON": 0.6, "0700": 0.6, "bonds": 0.05}
    direct = scapi.load_problem("in/fund.yaml", ["constraints.upper.bonds=5%"])
    assert dump_problem(scapi.load_problem("market.yaml")) == dump_problem(direct)
    assert scapi.load_problem("in/fund.yaml", ["investor.start.value=1.5"]).start == [1.5]


def test_frames_give_the_market_of_their_file(table):
    data = {"returns": table[["ON", "0700", "bonds"]], "risk_free": table.cash, "factors": [table.value]}
    calibration = scapi.calibrate(data, shrinkage="none")
    market = scapi.load_problem("in/fund.yaml", ["data.shrinkage=none"]).market
    assert calibration.market.loadings == pytest.approx(market.loadings)
    slope = np.polyfit(table.value.iloc[:-1], (table.bonds - table.cash).iloc[1:], 1)[0]
    assert calibration.slopes.used["bonds", "value"] == pytest.approx(slope)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["in/fund.yaml", "--out", "in/fund.yaml"], "already exists"),
        (["in/fund.yaml", "--set", "data.shrinkage=some"], "--set data.shrinkage=some: data.shrinkage: 'some' is not"),
        (["in/fund.yaml", "--set", "data.to=1951-01"], "too little data"),
        (["in/fund.yaml", "--set", "shrinkage=none"], "It belongs under `data:`"),
        (["in/fund.yaml", "--set", "constraints.upper={gold: 1}"], "unknown asset 'gold'"),
        (["in/fund.yaml", "--ray", "local"], "Add --bootstrap"),
        (["in/fund.yaml", "--bootstrap", "0"], "2 to 10,000 draws"),
        (["merton"], "merton: data: is missing"),
    ],
)
def test_bad_input_is_named_and_changes_no_file(table, arguments, expected):
    done = cli("calibrate", *arguments)
    assert done.exit_code == 2
    assert expected in done.stderr
    assert Path("in/fund.yaml").read_text() == FUND


def test_run_takes_data_and_resumes_only_the_same_market(table):
    run = ("run", "in/fund.yaml", "--out", "study", "--no-tracking", *MERTON, "--sweep", "data.shrinkage=none,auto")
    done = cli(*run)
    assert done.exit_code == 0
    assert done.stdout.startswith("Understood:")
    assert done.stdout.count("Understood:") == 1
    assert "only within the model" in done.stdout
    plain, careful = (Path(f"study/data.shrinkage={word}/seed-0/problem.yaml").read_text() for word in ("none", "auto"))
    assert plain.startswith("market:")
    assert plain != careful
    assert cli(*run, "--resume").exit_code == 0
    assert cli(*run, "--resume", "--set", "data.to=1965-12").exit_code == 2


def test_limits_on_an_asset_that_is_left_out_hold_it_at_zero(table):
    table.loc[table.index[:-10], "ON"] = np.nan
    table.to_csv("in/history.csv")
    limits = """constraints={upper: [0.1, 0.2, 0.3], lower: {"ON": 0.05, bonds: 0},
        groups: [{name: a, assets: ["ON"], max: 0.1}, {name: b, assets: ["ON", bonds], max: 0.25}],
        linear: [{name: c, coefficients: [1, 2, 3], max: 1}]}"""
    polyhedron = scapi.load_problem("in/fund.yaml", [limits]).polyhedron
    assert (polyhedron.lower.tolist(), polyhedron.upper.tolist()) == ([-np.inf, 0], [0.2, 0.3])
    assert dict(zip(polyhedron.row_names, polyhedron.rows.tolist(), strict=True)) == {"b": [0, 1], "c": [2, 3]}
    with pytest.raises(scapi.InputError, match=r"groups\[a\]: no portfolio is feasible"):
        scapi.load_problem("in/fund.yaml", [limits, "constraints.groups.a.min=0.05"])


def test_the_bootstrap_of_one_asset_spreads_as_its_mean_does(table):
    changes = ["data.factors=[]", "data.returns.columns=[bonds]", "constraints=null"]
    done = cli("calibrate", "in/fund.yaml", "--bootstrap", 100, "--set", *changes)
    weight, low, _, high = map(float, re.findall(r"(-?[\d.]+)%", re.findall(r"  bonds .*", done.stdout)[-1]))
    excess = table.bonds - table.cash
    assert weight / 100 == pytest.approx(excess.mean() / (5 * excess.var()), rel=0.03)
    assert (high - low) / 100 == pytest.approx(2 * 1.645 * excess.sem() / (5 * excess.var()), rel=0.25)
    assert "Solved 100 of 100 draws" in done.stdout


def test_a_draw_that_fails_is_counted_and_changes_no_other(table, monkeypatch):
    mandate = read_mandate("in/fund.yaml", ["constraints=null"])
    calibration, here = mandate.calibrate(), Placement(None, None)
    whole, calls = bootstrap.run_bootstrap(mandate, calibration, 3, here), iter([True, False, True])

    def failing(history, *arguments, **options):
        return estimate(history if next(calls) else history.first(5), *arguments, **options)

    monkeypatch.setattr(bootstrap, "estimate", failing)
    partial = bootstrap.run_bootstrap(mandate, calibration, 3, here)
    assert list(partial.failures) == [2]
    assert partial.draws.equals(whole.draws.drop(2))
    assert whole.turnover.min() > 0.01
