"""The same history in any shape gives the same History."""

import numpy as np
import pandas as pd
import pytest

from scapi.data.history import History
from tests.data.series.sources import (
    DAILY_PRICES,
    MONTHS,
    PRICES,
    RATE,
    RETURNS,
    SIGNAL,
    YIELD,
    assert_same,
    read,
    said,
)

TRUTH = History(
    MONTHS.to_period("M"),
    12,
    tuple(RETURNS),
    ("signal",),
    RETURNS.to_numpy(),
    RATE.to_numpy(),
    SIGNAL.to_numpy()[:, None],
)
DAILY_RETURNS = DAILY_PRICES.pct_change()
EXCESS = RETURNS.sub(RATE, axis=0)


def joined(**block):
    return read(**{"risk_free": RATE, "factors": [SIGNAL]} | block)


RETURN_SHAPES = {
    "decimal": RETURNS,
    "percent": 100 * RETURNS,
    "gross": 1 + RETURNS,
    "prices": PRICES,
    "prices from one": PRICES / PRICES.iloc[0],
    "daily prices": DAILY_PRICES,
    "daily returns": DAILY_RETURNS,
    "daily percent": 100 * DAILY_RETURNS,
    "log": {"file": np.log1p(RETURNS), "unit": "log"},
    "daily log percent": {"file": 100 * np.log1p(DAILY_RETURNS), "unit": "Log returns in %"},
    "excess": {"file": EXCESS, "excess": "true"},
    "log excess": {"file": np.log1p(RETURNS).sub(np.log1p(RATE), axis=0), "unit": "log", "excess": True},
    "newest first": PRICES[::-1],
    "a source an asset": [PRICES["Food"], 100 * RETURNS["Oil"], {"file": DAILY_PRICES["Gold"]}],
    "dated a month early": {"file": RETURNS.shift(-1, freq="ME"), "lag": "1"},
}


@pytest.mark.parametrize("shape", RETURN_SHAPES)
def test_returns(shape):
    assert_same(joined(returns=RETURN_SHAPES[shape]), TRUTH)


DATINGS = {
    "first": lambda dates: dates.to_period("M").to_timestamp(),
    "business": lambda dates: dates.map(pd.offsets.BMonthEnd().rollback),
    "periods": lambda dates: dates.to_period("M"),
}


@pytest.mark.parametrize("dating", DATINGS)
@pytest.mark.parametrize("key", ["returns", "risk_free", "factors"])
def test_dates(dating, key):
    data = {"returns": PRICES, "risk_free": YIELD, "factors": SIGNAL}[key]
    assert_same(joined(**{key: data.set_axis(DATINGS[dating](data.index))}), TRUTH)


def test_a_daily_predictor_and_yield_give_their_last_values():
    def daily(monthly):
        closing = monthly.set_axis(DATINGS["business"](monthly.index))
        return closing.reindex(DAILY_PRICES.index).fillna(monthly.mean())

    assert_same(joined(factors=daily(SIGNAL), risk_free=100 * daily(YIELD)), TRUTH)


def test_a_long_file(tmp_path):
    RETURNS.rename_axis(index="date", columns="ticker").stack().rename("ret").to_csv(tmp_path / "long.csv")
    assert_same(joined(folder=tmp_path, returns={"file": "long.csv", "columns": list(RETURNS)}), TRUTH)


def test_percent_signs_are_not_applied_twice(tmp_path):
    RETURNS.map("{:.12%}".format).to_csv(tmp_path / "signs.csv", index_label="date")
    YIELD.map("{:.12%}".format).to_csv(tmp_path / "yield.csv", index_label="date")
    for unit in (None, "percent"):
        sources = {"returns": {"file": "signs.csv", "unit": unit}, "risk_free": {"file": "yield.csv", "unit": unit}}
        assert_same(joined(folder=tmp_path, **sources), TRUTH)


def test_files_of_quotes_give_their_closing_prices_under_their_own_names(tmp_path):
    for name, close in PRICES.items():
        quotes = pd.DataFrame({"Open": close + 1, "High": close + 2, "Low": close - 1, "Price": close})
        quotes.to_csv(tmp_path / f"{name.replace('Gold', 'export')}.csv", index_label="Date")
    sources = ["Food.csv", {"file": "Oil.csv"}, {"file": "export.csv", "name": "Gold"}]
    assert_same(joined(folder=tmp_path, returns=sources), TRUTH)


def test_the_rate_and_predictors_of_the_same_file_are_no_assets(tmp_path):
    pd.concat([RETURNS, RATE, SIGNAL], axis=1, sort=True).to_csv(tmp_path / "all.csv", index_label="date")
    rate = {"file": "all.csv", "column": " DEPOSIT"}
    for factor in ({"column": "signal"}, {"name": "signal", "formula": "2 * Signal / 2"}):
        history = read(tmp_path, returns="all.csv", risk_free=rate, factors=[{"file": "./all.csv"} | factor])
        assert_same(history, TRUTH)
    assert "not taken as assets: deposit and signal" in said(history)


def test_an_asset_that_a_formula_reads_stays_an_asset():
    history = read(factors={"file": RETURNS, "formula": "sum(Oil, 12)"})
    assert history.assets == ("Food", "Oil", "Gold")
    assert history.states[0, 0] == pytest.approx(RETURNS["Oil"][:12].sum())


def test_names_keep_the_users_spelling():
    history = read(returns={"file": RETURNS, "columns": ["gold", " OIL "]})
    assert history.assets == ("gold", "OIL")
    np.testing.assert_allclose(history.returns, RETURNS[["Gold", "Oil"]])


def test_a_name_that_says_excess_is_believed_unless_the_source_denies_it():
    frame = EXCESS[["Food"]].set_axis(["Mkt-RF"], axis=1)
    np.testing.assert_allclose(joined(returns=frame).returns, RETURNS[["Food"]])
    np.testing.assert_allclose(joined(returns={"file": frame, "excess": "no"}).returns, frame)


def test_daily_excess_returns_earn_interest_within_the_month():
    excess = DAILY_RETURNS.sub(RATE.reindex(DAILY_RETURNS.index, method="bfill") / 21, axis=0)
    rate = (1 + RATE.reindex(DAILY_RETURNS.index, method="bfill") / 21).resample("ME").prod() - 1
    history = read(returns={"file": excess, "excess": True}, risk_free=rate)
    np.testing.assert_allclose(history.returns, RETURNS, atol=2e-5)
