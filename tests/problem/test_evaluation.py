"""The `evaluation:` block."""

import json
from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.problem import dump_problem
from tests.runs.support import EVALUATION, GLIDE, MERTON, SMALL, small_problem, write_problem


def test_a_glide_path_is_linear_between_its_years_and_level_outside_them():
    years = {8: {"bonds": "50%"}, 2: [0.9, 0.1]}
    path = replace(small_problem(MERTON), evaluation={"policies": {"a": {"years": years}}}).evaluation.policies["a"]
    found = [path.at(year) for year in (0, 2, 5, 8, 10)]
    np.testing.assert_allclose(found, [[0.9, 0.1], [0.9, 0.1], [0.45, 0.3], [0, 0.5], [0, 0.5]], atol=1e-15)


@pytest.mark.parametrize(
    ("policy", "weights"), [("[60%, null]", [0.6, 0]), ("[60%, 0.4]", [0.6, 0.4]), ("[2, -1]", [2, -1])]
)
def test_weights_may_be_left_out_or_spelled_either_way(tmp_path, policy, weights):
    path = write_problem(tmp_path, f"{SMALL}evaluation:\n  policies:\n    mine: {policy}\n")
    assert scapi.load_problem(path).evaluation.policies["mine"].at(0).tolist() == weights


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("{stoks: 60%}", "policies.mine: unknown asset 'stoks'. Did you mean 'stocks'?"),
        ("{years: {0: {gold: 1}}}", "policies.mine.years.0: unknown asset 'gold'"),
        ("{years: {0: [1, 0], 2: [0, 1]}}", "year 2 is past the horizon of 1 year. Count years from today"),
        ("{years: {-1: [1, 0]}}", "year -1 is in the past"),
        ("{years: {1: [1, 0], '1.0': [0, 1]}}", "year 1 is given twice"),
        ("{years: []}", "expected the weights in some years"),
        ("{0: {stocks: 1}, 1: {bonds: 1}}", "Write a glide path as {years: {0: {stocks: 90%}"),
        ("{stocks: 60, bonds: 40}", "add up to 100 times wealth. Write 60% as 0.6 or 60%."),
        ("{stocks: 130, bonds: -30}", "add up to 100 times wealth"),
        ("{stocks: 60%, bonds: 5}", "5 stands among percents, and would be 500% of wealth. Write 5% or 500%."),
        ("[60%, -1]", "Write -1% or -100%."),
        ("{stocks: 1e12, bonds: -1e12}", "a position of 1e+12 times wealth"),
        ("{stocks: 60%, cash: 30%}", "with cash the weights add up to 90.00%"),
        ("{stocks: .nan}", "NaN at asset 'stocks'"),
        ("[1, 0, 0]", "the market has 2 assets"),
        ("60%", "Write them as {stocks: 60%, bonds: 40%}."),
    ],
)
def test_a_bad_policy_is_refused_with_its_file_and_key(tmp_path, policy, message):
    path = write_problem(tmp_path, f"{SMALL}evaluation:\n  policies:\n    mine: {policy}\n")
    with pytest.raises(scapi.InputError, match=r"fund.yaml: evaluation.policies.mine") as refusal:
        scapi.load_problem(path)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"target": 4}, "Write 4% a year as 0.04 or 4%"),
        ({"targt": 0.04}, "Did you mean 'target'"),
        ({"policies": [{"stocks": 1}]}, "expected a name for each policy"),
        ({"policies": {" Solved": [1, 0]}}, "Pick another name"),
        ({"policies": {"solved at ½": [1, 0]}}, "Pick another name"),
        ({"policies": {1: [1, 0], "1": [0, 1]}}, "repeats the name '1'"),
        ({"policies": {f"p{n}": [1, 0] for n in range(21)}}, "the limit is 20"),
        ({"policies": {"mine": lambda t, z: [1, 0]}}, "Pass it to scapi.evaluate"),
    ],
)
def test_a_bad_block_is_refused(block, message):
    with pytest.raises(scapi.InputError, match=message):
        replace(small_problem(), evaluation=block)


@pytest.mark.parametrize(
    "block",
    [
        {},
        {"target": 1 / 30, "policies": {"z": {"cash": 1}, 2030: [1.3, -0.3], "no": [1e-7, 0]}},
        {"policies": {'a: "b" #\n日本': {"years": {0: [0, 0], 1 / 3: [0.1, 0.2], 1e-5: [1, 0], 1: {"bonds": 1}}}}},
    ],
)
def test_the_block_comes_back_from_a_dump_exactly_and_in_order(tmp_path, block):
    problem = replace(small_problem(), evaluation=block)
    loaded = scapi.load_problem(write_problem(tmp_path, dump_problem(problem)))
    assert json.dumps(loaded.evaluation.stated()) == json.dumps(problem.evaluation.stated())
    assert list(loaded.evaluation.policies) == list(map(str, block.get("policies", ())))


def test_assets_may_be_named_years_and_cash():
    problem = small_problem(MERTON.replace("[stocks, bonds]", "[years, cash]"))
    block = {"policies": {"a": {"years": 0.3, "cash": 0.2}, "b": {"years": {0: {"years": 1}, 10: {"cash": 1}}}}}
    fixed, glide = replace(problem, evaluation=block).evaluation.policies.values()
    assert (fixed.at(5).tolist(), glide.at(5).tolist()) == ([0.3, 0.2], [0.5, 0.5])


def test_set_changes_one_year_of_a_dumped_glide_path_or_removes_a_policy(tmp_path):
    path = write_problem(tmp_path, dump_problem(small_problem(SMALL + EVALUATION)))
    changes = [f"evaluation.policies={{{GLIDE[1:]}: {{years: {{0: [1, 0], 1: [0, 1]}}}}, gone: [0, 0]}}"]
    path = write_problem(tmp_path, dump_problem(scapi.load_problem(path, changes)))
    changes = [f"evaluation.policies.{GLIDE[1:]}.years.1.stocks=20%", "evaluation.policies.gone=null"]
    [glide] = scapi.load_problem(path, changes).evaluation.policies.values()
    assert glide.weights.tolist() == [[1, 0], [0.2, 1]]


def test_a_shorter_horizon_is_blamed_for_a_glide_path_past_it(tmp_path):
    with pytest.raises(scapi.InputError, match=r"with --set investor.horizon=0.5: evaluation.* past the horizon"):
        scapi.load_problem(write_problem(tmp_path, SMALL + EVALUATION), ["investor.horizon=0.5"])
