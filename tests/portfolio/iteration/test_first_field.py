"""`first_field: auto` starts from another solver's field, says so, and leaves the rest to the iteration."""

import json

import numpy as np
import pytest

import scapi
from scapi.outputs.folders.loading import load_result
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.iteration.first_field import first_state
from scapi.problem.settings import Recipe
from tests.portfolio.test_accuracy import assert_solves, rmse, sample_points
from tests.problems import one_asset_problem, random_problem
from tests.truth import OneFactorHJB, Riccati

FREE = random_problem(7, 4, 2, first_field="auto")
BOXED = one_asset_problem(5, 10, lower=0, upper=1).with_settings(first_field="auto")


def start_of(problem):
    model, market = Dynamics.of(problem), problem.market
    state = first_state(model, Recipe.of(problem.solver))
    return state.first_field, scapi.Policy(market.assets, market.factors, problem.start, model, state.field)


@pytest.mark.parametrize(("problem", "exact", "name"), [(FREE, Riccati, "riccati"), (BOXED, OneFactorHJB, "grid")])
def test_the_start_has_most_of_the_hedge_and_the_iteration_finishes_the_work(problem, exact, name):
    (said, start), truth, points = start_of(problem), exact(problem), sample_points(problem, 1)
    assert rmse(start(*points), truth.weights(*points)) < rmse(start.myopic(*points), truth.weights(*points)) / 20
    assert said == assert_solves(problem, truth, near=1e-4, far=3e-4).first_field == name


@pytest.mark.parametrize(
    "problem",
    [
        FREE.with_settings(first_field="myopic"),
        FREE.with_settings(recipe="paper"),
        FREE.with_settings(evaluation="pooled"),
        random_problem(7, 4, 4, constraints={"lower": 0}, first_field="auto"),
    ],
    ids=["asked for", "the paper's recipe", "pooled", "too many factors for a grid"],
)
def test_otherwise_the_start_is_myopic(problem):
    said, start = start_of(problem)
    assert said == "myopic"
    assert not start.field.coefficients.any()


def test_a_resumed_run_and_its_folder_remember_the_start(tmp_path):
    whole = scapi.solve(BOXED, iterations=2)
    scapi.solve(BOXED, iterations=1, out=tmp_path / "run")
    resumed = scapi.solve(BOXED, iterations=2, out=tmp_path / "run", resume=True)
    np.testing.assert_array_equal(resumed.policy.field.coefficients, whole.policy.field.coefficients)
    assert resumed.first_field == load_result(tmp_path / "run").first_field == "grid"
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["first_field"] == "grid"
