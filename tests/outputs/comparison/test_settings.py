import numpy as np
import pytest

import scapi
from scapi.outputs.comparison.settings import differences, flatten
from tests.problems import random_problem
from tests.runs.support import ENDOWMENT, SMALL, write_problem


@pytest.mark.parametrize(
    ("change", "key", "values"),
    [
        ("solver.anchors=64", "solver.anchors", [None, 64]),
        ("investor.risk_aversion=7", "investor.risk_aversion", [5, 7]),
        ("investor.start.dp=0.5", "investor.start.dp", [0.2, 0.5]),
        ("constraints.upper=0.7", "constraints.upper", [0.6, 0.7]),
        ("constraints.upper.bonds=0.1", "constraints.upper.bonds", [0.6, 0.1]),
        ("constraints.lower=null", "constraints.lower", [0, None]),
        ("constraints.budget=null", "constraints.budget.max", [1, None]),
        ("market.loadings=[[0.02], [0.001]]", "market.loadings.stocks.dp", [0.01, 0.02]),
    ],
)
def test_the_key_that_was_changed_is_the_one_named(tmp_path, change, key, values):
    path = write_problem(tmp_path, SMALL)
    problems = scapi.load_problem(path), scapi.load_problem(path, [change, "solver.seed=3"])
    assert differences([flatten(problem) for problem in problems]) == [{key: value} for value in values]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("market.risk_free_loadings=null", {"market.risk_free_loadings.dp": [0.004, 0]}),
        ("market.relative_to=null", {"market.relative_to.name": ["prices", None]}),
        ("market.relative_to.growth=0.02", {"market.relative_to.growth": [0.015, 0.02]}),
        ("market.relative_to.asset_covariance=[0.001, 0]", {"market.relative_to.asset_covariance.bonds": [0.0003, 0]}),
        ("investor.spending.bequest=0", {"investor.spending.bequest": [20, 0]}),
        (
            "investor.spending={rate: 4%}",
            {"investor.spending.discount": [0.03, None], "investor.spending.bequest": [20, None]}
            | {"investor.spending.rate": [None, 0.04]},
        ),
    ],
)
def test_the_rate_l_and_spending_set_runs_apart(tmp_path, change, expected):
    path = write_problem(tmp_path, ENDOWMENT)
    first, second = differences([flatten(scapi.load_problem(path, changes)) for changes in ([], [change])])
    assert {key: [first[key], second[key]] for key in first} == expected


def market(means, order=slice(None)):
    names, risks = np.array(list("abcde"))[: len(means)], np.linspace(0.01, 0.05, 5)[: len(means)]
    arrays = np.array(means)[order], np.diag(risks[order])
    return flatten(scapi.Problem(scapi.Market(0.02, *arrays, assets=names[order].tolist()), scapi.Investor(3, 1)))


def test_an_array_with_many_changes_is_summed_up():
    _, changed = differences([market([0.01] * 5), market([0.01, 0.02, 0.02, 0.02, 0.04])])
    assert changed == {"market.excess_return": "version 2 (4 of 5 differ, by up to 0.03)"}


def test_the_order_of_the_assets_is_no_difference_and_an_added_one_is_one():
    means = [0.01, 0.02, 0.03, 0.04, 0.05]
    assert market(means) == market(means, slice(None, None, -1))
    expected = [{"market.assets": "4 names"}, {"market.assets": "5 names, with e"}]
    assert differences([market(means[:4]), market(means)]) == expected


def test_a_group_that_one_problem_lacks_is_named():
    group = {"groups": [{"name": "oil", "assets": ["A0"], "max": 0.1}]}
    _, changed = differences([flatten(random_problem(0, 2, 0, constraints=limits)) for limits in (None, group)])
    assert changed == {"constraints.groups.oil.assets": "A0", "constraints.groups.oil.max": 0.1}
