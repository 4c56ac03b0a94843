"""Backtests with a moving rate, an L and spending."""

import io
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scapi
from experiments.histories import simulate_with_rate_and_index
from scapi.cli.printing.backtest import result_text
from scapi.data.mandate import read_mandate
from scapi.outputs.folders.backtest import claimed, fingerprints, result_files, summary
from scapi.portfolio.backtest.plan import BacktestPlan
from tests.data.calibration.markets import with_rate_and_prices
from tests.portfolio.backtest.support import walk, write_files

SPENDS, FROM = "investor.spending={discount: 3%, bequest: 25}", "backtest.from=1964"
VIEWS = "assumptions={cash: 3%, expected_return: {stocks: 7%}, over: 10, predictability: 0.5}"
MONTHS = np.arange(192)


@cache
def history(seed=0):
    """1950 to 1965."""
    return simulate_with_rate_and_index(with_rate_and_prices(), len(MONTHS), seed=seed)


@cache
def endowment():
    return walk(history(), SPENDS, FROM)


def without_l(months):
    return replace(history(), relative_returns=np.where(months, np.nan, history().relative_returns))


def plan(data, *changes):
    return BacktestPlan.of(replace(read_mandate(write_files(Path()), changes), history=data))


def test_the_figures_are_those_of_a_plain_account_in_real_terms():
    outcome = endowment()
    table = pd.read_csv(io.BytesIO(result_files(outcome)["returns.csv"]))
    assert_allclose(table["relative_to"], history().relative_returns[168:])
    assert table["spending"][0] == pytest.approx(outcome.refits[0].fitted.policy.spending()[0])
    for name, figures in summary(outcome)["strategies"].items():
        real = (1 + table[name]) / (1 + table["relative_to"])
        wealth, spent = 1.0, []
        for growth, rate in zip(real, table["spending"], strict=True):
            spent.append(wealth * growth * (1 - np.exp(-rate / 12)))
            wealth = wealth * growth - spent[-1]
        assert figures["growth"] == pytest.approx(real.prod() ** 0.5 - 1)
        assert figures["volatility"] == pytest.approx(real.std() * 12**0.5)
        assert figures["certainty_equivalent_by_period"] == pytest.approx(12 * np.log((real**-3).mean()) / -3)
        assert figures["growth_after_spending"] == pytest.approx(wealth**0.5 - 1)
        assert figures["max_spending_fall"] == pytest.approx(np.max(1 - spent / np.maximum.accumulate(spent)))
    assert summary(outcome)["relative_to"] == "prices"
    assert "relative to prices, after costs of 10 bp and before spending" in result_text(outcome)


def test_another_future_of_the_rate_and_l_changes_no_earlier_decision(caplog):
    later, other = MONTHS >= 174, history(1)
    future = {
        key: np.where(later, getattr(other, key), getattr(history(), key)) for key in ("risk_free", "relative_returns")
    }
    outcome = walk(replace(history(), **future), SPENDS, FROM)
    assert_array_equal(outcome.spending[:12], endowment().spending[:12])
    assert not np.array_equal(outcome.spending[12:], endowment().spending[12:])
    for name, each in outcome.strategies.items():
        assert_array_equal(each.weights[:12], endowment().strategies[name].weights[:12])
    assert "investor.start" not in caplog.text


def test_a_cautious_investor_and_both_comparators_hold_the_benchmark_even_through_its_gap():
    benchmark = history().returns @ [0.6, 0.4]
    data = replace(history(), relative_to="60/40", relative_returns=np.where(MONTHS == 185, np.nan, benchmark))
    outcome = walk(data, "investor={risk_aversion: 100, horizon: 1, spending: {rate: 4%}}", "backtest.from=1965")
    for name in ("policy", "myopic", "static"):
        assert np.abs(outcome.strategies[name].weights - [0.6, 0.4]).max() < 0.1
        assert outcome.strategies[name].statistics["volatility"] < 0.02
    assert_allclose(outcome.relative_returns, benchmark[180:], atol=2e-4)
    assert_array_equal(outcome.spending, 0.04)
    assert "60/40 is missing in 1 period" in result_text(outcome)


def test_the_test_covers_only_what_l_does():
    short = plan(without_l((MONTHS < 125) | (MONTHS >= 186)))
    assert (short.date(short.schedule.first), short.date(-1)) == ("1963-01", "1965-06")
    assert short.warnings == ("'prices' ends in 1965-06, so the backtest ends there.",)


def test_a_rate_that_is_held_constant_is_said_once():
    (warning,) = plan(replace(history(), moving_rate=False)).warnings
    assert "moving_rate: true" in warning


def test_assumptions_are_called_hindsight_and_cannot_be_dropped_on_resuming():
    viewed = plan(history(), VIEWS)
    (warning,) = viewed.warnings
    assert "hindsight" in warning
    with claimed(Path("out"), viewed, resume=False):
        Path("out/refits").mkdir()
    refused = pytest.raises(scapi.InputError, match="differs in `assumptions:`")
    with refused, claimed(Path("out"), plan(history()), resume=True):
        pass


def test_plans_that_spend_everything_are_refused():
    with pytest.raises(scapi.InputError, match=r"backtest\.horizon: .*investor\.spending has no bequest"):
        plan(history(), "investor.spending={discount: 3%}", "backtest.horizon=fixed")


def test_each_new_key_changes_the_fingerprint_of_its_block():
    before = fingerprints(plan(history()))
    for block, other in [
        ("data", plan(replace(history(), moving_rate=False))),
        ("data", plan(replace(history(), relative_returns=None, relative_to=None))),
        ("data", plan(without_l(MONTHS == 3))),
        ("investor", plan(history(), SPENDS)),
        ("assumptions", plan(history(), VIEWS)),
    ]:
        assert [name for name, hashed in fingerprints(other).items() if before.get(name) != hashed] == [block]
