"""Backtests with a `trading:` block."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scapi
from experiments.histories import simulate
from scapi.cli.printing.backtest import result_text
from scapi.data.mandate import read_mandate
from scapi.outputs.folders.backtest import fingerprints, result_files, summary
from scapi.portfolio.backtest import refit
from scapi.portfolio.backtest.plan import BacktestPlan
from scapi.portfolio.backtest.terms import trading_periods
from scapi.portfolio.trading import fitting
from scapi.problem.trading import TradingTerms
from tests.outputs.tracking.support import client, logged_runs
from tests.portfolio.backtest.support import MARKET, history, walk, write_files
from tests.portfolio.backtest.test_investors import history as history_with_l
from tests.portfolio.backtest.test_walking import changed

COSTS, FIRST = np.array([0.004, 0.001]), 13 * 12
QUARTERLY = ("trading={cost: [0.4%, 0.1%], per_year: 4, max_turnover: 15%}", "backtest.from=1963")
OWN = "evaluation={policies: {rule: [80%, 20%], all in: [100%, 0]}}"
TARGETS = ("policy", "myopic", "static", "equal")


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    for name, value in {"TRIAL_WORK": 1e-9, "MOST_TRIALS": 14, "MOST_FROM_EARLIER": 4}.items():
        monkeypatch.setattr(fitting, name, value)


@cache
def quarterly():
    return walk(history(), *QUARTERLY, OWN)


def without_factors(data):
    return replace(data, factors=(), states=data.states[:, :0])


def ledger(outcome, decide, every, spending=None):
    """An account in money, from 100 in cash: the weights held in each period, the wealth at its end, and the fees."""
    data, money, cash = outcome.history, np.zeros(2), 100.0
    weights, wealth, fees = [], [], []
    for month, period in enumerate(range(outcome.first, len(data.periods))):
        total, fee = money.sum() + cash, 0.0
        if month % every == 0:
            policy = [each.fitted.policy for each in outcome.refits if each.start <= period][-1]
            wanted = decide(policy, month, data.states[period], money / total)
            fee = np.abs(wanted * total - money) @ COSTS
            money, cash = wanted * (total - fee), (1 - wanted.sum()) * (total - fee)
        weights.append(money / (total - fee))
        fees.append(fee / total)
        kept = 1 if spending is None else np.exp(-spending[month] / 12)
        money, cash = money * (1 + data.returns[period]) * kept, cash * (1 + data.risk_free[period]) * kept
        wealth.append(money.sum() + cash)
    return np.array(weights), np.array(wealth), np.array(fees)


def by_rule(policy, month, state, held, time=0.0):
    return (policy.trade(time, state, held) if month else policy(time, state))[0]


@pytest.mark.parametrize(
    ("name", "decide"),
    [
        ("rule", by_rule),
        ("policy", lambda policy, month, state, held: policy(0, state)[0]),
        ("equal", lambda *_: np.array([0.5, 0.5])),
        ("rule (own)", lambda *_: np.array([0.8, 0.2])),
    ],
)
def test_each_account_matches_a_ledger_in_money(name, decide):
    each = quarterly().strategies[name]
    weights, wealth, fees = ledger(quarterly(), decide, every=3)
    assert_allclose(each.weights, weights, atol=1e-9)
    assert_allclose(100 * np.cumprod(1 + each.account.returns), wealth, rtol=1e-9)
    assert each.statistics["costs_paid"] == pytest.approx(fees.sum() / 3)
    assert not each.account.traded[np.arange(36) % 3 > 0].any()


def test_only_the_rule_keeps_to_the_turnover_and_its_first_purchase_is_whole():
    rule, policy = (quarterly().strategies[name].account.traded for name in ("rule", "policy"))
    assert rule[0] == policy[0] > 0.5
    assert rule[1:].max() == pytest.approx(0.15)
    assert policy[1:].max() > 0.3


def test_a_breach_is_judged_at_the_dates_alone():
    outcome = quarterly()
    assert outcome.strategies["rule (own)"].weights[:, 0].max() > 0.8
    assert outcome.strategies["rule (own)"].breach.periods == 0
    assert "'all in' breaks the mandate in 12 of 12 trading periods" in result_text(outcome)


def test_the_rule_with_a_fixed_horizon_spending_and_l_matches_the_ledger():
    spends = "investor.spending={discount: 3%, bequest: 25}"
    changes = "trading.cost=[0.4%, 0.1%]", "backtest={from: 1964, refit: 2, horizon: fixed}", spends
    outcome = walk(replace(history_with_l(), assets=history().assets), *changes)
    weights, wealth, _ = ledger(outcome, lambda *at: by_rule(*at, time=at[1] % 12 / 12), 1, outcome.spending)
    assert_allclose(outcome.strategies["rule"].weights, weights, atol=1e-9)
    real = wealth / np.cumprod(1 + history_with_l().relative_returns[-24:])
    assert_allclose(100 * np.exp(outcome.log_wealth_left("rule")[1:]), real, rtol=1e-9)


@pytest.mark.parametrize("cut", [FIRST + 12, FIRST + 18])
def test_another_future_changes_no_earlier_rule_or_weight(cut):
    """Both cuts are trading dates, and the first is a refit's."""
    other, later, unknown = simulate(MARKET, 16 * 12, seed=2), np.s_[cut:], np.s_[cut + 1 :]
    cells = {"returns": (later, other.returns[later]), "states": (unknown, other.states[unknown])}
    outcome, kept = walk(changed(history(), risk_free=(later, 0.01), **cells), *QUARTERLY, OWN), cut + 1 - FIRST
    for name, each in quarterly().strategies.items():
        assert_array_equal(outcome.strategies[name].weights[:kept], each.weights[:kept])
    assert not np.array_equal(outcome.strategies["rule"].weights[kept], quarterly().strategies["rule"].weights[kept])
    pairs = zip(outcome.refits, quarterly().refits, strict=True)
    assert [one.rule_record.loss == two.rule_record.loss for one, two in pairs] == [True, True, False]


