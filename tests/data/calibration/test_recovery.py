from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import scapi
from experiments.histories import simulate
from scapi.data.calibration import estimate
from scapi.reference import riccati
from tests.data.calibration.markets import ARRAYS, distance, dividend_yield, expected_returns, stocks, two_factors

BOTH = pytest.mark.parametrize("shrinkage", ["none", "auto"])


@BOTH
@pytest.mark.parametrize("periods_per_year", [4, 12])
def test_a_long_history_gives_back_the_market(shrinkage, periods_per_year):
    truth = two_factors()
    history = simulate(truth, 60_000, periods_per_year)
    market = estimate(history, shrinkage).market
    # The second factor is in small units, so a norm over the array would hide it.
    spread = np.sqrt(np.diag(truth.stationary_covariance))
    units = {
        "loadings": spread,
        "mean_reversion": spread / spread[:, None],
        "factor_mean": 1 / spread,
        "factor_covariance": 1 / np.outer(spread, spread),
        "cross_covariance": 1 / spread,
    }
    for key in ARRAYS:
        unit = units.get(key, 1)
        assert distance(getattr(market, key) * unit, getattr(truth, key) * unit) < 0.04, key
    assert distance(expected_returns(market, history.states), expected_returns(truth, history.states)) < 0.04
    assert market.risk_free == pytest.approx(0.03, abs=2e-4)


@BOTH
def test_no_factors_give_a_merton_market(shrinkage):
    truth = scapi.Market(0.02, [0.06, 0.02], [[0.04, -0.004], [-0.004, 0.01]])
    calibration = estimate(simulate(truth, 60_000), shrinkage)
    assert calibration.market.factors == ()
    assert calibration.market.excess_return == pytest.approx(truth.excess_return, abs=0.006)
    assert distance(calibration.market.covariance, truth.covariance) < 0.02
    assert calibration.factors.empty
    assert calibration.slopes.empty


def test_the_correction_lowers_the_bias_of_short_histories():
    truth, errors = dividend_yield(), []
    for seed in range(150):
        history = simulate(truth, 240, seed=seed)
        plain, careful = (estimate(history, shrinkage, hold_roots=True) for shrinkage in ("none", "auto"))
        # Before shrinkage, which would lower any slope.
        corrected = 12 * careful._returns.unshrunk_slopes / careful._sample.spread
        speeds = [each.market.mean_reversion.item() - 0.3 for each in (plain, careful)]
        errors.append([*speeds, plain.market.loadings.item() - 0.08, corrected.item() - 0.08])
    plain_speed, speed, plain_slope, slope = np.mean(errors, axis=0)
    assert min(plain_speed, plain_slope) > 0.15
    assert abs(speed) < plain_speed / 3
    assert abs(slope) < plain_slope / 3


def test_the_default_beats_least_squares_out_of_sample():
    truth, scores = stocks(30), {"none": [], "auto": []}
    for seed in range(5):
        history = simulate(truth, 480, seed=seed)
        future = history.states[240:]
        for shrinkage, found in scores.items():
            market = estimate(history.first(240), shrinkage).market
            weights = np.linalg.solve(5 * market.covariance, expected_returns(market, future).T).T
            gains = expected_returns(truth, future) - 2.5 * weights @ truth.covariance
            found.append(np.mean(np.sum(weights * gains, axis=1)))
    assert np.mean(scores["none"]) < 0 < np.mean(scores["auto"])


def test_more_assets_than_months_give_a_covariance_that_diversifies():
    truth = stocks(200)
    history = simulate(truth, 60)
    market = estimate(history).market
    joint = np.block(
        [[market.covariance, market.cross_covariance], [market.cross_covariance.T, market.factor_covariance]]
    )
    assert np.linalg.eigvalsh(joint).min() > 1e-3

    def least_variance(covariance):
        weights = np.linalg.solve(covariance, np.ones(200))
        return weights @ truth.covariance @ weights / weights.sum() ** 2

    assert least_variance(market.covariance) < 2 * least_variance(truth.covariance)
    assert market.covariance.mean() == pytest.approx(12 * history.returns.mean(axis=1).var(), rel=0.15)
    with pytest.raises(scapi.InputError, match=r"data.shrinkage: .* singular covariance for 200 assets"):
        estimate(history, "none")


@BOTH
def test_units_and_order_change_nothing(shrinkage):
    history = simulate(stocks(6), 200)
    history.returns[:70, 1:3] = history.returns[100:120, 4] = np.nan
    order, scale = [3, 1, 5, 0, 4, 2], np.array([-1e4, 1e-3])
    other = replace(
        history,
        assets=tuple(history.assets[asset] for asset in order),
        factors=history.factors[::-1],
        returns=history.returns[:, order],
        states=(history.states * scale + [5e4, -7])[:, ::-1],
    )

    def weights(each):
        calibration = estimate(each, shrinkage)
        problem = scapi.Problem(calibration.market, scapi.Investor(5, 5, calibration.start))
        return riccati(problem)(0, calibration.start[None])[0]

    assert weights(other) == pytest.approx(weights(history)[order], abs=1e-6)


def test_the_report_agrees_with_scipy():
    history = simulate(dividend_yield(), 120, seed=3)
    calibration = estimate(history, "none")
    z, excess = history.states[:, 0], history.returns[:, 0] - history.risk_free
    returns, factor = scipy.stats.linregress(z[:-1], excess), scipy.stats.linregress(z[:-1], z[1:])
    assert calibration.slopes.iloc[0].tolist() == pytest.approx([returns.slope, returns.stderr, returns.slope])
    row = calibration.factors.iloc[0]
    assert [row.persistence, row.standard_error] == pytest.approx([factor.slope, factor.stderr])
    assert row.dickey_fuller == pytest.approx((factor.slope - 1) / factor.stderr)
    assert row.half_life == pytest.approx(np.log(0.5) / np.log(factor.slope) / 12, rel=2e-3)

    forecasts = [np.polyval(np.polyfit(z[:t], excess[:t], 1), z[t]) for t in range(60, 120)]
    means = [excess[:t].mean() for t in range(60, 120)]
    out_of_sample = 1 - np.sum((excess[60:] - forecasts) ** 2) / np.sum((excess[60:] - means) ** 2)
    row = calibration.assets.iloc[0]
    assert [row.r2, row.r2_out_of_sample] == pytest.approx([returns.rvalue**2, out_of_sample])


def test_the_bootstrap_spreads_as_the_standard_errors_say_and_keeps_rows_whole():
    calibration, random = estimate(simulate(two_factors(), 600), "none"), np.random.default_rng(0)
    draws = [estimate(calibration.resampled(random), "none") for _ in range(80)]
    slopes, report = np.array([draw.slopes.least_squares for draw in draws]), calibration.slopes
    assert slopes.std(axis=0) == pytest.approx(report.standard_error.to_numpy(), rel=0.3)
    assert (np.abs(slopes.mean(axis=0) - report.least_squares) < 0.6 * report.standard_error).all()
    cross = np.mean([draw.market.cross_covariance for draw in draws], axis=0)
    assert distance(cross, calibration.market.cross_covariance) < 0.05
