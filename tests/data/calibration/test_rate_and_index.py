from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scapi
from experiments.histories import simulate, simulate_with_rate_and_index
from scapi.data.calibration import estimate
from scapi.problem import dump_problem
from tests.cli.conftest import cli  # noqa: F401
from tests.data.calibration.markets import distance, stocks, with_rate_and_prices
from tests.runs.fixtures import own_project  # noqa: F401

TRUTH = with_rate_and_prices()
FUND = """\
data:
  returns: {file: history.csv, columns: [stocks, bonds]}
  risk_free: {file: history.csv, column: cash, unit: decimal per period}
  factors: [{file: history.csv, column: value}, {file: history.csv, column: tbl}]
  moving_rate: true
  relative_to: {file: history.csv, column: CPI}
investor: {risk_aversion: 5, horizon: 0.5}
constraints: {lower: 0, budget: {max: 1}}
solver: {certificate_paths: 256, tolerance: 0.01}
"""


@cache
def history(periods=480, per_year=12):
    return simulate_with_rate_and_index(TRUTH, periods, per_year)


@pytest.fixture
def fund():
    data = history()
    table = pd.DataFrame(data.returns, data.periods, data.assets)
    table = table.assign(cash=data.risk_free, CPI=80 * np.cumprod(1 + data.relative_returns))
    table[["tbl", "value"]] = data.states[1:]
    table.to_csv("history.csv", index_label="date")
    Path("fund.yaml").write_text(FUND)
    return "fund.yaml"


@pytest.mark.parametrize(("per_year", "shrinkage"), [(12, "auto"), (4, "none"), (1, "auto")])
def test_a_simulated_rate_and_price_index_are_recovered(per_year, shrinkage):
    """By the year, plain slopes would miss the loadings by a third."""
    market = estimate(history(60_000, per_year), shrinkage).market
    found, true, spread = market.relative_to, TRUTH.relative_to, np.sqrt(np.diag(TRUTH.stationary_covariance))
    assert distance(market.risk_free_loadings * spread, TRUTH.risk_free_loadings * spread) < 0.03
    assert market.cash_rate(TRUTH.factor_mean) == pytest.approx(0.042, abs=3e-4)
    assert distance(found.loadings * spread, true.loadings * spread) < 0.07
    assert found.growth + found.loadings @ TRUTH.factor_mean == pytest.approx(0.029, abs=8e-4)
    assert found.variance == pytest.approx(true.variance, rel=0.03)
    scales = np.sqrt(np.diag(TRUTH.joint_covariance()) * true.variance)
    covariances = [np.r_[each.asset_covariance, each.factor_covariance] / scales for each in (found, true)]
    assert_allclose(*covariances, atol=0.02)
    assert_allclose(market.loadings * spread, TRUTH.loadings * spread, atol=0.005)
    assert_allclose(market.cross_covariance, TRUTH.cross_covariance, rtol=0.15, atol=0.002)


def test_a_short_l_with_gaps_is_recovered_and_changes_no_asset():
    data = history(60_000)
    short = np.where((np.arange(60_000) < 40_000) | (np.arange(60_000) % 7 == 0), np.nan, data.relative_returns)
    calibration = estimate(replace(data, relative_returns=short))
    market, alone = calibration.market, estimate(replace(data, relative_returns=None)).market
    assert market.relative_to.variance == pytest.approx(TRUTH.relative_to.variance, rel=0.04)
    assert distance(market.relative_to.asset_covariance, TRUTH.relative_to.asset_covariance) < 0.06
    assert any("'prices' is missing in" in warning for warning in calibration.warnings)
    for key, value in alone.stated().items():
        if isinstance(value, np.ndarray):
            assert_allclose(getattr(market, key), value, rtol=1e-9, atol=1e-14, err_msg=key)
    with pytest.raises(scapi.InputError, match=r"data\.relative_to: too little data"):
        estimate(replace(data, relative_returns=short).first(40_010))


def test_the_rate_is_not_shrunk_though_the_returns_are():
    careful, plain = (estimate(history(60), word, hold_roots=True) for word in ("auto", "none"))
    assert_allclose(careful.rate_slopes.loc["cash", "used"], plain.rate_slopes.loc["cash", "used"])
    assert careful.market.risk_free_loadings[0] == pytest.approx(1, abs=0.05)
    assert careful.slopes["used"].abs().sum() < 0.8 * plain.slopes["used"].abs().sum()


@pytest.mark.parametrize(("count", "shrinkage"), [(4, "none"), (4, "auto"), (40, "auto"), (200, "auto")])
@pytest.mark.parametrize("shares", [[1.0], [0.5, 0.3, 0.2]])
def test_a_benchmark_of_the_assets_stays_one_through_a_file_and_a_draw(count, shrinkage, shares):
    data, weights = simulate(stocks(count), 120), np.r_[shares, np.zeros(count - len(shares))]
    benchmark = np.where(np.arange(120) < 20, np.nan, data.returns @ weights)
    calibration = estimate(replace(data, relative_to="mix", relative_returns=benchmark), shrinkage)
    Path("market.yaml").write_text(dump_problem(scapi.Problem(calibration.market, scapi.Investor(5, 1, [0, 0]))))
    market = scapi.load_problem("market.yaml").market
    held = np.linalg.solve(market.covariance, market.relative_to.asset_covariance)
    assert_allclose(held, weights, atol=0.005)  # it is rebalanced once a period, and not continuously
    assert market.relative_to.variance == pytest.approx(held @ market.covariance @ held, rel=1e-6)
    assert_allclose(market.relative_to.loadings, weights @ market.loadings, rtol=0.01, atol=2e-4)
    usual = data.states[:-1].mean(axis=0)
    over_cash = market.relative_to.growth + market.relative_to.loadings @ usual - market.risk_free
    monthly = np.exp((market.excess_return + market.loadings @ usual) / 12)
    assert over_cash == pytest.approx(12 * np.log(weights @ monthly), abs=2e-5)
    drawn = calibration.resampled(np.random.default_rng(0))
    known = np.isfinite(drawn.relative_returns)
    assert_allclose(drawn.relative_returns[known], (drawn.returns @ weights)[known], atol=1e-8)


