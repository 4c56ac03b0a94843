"""The market after assumptions, judged by integration, simulation and CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from scapi.problem import Investor, Market, Problem, dump_problem
from scapi.problem.assumptions.applying import with_predictability
from scapi.problem.covariances import correlation_of
from tests.problem.builders import in_units, market_arguments, portfolio_index, refusal

MOVING = market_arguments() | {"risk_free_loadings": np.array([0.05, -0.02])}
START = np.array([0.3, -0.4])
OPPOSED = {"a0": {"a1": -0.9, "a2": 0.3}, "a1": {"a2": -0.3}}


def assumed(arguments, start=None, **block):
    return Problem(arguments and Market(**arguments), Investor(5, 10, start), assumptions=block).market


def alone(correlation):
    names = [f"a{i}" for i in range(len(correlation))]
    figures = {"expected_return": dict.fromkeys(names, 0.05), "volatility": dict.fromkeys(names, 0.1)}
    return correlation_of(assumed(None, cash=0.02, correlation=correlation, **figures).covariance)


def average_rates(market, start, years):
    """Cash's rate and each asset's total one, averaged along the factors' expected path."""

    def slope(_, state):
        z = state[:2]
        cash = market.risk_free + market.risk_free_loadings @ z
        drift = market.mean_reversion @ (market.factor_mean - z)
        return np.r_[drift, cash, cash + market.excess_return + market.loadings @ z]

    return solve_ivp(slope, (0, years), np.r_[start, np.zeros(5)], rtol=1e-11, atol=1e-13).y[2:, -1] / years


def whole_covariance(market):
    index = market.relative_to
    shared = np.r_[index.asset_covariance, index.factor_covariance]
    return np.block([[market.joint_covariance(), shared[:, None]], [shared, index.variance]])


@pytest.mark.parametrize("key", ["expected_return", "compound_return"])
def test_a_table_alone_earns_its_returns_in_a_simulated_year(key):
    market = assumed(None, cash="3%", volatility={"stocks": "20%"}, **{key: {"stocks": "7%"}})
    noise = np.random.default_rng(0).normal(size=1_000_000)
    variance = market.covariance[0, 0]
    logs = market.risk_free + market.excess_return[0] - variance / 2 + variance**0.5 * np.r_[noise, -noise]
    earned = np.exp(logs).mean() if key == "expected_return" else np.exp(logs.mean())
    assert (earned, np.exp(market.risk_free), variance) == pytest.approx((1.07, 1.03, 0.04), abs=1e-4)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e5)])
@pytest.mark.parametrize("over", [0.1, 10, None])
def test_the_stated_returns_are_averages_from_today(over, units):
    arguments = in_units(MOVING, units) | {"risk_free_loadings": MOVING["risk_free_loadings"] / units}
    block = {"cash": 0.03, "compound_return": {"a0": 0.06, "a2": -0.01}, "volatility": {"a0": 0.3}}
    market = assumed(arguments, START * units, over=over, predictability=0.5, **block)
    rates = average_rates(market, START * units if over else market.factor_mean, over or 1)
    halves = np.array([0, 0.09, MOVING["covariance"][2, 2]]) / 2
    np.testing.assert_allclose(np.expm1(rates[[0, 1, 3]] - halves), [0.03, 0.06, -0.01], atol=1e-9)
    np.testing.assert_array_equal(market.loadings, arguments["loadings"] / 2)
    np.testing.assert_array_equal(market.risk_free_loadings, arguments["risk_free_loadings"])
    premiums = MOVING["excess_return"] + MOVING["loadings"] @ MOVING["factor_mean"]
    np.testing.assert_allclose((market.excess_return + market.loadings @ market.factor_mean)[[1, 3]], premiums[[1, 3]])


def test_a_stated_return_is_total_also_where_cash_is_the_markets(caplog):
    market = assumed(MOVING, START, expected_return={"a1": "7.5%"}, over=5)
    assert market.risk_free == MOVING["risk_free"]
    assert np.expm1(average_rates(market, START, 5)[2]) == pytest.approx(0.075, abs=1e-9)
    assert not caplog.text


@pytest.mark.parametrize("block", [{}, {"predictability": 1, "over": 3}])
def test_assumptions_that_say_nothing_change_no_bit(block):
    market = Market(**MOVING, relative_to=portfolio_index(MOVING, [0.6, 0.4, 0, 0]))
    plain, after = Problem(market, Investor(5, 10)), Problem(market, Investor(5, 10), assumptions=block)
    assert dump_problem(plain) == dump_problem(after).partition("provenance:")[0]


