"""`data.risk_factors`: a calibration that gives a risk model."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scapi
from experiments.histories import simulate, simulate_with_rate_and_index
from scapi.data.calibration import estimate
from scapi.data.history import History
from scapi.data.mandate import read_mandate
from tests.data.calibration.markets import distance, two_factors, with_rate_and_prices
from tests.portfolio.backtest.support import write_files
from tests.risk_models import dense, risk_market


def test_a_long_history_gives_the_true_covariances():
    truth = dense(risk_market(40))
    market = estimate(replace(simulate(truth, 12_000), risk_factors=3)).market
    assert market.covariance.factors == ("component_1", "component_2", "component_3", "F0 shock", "F1 shock")
    assert distance(np.asarray(market.covariance), truth.covariance) < 0.05
    assert distance(market.cross_covariance, truth.cross_covariance) < 0.08


def test_all_but_the_assets_correlations_are_as_in_the_dense_estimate():
    history = simulate(two_factors(), 2000, 1)  # within a year these expected returns move much
    ours, theirs = (estimate(replace(history, risk_factors=count)).market for count in (2, None))
    assert_allclose(ours.covariance.diagonal(), theirs.covariance.diagonal(), rtol=1e-10)
    for key in ("excess_return", "loadings", "cross_covariance", "factor_covariance"):
        assert_allclose(getattr(ours, key), getattr(theirs, key), rtol=1e-12)


def test_an_index_has_the_risks_of_the_dense_estimate():
    history = simulate_with_rate_and_index(with_rate_and_prices(), 4000, 4)
    ours, theirs = (estimate(replace(history, risk_factors=count)).market.relative_to for count in (1, None))
    assert ours.variance == pytest.approx(theirs.variance, rel=0.01)
    assert distance(ours.asset_covariance, theirs.asset_covariance) < 0.1


def test_a_benchmark_of_the_assets_stays_one():
    history, weights = simulate(dense(risk_market(8)), 240), np.arange(8) / 28
    history = replace(history, risk_factors=2, relative_to="index", relative_returns=history.returns @ weights)
    market = estimate(history).market
    followed = np.linalg.solve(market.covariance, market.relative_to.asset_covariance)
    assert_allclose(followed, weights, atol=2e-3)
    assert followed @ market.relative_to.asset_covariance == pytest.approx(market.relative_to.variance, rel=1e-8)


def test_thousands_of_short_histories_take_no_matrix():
    count, periods, random = 5000, 60, np.random.default_rng(0)
    common = random.normal(0.005, 0.04, (periods, 1))
    returns = common + random.normal(0, 0.08, (periods, count))
    rows = np.arange(periods)[:, None]
    returns[(rows < random.integers(0, 12, count)) | (rows >= periods - random.integers(0, 12, count))] = np.nan
    months, names = pd.period_range("2000-01", periods=periods, freq="M"), tuple(map(str, range(count)))
    history = History(months, 12, names, (), returns, np.zeros(periods), np.zeros((periods + 1, 0)))
    with pytest.raises(scapi.InputError, match="add `risk_factors: 10`"):
        estimate(history)
    tracemalloc.start()
    try:
        model = estimate(replace(history, risk_factors=3), "none").market.covariance
        assert tracemalloc.get_traced_memory()[1] < 8 * count**2 / 2
    finally:
        tracemalloc.stop()
    assert model.specific.mean() == pytest.approx(12 * 0.08**2, rel=0.05)
    assert np.full(count, 1 / count) @ model @ np.full(count, 1 / count) == pytest.approx(12 * common.var(), rel=0.15)


def test_the_file_sets_it_and_a_bootstrap_draw_keeps_it(tmp_path):
    path = write_files(tmp_path)
    calibration = read_mandate(path, ["data.risk_factors=5"]).calibrate()
    assert "data.risk_factors is 5, but with 2 assets over 191 periods only 1 can be estimated." in calibration.warnings
    for each in (estimate(calibration.resampled(np.random.default_rng(0), shrunk=shrunk)) for shrunk in (False, True)):
        assert each.market.covariance.factors == ("component_1", "signal shock")
    with pytest.raises(scapi.InputError, match="risk_factors: must be between 1 and"):
        read_mandate(path, ["data.risk_factors=0"])
    with pytest.raises(scapi.InputError, match="correlation: a risk model's correlations"):
        read_mandate(path, ["data.risk_factors=1", "assumptions.correlation=0.5"])