def test_many_assets_do_not_hedge_an_l_that_has_nothing_to_do_with_them():
    noise = np.random.default_rng(1).normal(0.002, 0.003, 120)
    market = estimate(replace(simulate(stocks(100), 120), relative_to="noise", relative_returns=noise)).market
    index = market.relative_to
    assert index.variance == pytest.approx(12 * noise.var(), rel=0.1)
    assert index.asset_covariance @ np.linalg.solve(market.covariance, index.asset_covariance) < 0.1 * index.variance


@pytest.mark.parametrize("shrinkage", ["auto", "none"])
def test_an_l_without_risk_of_its_own_is_valid(shrinkage):
    data = history()
    cash = estimate(replace(data, relative_returns=data.risk_free), shrinkage).market
    assert_allclose(cash.relative_to.loadings, cash.risk_free_loadings, atol=1e-9)
    steady = estimate(replace(data, relative_returns=np.full(480, 0.003)), shrinkage).market.relative_to
    assert (steady.growth, steady.variance) == pytest.approx((12 * np.log(1.003), 0), abs=1e-4)
    itself = replace(data, relative_returns=data.states[1:, 0] / 12)  # as when inflation is also a factor
    assert estimate(itself, shrinkage).market.relative_to.loadings[0] == pytest.approx(1, abs=0.1)


def test_a_draw_has_its_own_rate_and_l_which_follow_its_factors():
    calibration = estimate(history(6000))
    drawn = calibration.resampled(np.random.default_rng(0))
    assert abs(np.corrcoef(drawn.risk_free, history(6000).risk_free)[0, 1]) < 0.3
    assert np.corrcoef(drawn.risk_free, drawn.states[:-1, 0])[0, 1] > 0.99
    found, expected = estimate(drawn).market.relative_to, calibration.market.relative_to
    assert found.loadings[0] == pytest.approx(expected.loadings[0], abs=0.12)
    assert distance(found.asset_covariance, expected.asset_covariance) < 0.12


def test_calibrate_prints_and_writes_the_new_estimates(fund, cli, caplog):  # noqa: F811
    spends = "investor.spending={discount: 3%, bequest: 25}"
    done = cli("calibrate", fund, "--out", "market.yaml", "--bootstrap", 2, "--set", spends)
    assert done.exit_code == 0
    written, loaded = (scapi.load_problem(name).market for name in ("market.yaml", fund))
    assert_allclose(written.risk_free_loadings, [0, 1], atol=0.02)
    np.testing.assert_equal(written.relative_to.stated(), loaded.relative_to.stated())
    index = written.relative_to
    assert f"{index.growth + index.loadings @ written.factor_mean:.2%}" in done.stdout.split("growth of CPI")[1]
    assert "Today's spending: " in done.stdout
    assert "investor.start" not in done.output + caplog.text


@pytest.mark.parametrize("factors", ["[]", "[{file: history.csv, column: value}]"])
def test_the_factor_that_is_advised_explains_the_rate(fund, caplog, factors):
    try:
        scapi.load_problem(fund, [f"data.factors={factors}"])
        message = next(line for line in caplog.messages if "No factor explains" in line)
    except scapi.InputError as error:
        message = str(error)
    advised = message.split("Add this to data.factors: ")[1]
    assert advised == "{name: bill_rate, file: history.csv, column: tbl}"
    caplog.clear()
    market = scapi.load_problem(fund, [f"data.factors=[{advised}]"]).market
    assert market.risk_free_loadings == pytest.approx([1], abs=0.02)
    assert "rate of cash" not in caplog.text


def test_a_rate_that_moves_and_is_held_constant_is_said_in_one_line():
    (line,) = [each for each in estimate(replace(history(), moving_rate=False)).warnings if "moving_rate: true" in each]
    assert "\n" not in line
    steady = replace(history(), moving_rate=False, risk_free=np.full(480, 0.003))
    assert not any("moving_rate" in warning for data in (history(), steady) for warning in estimate(data).warnings)


def test_an_investor_without_a_start_is_told_that_it_is_the_mean(fund, caplog):
    calibration = estimate(history())
    scapi.Problem(calibration.market, scapi.Investor(5, 1, calibration.start))
    assert_allclose(scapi.load_problem(fund).start, history().states[-1, ::-1])
    assert "investor.start" not in caplog.text
    assert_allclose(scapi.Problem(calibration.market, scapi.Investor(5, 1)).start, calibration.market.factor_mean)
    assert "investor.start is not given" in caplog.text


def test_a_rate_that_is_negative_far_more_often_than_in_the_sample_is_warned_of():
    assert "is negative" not in " ".join(estimate(history()).warnings)
    rates = history().risk_free
    floored = estimate(replace(history(), risk_free=3 * np.maximum(rates - np.median(rates), 0)))
    market = floored.market
    states = np.random.default_rng(0).multivariate_normal(market.factor_mean, market.stationary_covariance, 10**6)
    share = np.mean(market.cash_rate(states) < 0)
    assert f"is negative {share:.0%} of the time (the sample's, 0%)" in " ".join(floored.warnings)
