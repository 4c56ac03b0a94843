"""The forms in which a policy may come, and the errors for those that cannot be valued."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import scapi
from scapi import InputError, Investor, Market
from scapi.portfolio.evaluation.rules import rule_of
from tests.portfolio.evaluation.support import rate_of
from tests.problems import random_problem

PROBLEM = random_problem(0, 3, 2, first_field="auto")
STATES = np.random.default_rng(0).standard_normal((4, 2))


@pytest.fixture(scope="module")
def policy():
    return scapi.solve(PROBLEM).policy


@pytest.mark.parametrize(
    "function",
    [
        lambda t, z: np.column_stack([z[:, 0], 0 * t, t]),
        lambda t, z: {"A2": t, "A0": z[:, 0]},
        lambda t, z: pd.DataFrame({"A2": t, "A0": z[:, 0]}),
        lambda t, z: [[row[0], 0, t if t > 0 else 0] for row in z],
    ],
)
def test_a_function_may_answer_by_position_or_by_name(function):
    assert rule_of("mine", function, PROBLEM).weights(1.5, STATES).tolist() == [[z[0], 0, 1.5] for z in STATES]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"A7": 0.5}, "A7"),
        ({"years": {0: {"A0": 1}, 3: {"A0": 0}}}, "year 3 is past the horizon of 2 years"),
        (lambda t, z: np.full((len(z), 3), np.nan), "returned NaN for asset 'A0' at t = 0"),
        (lambda t, z: np.zeros((len(z), 2)), r"returned the shape \(6, 2\) for 6 points.*as \(points, 3\)"),
        (lambda t, z: np.zeros((3, len(z))), r"returned the shape \(3, 6\)"),
        (lambda t, z: np.r_[z[0], 1], "returned one portfolio for 6 states, and it depends on them"),
        (lambda t, z: None, "returned nothing"),
        (lambda t, z: "stocks", "not an array of numbers"),
        (lambda t, z: {"gold": 1.0}, "gold"),
        (lambda z: z, "raised TypeError"),
        (lambda t, z: np.where(t[:, None] < 1.9, 0.1, np.inf) + np.zeros(3), "returned inf for .* at t = 1.9"),
    ],
)
def test_a_policy_that_cannot_be_valued_is_refused_before_any_work(given, message):
    with pytest.raises(InputError, match=message):
        rule_of("mine", given, PROBLEM)


def test_a_nan_that_only_some_paths_reach_is_refused_with_its_state():
    edge = PROBLEM.start[0] - 1.5 * PROBLEM.market.stationary_covariance[0, 0] ** 0.5
    with pytest.raises(InputError, match=r"'mine' returned NaN .* F0 = .* any value occurs"):
        rate_of(PROBLEM, lambda t, z: np.sqrt(z[:, :1] - edge) * np.full(3, 0.1))


def test_a_solved_policy_follows_names_into_a_market_with_another_order(policy):
    assets, factors, keys = [2, 0, 1], [1, 0], PROBLEM.market.stated()
    axes = {"excess_return": [assets], "covariance": [assets, assets], "factor_mean": [factors]}
    axes |= {key: [assets, factors] for key in ("loadings", "cross_covariance")}
    axes |= {key: [factors, factors] for key in ("mean_reversion", "factor_covariance")}
    keys |= {key: keys[key][np.ix_(*order)] for key, order in axes.items()}
    other = replace(PROBLEM, market=Market(**keys | {"assets": ["A2", "A0", "A1"], "factors": ["F1", "F0"]}))
    assert rule_of("mine", policy, other).weights(1.0, STATES[:, factors]) == pytest.approx(
        policy(1.0, STATES)[:, assets], abs=1e-6
    )


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (random_problem(0, 3, 1), "lacks the factor 'F1'. Give a market with the same factors"),
        (random_problem(0, 4, 2), "has the asset 'A3'"),
        (replace(PROBLEM, investor=Investor(4, 5)), "ends after 2 years, and the horizon is 5"),
    ],
)
def test_a_solved_policy_is_refused_where_it_cannot_be_followed(policy, problem, message):
    with pytest.raises(InputError, match=message):
        scapi.evaluate(problem, policy)
