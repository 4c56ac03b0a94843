import math
from pathlib import Path

import pandas as pd
import pytest

import scapi
from tests.charts.reading import VIEW_TAGS, View, texts
from tests.outputs.comparison.assessed import assessed, merton
from tests.outputs.comparison.folders import save, shifted

STORED = Path(__file__).parents[1] / "outputs" / "folders" / "stored"


@pytest.fixture(scope="module")
def swept():
    return scapi.compare(assessed(aversion, upper=upper) for upper in (0.3, 1) for aversion in (2, 8))


def test_the_tables_are_labelled_by_the_settings_that_differ(swept):
    assert swept.table.index.names == swept.weights.index.names == ["investor.risk_aversion", "constraints.upper"]
    assert swept.table.loc[(8, 1), "certainty_equivalent"] == pytest.approx(0.02 + 0.025 / 8)
    assert swept.table.loc[(8, 1), "volatility"] == pytest.approx(math.sqrt(0.05) / 8)
    assert swept.weights.loc[(2, 0.3)].to_dict() == pytest.approx({"stocks": 0.3, "bonds": 0.3})
    assert list(swept.runs.index) == [f"result {number}" for number in (1, 2, 3, 4)]
    line = swept.frontier.loc[1]
    assert line.loc["solved"]["cash"].to_dict() == pytest.approx({2: 0, 8: 0.75})
    assert line.loc["60/40"]["weight.stocks"].tolist() == [0.6]
    pair = "investor.risk_aversion=2, constraints.upper=1", "investor.risk_aversion=2, constraints.upper=0.3"
    assert swept.verdicts.loc[(*pair, "weights"), "difference"] == pytest.approx(0.2)


def test_it_shows_itself_briefly_and_prints_the_commands_text(swept):
    assert repr(swept) == "ComparedRuns(4 runs in 4 groups by investor.risk_aversion and constraints.upper)"
    assert "The frontier with constraints.upper=0.3:" in str(swept)
    view = View(swept._repr_html_())
    assert view.rows["risk aversion 8"][3:] == ["12.5%", "12.5%", "75.0%"]
    assert "continuous rate" in view.words
    assert "60/40 breaks the mandate" in view.words


def test_it_plots_what_the_runs_have(swept):
    assert "The frontier over risk aversion, γ" in texts(swept.plot())
    assert "Certainty equivalent" in texts(swept.plot("runs"))
    with pytest.raises(scapi.InputError, match="Ask for 'frontier' or 'runs'"):
        swept.plot("budgets")


def test_folders_and_results_mix_and_nothing_is_written_unless_asked(solved, tmp_path):
    other = save(shifted(solved[0], rate=1e-4), tmp_path / "other", seed=1)
    compared = scapi.compare(solved[0], [str(other)])
    assert compared.table["spread.certainty_equivalent"].tolist() == pytest.approx([1e-4 / math.sqrt(2)])
    assert compared.frontier is None
    assert compared.verdicts.empty
    assert "continuous rate" in View(compared._repr_html_()).words
    assert list(tmp_path.iterdir()) == [other]

    scapi.compare(solved[0], other, out="review")
    assert pd.read_csv("review/comparison.csv")["seed"].tolist() == compared.runs["seed"].tolist() == [0, 1]
    with pytest.raises(scapi.InputError, match="pass another out"):
        scapi.compare(other, out="review")


def test_diffusions_have_a_value_and_actions(solved_model):
    result, folder = solved_model
    compared = scapi.compare(result, folder)
    assert compared.table["value"].tolist() == [result.value.estimate]
    assert compared.weights.loc[1].tolist() == pytest.approx(result.policy()[0])
    assert "expected reward" in View(compared._repr_html_()).words
    assert "Actions at the start" in texts(compared.plot())


@pytest.mark.parametrize("study", ["format-1", "format-2", "format-3"])
def test_the_studies_of_earlier_releases_compare(study):
    compared = scapi.compare(STORED / study)
    assert compared.table.index.name == "solver.iterations"
    assert sorted(compared.table.index) == [2, 60]


def test_names_stay_text_in_the_view():
    assets, policies = ("<i>日本株</i>", "$a$"), {"<script>x</script>": {"$a$": 1}}
    for aversions in (2, 4), (2,):
        view = View(scapi.compare([assessed(each, policies, assets=assets) for each in aversions])._repr_html_())
        assert view.tags <= VIEW_TAGS
        assert all(asset in view.words for asset in assets)


@pytest.mark.parametrize(
    ("given", "message"),
    [([], "nothing to compare"), ("nowhere", "does not exist"), (merton(2), "Solve it first"), ({}, "Pass its values")],
)
def test_what_is_no_run_is_refused_with_advice(given, message):
    with pytest.raises(scapi.InputError, match=message):
        scapi.compare(given)