def test_the_block_leaves_the_other_strategies_as_backtest_cost_has_them():
    before = walk(history(), "backtest={from: 1964, cost: 0.3%}", OWN)
    after = walk(history(), "backtest.from=1964", "trading.cost=0.3%")
    for name in TARGETS:
        assert_array_equal(after.strategies[name].account.returns, before.strategies[name].account.returns)
    assert summary(after)["cost"] == 0.003
    assert after.strategies["rule"].statistics["turnover"] < 0.9 * after.strategies["policy"].statistics["turnover"]
    # Without the block, "rule" is free for a user's policy.
    assert (summary(before)["strategies"]["rule"]["weights_file"], before.lead) == ("weights-own-1.csv", "policy")
    assert b"rule" not in result_files(before)["refits.csv"]


def test_with_no_cost_the_rule_is_the_policy():
    outcome = walk(history(), "backtest.from=1965", "trading.cost=0")
    assert_allclose(outcome.strategies["rule"].weights, outcome.strategies["policy"].weights, atol=1e-12)
    assert outcome.refits[0].rule_record.trials == 0


def test_an_asset_that_leaves_is_sold_whole_and_one_that_joins_is_bought_within_the_turnover():
    data = changed(without_factors(history()), returns=(np.s_[: 10 * 12 - 2, 1], np.nan))
    data = changed(data, returns=(np.s_[14 * 12 + 9 :, 0], np.nan))
    data = replace(data, returns=data.returns + 0.01)
    terms = "trading={cost: [0.4%, 0.1%], max_turnover: 1%}"
    outcome = walk(data, terms, "backtest.from=1960", constraints=scapi.Constraints(lower=0, upper=0.8))
    rule = outcome.strategies["rule"]
    joins = next(each.start for each in outcome.refits if each.record.assets == 2) - outcome.first
    assert not rule.weights[:joins, 1].any()
    assert 0 < rule.weights[joins : joins + 3, 1].max() < 0.035 < outcome.strategies["policy"].weights[joins, 1]
    held = (
        rule.weights[59, 0] * (1 + data.risk_free[179]) / (1 + rule.account.returns[59]) * (1 - rule.account.paid[59])
    )
    assert not rule.weights[60:, 0].any()
    assert (rule.account.traded[60], rule.account.paid[60]) == pytest.approx((held, 0.004 * held))
    assert rule.account.traded[61] == pytest.approx(0.01)
    assert rule.account.missing == 3


def test_ruin_between_dates_ends_the_rule():
    data = changed(without_factors(history()), returns=(np.s_[15 * 12 + 1, 0], -0.7))
    levered = scapi.Constraints(lower=[2, 0], upper=[2, 0])
    outcome = walk(data, "trading={cost: 0.2%, per_year: 4}", "backtest.from=1965", constraints=levered)
    assert "RUINED in 1965-02: trading rule" in result_text(outcome)
    assert np.isfinite(outcome.strategies["rule"].weights).all()
    contents = result_files(outcome)
    assert json.loads(contents["summary.json"])["strategies"]["policy"]["rule_advantage"]["estimate"] is None
    assert contents["backtest.png"]


def test_a_failed_refit_leaves_the_rule_before_in_use():
    data = changed(history().first(12 * 12), returns=(11 * 12 - 1, np.nan))
    outcome = walk(data, "backtest.from=1960", "trading.cost=0.2%")
    rule, weights = outcome.refits[0].fitted.policy, outcome.strategies["rule"].weights
    money = np.append(weights[14], 1 - weights[14].sum()) * (1 + np.append(data.returns[134], data.risk_free[134]))
    assert_allclose(weights[15], rule.trade(0, data.states[135], money[:2] / money.sum())[0], atol=1e-9)
    header, _, failed = result_files(outcome)["refits.csv"].decode().splitlines()
    assert failed.endswith("," * header.count("rule_"))


