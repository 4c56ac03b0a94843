"""The `assumptions:` block in a file: its forms, `--set`, sweeps, histories, and what is refused."""

import pickle

import numpy as np
import pytest

from scapi.data.calibration import estimate
from scapi.data.mandate import read_mandate
from scapi.problem import dump_problem
from scapi.problem.covariances import correlation_of
from scapi.problem.differences import differing_keys
from scapi.problem.messages import Routine
from scapi.runs.sources import open_source
from scapi.runs.study import plan_study
from tests.problem.builders import FUND, loaded, refusal

ALONE = """\
assumptions:
  cash: 3%
  expected_return: {stocks: 7.5%, bonds: 4%, gold: 5%}
  volatility: {stocks: 17%, bonds: 5%, gold: 15%}
  correlation: [[1, 0.2, 0.1], [0.2, 1, -0.3], [0.1, -0.3, 1]]
investor: {risk_aversion: 5, horizon: 10}
"""
TABLE = """\
Asset,Expected return,Volatility,Stocks,Bonds,Gold,Timber
Stocks,7.5%,17%,1
Bonds,4%,5%,0.2,1
Gold,5%,15%,0.1,-0.3,1
Timber,6%,12%,0,0,0,1
Cash,3%,0.5%
"""


def total_returns(market):
    return np.expm1(market.risk_free + market.excess_return + market.loadings @ market.factor_mean)


@pytest.mark.parametrize(
    "correlation",
    [
        "[[1], [0.2, 1], [0.1, -0.3, 1]]",
        "[[1, 0.2, 0.1], [1, -0.3], [1]]",
        "[[0.2], [0.1, -0.3]]",
        "[[20%, 10%], [-30%]]",
        "[[1, 0.2, 0.1], [~, 1, -0.3], [~, ~, 1]]",
        "{gold: {stocks: 0.1, bonds: -0.3}, stocks: {bonds: 0.2}}",
        "{gold: [1], stocks: [0.1, 1], bonds: [-0.3, 0.2, 1]}",
    ],
)
def test_every_form_of_the_correlations_gives_one_market(tmp_path, correlation):
    changed = loaded(tmp_path, ALONE, f"assumptions.correlation={correlation}")
    assert dump_problem(changed) == dump_problem(loaded(tmp_path, ALONE))


def test_a_dump_holds_the_market_and_needs_no_spreadsheet(tmp_path):
    (tmp_path / "table.csv").write_text(TABLE)
    problem = loaded(tmp_path, FUND + "assumptions: {file: table.csv}")
    (tmp_path / "table.csv").unlink()
    assert "assumptions:" not in dump_problem(problem)
    assert not differing_keys(loaded(tmp_path, dump_problem(problem)), pickle.loads(pickle.dumps(problem)))
    np.testing.assert_allclose(total_returns(problem.market), [0.075, 0.04, 0.05])


def test_what_is_typed_stands_over_the_file(tmp_path, caplog):
    (tmp_path / "table.csv").write_text(TABLE)
    changes = ["compound_return.stocks=6%", "cash=2%", "correlation.gold.stocks=0.4", "file=table.csv"]
    market = loaded(tmp_path, FUND, *(f"assumptions.{change}" for change in changes)).market
    np.testing.assert_allclose(total_returns(market), [1.06 * np.exp(0.17**2 / 2) - 1, 0.04, 0.05])
    np.testing.assert_allclose(correlation_of(market.covariance)[0], [1, 0.2, 0.4])
    assert market.risk_free == np.log1p(0.02)
    assert "Left out, as not in the market: 'Timber' and 'Cash'" in caplog.text


@pytest.mark.parametrize(
    "text",
    [ALONE, FUND + ALONE.partition("investor")[0].replace("{stocks: 17%, bonds: 5%, gold: 15%}", "[17%, 5%, 15%]")],
)
def test_set_changes_one_entry(tmp_path, text):
    changes = ["expected_return.stocks=6%", "volatility.gold=20%", "correlation.gold.bonds=0.05"]
    market = loaded(tmp_path, text, *(f"assumptions.{change}" for change in changes), "constraints.upper.gold=0").market
    np.testing.assert_allclose(total_returns(market), [0.06, 0.04, 0.05])
    np.testing.assert_allclose(np.diag(market.covariance) ** 0.5, [0.17, 0.05, 0.2])
    np.testing.assert_allclose(correlation_of(market.covariance)[2], [0.1, 0.05, 1])


