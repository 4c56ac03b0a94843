"""The `trading:` block of a problem file."""

import math

import pandas as pd
import pytest

from scapi.data.loading import load_problem
from scapi.problem import Problem, dump_problem
from tests.portfolio.backtest.support import write_files
from tests.problem.builders import FUND, loaded, refusal


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ("0.002", [0.002] * 3),
        ("0.2%", [0.002] * 3),
        ("0", [0] * 3),
        ("[0.1%, 0, 3e-3]", [0.001, 0, 0.003]),
        ("{gold: 0.3%, stocks: 0.1%, bonds: 0}", [0.001, 0, 0.003]),
    ],
)
def test_a_cost_is_a_number_a_list_or_a_mapping(tmp_path, cost, expected):
    terms = loaded(tmp_path, FUND + f"trading: {{cost: {cost}}}").trading
    assert (terms.cost.tolist(), terms.per_year, terms.max_turnover) == (expected, 12, math.inf)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ("{cost: -0.1%}", ("trading.cost", "cannot be negative")),
        ("{cost: [0, -0.001, 0]}", ("bonds", "cannot be negative")),
        ("{cost: 0.2}", ("trading.cost", "Write 20 bp as 0.002 or 0.2%")),
        ("{cost: .nan}", ("trading.cost",)),
        ("{cost: [0.001, 0.002]}", ("trading.cost", "3")),
        ("{cost: {stocks: 0, bonds: 0, gold: 0, glod: 0}}", ("trading.cost", "glod")),
        ("{cost: {stocks: 0.1%}}", ("trading.cost", "bonds", "gold")),  # never a silent zero
        ("{per_year: 4}", ("cost",)),
        ("{cost: 0, per_year: 0}", ("trading.per_year", "Monthly is 12")),
        ("{cost: 0, max_turnover: 10}", ("trading.max_turnover", "10%")),
        ("{cost: 0, turnover: 0.1}", ("max_turnover",)),
    ],
)
def test_bad_terms_are_refused_by_key(tmp_path, block, words):
    message = refusal(loaded, tmp_path, FUND + f"trading: {block}")
    assert all(word in message for word in ("fund.yaml", *words)), message


@pytest.mark.parametrize("block", ["{cost: 0}", "{cost: [0.1%, 0, 0.07%], per_year: 0.5, max_turnover: 15%}"])
def test_a_dump_loads_back(tmp_path, block):
    problem = loaded(tmp_path, FUND + f"trading: {block}")
    assert loaded(tmp_path, dump_problem(problem)).trading.stated() == problem.trading.stated()


def test_set_adds_changes_and_removes_the_terms(tmp_path):
    text = FUND + "trading: {cost: 0.2%, max_turnover: 10%}"
    assert loaded(tmp_path, FUND, "trading.cost=0.1%").trading.cost.tolist() == [0.001] * 3
    changed = loaded(tmp_path, text, "trading.cost.gold=1%", "trading.per_year=4", "trading.max_turnover=null").trading
    assert (changed.cost.tolist(), changed.per_year, changed.max_turnover) == ([0.002, 0.002, 0.01], 4, math.inf)
    assert loaded(tmp_path, text, "trading=null").trading is None
    assert "--set trading.cost=-1%" in refusal(loaded, tmp_path, text, "trading.cost=-1%")


def test_a_series_is_matched_by_name_and_new_settings_keep_the_terms(tmp_path):
    plain, cost = loaded(tmp_path, FUND), pd.Series({"gold": 0.003, "bonds": 0.002, "stocks": 0.001})
    problem = Problem(plain.market, plain.investor, trading={"cost": cost}).with_settings(seed=1)
    assert problem.trading.cost.tolist() == [0.001, 0.002, 0.003]


def test_a_problem_from_data_has_its_terms(tmp_path):
    file = write_files(tmp_path)
    file.write_text(file.read_text() + 'trading: {cost: {"=bonds": 0.1%, stocks: 0.3%}, per_year: 4}')
    terms = load_problem(file).trading
    assert (terms.cost.tolist(), terms.per_year) == ([0.003, 0.001], 4)
    assert "cannot be negative" in refusal(load_problem, file, ["trading.cost.stocks=-1%"])
