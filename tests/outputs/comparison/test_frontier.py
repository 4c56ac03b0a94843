import csv
import io
import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.outputs.comparison.comparing import compare
from tests.charts.reading import panel, texts
from tests.outputs.comparison.assessed import MIX, assessed, merton, moments
from tests.outputs.comparison.folders import save

pytestmark = pytest.mark.filterwarnings("error")

AVERSIONS = np.array([2, 4, 8])
# Holding 1/γ of each asset earns 0.05/γ over cash, with a variance of 0.05/γ².
VOLATILITIES = math.sqrt(0.05) / AVERSIONS
RETURNS = np.expm1(0.02 + 0.05 / AVERSIONS - VOLATILITIES**2 / 2)


@pytest.fixture(scope="module")
def swept():
    return compare([assessed(aversion) for aversion in (8, 2, 4)])


def read(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def marks(figure):
    return [line for line in panel(figure, "Return and risk").lines if line.get_marker() == "D"]


def test_the_figure_has_return_against_risk_and_the_users_policy(swept):
    assert swept.figure_kinds() == ["frontier", "runs"]
    figure = swept.figure("frontier")
    line, mix = panel(figure, "Return and risk over 10 years").lines
    np.testing.assert_allclose(line.get_xydata(), 100 * np.column_stack([VOLATILITIES, RETURNS]))
    np.testing.assert_allclose(mix.get_xydata(), [[100 * math.sqrt(0.016), 100 * math.expm1(0.048 - 0.008)]])
    assert {"γ = 2", "γ = 4", "γ = 8", "60/40", "cash"} <= set(texts(figure))


def test_the_weights_along_it_include_cash(swept):
    axes = panel(swept.figure("frontier"), "Weights today")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["γ = 2", "γ = 4", "γ = 8", "60/40"]
    widths = [bars.datavalues for bars in axes.containers]
    np.testing.assert_allclose(widths, [[50, 25, 12.5, 60], [50, 25, 12.5, 40], [0, 50, 75, 0]], atol=1e-9)


def test_the_files_the_metrics_and_the_text_agree(swept):
    files = swept.files()
    assert list(files) == ["comparison.csv", "comparison.png", "frontier.csv", "comparison.json"]
    *solved, mix = rows = read(files["frontier.csv"])
    assert [row["policy"] for row in rows] == ["solved"] * 3 + ["60/40"]
    assert [float(row["compound_return"]) for row in solved] == pytest.approx(RETURNS)
    losses = 0.02 + 0.025 / AVERSIONS - (0.048 - 0.008 * AVERSIONS)
    assert [float(row["loss.60/40"]) for row in solved] == pytest.approx(losses)
    assert mix["risk_aversion"] == mix["certainty_equivalent"] == ""
    assert json.loads(files["comparison.json"])["frontier"][3]["volatility"] == float(mix["volatility"])
    assert swept.metrics()["frontier.policy_1.volatility"] == float(mix["volatility"])
    assert swept.metrics()["frontier.group_1.cash"] == pytest.approx(0.75)
    assert "risk aversion 8 2.62% 2.80% 2.31% 12.5% 12.5% 75.0%" in " ".join(swept.text().split())
    assert "CE is a continuous rate" in swept.text()


def test_the_text_names_groups_by_what_differs_unless_that_is_too_long(swept):
    text = " ".join(swept.text().split())
    assert "asset risk_aversion=8 risk_aversion=2 risk_aversion=4" in text
    assert "risk_aversion=2 against risk_aversion=8:" in text
    wide = " ".join(compare([assessed(gamma, upper=1 / gamma) for gamma in (2, 4, 5, 8, 10)]).text().split())
    assert "asset group 1 group 2" in wide
    assert "Group 5 against group 1:" in wide


def test_there_is_no_frontier_unless_risk_aversion_differs_alone():
    assert compare([assessed(2), assessed(2, upper=0.3)]).frontier is None
    assert compare([assessed(2), assessed(4, upper=0.3)]).frontier is None


def test_each_mandate_has_a_line_and_a_policy_that_breaks_one_says_so():
    comparison = compare([assessed(aversion, upper=upper) for upper in (0.3, 1) for aversion in (2, 8)])
    assert [line.label for line in comparison.frontier.lines] == ["constraints.upper=0.3", "constraints.upper=1"]
    assert [row["breaches"] for row in comparison.frontier.rows()[2::3]] == ["It holds too much.", ""]
    assert comparison.text().count("(!) 60/40 breaks the mandate. It holds too much.") == 1
    figure = comparison.figure("frontier")
    assert [mark.get_markerfacecolor() for mark in marks(figure)] == ["white"]
    assert "60/40 (breaks some mandates)" in texts(figure)


def test_a_policy_is_marked_once_in_each_market():
    comparison = compare([assessed(aversion, cash=cash) for cash in (0.0, 0.03) for aversion in (2, 8)])
    heights = [mark.get_ydata()[0] for mark in marks(comparison.figure("frontier"))]
    assert heights == pytest.approx(100 * np.expm1([0.02, 0.05]))


def test_different_policies_of_one_name_are_not_averaged():
    comparison = compare([assessed(2), assessed(4, {"60/40": {"stocks": 0.4, "bonds": 0.6}}), assessed(8, None)])
    own = comparison.frontier.rows()[3:]
    assert [(row["policy"], row["weight.stocks"]) for row in own] == [("60/40", 0.6), ("60/40 (2)", 0.4)]
    assert "nan" not in comparison.text()


def test_seeds_are_averaged_and_a_run_that_did_not_converge_is_marked():
    first, second = assessed(2, seed=1), assessed(2, seed=2)
    solved, mix = second.assessment.policies
    moved = replace(second.assessment, policies=(replace(solved, volatility=solved.volatility + 0.02), mix))
    comparison = compare([first, replace(second, assessment=moved, status="not_converged"), assessed(4)])
    assert comparison.frontier.rows()[0]["volatility"] == pytest.approx(VOLATILITIES[0] + 0.01)
    assert "risk aversion 2 NOT CONVERGED" in comparison.text()
    assert "a run did not converge" in texts(comparison.figure("frontier"))


def test_points_held_together_by_a_limit_share_a_label():
    comparison = compare([assessed(aversion, None, upper=0.2) for aversion in (2, 3, 4, 10)])
    labels = panel(comparison.figure("frontier"), "Return and risk").texts
    assert [label.get_text() for label in labels] == ["γ = 2 to 4", "γ = 10"]


def test_an_unknown_return_is_left_off_and_the_figure_says_so():
    result = assessed(2, None)
    unknown = replace(result.assessment.policies[0], compound_return=math.nan, volatility=math.inf)
    comparison = compare([replace(result, assessment=replace(result.assessment, policies=(unknown,))), assessed(4)])
    assert any("unknown is left off" in text for text in texts(comparison.figure("frontier")))
    assert not re.search(r"\b(nan|inf)\b", comparison.text() + comparison.files()["frontier.csv"].decode())


def test_with_one_folder_that_has_no_assessment_all_runs_are_placed_by_todays_weights(tmp_path):
    older = save(replace(scapi.solve(merton(2, None)), assessment=None), tmp_path / "older")
    comparison = compare([older, assessed(4)])
    rows = comparison.frontier.rows()
    for row, weights in zip(rows, ([0.5, 0.5], [0.25, 0.25], [0.6, 0.4]), strict=True):
        drift, variance = moments(weights)
        assert (row["expected_return"], row["volatility"]) == pytest.approx((math.expm1(drift), math.sqrt(variance)))
    assert "today's weights alone" in comparison.frontier.notes[0]
    assert "older" in comparison.frontier.notes[0]
    assert "Return and risk of today's weights" in texts(comparison.figure("frontier"))


def test_todays_return_relative_to_l_is_that_of_simulated_wealth():
    index = {"name": "prices", "growth": 0.01, "variance": 0.01, "asset_covariance": [0.004, 0.004]}
    results = [replace(scapi.solve(merton(aversion, None, index=index)), assessment=None) for aversion in (2, 4)]
    row, held = compare(results).frontier.rows()[0], results[0].policy()[0]
    covariance = np.array([[0.04, 0, 0.004], [0, 0.01, 0.004], [0.004, 0.004, 0.01]])
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 200_000)
    shocks = np.vstack([shocks, -shocks])
    drift, variance = moments(held)
    logs = (drift - variance / 2 + shocks[:, :2] @ held) - (0.01 - 0.01 / 2 + shocks[:, 2])
    assert row["expected_return"] == pytest.approx(np.expm1(logs).mean(), abs=1e-4)
    assert row["volatility"] == pytest.approx(logs.std(), rel=0.01)


