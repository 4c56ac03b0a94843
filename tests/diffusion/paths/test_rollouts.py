"""A model that cannot be solved is reported, with a time and a state at which the fault really is."""

import math
import re

import pytest
import torch

import scapi
from tests.diffusion.solving import solved

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def steered(**changes):
    """Without changes, a regulator that converges."""
    arguments = {
        "drift": lambda t, s, a: a,
        "diffusion": lambda t, s, a: 0.1 + 0 * s[:, None],
        "running_reward": lambda t, s, a: -(a[:, 0] ** 2),
        "terminal_reward": lambda s: -(s[:, 0] ** 2),
    }
    problem = scapi.Diffusion(horizon=1.0, start=[1.0], actions=1, state_names=["level"], **arguments | changes)
    return solved(problem, anchors=32, knots=2, steps=4, field="affine", tolerance=0.02, iterations=10)


def first_place(result, words):
    assert result.status == "not_converged"
    assert torch.tensor(result.policy()).isfinite().all()
    assert result.faults[0].startswith(words), result.faults
    return tuple(map(float, re.search(r"time (\S+) and state level = (\S+)\. ", result.faults[0]).groups()))


def test_the_sound_model_converges_without_a_fault():
    result = steered()
    assert (result.status, result.faults) == ("converged", ())


def test_paths_that_explode():
    result = steered(drift=lambda t, s, a: 3 * s**3 + a, lower=-0.5, upper=0.5)
    time, level = first_place(result, "Paths explode")
    assert 0.1 < time < 0.7  # the exact paths do near 1/6, and Euler's a few steps later
    assert level > 1e3
    assert result.value.upper - result.value.lower == float("inf")


def test_a_reward_that_is_not_finite_on_the_way():
    result = steered(drift=lambda t, s, a: 4 + 0 * a, running_reward=lambda t, s, a: (3 - s[:, 0]).log() - a[:, 0] ** 2)
    time, level = first_place(result, "Paths explode, or their reward is not finite")
    assert 0.4 < time < 0.55
    assert 3 <= level < 3.3


def test_paths_that_leave_the_domain():
    result = steered(drift=lambda t, s, a: a - 2, lower=-0.1, upper=0.1, state_lower=[0])
    time, level = first_place(result, "Paths leave the domain")
    assert 0.3 < time < 0.55
    assert 0 <= level < 0.2
    assert (result.value.lower, result.value.upper) == (-math.inf, math.inf)


def test_a_hamiltonian_that_turns_convex():
    result = steered(running_reward=lambda t, s, a: (t - 0.5) * a[:, 0] ** 2, lower=-1, upper=1)
    assert 0.5 <= first_place(result, "The Hamiltonian is not concave")[0] < 0.56


def test_a_hamiltonian_that_only_the_second_adjoint_makes_convex():
    result = steered(
        drift=lambda t, s, a: 0.05 * a * s,
        diffusion=lambda t, s, a: 0.2 * (a * s)[:, None],
        running_reward=None,
        terminal_reward=lambda s: s[:, 0] ** 2,
    )
    assert first_place(result, "The Hamiltonian is not concave") == (0, 1)


def test_a_hamiltonian_without_a_maximum():
    result = steered(running_reward=None, terminal_reward=lambda s: s[:, 0])
    assert first_place(result, "The Hamiltonian has no maximum") == (0, 1)
