"""Short histories, gaps, and predictors that a regression should not be given."""

from dataclasses import replace

import numpy as np
import pytest

import scapi
from experiments.histories import simulate
from scapi.data.calibration import estimate
from tests.data.calibration.markets import distance, stocks, two_factors


def with_predictor(values, periods=400):
    history = simulate(two_factors(), periods)
    states = np.column_stack([history.states, values(history.states, np.random.default_rng(1))])
    return replace(history, factors=(*history.factors, "odd"), states=states)


def test_a_late_start_gives_stambaughs_estimate():
    history = simulate(scapi.Market(0, [0.06, 0.1], [[0.04, 0.04], [0.04, 0.06]]), 600)
    old, young = history.returns.T.copy()
    history.returns[:400, 1] = np.nan
    beta, alpha = np.polyfit(old[400:], young[400:], 1)
    variance = beta**2 * old.var() + np.var(young[400:] - beta * old[400:])
    calibration = estimate(history, "none")
    means = np.array([old.mean(), alpha + beta * old.mean()])
    assert calibration.assets["mean"].tolist() == pytest.approx(12 * means)
    covariance = calibration.market.covariance * np.outer(1 + means, 1 + means) / 12
    assert covariance[1].tolist() == pytest.approx([beta * old.var(), variance], rel=0.01)
    assert calibration.assets.periods.tolist() == [600, 200]
    assert "missing for asset 'asset_2'" in calibration.warnings[0]


@pytest.mark.parametrize("shrinkage", ["none", "auto"])
def test_scattered_gaps_in_everything_leave_the_market_as_it_was(shrinkage):
    history, random = simulate(two_factors(), 20_000), np.random.default_rng(0)
    whole = estimate(history, shrinkage).market
    history.returns[random.random(history.returns.shape) < 0.2] = np.nan
    history.states[500:600, 0] = np.nan
    market = estimate(history, shrinkage).market
    for key in ("covariance", "loadings", "cross_covariance"):
        assert distance(getattr(market, key), getattr(whole, key)) < 0.05, key


def test_a_wide_ragged_panel_keeps_its_risk_and_its_common_factor():
    truth = stocks(150)
    history = simulate(truth, 240)
    whole = estimate(history).market
    for asset, start in enumerate(np.random.default_rng(0).integers(0, 200, 140)):
        history.returns[:start, asset] = np.nan
    market = estimate(history).market
    assert np.trace(market.covariance) == pytest.approx(np.trace(whole.covariance), rel=0.1)
    assert market.covariance.mean() == pytest.approx(whole.covariance.mean(), rel=0.15)


def test_an_asset_with_too_little_history_or_no_risk_is_left_out():
    history = simulate(stocks(4), 100)
    history.returns[:-23, 0], history.returns[:, 2] = np.nan, 0.001
    calibration = estimate(history)
    assert calibration.market.assets == ("asset_2", "asset_4")
    assert "'asset_1', with fewer than 24 returns" in calibration.warnings[0]
    assert "'asset_3', whose return has no risk" in calibration.warnings[1]


BAD_PREDICTORS = {
    "factor 'odd' is constant": lambda z, random: np.full(len(z), 0.1),
    "factors 'term' and 'odd' are collinear": lambda z, random: 3 - 100 * z[:, 1],
    "factor 'odd' has a unit root and a trend": lambda z, random: np.cumsum(random.normal(0.01, 0.02, len(z))),
    "factor 'odd' has a unit root: .* does not revert": lambda z, random: 1.02 ** np.arange(len(z)) + z[:, 0] ** 2,
    "factor 'odd' can be foreseen exactly": lambda z, random: np.roll(z[:, 0], 1),
}


@pytest.mark.parametrize("expected", BAD_PREDICTORS)
def test_a_bad_predictor_is_named(expected):
    with pytest.raises(scapi.InputError, match=f"data.factors: .*{expected}"):
        estimate(with_predictor(BAD_PREDICTORS[expected]))


@pytest.mark.parametrize("shrinkage", ["none", "auto"])
def test_a_window_that_wanders_can_be_held_stationary(shrinkage):
    history = with_predictor(lambda z, random: 1.01 ** np.arange(len(z)) + random.normal(0, 0.1, len(z)))
    speeds = np.linalg.eigvals(estimate(history, shrinkage, hold_roots=True).market.mean_reversion)
    assert speeds.real.min() == pytest.approx(12 / 400, rel=0.01)


def test_a_random_walk_works_with_a_warning():
    calibration = estimate(with_predictor(lambda z, random: np.cumsum(random.normal(size=len(z)))))
    assert calibration.factors.unit_root.tolist() == [False, False, True]
    (warning,) = calibration.warnings
    assert warning.startswith("A unit root in factor 'odd' cannot be rejected")


@pytest.mark.parametrize("shrinkage", ["none", "auto"])
@pytest.mark.parametrize("echo", [0, -0.8])
def test_a_white_or_alternating_predictor_keeps_its_variance(shrinkage, echo):
    def values(z, random):
        noise = random.normal(size=len(z) + 1)
        return noise[1:] + echo * noise[:-1]

    history = with_predictor(values, 2000)
    calibration = estimate(history, shrinkage)
    assert "Almost nothing of factor 'odd' lasts" in calibration.warnings[0]
    assert np.diag(calibration.market.stationary_covariance) == pytest.approx(history.states.var(axis=0), rel=0.2)


def test_too_little_data_is_named():
    with pytest.raises(scapi.InputError, match=r"too little data: 23 periods .* needs 24"):
        estimate(simulate(two_factors(), 23))
