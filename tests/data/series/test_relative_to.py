import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.data.series.sources import MONTHS, RETURNS, changed, read, refusal, said, span

ALL_MONTHS = pd.date_range(end=MONTHS[-1], periods=96, freq="ME")


def prices(mean=0.003, spread=0.002):
    rates = np.random.default_rng(2).normal(mean, spread, len(ALL_MONTHS))
    return pd.Series(np.cumprod(1 + rates), ALL_MONTHS, name="basket")


def growth(index):
    return index.pct_change()[MONTHS]


@pytest.mark.parametrize(("mean", "spread"), [(0.003, 0.002), (0.003, 0.0005), (0.001, 0.003), (0.008, 0.045)])
@pytest.mark.parametrize(
    "written",
    [lambda p: 250 * p, lambda p: p.pct_change(), lambda p: 100 * p.pct_change(), lambda p: p / p.shift()],
    ids=["index", "decimal", "percent", "gross"],
)
def test_every_usual_form_gives_the_same_growth(mean, spread, written):
    index = prices(mean, spread)
    history = read(relative_to=written(index))
    assert history.relative_to == "basket"
    assert_allclose(history.relative_returns, growth(index), atol=1e-12)
    assert "relative to basket:" in said(history)


def test_an_index_that_starts_at_one_is_no_rate():
    assert_allclose(read(relative_to=prices()).relative_returns, growth(prices()))


@pytest.mark.parametrize("mean", [0.001, 0.0017, 0.003, 0.008])
@pytest.mark.parametrize(("scale", "unit"), [(1, None), (100, None), (100, "percent"), (1, "decimal")])
def test_year_on_year_rates_are_never_guessed(mean, scale, unit):
    message = refusal(relative_to={"file": scale * prices(mean, 0.001).pct_change(12), "unit": unit})
    assert message.startswith("data.relative_to.unit")
    assert "year-on-year" in message


def test_declared_year_on_year_rates_warn_by_the_month_and_are_exact_by_the_year():
    source = {"file": 100 * prices().pct_change(12), "unit": "percent per year"}
    monthly, yearly = read(relative_to=source), read(relative_to=source, frequency="yearly")
    assert "warning: these look like year-on-year rates" in said(monthly)
    assert monthly.relative_returns.mean() == pytest.approx(growth(prices()).mean(), rel=0.1)
    assert_allclose(yearly.relative_returns, prices().pct_change(12)[MONTHS[11::12]])
    assert "warning" not in said(yearly)


def test_annualized_monthly_rates_are_exact_once_declared():
    rates = 100 * ((1 + prices().pct_change()) ** 12 - 1)
    assert "percent per year" in refusal(relative_to=rates)
    history = read(relative_to={"file": rates, "unit": "percent per year"})
    assert_allclose(history.relative_returns, growth(prices()))


def test_a_short_l_with_a_gap_shortens_nothing():
    history = read(relative_to=changed(100 * prices()[-40:], 10, np.nan))
    assert span(history) == ("1985-01", "1990-12")
    assert np.flatnonzero(np.isnan(history.relative_returns)).tolist() == [*range(33), 42, 43]


def test_a_column_that_is_l_is_no_asset_but_those_of_its_formula_are():
    table = RETURNS.assign(infl=growth(prices()))
    assert read(returns=table, relative_to={"file": table, "column": "infl"}).assets == tuple(RETURNS)
    mixed = read(relative_to={"file": RETURNS, "formula": "0.6 * Food + 0.4 * Oil", "name": "60/40"})
    assert (mixed.assets, mixed.relative_to) == (tuple(RETURNS), "60/40")
    assert_allclose(mixed.relative_returns, RETURNS @ [0.6, 0.4, 0])
    excess = read(relative_to={"file": RETURNS.Oil - 0.002, "excess": True})
    assert_allclose(excess.relative_returns, RETURNS.Oil)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ({"relative_to": "4%"}, "data.relative_to: '4%' is not a source"),
        ({"relative_to": [prices(), prices()]}, "Give one source"),
        ({"relative_to": {"file": RETURNS, "columns": ["Oil", "Gold"]}}, "Keep one column"),
        ({"relative_to": prices()[2::3]}, "Add `frequency: quarterly`"),
        ({"relative_to": {"file": 100 * growth(prices()), "unit": "decimal per period"}}, "relative_to.unit: as"),
        ({"relative_to": {"file": growth(prices()), "unit": "percent per period"}}, "relative_to.unit: as"),
        ({"relative_to": {"file": RETURNS.Oil, "unit": "price"}}, "looks like a rate"),
        ({"relative_to": changed(RETURNS.Oil, 5, -1)}, "falls to 0 in 1985-06"),
        ({"moving_rate": True}, "data.moving_rate: is true, but data.risk_free is one number"),
        ({"moving_rate": "sometimes"}, "data.moving_rate"),
    ],
)
def test_bad_input_names_its_key_and_fix(block, words):
    assert words in refusal(**block)


def test_the_figures_of_the_reading_are_those_of_the_joined_periods():
    rates = prices(0.002).pct_change()
    rates[~rates.index.isin(MONTHS)] += 0.006
    assert f"a growth of about {1200 * rates[MONTHS].mean():.2g}% a year" in said(read(relative_to=rates))