def test_no_predictability_leaves_the_long_run_means_and_the_risks():
    before = Market(**MOVING)
    after = with_predictability(before, 0)
    assert not after.loadings.any()
    np.testing.assert_allclose(after.excess_return, before.excess_return + before.loadings @ before.factor_mean)
    np.testing.assert_array_equal(after.joint_covariance(), before.joint_covariance())
    assert with_predictability(Market(0.02, [0.05], [[0.04]]), 0.5).excess_return == [0.05]


def test_new_volatilities_keep_every_correlation(caplog):
    liability = portfolio_index(MOVING, [0.5, 0, 0, 0]) | {"variance": 0.03}
    before = Market(**MOVING, relative_to=liability)
    after = assumed(MOVING | {"relative_to": liability}, volatility={"a0": 0.05, "a3": 0.4})
    np.testing.assert_allclose(np.sqrt(np.diag(after.covariance))[[0, 3]], [0.05, 0.4])
    np.testing.assert_allclose(correlation_of(whole_covariance(after)), correlation_of(whole_covariance(before)))
    assert (after.relative_to.variance, after.relative_to.growth) == (0.03, liability["growth"])
    assert not caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_correlations_with_the_factors_and_l_move_as_little_as_possible(seed, caplog):
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(7, 9)) + 1.5 * rng.normal(size=9)
    joint = 0.01 * shocks @ shocks.T / 9
    index = {"variance": joint[6, 6], "asset_covariance": joint[6, :4], "factor_covariance": joint[6, 4:6]}
    parts = {"covariance": joint[:4, :4], "cross_covariance": joint[:4, 4:6], "factor_covariance": joint[4:6, 4:6]}
    stated = np.eye(4) + np.diag([-0.6, 0.2, -0.5], 1) + np.diag([-0.6, 0.2, -0.5], -1)
    market = assumed(market_arguments() | parts | {"relative_to": index}, correlation=stated)
    before, after = correlation_of(joint), correlation_of(whole_covariance(market))
    np.testing.assert_allclose(after[:4, :4], stated, atol=1e-14)
    np.testing.assert_allclose(after[4:, 4:], before[4:, 4:])
    assert np.linalg.eigvalsh(after)[0] > -1e-12
    cross = cp.Variable((4, 3))
    valid = cp.bmat([[stated, cross], [cross.T, before[4:, 4:]]]) >> 0
    least = cp.Problem(cp.Minimize(cp.sum_squares(cross - before[:4, 4:])), [valid]).solve(solver=cp.CLARABEL)
    assert np.sum((after - before)[:4, 4:] ** 2) == pytest.approx(least, rel=1e-5)
    assert "adjusted as little as possible. The largest change is for asset" in caplog.text


def test_a_benchmark_stays_the_same_portfolio(caplog):
    weights = [0.6, 0.3, 0, 0]
    block = {"cash": 0.04, "expected_return": {"a0": 0.09}, "volatility": {"a1": 0.07}, "predictability": 0.25}
    market = assumed(MOVING | {"relative_to": portfolio_index(MOVING, weights)}, correlation=OPPOSED, **block)
    for key, value in portfolio_index(market.stated(), weights).items():
        assert market.relative_to.stated()[key] == pytest.approx(value, abs=1e-12)
    assert "'benchmark' moves as a portfolio of the assets" in caplog.text


def test_a_benchmark_with_some_noise_stays_as_near_to_its_portfolio():
    index = portfolio_index(MOVING, [0.6, 0.4, 0, 0])
    market = assumed(MOVING | {"relative_to": index | {"variance": 1.001 * index["variance"]}}, volatility=[0.02] * 4)
    exact = portfolio_index(market.stated(), [0.6, 0.4, 0, 0])
    assert market.relative_to.variance == pytest.approx(1.001 * exact["variance"])
    assert market.relative_to.asset_covariance == pytest.approx(exact["asset_covariance"])


def test_the_markets_other_correlations_give_way_to_stated_ones(caplog):
    market = assumed(market_arguments(), correlation={"a0": {"a1": 0.9, "a2": 0.9}})
    found = correlation_of(market.covariance)
    np.testing.assert_allclose(found[0, 1:3], 0.9)
    assert np.linalg.eigvalsh(found)[0] > 0.04
    assert "do not fit the market's others" in caplog.text
    assert "assets 'a1' and 'a2'" in caplog.text


@pytest.mark.parametrize(("size", "rank", "decimals"), [(8, 4, 2), (20, 12, 1), (40, 15, 2), (12, 6, 3)])
def test_a_rounded_table_is_repaired_within_its_rounding(size, rank, decimals, caplog):
    shocks = np.random.default_rng(size).normal(size=(size, rank))
    published = correlation_of(shocks @ shocks.T + 1e-4 * np.eye(size)).round(decimals)
    assert np.linalg.eigvalsh(published)[0] < 0
    repaired = alone(published)
    assert np.abs(repaired - published).max() <= 0.5 * 10.0**-decimals + 1e-12
    assert np.linalg.eigvalsh(repaired)[0] > 1e-7
    assert "only by their rounding" in caplog.text


