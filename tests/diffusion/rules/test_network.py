"""The chart is judged by the limits themselves, and the trained network by closed forms."""

import io

import numpy as np
import pytest
import torch

import scapi
from scapi.diffusion.model.points import ActionSet
from scapi.diffusion.rules.network import FeasibleChart, Network, train_network
from scapi.errors import ScapiError
from scapi.examples import life_cycle
from tests.numerics.qp.instances import SHAPES, random_instance

PREMIA, VOLATILITY = np.array([0.08, 0.04, -0.03]), 0.2
TIMES, WEALTH = np.array([0.1, 0.5, 0.9]), np.array([[1.0], [0.9], [1.2]])


def merton(unit=1.0, **limits):
    """Independent assets and a risk aversion of 2, so the free weights are (1, 0.5, −0.375)."""
    return scapi.Diffusion(
        drift=lambda t, s, a: s * (a @ torch.tensor(PREMIA))[:, None],
        diffusion=lambda t, s, a: (VOLATILITY * s * a)[:, None],
        terminal_reward=lambda s: -unit / s[:, 0],
        horizon=1.0,
        start=[1.0],
        actions=3,
        state_lower=[0.0],
        **limits,
    )


def steering(terminal_reward):
    return scapi.Diffusion(
        drift=lambda t, s, a: a,
        diffusion=lambda t, s, a: torch.ones_like(s)[:, None],
        running_reward=lambda t, s, a: -(a[:, 0] ** 2),
        terminal_reward=terminal_reward,
        horizon=1.0,
        start=[1.0],
        actions=1,
    )


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "zero rows"])
@pytest.mark.parametrize("seed", range(2))
def test_the_chart_is_feasible_everywhere_and_the_same_in_pytorch(shape, seed):
    instance = random_instance(seed, shape, assets=12)
    centre = next(ActionSet(instance.limits).candidates())
    chart = FeasibleChart.of(instance.limits, centre)
    outputs = np.random.default_rng(seed).standard_normal((60, 12)) * np.r_[0, np.logspace(-2, 3, 59)][:, None]
    actions = chart(outputs)
    assert instance.violation(actions) < 1e-9
    np.testing.assert_allclose(actions[0], centre, atol=1e-12)
    tensor = torch.tensor(outputs, requires_grad=True)
    twin = chart.on(torch)(tensor, torch)
    np.testing.assert_allclose(twin.detach(), actions, atol=1e-9)
    assert torch.autograd.grad(twin.sum(), tensor)[0].isfinite().all()


@pytest.mark.parametrize(
    ("limits", "weights"),
    [
        ({"lower": [0, 0, 0], "upper": [0.6, None, None]}, [0.6, 0.5, 0]),
        ({"lower": 0, "linear": [{"coefficients": [1, 1, 1], "max": 1}]}, [0.75, 0.25, 0]),
        ({"linear": [{"coefficients": [1, 1, 1], "min": 0, "max": 0}]}, [0.625, 0.125, -0.75]),
    ],
    ids=["bounds", "budget", "equality"],
)
def test_it_learns_mertons_weights(limits, weights):
    np.testing.assert_allclose(train_network(merton(**limits), 80, 0)(TIMES, WEALTH), [weights] * 3, atol=0.08)


def test_it_learns_a_linear_feedback():
    network = train_network(steering(lambda s: -(s[:, 0] ** 2)), 100, 0)
    t, s = np.repeat([0.4, 0.8], 5), np.tile(np.linspace(0, 1.2, 5), 2)
    np.testing.assert_allclose(network(t, s[:, None])[:, 0], -s / (2 - t), atol=0.08)


def test_only_the_seed_changes_the_result_and_not_the_unit_of_the_reward():
    def actions(unit, seed):
        return train_network(merton(unit, lower=0), 5, seed)(TIMES, WEALTH)

    plain = actions(1.0, 0)
    np.testing.assert_array_equal(actions(1.0, 0), plain)
    assert abs(actions(1.0, 1) - plain).max() > 1e-4
    for unit in 1e-30, 1e30:
        np.testing.assert_allclose(actions(unit, 0), plain, rtol=1e-6)


def test_paths_without_a_finite_reward_do_not_stop_the_others():
    problem = steering(lambda s: s[:, 0] + 1e-9 * torch.sqrt(2.5 - s[:, 0]))  # NaN on a sixth of the paths
    np.testing.assert_allclose(train_network(problem, 40, 0)(TIMES, WEALTH), 0.5, atol=0.1)


def test_it_says_so_when_no_path_has_a_finite_reward():
    problem = scapi.Diffusion(
        drift=lambda t, s, a: 1 + a,
        diffusion=lambda t, s, a: 0.01 + 0 * s[:, None],
        terminal_reward=lambda s: torch.log(50 - s[:, 0]),
        horizon=100.0,
        start=[1.0],
        actions=1,
    )
    with pytest.raises(ScapiError, match="no path has a finite reward"):
        train_network(problem, 2, 0)


def test_it_starts_at_the_safe_action_and_survives_a_file_without_pickle():
    problem, states = life_cycle.problem, np.array([[0.0, 1.0], [3.0, 0.5], [1e9, 1e-9]])
    np.testing.assert_allclose(train_network(problem, 0, 0)(TIMES, states), [problem.safe_action] * 3)
    network, file = train_network(problem, 3, 0), io.BytesIO()
    np.savez(file, **network.to_arrays("network."))
    loaded = Network.from_arrays(np.load(io.BytesIO(file.getvalue()), allow_pickle=False), "network.", problem)
    assert abs(network(TIMES, states) - problem.safe_action).min() > 1e-6
    np.testing.assert_array_equal(loaded(TIMES, states), network(TIMES, states))


def test_the_neural_policy_is_the_network_that_a_run_starts_from():
    problem = merton(lower=0.0)
    policy = scapi.neural_policy(problem, training_steps=3, seed=4)
    assert np.array_equal(policy(TIMES, WEALTH), train_network(problem, 3, 4)(TIMES, WEALTH))
    with pytest.raises(scapi.InputError, match="from_portfolio"):
        scapi.neural_policy(scapi.load_problem("merton"))
