"""`scapi.evaluate`: the forms of its arguments, and how its results show. The numbers are judged in tests/portfolio."""

import io

import numpy as np
import pandas as pd
import pytest

import scapi
from tests.runs.support import GLIDE, MERTON, small_problem

pytestmark = pytest.mark.usefixtures("quick_evaluations")

MIX = {"stocks": 0.5, "bonds": 0.2}
MIX_RATE = 0.02 + 0.5 * 0.04 + 0.2 * 0.01 - 4 / 2 * (0.5**2 * 0.04 + 0.2**2 * 0.01)  # in the Merton problem
BEST_RATE = 0.02 + (0.04**2 / 0.04 + 0.01**2 / 0.01) / (2 * 4)


def steady(t, z):
    return np.tile([0.5, 0.2], (len(t), 1))


@pytest.fixture(scope="module")
def merton():
    return scapi.solve(small_problem(MERTON))


@pytest.fixture(scope="module")
def several(solved):
    policies = {"ours": solved[0], "<b>$x$ 日本": MIX, "levered": [1.5, -0.2]}
    return scapi.evaluate(solved[0], policies, "3%")


@pytest.mark.parametrize(
    ("policy", "name"),
    [
        (MIX, "fixed weights"),
        ({"bonds": "20%", "cash": "30%", "stocks": "50%"}, "fixed weights"),
        (pd.Series({"bonds": 0.2, "stocks": 0.5}), "fixed weights"),
        ([0.5, 0.2], "fixed weights"),
        (np.array([[0.5, 0.2]]), "fixed weights"),
        ({"years": {0: MIX, 10: [0.5, 0.2]}}, "glide path"),
        (steady, "steady"),
        (lambda t, z: MIX, "function"),
    ],
)
def test_every_form_of_one_mix_has_its_value(merton, policy, name):
    found = scapi.evaluate(merton, policy)
    assert (found.name, found.weights, found.target) == (name, MIX, 0)
    assert found.certainty_equivalent.estimate == pytest.approx(MIX_RATE, abs=1e-9)
    assert found.loss.estimate == pytest.approx(BEST_RATE - MIX_RATE, abs=1e-9)


def test_a_problem_is_solved_first_and_a_result_is_not(merton, monkeypatch):
    assert scapi.evaluate(merton.problem, MIX).loss.estimate == pytest.approx(BEST_RATE - MIX_RATE, abs=1e-9)
    assert scapi.evaluate(merton.problem, merton.policy).loss.estimate == pytest.approx(0, abs=1e-9)
    assert [each.name for each in scapi.evaluate(merton.problem)] == ["solved"]
    monkeypatch.delattr("scapi.runs.evaluating.solve_aside")
    for arguments in ((merton, merton.policy), (merton, merton), (merton.problem, merton)):
        assert scapi.evaluate(*arguments).certainty_equivalent.estimate == pytest.approx(BEST_RATE, abs=1e-9)


def test_losses_are_unknown_if_the_problem_cannot_be_solved(merton, monkeypatch, caplog):
    def fail(*_):
        raise scapi.ScapiError("the QP failed.")

    monkeypatch.setattr("scapi.runs.evaluating.solve_aside", fail)
    found = scapi.evaluate(merton.problem, MIX)
    assert found.certainty_equivalent.estimate == pytest.approx(MIX_RATE, abs=1e-9)
    assert "loss unknown" in repr(found)
    assert "The losses are unknown" in caplog.text
    with pytest.raises(scapi.ScapiError, match="the QP failed"):
        scapi.evaluate(merton.problem)


def test_by_default_the_block_gives_the_policies_and_the_target(evaluated):
    found = scapi.evaluate(evaluated[0])
    assert list(found.table.index) == ["solved", "60/40", GLIDE]
    assert list(found.table["target"]) == [0.03] * 3
    assert list(found.table["breaks_mandate"]) == [False, False, True]
    saved = evaluated[0].assessment.table
    np.testing.assert_allclose(found.table["loss"], saved["loss"], atol=1e-4)


def test_the_seed_picks_the_paths(merton):
    first, again, other = (scapi.evaluate(merton, MIX, 0.03, seed=seed).drawdown for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": "pension"}, "not a str.*load_problem"),
        ({"policy": 0.04}, "expected weights by asset"),
        ({"policy": {"stock": 0.5}}, "unknown asset 'stock'"),
        ({"policy": {"mine": MIX, "yours": None}}, "'yours': expected weights"),
        ({"policy": [MIX, steady]}, "by name, not in a list"),
        ({"policy": {1: MIX, "1": MIX}}, "repeats the name '1'"),
        ({"policy": {f"p{n}": MIX for n in range(23)}}, "Give fewer"),
        ({"policy": {"years": {0: MIX, 11: MIX}}}, "past the horizon"),
        ({"target": 4}, "Write 4% a year"),
        ({"seed": -1}, "seed: must be at least 0"),
    ],
)
def test_wrong_arguments_are_refused(merton, arguments, message):
    with pytest.raises(scapi.InputError, match=message):
        scapi.evaluate(**{"problem": merton} | arguments)


def test_an_assessment_is_looked_up_by_name(several):
    assert (len(several), "levered" in several, "lever" in several) == (3, True, False)
    assert several["levered"].table.equals(several.table.loc[["levered"]])
    with pytest.raises(KeyError, match="Did you mean 'levered'"):
        several["lever"]


def test_repr_is_a_line_for_each_policy(several):
    ours, _, levered = repr(several).splitlines()
    assert ours.startswith("Assessment('ours': certainty equivalent 2.797% ± ")
    assert levered.endswith("breaks the mandate)")
    assert repr(several["ours"]).startswith("Appraisal('ours': ")


def test_names_stay_text_in_html_and_in_the_figure(several):
    page = several._repr_html_()
    assert "&lt;b&gt;<span>$</span>x<span>$</span> 日本" in page
    assert "<b>" not in page
    assert "stocks reaches 150%, over its maximum of 60%" in page
    assert "target of 3% a year" in several["ours"]._repr_html_()
    for figure, policies in ((several.plot(), 3), (several["levered"].plot(), 1)):
        figure.savefig(io.BytesIO(), format="png")
        growth, today = figure.axes
        assert len(growth.get_legend().get_texts()) == policies + 1
        assert today.get_yticklabels()[-1].get_text() == "levered"
