"""Units are inferred when they are plain, and never guessed."""

import numpy as np
import pandas as pd
import pytest

from tests.data.series.sources import PRICES, RATE, RETURNS, SIGNAL, YIELD, changed, read, refusal, said


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (10 * RETURNS, "`unit: percent` or `unit: decimal`"),
        (RETURNS * [1, 100, 1], "like a decimal"),
        (RETURNS.assign(Oil=PRICES["Oil"]), "like a price"),
        (RATE, "may be a price or a return"),
        (1 + RATE, "may be a price or a return"),
        ({"file": 100 * RETURNS, "unit": "decimal"}, "Write percent"),
        ({"file": RETURNS, "unit": "percent"}, "Write decimal"),
        ({"file": RETURNS, "unit": "price"}, "looks like a return"),
        ({"file": PRICES, "unit": "percent"}, "looks like a price"),
        ({"file": RETURNS, "unit": "decimal per year"}, "Returns are per period"),
        (changed(RETURNS, (7, 1), -1.5), "more than 100%"),
        (changed(PRICES, (7, 1), 0), "`missing: [0]`"),
        (changed(100 * RETURNS, (7, 1), -99), "`missing: [-99]`"),
        (changed(100 * RETURNS, (7, 1), 999), "`missing: [999]`"),
        (changed(RETURNS, (7, 1), -99.99 / 100), "code for a missing value"),
    ],
)
def test_returns_that_are_refused(source, words):
    assert words in refusal(returns=source)


def test_the_message_names_the_cell_and_the_key(tmp_path):
    (10 * RETURNS).round(3).to_csv(tmp_path / "funds.csv", index_label="date")
    message = refusal(tmp_path, returns="funds.csv")
    assert all(part in message for part in ("data.returns.unit", "funds.csv", "line", "Food"))
    for unit, scale in (("percent", 100), ("decimal", 1)):
        floor = (10 * RETURNS).clip(lower=-1)
        np.testing.assert_allclose(read(returns={"file": floor, "unit": unit}).returns, floor / scale)


def test_a_declared_code_is_missing_and_a_bad_cell_outside_the_span_is_ignored():
    history = read(returns={"file": changed(100 * RETURNS, (7, 1), -99), "missing": "-99"})
    assert np.argwhere(np.isnan(history.returns)).tolist() == [[7, 1]]
    assert np.isfinite(read(returns=changed(RETURNS, (7, 1), -1.5), start="1986").returns).all()


def test_gross_returns_with_a_smooth_past_are_no_prices():
    returns = RETURNS["Oil"].where(RETURNS.index > "1989", RATE)
    np.testing.assert_allclose(read(returns=1 + returns).returns[:, 0], returns)


def test_a_code_in_a_predictor_is_refused():
    assert "`missing: [999]`" in refusal(factors=changed(SIGNAL, 9, 999))


def test_doubts_are_said():
    assert "warning: 'Oil' moves by" in said(read(returns=changed(PRICES, (7, 1), 100 * PRICES.iloc[7, 1])))
    assert "warning: column 'paper'" in said(read(returns=RETURNS.assign(paper=YIELD / 4)))
    assert "warning" not in said(read(risk_free=RATE, factors=SIGNAL))


@pytest.mark.parametrize("rate", [RATE, 100 * RATE, YIELD, 100 * YIELD], ids=["decimal", "percent", "yield", "yield %"])
def test_the_four_readings_of_a_rate(rate):
    history = read(risk_free=rate)
    np.testing.assert_allclose(history.risk_free, RATE)


def test_a_yield_is_earned_in_the_following_month():
    history = read(risk_free={"file": YIELD, "unit": "decimal per year"})
    assert history.risk_free[history.periods.get_loc("1986-03")] == pytest.approx(YIELD["1986-02-28"] / 12)


def later(data, years):
    return data.shift(12 * years, freq="ME")


@pytest.mark.parametrize(
    ("name", "rate"), [("Rfree", RATE), ("RF", 100 * RATE), ("tbl", YIELD), ("TB3MS", 100 * YIELD), ("x", 100 * YIELD)]
)
def test_since_rates_can_be_near_zero_a_name_may_settle_it(name, rate):
    history = read(returns=later(RETURNS, 15), risk_free=later(rate, 15).rename(name))
    np.testing.assert_allclose(history.risk_free, RATE)


@pytest.mark.parametrize(
    ("name", "rate", "years"),
    [("x", 100 * RATE, 15), ("x", RATE, 15), ("rf", YIELD, 15), ("rf", 3 * YIELD - 0.1, 25), ("rf", RATE, -44)],
)
def test_an_ambiguous_rate_is_refused(name, rate, years):
    message = refusal(returns=later(RETURNS, years), risk_free=later(rate, years).rename(name))
    assert message.startswith("data.risk_free.unit")
    assert "per year`" in message
    assert "per period`" in message


def test_decades_near_zero_are_not_taken_for_a_monthly_rate():
    months = pd.date_range("1995-01-31", "2026-12-31", freq="ME")
    yen = pd.Series(np.where(np.arange(len(months)) % 100 < 20, 0.5, 0.05), months, name="rf")
    assert "is not plain" in refusal(returns=later(RETURNS, 15), risk_free=yen)


def test_a_negative_rate_rules_out_the_larger_readings():
    euro = later(-8 * YIELD, 30)
    np.testing.assert_allclose(read(returns=later(RETURNS, 30), risk_free=euro).risk_free, -0.08 * RATE)


def test_a_cash_index_needs_its_unit():
    index = (1 + RATE.reindex(PRICES.index, fill_value=0)).cumprod()
    assert "Write price" in refusal(risk_free=index)
    np.testing.assert_allclose(read(risk_free={"file": index, "unit": "price"}).risk_free, RATE)


def test_a_quarters_rate_is_spread_over_its_months():
    quarterly = ((1 + RATE).resample("QE").prod() - 1).rename("Rfree")
    history = read(risk_free=quarterly, start="1985-02", to="1990-11")
    np.testing.assert_allclose((1 + history.risk_free) ** 3 - 1, quarterly.to_numpy().repeat(3)[1:-1])


def test_rates_that_contradict_their_unit():
    assert "fit percent per year" in refusal(risk_free={"file": 100 * YIELD, "unit": "decimal per year"})
    assert "fit decimal per period" in refusal(risk_free={"file": RATE, "unit": "percent per year"})
    assert "warning" in said(read(risk_free={"file": YIELD, "unit": "decimal per month"}))
    assert "of 1985-10 comes to 520% a year" in refusal(risk_free=changed(YIELD, 9, 5.2))
    assert "of 1985-10 comes to 480% a year" in refusal(risk_free=changed(RATE, 9, 0.4))


@pytest.mark.parametrize("rate", [0.024, "0.024", "2.4%"])
def test_a_number_is_a_yearly_rate(rate):
    history = read(risk_free=rate)
    np.testing.assert_allclose(history.risk_free, 0.002)
    assert history.states.shape == (73, 0)


def test_factors_keep_their_units():
    history = read(factors=pd.concat([100 * YIELD, SIGNAL], axis=1))
    np.testing.assert_allclose(history.states, np.c_[100 * YIELD, SIGNAL])
