"""Calling a policy, and storing it."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from scapi import InputError, Policy, solve
from tests.problems import one_asset_problem, random_problem


@pytest.fixture(scope="module")
def policy():
    constraints = {"lower": 0, "upper": 0.5, "budget": {"min": 1, "max": 1}}
    return solve(random_problem(1, 4, 2, horizon=2, constraints=constraints, iterations=3)).policy


@pytest.fixture
def states(policy):
    return policy.start + np.random.default_rng(0).standard_normal((6, 2)) @ np.linalg.inv(policy.model.whitening).T


def test_every_way_of_giving_points_agrees(policy, states):
    expected = policy(np.full(6, 0.5), states)
    frame = pd.DataFrame(states, columns=policy.factors).iloc[:, ::-1].assign(date="unused")
    assert expected.shape == (6, 4)
    np.testing.assert_array_equal(policy(0.5, states), expected)
    np.testing.assert_array_equal(policy(0.5, states.tolist()), expected)
    np.testing.assert_allclose(policy(0.5, frame), expected, atol=1e-12)
    for one in states[2], frame.iloc[2], frame.iloc[2].to_dict():
        np.testing.assert_allclose(policy(0.5, one), expected[2:3], atol=1e-12)
    np.testing.assert_allclose(policy([0.5, 0.5], states[2]), expected[[2, 2]], atol=1e-12)
    np.testing.assert_array_equal(policy(), policy(0, policy.start))
    assert policy(0.5, np.zeros((0, 2))).shape == (0, 4)


def test_one_plain_state_gets_the_answer_that_a_batch_gives(policy, states):
    late = replace(policy.field, knots=0.5 + 0.75 * policy.field.knots)  # it is held still before its first knot
    for each in policy, replace(policy, field=late):
        times = np.r_[np.linspace(0, 2, 23), each.field.knots]
        for z in states:
            one_by_one = np.vstack([each(t, z) for t in times.tolist()])
            np.testing.assert_allclose(one_by_one, each(times, z), rtol=0, atol=1e-12)


def test_threads_and_copies_of_a_used_policy_get_the_same_bits(policy, states):
    batches = [np.repeat(states, 200, axis=0)[::step] for step in range(1, 9)]
    expected = [policy(0.5, batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(partial(policy, 0.5), batches)), expected)
    np.testing.assert_array_equal(deepcopy(policy)(0.5, states[0]), policy(0.5, states[0]))


def test_with_one_factor_a_flat_array_is_a_list_of_states():
    policy = solve(one_asset_problem(3, 1), iterations=1).policy
    np.testing.assert_array_equal(policy(0, [0.1, 0.2, 0.3]), policy(0, [[0.1], [0.2], [0.3]]))


def test_many_points_and_far_states_stay_feasible(policy):
    x = np.random.default_rng(1).standard_normal((20_000, 2)) * np.logspace(0, 4, 20_000)[:, None]
    weights = policy(1.0, policy.start + x @ np.linalg.inv(policy.model.whitening).T)
    assert weights.shape == (20_000, 4)
    assert 0 <= weights.min() <= weights.max() <= 0.5
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-9)


def test_holdings_keep_names_and_add_up(policy):
    holdings = policy.holdings()
    assert tuple(holdings.index) == policy.assets
    np.testing.assert_array_equal(holdings["weight"], policy()[0])
    np.testing.assert_allclose(holdings["myopic"] + holdings["hedging"], holdings["weight"], atol=1e-15)


@pytest.mark.parametrize(
    ("t", "z", "message"),
    [
        (2.5, None, "outside the plan.*0 to 2"),
        (-0.1, None, "outside the plan"),
        (np.nan, None, "t holds NaN"),
        ("soon", None, "t must be an array of numbers"),
        ([0, 1, 2], np.zeros((2, 2)), r"shape \(3,\) for 2 states"),
        (0, np.zeros((4, 3)), r"Give \(points, 2\)"),
        (0, [[0, np.inf]], "z holds NaN or infinity"),
        (0, {"dp": 1}, "no value for"),
        (0, [1e30, 0], "Check its units"),
        (0, np.array([1e30, 0]), "Check its units"),
        (0, np.array([np.nan, 0]), "z holds NaN or infinity"),
    ],
)
def test_bad_points_are_named(policy, t, z, message):
    with pytest.raises(InputError, match=message):
        policy(t, z)


def test_arrays_restore_the_policy_exactly(policy, states):
    restored = Policy.from_arrays(policy.to_arrays())
    np.testing.assert_array_equal(restored(0.3, states), policy(0.3, states))
    assert (restored.assets, restored.factors, restored.horizon) == (policy.assets, policy.factors, 2)


def test_holdings_fill_in_the_factors_that_a_mapping_leaves_out(policy):
    np.testing.assert_array_equal(policy.holdings(1, {"F1": 0.4})["weight"], policy(1, [policy.start[0], 0.4])[0])
    with pytest.raises(InputError, match="z names \\['F9'\\]"):
        policy.holdings(1, {"F9": 0.4})