def test_names_stay_text():
    assets, policies = ("_Акции", r"US$ \bad{$"), {"=1+1": {"_Акции": 0.5}, "_$x^$": {"_Акции": 0.1}}
    comparison = compare([assessed(aversion, policies, assets=assets) for aversion in (2, 4)])
    assert {*assets, *policies} <= set(texts(comparison.figure("frontier")))
    rows = read(comparison.files()["frontier.csv"])
    assert (rows[2]["policy"], rows[2]["weight._Акции"]) == ("'=1+1", "0.5")
    assert all(heading[0].isalpha() for heading in rows[0])
    assert all(re.fullmatch(r"[a-z0-9_.]+", key) for key in comparison.metrics())


def test_a_long_sweep_keeps_its_ends_in_the_figure_and_all_of_it_in_the_table():
    comparison = compare([assessed(aversion, MIX) for aversion in range(2, 42)])
    figure = comparison.figure("frontier")
    rows = [label.get_text() for label in panel(figure, "Weights today").get_yticklabels()]
    assert (rows[0], rows[-2], len(rows)) == ("γ = 2", "γ = 41", 30)
    assert len(comparison.frontier.rows()) == 41


def test_the_runs_are_labelled_by_what_differs(swept):
    labels = panel(swept.figure("runs"), "Certainty equivalent").get_yticklabels()
    assert [label.get_text() for label in labels] == ["risk_aversion=8", "risk_aversion=2", "risk_aversion=4"]


def test_runs_that_differ_in_too_much_for_an_axis_are_labelled_by_their_folders(tmp_path):
    results = {"now": assessed(2), "proposed": assessed(4, cash=0.031, upper=0.21, anchors=64)}
    figure = compare([save(result, tmp_path / name / "seed-0") for name, result in results.items()]).figure("runs")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["now", "proposed"]
    assert figure.legends[0].get_texts()[1].get_text().startswith("proposed: market.risk_free=0.031")
