from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scapi
from experiments.histories import simulate
from scapi.cli.printing.backtest import result_text
from scapi.outputs.folders.backtest import result_files, summary
from scapi.portfolio.backtest.refit import sample_before
from scapi.problem.settings import Settings
from tests.portfolio.backtest.support import MARKET, history, walk

UNLIMITED = {"constraints": scapi.Constraints()}


@cache
def plain():
    return walk(history())


def changed(data, **cells):
    """Each keyword is an array of the history, with an index into it and the value to put there."""
    arrays = {name: getattr(data, name).copy() for name in cells}
    for name, (index, value) in cells.items():
        arrays[name][index] = value
    return replace(data, **arrays)


@pytest.mark.parametrize("cut", [13 * 12, 13 * 12 + 5])
def test_another_future_changes_no_earlier_weight(cut):
    """Period `cut` is traded before its own return is known, so its weights stay too. The first cut is a refit's."""
    other = simulate(MARKET, 16 * 12, seed=2)
    later, unknown = np.s_[cut:], np.s_[cut + 1 :]
    future = changed(
        history(),
        returns=(later, other.returns[later]),
        risk_free=(later, 0.01),
        states=(unknown, other.states[unknown]),
    )
    outcome, kept = walk(future, "investor.start=[3]"), cut + 1 - plain().first
    for name, each in plain().strategies.items():
        assert_array_equal(outcome.strategies[name].weights[:kept], each.weights[:kept])
    for name in ("policy", "myopic", "static"):
        assert not np.array_equal(outcome.strategies[name].weights[kept:], plain().strategies[name].weights[kept:])
    assert any(refit.record.warm for refit in outcome.refits if refit.start <= cut)


def test_no_future_at_all_changes_no_weight():
    for name, each in walk(history().first(13 * 12 + 1)).strategies.items():
        assert_array_equal(each.weights, plain().strategies[name].weights[: 3 * 12 + 1])


def test_each_period_trades_to_the_latest_policy_at_the_state_then_known():
    outcome, period = plain(), 12 * 12 + 7
    policy, state = outcome.refits[2].fitted.policy, history().states[period]
    weights = {name: each.weights[period - outcome.first] for name, each in outcome.strategies.items()}
    assert_allclose(weights["policy"], policy(0, state)[0], atol=1e-12)
    assert_allclose(weights["myopic"], policy.myopic(0, state)[0], atol=1e-12)
    for each in outcome.strategies.values():
        assert each.weights.min() >= 0
        assert each.weights.max() <= 0.8
        assert each.weights.sum(axis=1).max() <= 1 + 1e-12


def test_a_long_simulation_recovers_the_certified_rate_and_the_gain_from_hedging():
    """Each plan starts from another state, so the rate to recover is that of the certificates' mean utility."""
    market = scapi.Market(
        0.02, [0.04, 0.005], MARKET.covariance, [[0.04], [0]], [[0.5]], [0], [[1]], [[-0.16], [0]], MARKET.assets
    )
    changes = ["backtest.from=3950", "backtest.refit=3000", "backtest.cost=0", "backtest.horizon=fixed"]
    outcome = walk(simulate(market, 8000 * 12), *changes, "investor.horizon=3", solver=Settings(), **UNLIMITED)
    nodes, shares = np.polynomial.hermite_e.hermegauss(3)
    problems = [scapi.Problem(market, scapi.Investor(4, 3, [state])) for state in nodes]
    results = [scapi.solve(problem, certificate_paths=4096, tolerance=1e-3) for problem in problems]
    rates = np.array([[result.certainty_equivalent.estimate, result.myopic.estimate] for result in results])
    certified, myopic = np.log(np.average(np.exp(-9 * rates), axis=0, weights=shares)) / -9

    realized, gain = outcome.strategies["policy"].certainty_equivalent, outcome.strategies["myopic"].policy_advantage
    assert realized.lower < certified < realized.upper < realized.lower + 0.007
    assert gain.lower < certified - myopic < gain.upper < gain.lower + 0.002
    assert outcome.strategies["policy"].statistics["certainty_equivalent_by_period"] < realized.lower


def test_a_fixed_horizon_counts_down_and_begins_anew():
    outcome = walk(history(), "backtest.horizon=fixed", "backtest.from=1963", "backtest.refit=3", **UNLIMITED)
    times, states = np.tile(np.arange(12) / 12, 3), history().states[13 * 12 : -1]
    assert_allclose(outcome.strategies["policy"].weights, outcome.refits[0].fitted.policy(times, states), atol=1e-12)


def test_assets_enter_and_leave_by_their_past_alone():
    data = changed(history(), returns=(np.s_[: 10 * 12 - 2, 1], np.nan))
    data = changed(data, returns=(np.s_[14 * 12 + 9 :, 0], np.nan))
    outcome = walk(replace(data, factors=(), states=data.states[:, :0]), **UNLIMITED)
    equal = outcome.strategies["equal"]
    assert_allclose(equal.weights[[0, 4 * 12 + 11, 5 * 12]], [[1, 0], [0.5, 0.5], [0, 1]])
    assert equal.account.missing == 3
    assert "equal weights met 3 missing returns" in result_text(outcome)


def test_a_missing_predictor_is_its_last_known_value():
    outcome = walk(changed(history().first(11 * 12 + 3), states=(np.s_[11 * 12 - 1 : 11 * 12 + 2], np.nan)))
    assert outcome.is_converged
    assert_array_equal(outcome.strategies["policy"].weights[11], outcome.strategies["policy"].weights[10])
    assert_array_equal(outcome.refits[1].fitted.policy.start, history().states[11 * 12 - 2])


def test_a_window_holds_only_its_years():
    sample = sample_before(history(), 120, window=5)
    assert_array_equal(sample.returns, history().returns[60:120])
    assert_array_equal(sample.states, history().states[60:121])


def test_a_failed_refit_leaves_the_one_before_in_use(caplog):
    outcome = walk(changed(history().first(12 * 12), returns=(11 * 12 - 1, np.nan)), "backtest.from=1960")
    assert [refit.record.status for refit in outcome.refits] == ["converged", "failed"]
    assert "The refit of 1961-01 failed, so the one before it stays in use" in caplog.text
    expected = outcome.refits[0].fitted.policy(0, history().states[11 * 12 : 12 * 12])
    assert_allclose(outcome.strategies["policy"].weights[12:], expected, atol=1e-12)
    assert (summary(outcome)["status"], summary(outcome)["refits_failed"]) == ("not_converged", 1)


def test_the_test_starts_with_the_first_refit_that_works():
    data = replace(history(), factors=(), states=history().states[:, :0])
    outcome = walk(data, "backtest.from=1950-02", "backtest.refit=8")
    assert outcome.dates[0] == "1958-02"


def test_ruin_is_reported():
    data = changed(history(), returns=(np.s_[15 * 12, 0], -0.6))
    levered = scapi.Constraints(lower=[2, 0], upper=[2, 0])
    outcome = walk(replace(data, factors=(), states=data.states[:, :0]), constraints=levered)
    figures, contents = summary(outcome)["strategies"]["policy"], result_files(outcome)
    assert (figures["ruined"], figures["max_drawdown"]) == ("1965-01", 1)
    assert b'"estimate": null' in contents["summary.json"]
    assert b"\n1965-02,,,,,0.0" in contents["returns.csv"]
    assert contents["backtest.png"]
    assert "RUINED in 1965-01: dynamic policy" in result_text(outcome)