def test_a_resumed_backtest_refines_the_saved_rule_and_gives_the_same_bits(cli, tmp_path, monkeypatch):
    starts = []

    def watched(*arguments, earlier, **more):
        starts.append(earlier)
        return fitting.fit_rule(*arguments, earlier=earlier, **more)

    command = ["backtest", write_files(tmp_path), "--out", "out", "--no-tracking", "--set", *QUARTERLY, OWN]
    printed = cli(*command).stdout
    for text in ("10 to 40 bp by asset", "the rule's advantage", "trading rule", "dynamic policy", "weights-rule.csv"):
        assert text in printed
    names = ("weights.csv", "weights-rule.csv", "returns.csv", "summary.json")
    expected = {name: Path("out", name).read_bytes() for name in names}
    for name in (*names, "refits/1965-01.npz"):
        Path("out", name).unlink()
    monkeypatch.setattr(refit, "fit_rule", watched)
    assert cli(*command, "--resume").exit_code == 0
    assert {name: Path("out", name).read_bytes() for name in names} == expected
    refits, (start,) = pd.read_csv("out/refits.csv"), starts
    assert start == pytest.approx([refits[f"rule_{key}"][1] for key in start._fields])
    assert list(refits["rule_trials"] > 4) == [True, False, False]
    for change in ("trading.per_year=12", "trading.cost=0.4%", "trading.max_turnover=null", "trading=null"):
        refused = cli(*command, change, "--resume")
        assert (refused.exit_code, "differs in `trading:`" in refused.stderr) == (2, True), change


def test_python_and_mlflow_show_both_strategies(tmp_path):
    result = scapi.backtest(write_files(tmp_path), [QUARTERLY[0], "backtest.from=1964"], tracking=True)
    table, rates = result.table, result.table["certainty_equivalent"]
    assert list(table.index) == ["rule", *TARGETS]
    assert list(result.returns.columns) == [*TARGETS, "risk_free", "rule"]
    assert_allclose(table["rule_advantage"][1:], rates["rule"] - rates[1:])
    assert table.loc["rule", "policy_advantage"] == pytest.approx(rates["policy"] - rates["rule"])
    assert f"the rule realized {rates['rule']:.2%}" in repr(result)
    assert "costs paid" in result._repr_html_()

    (run,) = logged_runs()
    assert (run.data.params["trading.per_year"], "backtest.cost" in run.data.params) == ("4.0", False)
    assert run.data.metrics["rule.certainty_equivalent.estimate"] == rates["rule"]
    assert run.data.metrics["policy.rule_advantage.estimate"] == table.loc["policy", "rule_advantage"]
    losses = [each.value for each in client().get_metric_history(run.info.run_id, "refit.rule_loss")]
    assert losses == list(result.refits["rule_loss"])


def plan(*changes, **parts):
    return BacktestPlan.of(replace(read_mandate(write_files(Path()), changes), **parts))


def test_a_second_cost_must_agree():
    alone, repeated = plan("trading.cost=0.2%"), plan("trading.cost=0.2%", "backtest.cost=0.002")
    assert fingerprints(alone) == fingerprints(repeated)
    for cost in ("0.2%", "[0.1%, 0.2%]"):
        with pytest.raises(scapi.InputError, match=r"backtest\.cost.* is 10 bp, but trading\.cost is .*20 bp"):
            plan(f"trading.cost={cost}", "backtest.cost=0.1%")


def test_data_that_are_too_coarse_are_refused():
    with pytest.raises(scapi.InputError, match=r"trading\.per_year.* is 52, but the data have only 12 periods a year"):
        plan("trading={cost: 0, per_year: 52}")


@pytest.mark.parametrize(
    ("frequency", "periods_per_year", "per_year", "expected"),
    [
        ("M", 12, 4, ["2001-02", "2001-05", "2001-08"]),
        ("M", 12, 5, ["2001-02", "2001-05", "2001-07", "2001-10", "2001-12", "2002-02"]),
        ("M", 12, 0.33, ["2001-02", "2004-02"]),
        ("Q", 4, 4, ["2001Q2", "2001Q3", "2001Q4"]),
        ("D", 252, 12, ["2001-01-02", "2001-02-01", "2001-03-01"]),
        ("D", 252, 252, ["2001-01-02", "2001-01-03", "2001-01-04"]),
    ],
)
def test_the_dates_count_from_the_first_period(frequency, periods_per_year, per_year, expected):
    periods = pd.period_range("2001-01-01", periods=70, freq=frequency)
    data = replace(history(), periods=periods, periods_per_year=periods_per_year)
    is_date = trading_periods(data, 1, TradingTerms(data.assets, COSTS, per_year))
    assert list(periods[1:][is_date].astype(str))[: len(expected)] == expected