def test_a_sweep_scales_the_loadings_and_says_each_note_once(tmp_path, caplog):
    (tmp_path / "table.csv").write_text(TABLE)
    (tmp_path / "fund.yaml").write_text(FUND + "assumptions: {file: table.csv}")
    plan = plan_study(str(tmp_path / "fund.yaml"), [], None, ["assumptions.predictability=0,0.5,1"])
    assert [run.problem.market.loadings[0, 0] for run in plan.runs] == [0, 0.05, 0.1]
    assert caplog.text.count("assumptions.file") == 1


def test_set_replaces_an_assumption_of_a_python_file(tmp_path):
    (tmp_path / "assumed.py").write_text(
        "import scapi\nbase = scapi.load_problem('one-factor')\n"
        "problem = scapi.Problem(base.market, base.investor, assumptions={'predictability': 0.5, 'cash': 0.04})\n"
    )
    load = open_source(str(tmp_path / "assumed.py"))
    whole = load(["assumptions.predictability=1"]).market
    assert (whole.loadings, whole.risk_free) == (2 * load([]).market.loadings, np.log1p(0.04))


def test_a_matrix_in_another_order_than_the_other_keys_is_pointed_out(tmp_path, caplog):
    loaded(
        tmp_path,
        FUND + "assumptions: {volatility: {gold: 0.1, bonds: 0.1, stocks: 0.2}, correlation: [[0.1], [0.2, 0.3]]}",
    )
    assert "read in the market's order, 'stocks', 'bonds' and 'gold'" in caplog.text


def test_over_a_history_they_hold_from_its_last_row_and_at_every_refit(tmp_path, caplog):
    rng, signal, rows = np.random.default_rng(0), 0.0, ["date,stocks,bonds,late,rf,signal"]
    for month in range(240):
        stocks, bonds, late = 0.005 + 0.01 * signal + 0.03 * rng.normal(size=3)
        signal = 0.9 * signal + 0.3 * rng.normal()
        rows.append(
            f"{2000 + month // 12}-{month % 12 + 1:02},{stocks},{bonds},{late if month > 130 else ''},0.002,{signal}"
        )
    (tmp_path / "history.csv").write_text("\n".join(rows))
    text = """\
data:
  returns: {file: history.csv, columns: [stocks, bonds, late], unit: decimal}
  risk_free: 2%
  factors: {file: history.csv, column: signal}
assumptions:
  expected_return: [7%, 3%, 5%]
  correlation: {stocks: {bonds: 0.95, late: 0.95}}
  over: 2
investor: {risk_aversion: 5, horizon: 10}
"""
    problem = loaded(tmp_path, text, "assumptions.expected_return.stocks=6%")
    market, fade = problem.market, 2 * problem.market.mean_reversion[0, 0]
    average = market.factor_mean + (problem.start - market.factor_mean) * (1 - np.exp(-fade)) / fade
    assert problem.start == pytest.approx(signal)
    rates = market.risk_free + market.excess_return + market.loadings @ average
    np.testing.assert_allclose(np.expm1(rates), [0.06, 0.03, 0.05])

    caplog.clear()
    mandate = read_mandate(tmp_path / "fund.yaml")
    assert read_mandate(tmp_path / "fund.yaml", ["assumptions=null"]).assumptions is None
    markets = [mandate.problem(estimate(mandate.history.first(count), "auto")).market for count in (120, 230, 240)]
    assert [len(market.assets) for market in markets] == [2, 3, 3]
    assert [correlation_of(market.covariance)[0, 1] for market in markets] == pytest.approx([0.95] * 3)
    assert caplog.text.count("do not fit the market's others") == 1
    assert "unknown asset 'stock'" in refusal(
        read_mandate, tmp_path / "fund.yaml", ["assumptions.volatility.stock=0.1"]
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("compound_return.stocks=6%", "assumptions: has both kinds of expected return"),
        ("volatility.stock=6%", "assumptions.volatility: unknown asset 'stock'. Did you mean 'stocks'?"),
        ("correlation.stocks.oil=0", "assumptions.correlation: unknown asset 'oil'"),
        (
            "expected_return.stocks=7",
            "assumptions.expected_return.stocks: 7 means 700% a year. For 7%, write 7% or 0.07",
        ),
        ("volatility.stocks=17", "For 17%, write 17% or 0.17"),
        ("cash=0.5", "assumptions.cash: 0.5 means 50% a year"),
        ("cash=.nan", "assumptions.cash: '.nan' is not a finite number"),
        ("expected_return.stocks=-100%", "must be between -99% and 1000%"),
        ("volatility.stocks=0", "What has no risk is cash"),
        ("volatility.stocks=-5%", "but is -5%"),
        ("volatility=[0.1, 0.2]", "has 2 numbers, but the market has 3 assets"),
        ("correlation.stocks.bonds=20", "assets 'stocks' and 'bonds' have a correlation of 20, outside [-1, 1]"),
        ("correlation.stocks.bonds=.nan", "is not a finite number"),
        ("correlation.stocks.stocks=0.04", "with itself is 0.04"),
        ("correlation={stocks: {bonds: 0.2}, bonds: {stocks: 0.3}}", "is not symmetric"),
        ("correlation=[[1], [0.2, 1]]", "no matrix or triangle for the assets 'stocks', 'bonds' and 'gold'"),
        ("correlation=0.2", "there are 3 assets"),
        ("correlation=[[0.9], [0.9, -0.9]]", "no correlation matrix"),
        ("over=0", "assumptions.over: must be between"),
        ("predictability=50", "assumptions.predictability: must be between 0 and 2"),
        ("expected_returns.stocks=5%", "Did you mean 'expected_return'?"),
        ("file=none.csv", "assumptions.file: there is no file"),
        ("file.sheet=2", "with no path"),
    ],
)
@pytest.mark.parametrize("text", [ALONE, FUND + ALONE.partition("investor")[0]], ids=["alone", "over"])
def test_bad_input_names_the_key_and_the_fix(tmp_path, text, change, words):
    assert words in refusal(loaded, tmp_path, text, f"assumptions.{change}")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("cash=null", "assumptions.cash: is missing"),
        ("expected_return=null", "has no expected returns"),
        ("volatility.gold=null", "assumptions.volatility: there is no volatility for asset 'gold'"),
        ("correlation={stocks: {bonds: 0}}", "no correlation for assets 'stocks' and 'gold', nor for 1 other pair"),
    ],
)
def test_alone_nothing_is_assumed_silently(tmp_path, change, words):
    assert words in refusal(loaded, tmp_path, ALONE, f"assumptions.{change}")


