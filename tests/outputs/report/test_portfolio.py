import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import matplotlib as mpl
import pytest

import scapi
from scapi.outputs.report.page import render_report
from scapi.portfolio.result import Certificate
from tests.outputs.report.pages import unsolved, words
from tests.problems import one_asset_problem, random_problem
from tests.runs.support import MERTON, modules_after, small_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def page(solved):
    return render_report(solved[0])


def test_the_report_has_every_section_and_the_policys_own_numbers(solved, page):
    sections = ["today", "certificate", "hedging", "responses", "limits", "outcomes", "convergence"]
    assert re.findall(r'<section id="(\w+)"', page) == sections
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
