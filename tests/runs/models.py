"""A Diffusion that solves in a moment, as a user's file that imports a module beside it."""

import numpy as np

STEERING = """\
import torch
import steering_costs

import scapi

problem = scapi.Diffusion(
    drift=lambda t, s, a: a - 0.5 * s,
    diffusion=lambda t, s, a: (0.3 + 0.1 * a[:, :1, None]).expand(-1, 2, 1) * torch.tensor([[1.0], [0.5]]),
    running_reward=steering_costs.running,
    terminal_reward=lambda s: -(s**2).sum(1),
    horizon=1.0,
    start=[1.0, -0.5],
    actions=2,
    upper=[None, 0.25],
    state_names=["height", "=tilt"],
    action_names=["lift", "=trim"],
    solver={"iterations": 2, "anchors": 32, "knots": 3, "steps": 4, "features": 4, "certificate_paths": 256},
)
"""

COSTS = """\
PRICE = 0.5


def running(t, s, a):
    return -PRICE * (a**2).sum(1)
"""


def write_model(folder, text=STEERING, name="steering"):
    """Returns what `scapi run` takes."""
    (folder / "steering_costs.py").write_text(COSTS)
    (folder / f"{name}.py").write_text(text, encoding="utf-8")
    return f"{folder / name}.py:problem"


def assert_same_policy(found, expected):
    ours, theirs = found.to_arrays(), expected.to_arrays()
    assert ours.keys() == theirs.keys()
    for name, array in theirs.items():
        np.testing.assert_array_equal(ours[name], array, name)
    states = np.random.default_rng(0).standard_normal((5, 2))
    np.testing.assert_array_equal(found(0.4, states), expected(0.4, states))