@pytest.mark.parametrize("block", ["assumptions.", "market.", "data.", ""])
def test_each_way_to_ask_for_an_l_alone_points_to_inflation(tmp_path, block):
    assert "set assumptions.inflation" in refusal(loaded, tmp_path, ALONE, f"{block}relative_to.growth=2%")


def test_inflation_needs_its_percent_sign(tmp_path):
    assert "assumptions.inflation: 2.5 means 250%" in refusal(loaded, tmp_path, ALONE, "assumptions.inflation=2.5")


@pytest.mark.parametrize("text", [ALONE, ALONE.replace("{stocks: 17%, bonds: 5%, gold: 15%}", "[17%, 5%, 15%]")])
def test_a_misspelt_name_among_the_returns_is_the_one_blamed(tmp_path, text):
    message = refusal(loaded, tmp_path, text, "assumptions.expected_return.Gold=6%")
    assert message.startswith("--set assumptions.expected_return.Gold=6%: assumptions.expected_return.Gold:")
    assert "Did you mean 'gold'?" in message


def test_keys_that_need_factors_say_when_there_are_none(tmp_path, caplog):
    loaded(tmp_path, ALONE, "assumptions.over=10", "assumptions.predictability=0.5")
    assert "assumptions.over and assumptions.predictability: no effect" in caplog.text


def test_a_row_of_inflation_is_pointed_out_and_not_used(tmp_path, caplog):
    (tmp_path / "table.csv").write_text(TABLE + "Inflation,2.4%,1%\n")
    assert loaded(tmp_path, FUND + "assumptions: {file: table.csv}").market.relative_to is None
    assert "set assumptions.inflation to 2.4%" in caplog.text


@pytest.mark.parametrize(("table", "is_routine"), [(TABLE, True), (TABLE.replace("Gold", "Silver"), False)])
def test_a_reading_is_routine_unless_the_table_lacks_something(tmp_path, caplog, table, is_routine):
    (tmp_path / "table.csv").write_text(table)
    loaded(tmp_path, FUND + "assumptions: {file: table.csv}")
    assert isinstance(caplog.records[0].msg, Routine) == is_routine
