import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from scipy.stats import norm

import scapi
from scapi.outputs.report.outcomes import outcomes
from scapi.outputs.report.page import render_report
from scapi.outputs.report.responses import charted_factors
from scapi.portfolio.result import Certificate
from tests.outputs.report.pages import unsolved, words
from tests.problems import one_asset_problem, random_problem
from tests.runs.support import MERTON, modules_after, small_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def page(solved):
    return render_report(solved[0])


def test_the_report_has_every_section_and_the_policys_own_numbers(solved, page):
    summary = ["assumptions", "holdings", "comparison", "model_risk"]
    technical = ["certificate", "convergence", "today", "hedging", "returns", "factors", "responses", "limits"]
    assert re.findall(r'<section id="(\w+)"', page) == [*summary, *technical, "outcomes"]
    weight, myopic, hedging = solved[0].policy.holdings().loc["stocks"]
    assert f"stocks {weight:.2%}" in words(page, "today")
    assert f"stocks {myopic:.2%} {hedging:+.2%} {weight:.2%}" in words(page, "hedging")
    assert "Within the model" in words(page, "certificate")
    assert "Not converged" not in words(page)


def test_mertons_report_has_the_closed_form_and_prices_in_bp_a_point():
    page = render_report(scapi.solve(small_problem(MERTON + "constraints: {upper: {stocks: 0.1}}\n")))
    # The cap's multiplier is 0.04 − 4 × 0.04 × 0.1 = 0.024 a year, or 2.4 bp for 1% of wealth.
    assert "stocks ≤ 10% yes 2.40" in words(page, "limits")
    assert "2.4450%" in words(page, "certificate")
    assert "nothing to hedge" in words(page, "hedging")
    assert not {"responses", "convergence"} & set(re.findall(r'<section id="(\w+)"', page))


@pytest.mark.parametrize(("budget", "row"), [(1, "= 100%, if lowered yes 1.60"), (0.25, "= 25%, if raised yes 0.80")])
def test_an_equality_says_which_way_it_is_worth_moving(budget, row):
    # The multiplier is (0.5 − budget) / (1/0.16 + 1/0.04).
    text = MERTON + f"constraints: {{budget: {{min: {budget}, max: {budget}}}}}\n"
    limits = words(render_report(scapi.solve(small_problem(text))), "limits")
    assert f"budget {row}" in limits
    assert limits.count("budget =") == 1


@pytest.mark.parametrize(
    ("limit", "row", "clause"),
    [
        ("gross: 25%", "gross exposure ≤ 25% yes 0.80", "Gross exposure at most 25%."),
        # The best Sharpe ratio is √0.05, and the multiplier that less 4 × 3%.
        ("tracking_error: {max: 3%}", "volatility ≤ 3% yes 10.36", "Volatility at most 3% a year."),
    ],
)
def test_a_norm_has_a_price_and_is_in_the_summary(limit, row, clause):
    page = render_report(scapi.solve(small_problem(MERTON + f"constraints: {{{limit}}}\n")))
    assert row in words(page, "limits")
    assert clause in words(page, "assumptions")


def test_bounds_are_rounded_outward():
    rates = Certificate(0.03, 0.02999999, 0.03000001, 1.2301e-4)
    page = render_report(unsolved(one_asset_problem(3, 1), certainty_equivalent=rates))
    assert "This policy 3.0000% 2.9999% 3.0001% 1.24 bp" in words(page, "certificate")
    assert "no constraints" in words(page, "limits")


def test_a_failed_run_says_so_and_prints_no_nan(solved):
    unknown = Certificate(math.nan, -math.inf, math.inf, math.inf)
    lost = replace(solved[0].iterates[0], movement=0.0, weight_error=math.inf, certainty_equivalent=math.nan)
    result = replace(solved[0], status="not_converged", certainty_equivalent=unknown, myopic=unknown, iterates=(lost,))
    text = words(render_report(result))
    assert "Not converged after 1 iteration" in text
    assert "not certified" in text
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


@pytest.mark.parametrize(
    ("risk_aversion", "horizon", "limits"),
    [(1e-6, 1e-6, {"lower": -1e9, "upper": 1e9}), (1e6, 200, {}), (3, 1, {"lower": 0, "upper": 0})],
)
def test_the_ends_of_the_allowed_ranges_are_reported(risk_aversion, horizon, limits):
    text = words(render_report(unsolved(one_asset_problem(risk_aversion, horizon, **limits))))
    assert "Simulated wealth" in text
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_a_large_problem_shows_the_largest_and_says_what_it_leaves_out():
    problem = random_problem(0, 1000, 32, constraints={"lower": 0, "upper": 0.01, "budget": {"max": 1}})
    page = render_report(unsolved(problem))
    assert "for the 20 largest of" in words(page, "today")
    assert "982 other assets" in words(page, "returns")
    assert "8 largest of 1,000 assets" in words(page, "responses")
    assert "6 of 32 factors" in words(page, "responses")
    assert "Prices over the plan are left out" in words(page, "limits")
    assert "Simulated wealth This is left out, because the problem is too large" in words(page)
    assert len(page) < 10**6


def test_threads_render_the_same_page_and_leave_matplotlib_as_it_was(solved, page):
    settings = mpl.rcParams.copy()
    with ThreadPoolExecutor(3) as pool:
        assert [other == page for other in pool.map(render_report, [solved[0]] * 3)] == [True] * 3
    assert mpl.rcParams.copy() == settings


