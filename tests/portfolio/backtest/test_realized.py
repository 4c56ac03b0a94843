import math

import numpy as np
import pytest

from scapi.portfolio.backtest.realized import Realized, Spans, rate_by_period


def test_the_rate_is_the_mean_utility_of_the_spans():
    growth = np.array([1.1, 0.8, 1.3, 1.0])
    wrapped, apart = np.array([0.88, 1.04, 1.3, 1.1]), np.array([0.88, 1.3])
    for overlap, wealth in ((True, wrapped), (False, apart)):
        rate = Realized.of(np.log(growth), Spans(2, overlap), risk_aversion=3, periods_per_year=4).estimate
        assert rate == pytest.approx(math.log(np.mean(wealth**-2.0)) / (-2 * 0.5))
    assert Realized.of(np.log(growth), Spans(2, True), 1, 4).estimate == pytest.approx(math.log(growth.prod()))


def test_it_sees_losses_that_are_made_good_and_single_periods_do_not():
    log_returns = np.tile([0.11, -0.09], 120)
    assert Realized.of(log_returns, Spans.of(240, 12, fixed=False), 5, 12).estimate == pytest.approx(0.12)
    assert rate_by_period(log_returns, 5, 12) < 0


def test_spans_are_the_horizon_or_a_tenth_of_the_test():
    assert Spans.of(1200, 60, fixed=True) == Spans(60, overlap=False)
    assert Spans.of(1200, 60, fixed=False) == Spans(60, overlap=True)
    assert Spans.of(360, 120, fixed=True) == Spans(36, overlap=True)


def test_intervals_cover_the_truth_and_differences_share_their_resamples():
    random, spans, rates, differences = np.random.default_rng(0), Spans.of(360, 120, fixed=False), [], []
    for _ in range(200):
        log_returns = random.normal(0.08 / 12, 0.15 / 12**0.5, 360)
        ours = Realized.of(log_returns, spans, 5, 12)
        noisier = Realized.of(log_returns + random.normal(0, 0.02 / 12**0.5, 360), spans, 5, 12)
        rates.append(ours.interval())
        differences.append((ours - noisier).interval())
    for intervals, truth, widest in ((rates, 0.08 - 2 * 0.15**2, 0.18), (differences, 2 * 0.02**2, 0.03)):
        assert np.mean([each.lower < truth < each.upper for each in intervals]) > 0.88
        assert np.mean([each.upper - each.lower for each in intervals]) < widest
        scatter = np.std([each.estimate for each in intervals])
        assert np.mean([each.standard_error**2 for each in intervals]) ** 0.5 == pytest.approx(scatter, rel=0.2)


def test_a_few_periods_give_no_interval():
    interval = Realized.of(np.array([0.01, 0.02]), Spans.of(2, 12, fixed=False), 5, 12).interval()
    assert 0.12 < interval.estimate < 0.24
    assert math.isnan(interval.lower)
