"""The model of the run stored beside it."""

import torch

import scapi

problem = scapi.Diffusion(
    drift=lambda t, s, a: s * (0.02 + 0.05 * a[:, :1] - a[:, 1:]),
    diffusion=lambda t, s, a: (0.2 * s * a[:, :1])[:, :, None],
    running_reward=lambda t, s, a: -torch.exp(-0.04 * t) / (a[:, 1] * s[:, 0]),
    terminal_reward=lambda s: -1 / s[:, 0],
    horizon=1,
    start=[1.0],
    actions=2,
    lower=[None, 0],
    solver={"anchors": 32, "knots": 4, "features": 2, "certificate_paths": 256},
)