def test_the_digits_that_were_typed_decide_what_rounding_explains():
    assert alone([[1], ["0.90", 1], ["0.90", "0.61", 1]])[2, 1] == pytest.approx(0.61, abs=0.005)
    assert "rounding by up to 0.0005 does not" in refusal(alone, [[1], ["0.900", 1], ["0.900", "0.610", 1]])
    assert "rounding by up to 0.005 does not" in refusal(alone, [[1], [0.9, 1], [0.9, 0.5, 1]])


def test_a_table_that_misses_by_more_names_the_assets():
    table = np.eye(6)
    table[[1, 1, 3], [3, 4, 4]] = table[[3, 4, 4], [1, 1, 3]] = 0.8, 0.8, -0.5
    assert "no correlation matrix: a portfolio of assets 'a1', 'a3' and 'a4'" in refusal(alone, table)


def test_pandas_objects_are_aligned_by_label():
    names, matrix = ["x", "y", "z"], np.array([[1, 0.2, -0.1], [0.2, 1, 0.4], [-0.1, 0.4, 1]])
    returns, volatility = pd.Series([0.07, 0.04, 0.05], names), pd.Series([0.2, 0.05, 0.1], names)
    frame = pd.DataFrame(matrix, names, names)
    for correlation in (frame.iloc[::-1, [1, 2, 0]], frame.where(np.tri(3) > 0), pd.DataFrame(matrix)):
        market = assumed(
            None, cash=0.02, expected_return=returns, volatility=volatility[::-1].to_frame(), correlation=correlation
        )
        assert market.assets == tuple(names)
        np.testing.assert_allclose(market.covariance, matrix * np.outer(volatility, volatility))
    assert "is not a finite" in refusal(assumed, MOVING, expected_return=pd.Series({"a0": np.nan}))
    assert "read_assumptions(path)" in refusal(assumed, None, file="table.csv")


PRICES = {"name": "CPI", "growth": 0.02, "loadings": [0.03, 0.01], "variance": 1e-4, "asset_covariance": [1e-5] * 4}


@pytest.mark.parametrize("over", [10, None])
def test_inflation_is_the_average_growth_of_l_and_leaves_its_risk(over, caplog):
    block = {"cash": "3%", "inflation": "2.5%", "volatility": {"a0": "30%"}, "over": over}
    market = assumed(MOVING | {"relative_to": PRICES}, START, **block)
    index = market.relative_to
    as_cash = Market(**MOVING | {"risk_free": index.growth, "risk_free_loadings": index.loadings})
    growth = average_rates(as_cash, START if over else market.factor_mean, over or 1)[0]
    assert np.expm1(growth) == pytest.approx(0.025, abs=1e-9)
    assert (index.name, index.variance, list(index.loadings)) == ("CPI", 1e-4, [0.03, 0.01])
    assert index.asset_covariance[0] == pytest.approx(1e-5 * 0.3 / MOVING["covariance"][0, 0] ** 0.5)
    assert "real rate" not in caplog.text


def test_inflation_makes_a_riskless_l_where_there_is_none():
    index = assumed(MOVING, inflation="2.5%").relative_to
    assert (index.name, index.variance, index.loadings.any()) == ("inflation", 0, False)
    assert np.exp(index.growth) == pytest.approx(1.025)


def test_inflation_is_refused_over_a_benchmark():
    arguments = MOVING | {"relative_to": portfolio_index(MOVING, [0.6, 0.4, 0, 0])}
    assert "assumptions.inflation: wealth is measured against 'benchmark'" in refusal(assumed, arguments, inflation=0)


@pytest.mark.parametrize(
    ("block", "real", "key"), [({"cash": "1%"}, "-0.98%", "inflation"), ({"inflation": "1%"}, "+1.98%", "cash")]
)
def test_one_of_cash_and_inflation_alone_says_what_the_real_rate_becomes(block, real, key, caplog):
    assumed(market_arguments() | {"risk_free": np.log(1.03), "relative_to": {"growth": np.log(1.02)}}, **block)
    assert f"becomes {real}, and not +0.98%. Set assumptions.{key} too" in caplog.text


def test_a_far_shift_of_todays_rate_offers_a_span_and_its_effect(caplog):
    assumed(MOVING, START, cash="-2%")
    today = np.expm1(assumed(MOVING, START, cash="-2%", over=10).cash_rate(START))
    assert f"add `over: 10`, which makes today's {today:.2%}" in caplog.text
    assert "change `over`" in caplog.text