def test_matplotlib_waits_until_something_is_drawn():
    assert "matplotlib" not in modules_after("import scapi.runs.solving, scapi.outputs.comparison.comparing")


def test_the_report_says_what_wealth_is_measured_against_and_what_to_spend(endowment):
    result, page = endowment[0], (endowment[1] / "report.html").read_text("utf-8")
    weight, myopic, liability, hedging = result.policy.holdings().loc["stocks"]
    assert "Cash earns 2.08% today, and moves (a continuous rate: 2.10% compounded once a year)" in words(page)
    assert "Wealth is measured against prices" in words(page)
    assert "a year relative to prices, before spending" in words(page)
    assert f"stocks {myopic:.2%} {liability:+.2%} {hedging:+.2%} {weight:.2%}" in words(page, "hedging")
    assert f"{result.policy.spending()[0]:.2%} of wealth a year" in words(page, "spending")
    assert "so the rate ends at 5.00%. Over the plan factors as today at their long-run means dp" in words(page)
    assert "prices (what wealth is measured against) 1.55% 1.51% 3.00%" in words(page, "returns")
    assert "after spending, relative to prices" in words(page, "outcomes")
    assert "Yearly spending" in words(page, "outcomes")
    assert "the spending that suits its own weights" in words(page, "certificate")
    assert "cash" not in words(page, "outcomes").lower()


def test_the_report_repeats_a_doubt_about_the_returns():
    page = render_report(scapi.solve(small_problem(MERTON.replace("[0.04, 0.01]", "[0.04, 0.5]"))))
    assert "bonds is expected to return 68.2% a year" in words(page, "returns")


def test_without_factors_there_is_still_an_l_to_hedge_and_spending_follows_its_lognormal_law():
    index = "  relative_to: {growth: 0.01, variance: 0.01, asset_covariance: [0.004, 0.004]}\n"
    result = scapi.solve(small_problem(MERTON.replace("investor: {", index + "investor: {spending: {rate: 4%}, ")))
    page = render_report(result)
    assert "bonds 25.00% +30.00% 0.00% 55.00%" in words(page, "hedging")
    assert "nothing to hedge" not in words(page)
    assert "a fixed 4.00% of wealth a year" in words(page, "spending")
    weights = np.array([0.325, 0.55])
    own = weights**2 @ [0.04, 0.01]
    volatility = math.sqrt(own - 2 * 0.004 * weights.sum() + 0.01)
    assert f"Relative to L, its volatility is {volatility:.2%}" in words(page, "today")
    growth = (0.02 + weights @ [0.04, 0.01] - own / 2 - 0.04) - (0.01 - 0.01 / 2)
    law = norm(10 * growth, volatility * math.sqrt(10))
    year, amounts, below = outcomes(result)["simulated"]["spending_rows"][-1]
    np.testing.assert_allclose(amounts, 0.04 * np.exp(law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])), rtol=0.03)
    assert (year, below) == (10, pytest.approx(law.cdf(0), abs=0.02))


def test_wealth_is_set_against_the_cash_of_its_own_path_when_the_rate_moves():
    factor = {"mean_reversion": [[0.2]], "factor_mean": [0.03], "factor_covariance": [[0.0002]]}
    market = scapi.Market(0, [0.04], [[0.04]], [[0]], **factor, cross_covariance=[[0]], risk_free_loadings=[1])
    result = unsolved(scapi.Problem(market, scapi.Investor(4, 10)))
    found = outcomes(result)["simulated"]
    spread = math.sqrt(0.0002 / 0.2**2 * (10 + 2 * math.expm1(-2) / 0.2 - math.expm1(-4) / 0.4))  # Vasicek's ∫r
    np.testing.assert_allclose(np.log(found["cash"]), norm(0.3, spread).ppf([0.05, 0.25, 0.5, 0.75, 0.95]), atol=0.02)
    # A quarter in stocks leads cash by a normal amount, whatever the rate does.
    assert found["rows"][0][2] == pytest.approx(norm(10 * (0.01 - 0.05**2 / 2), 0.05 * 10**0.5).cdf(0), abs=0.025)
    assert "future changes in the rate of cash." in words(render_report(result), "hedging")


@pytest.mark.parametrize(
    ("risk_aversion", "spending"),
    [(1, {"discount": 0.03}), (0.5, {"discount": 0, "bequest": 1e-3}), (4, {"rate": 0.02}), (4, {"rate": 0})],
)
def test_a_spender_who_may_only_hold_cash_is_reported(risk_aversion, spending):
    investor = scapi.Investor(risk_aversion, 10, spending=spending)
    problem = scapi.Problem(small_problem(MERTON).market, investor, scapi.Constraints(lower=0, upper=0))
    text = words(render_report(scapi.solve(problem)))
    assert ("All is spent by the horizon" in text, "Final wealth" in text) == (risk_aversion == 1, risk_aversion != 1)
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)


def test_a_factor_that_moves_only_cash_or_l_is_charted():
    loadings = [[0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0, 0]]
    factors = (np.eye(8), np.zeros(8), np.eye(8), np.zeros((1, 8)))
    moving = {"risk_free_loadings": 0.1 * np.eye(8)[6], "relative_to": {"loadings": 0.1 * np.eye(8)[7]}}
    assert charted_factors(scapi.Market(0.02, [0.04], [[0.04]], loadings, *factors, **moving)) == [2, 3, 4, 5, 6, 7]
