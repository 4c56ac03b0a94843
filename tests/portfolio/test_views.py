"""What a result and a policy show in a notebook."""

import math
from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.portfolio.assessment import EstimationRisk, Interval
from scapi.portfolio.result import Certificate
from tests.charts.reading import VIEW_TAGS, View, panel, texts
from tests.outputs.comparison.assessed import assessed, merton
from tests.outputs.report.pages import HOSTILE, hostile_problem, unsolved
from tests.problems import one_asset_problem, random_problem
from tests.runs.support import ENDOWMENT, small_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def result():
    return scapi.solve(small_problem())


def test_a_repr_is_short_however_large_the_problem():
    large = unsolved(random_problem(0, 60, 20))
    assert repr(large.policy).startswith("Policy(60 assets, 20 factors, horizon=")
    assert "NOT CONVERGED" in repr(large)
    assert "3.0000% a year (continuous), within 10.000 bp of the optimum" in repr(large)
    assert len(repr(large)) < 200


def test_a_bound_is_rounded_up_and_a_missing_one_is_named(result):
    assert "within 0.124 bp" in repr(replace(result, certainty_equivalent=Certificate(0.03, 0, 1, 1.231e-5)))
    unknown = replace(result, certainty_equivalent=Certificate(math.nan, -math.inf, math.inf, math.inf))
    assert "– a year (continuous), with no bound on its loss" in repr(unknown)


def test_the_view_has_todays_weights_with_cash_and_says_how_the_rate_compounds():
    view = View(scapi.solve(merton(4))._repr_html_())
    assert view.rows["stocks"] == ["25.00%", "25.00%", "0.00%"]
    assert view.rows["cash"] == ["50.00%", "50.00%", "0.00%"]
    assert view.rows["Certainty equivalent"][0].startswith("2.6250% a year")
    assert "continuous rate" in view.words


def test_the_view_has_the_assessment():
    result = assessed(4, upper=0.5)
    risk = EstimationRisk(2, ("stocks", "bonds"), np.zeros((2, 2)), np.zeros(2), 0.0123, 0.001)
    found = replace(result.assessment, useless=Interval(0.011, 0.01, 0.012), estimation=risk)
    rows = View(replace(result, assessment=found)._repr_html_()).rows
    assert rows["60/40 (breaks the mandate)"] == ["1.60%", "4.08%", "12.6%", "25%"]
    assert (rows["If the predictors are useless"], rows["Less the optimism of fitting"]) == (["1.10%"], ["1.23%"])


def test_the_view_says_what_wealth_is_measured_against_and_what_is_spent():
    endowment = scapi.solve(small_problem(ENDOWMENT))
    rows = View(endowment._repr_html_()).rows
    assert "relative to 'prices' before spending" in repr(endowment)
    assert rows["asset"] == ["weight", "myopic", "liability", "hedging"]
    assert rows["Spending today"] == [f"{endowment.policy.spending()[0]:.2%} of wealth a year"]


def test_the_view_of_many_assets_still_adds_up():
    rows = View(unsolved(random_problem(0, 60, 1)).policy._repr_html_()).rows
    shares = [cells[0] for label, cells in rows.items() if len(cells) == 3 and label != "asset"]
    assert len(shares) == 20
    assert sum(float(share.rstrip("%").replace(",", "")) for share in shares) == pytest.approx(100, abs=0.1)


def test_a_results_figure_has_the_weights_and_the_iterates(result):
    figure, weights = result.plot(), result.policy()[0]
    bars = panel(figure, "Weights today").containers[0].datavalues
    np.testing.assert_allclose(bars, 100 * np.append(weights, 1 - weights.sum()))
    errors = panel(figure, "Convergence").lines[1].get_ydata()
    np.testing.assert_allclose(errors, [100 * each.weight_error for each in result.iterates])
    assert len(scapi.solve(merton(4)).plot().axes) == 1


def test_a_policys_figure_draws_its_own_answers(result):
    policy = result.policy
    by_factor, by_time = policy.plot().axes
    states, shares = by_factor.lines[0].get_data()
    np.testing.assert_allclose(shares, 100 * policy(0, states[:, None])[:, 0])
    times, cash = by_time.lines[2].get_data()
    np.testing.assert_allclose(cash, 100 * (1 - policy(times).sum(axis=1)))
    (chosen,) = policy.plot("dp", between=(-1, 2)).axes
    assert chosen.lines[0].get_xdata()[[0, -1]].tolist() == [-1, 2]


def test_it_keeps_to_the_states_of_the_next_five_years():
    policy = unsolved(one_asset_problem(4, 30, speed=0.01)).policy  # its long-run spread is 1
    reach = 1.645 * math.sqrt(-math.expm1(-2 * 0.01 * 5))
    ends = policy.plot(policy.factors[0]).axes[0].lines[0].get_xdata()[[0, -1]]
    assert ends == pytest.approx([-reach, reach], rel=0.05)


def test_it_says_which_factors_it_leaves_out():
    policy = unsolved(random_problem(0, 2, 7)).policy
    assert any("the first 5 of 7 factors" in text for text in texts(policy.plot()))
    assert [axes.get_xlabel() for axes in policy.plot(policy.factors[6]).axes] == [policy.factors[6]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dq",), "'dq' is no factor"),
        ((None, (0, 1)), "between needs a name"),
        (("dp", (1, 0)), "two rising numbers"),
        (("dp", 3), "two rising numbers"),
        (("time", (0, 5)), "outside the plan"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(result, arguments, message):
    with pytest.raises(scapi.InputError, match=message):
        result.policy.plot(*arguments)


def test_names_stay_text():
    result = unsolved(hostile_problem())
    for shown in result, result.policy:
        view = View(shown._repr_html_())
        assert view.tags <= VIEW_TAGS
        assert set(HOSTILE[:6]) <= set(view.rows)
        assert {"_hidden", HOSTILE[3]} <= set(texts(shown.plot()))
