"""The report of a run with trading costs."""

import math
import re

import numpy as np
import pytest

import scapi
from scapi.outputs.report.page import render_report
from scapi.portfolio.analysis.band import band_edges
from scapi.portfolio.assessment import UNKNOWN, Interval
from tests.outputs.report.pages import HOSTILE, assessed, summary_words, unsolved, with_costs, words
from tests.runs.support import SMALL, small_problem
from tests.runs.traded import DRIFTING, TRADED


def test_the_summary_opens_with_the_rate_after_costs_and_marks_every_other_rate():
    html = render_report(with_costs(assessed(unsolved(small_problem(TRADED)))))
    summary, section = summary_words(html), words(html, "trading")
    assert "after costs, if the model is right 2.8% a year Before costs, if the model is right 3.0%" in summary
    assert "Before costs, if the predictors are useless" in summary
    assert "What to expect if the model is right, before trading costs" in summary
    assert "takes an estimated 0.23% a year off the certainty equivalent, with 55% of wealth traded" in summary
    assert "Trading costs nothing" not in summary
    assert re.search(r"The trading rule 2.770% 2.7(59|60)% to 2.78[01]%", section)  # rounded outward
    assert "23.0 bp 11.0 bp 55% All the way to the target 2.510%" in section
    assert "estimates, not bounds" in section
    assert "Payback 0.50 years" in section
    assert "Tilt" not in section  # the fit did not vary it
    assert "The band is that of bonds, the largest asset, if dp alone were different" in section


@pytest.mark.parametrize(
    ("rate", "shown"), [(Interval(0.0277, -math.inf, math.inf), "2.8% a year, no interval"), (UNKNOWN, "no figure")]
)
def test_a_rate_without_an_interval_says_so(rate, shown):
    html = render_report(with_costs(unsolved(small_problem(DRIFTING)), certainty_equivalent=rate, loss=UNKNOWN))
    assert f"after costs, if the model is right {shown}" in summary_words(html)
    assert "There is no figure for what that takes" in summary_words(html)
    assert "no interval no figure" in words(html, "trading")


def test_the_names_beside_the_band_stay_text():
    plain = small_problem(SMALL)
    arrays = {key: value for key, value in vars(plain.market).items() if key != "stationary_covariance"}
    market = scapi.Market(**arrays | {"assets": HOSTILE[:2], "factors": ["<b>f</b>"]})
    problem = scapi.Problem(market, plain.investor, trading={"cost": 0.002})
    html = render_report(with_costs(unsolved(problem)))
    assert f"that of {HOSTILE[1]}, the largest asset, if <b>f</b> alone" in words(html, "trading")


def test_the_band_is_where_one_asset_is_left_alone_whatever_the_limit_on_turnover():
    market, terms = scapi.Market(0.02, [0.04], [[0.04]]), {"cost": 0.002, "max_turnover": 0.01}
    policy = with_costs(unsolved(scapi.Problem(market, scapi.Investor(2, 5), trading=terms))).policy
    (low,), (high,) = band_edges(policy, 0, 0.0, None)
    assert 0.3 < low < 0.5 < high < 0.7
    held = np.array([[low - 0.005], [low + 0.005], [high - 0.005], [high + 0.005]])
    np.testing.assert_allclose(policy.trade(0.0, None, held)[:, 0], [low, *held[1:3, 0], high], atol=1e-9)


def test_a_full_investment_does_not_close_the_band():
    problem = small_problem(DRIFTING + "constraints: {budget: {min: 1, max: 1}}")
    policy = with_costs(unsolved(problem)).policy
    (low,), (high,) = band_edges(policy, 0, 0.0, None)
    assert low + 0.01 < policy()[0, 0] < high - 0.01
