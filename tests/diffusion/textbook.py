"""Textbook diffusions in their users' own units: exponential utility, sharp ends, states without noise, and ruin."""

import numpy as np
import torch

from scapi import Diffusion
from tests.diffusion.models import Case, backward


def pairs(gamma=2.0, speed=1.0, volatility=0.2, horizon=1.0, wealth=1.0, spread=0.1):
    """Units held of a mean-reverting spread, under exponential utility. The states are wealth and the spread."""
    problem = Diffusion(
        drift=lambda t, s, a: -speed * torch.cat([a * s[:, 1:], s[:, 1:]], 1),
        diffusion=lambda t, s, a: volatility * torch.stack([a, 1 + 0 * a], 1),
        terminal_reward=lambda s: -torch.exp(-gamma * s[:, 0]),
        horizon=horizon,
        start=[wealth, spread],
        actions=1,
    )

    def actions(t, s):
        return -speed * (1 + speed * (horizon - t[:, None])) * s[:, 1:] / (gamma * volatility**2)

    gain = speed**2 * horizon * (spread**2 / (2 * volatility**2) + horizon / 4)
    return Case(problem, actions, -np.exp(-gamma * wealth - gain))


def exponential_saver(gamma=2.0, wealth=1.0, horizon=10.0, rate=0.03):
    """Money in a stock and money spent, under exponential utility of spending and of the bequest."""
    premium, volatility, discount = 0.05, 0.2, 0.04
    problem = Diffusion(
        drift=lambda t, s, a: rate * s + premium * a[:, :1] - a[:, 1:],
        diffusion=lambda t, s, a: volatility * a[:, :1, None],
        running_reward=lambda t, s, a: -torch.exp(-discount * t - gamma * a[:, 1]),
        terminal_reward=lambda s: -torch.exp(-discount * horizon - gamma * s[:, 0]),
        horizon=horizon,
        start=[wealth],
        actions=2,
    )

    def change(_, terms):
        """V = −exp(−discount·t − γ·share·wealth − level)."""
        share, level = terms
        return share * (rate - share), discount + (premium / volatility) ** 2 / 2 + share * (np.log(share) - level - 1)

    terms = backward(change, [1.0, 0.0], horizon)

    def actions(t, s):
        share, level = terms(t)
        spending = share * s[:, 0] + (level - np.log(share)) / gamma
        return np.column_stack([premium / (gamma * share * volatility**2), spending])

    return Case(problem, actions, -np.exp(-terms(0) @ [gamma * wealth, 1]))


def execution(shares=1e6, impact=2.5e-6, risk=1e-6 * 0.95**2, penalty=1e-4, horizon=5.0, **options):
    """Almgren and Chriss's sale of a block. The states are the shares left, which have no noise, and the price."""
    price, volatility = 50.0, 0.95
    problem = Diffusion(
        drift=lambda t, s, a: torch.cat([-a, 0 * a], 1),
        diffusion=lambda t, s, a: s.new_tensor([[0], [volatility]]).expand(len(s), 2, 1),
        running_reward=lambda t, s, a: a[:, 0] * (s[:, 1] - impact * a[:, 0]) - risk * s[:, 0] ** 2,
        terminal_reward=lambda s: s[:, 0] * (s[:, 1] - penalty * s[:, 0]),
        horizon=horizon,
        start=[shares, price],
        actions=1,
        **options,
    )
    pace = backward(lambda _, pace: risk / impact - pace**2, [penalty / impact], horizon)
    return Case(problem, lambda t, s: pace(t).T * s[:, :1], shares * (price - impact * pace(0)[0] * shares))


def averse_execution(gamma=5e-7, penalty=1e-5):
    """That sale under exponential utility. The states are the shares left, and the profit in money, from 0."""
    shares, impact, volatility, horizon = 1e6, 2.5e-6, 0.95, 5.0
    problem = Diffusion(
        drift=lambda t, s, a: torch.cat([-a, -impact * a**2], 1),
        diffusion=lambda t, s, a: torch.stack([0 * a, volatility * s[:, :1]], 1),
        terminal_reward=lambda s: -torch.exp(-gamma * (s[:, 1] - penalty * s[:, 0] ** 2)),
        horizon=horizon,
        start=[shares, 0.0],
        actions=1,
    )
    pace = backward(lambda _, pace: gamma * volatility**2 / (2 * impact) - pace**2, [penalty / impact], horizon)
    return Case(problem, lambda t, s: pace(t).T * s[:, :1], -np.exp(gamma * impact * pace(0)[0] * shares**2))


def tracking(cost=0.05, decay=2.0, unit=1.0, horizon=3.0):
    """Gârleanu and Pedersen's costly trading on a signal. The position starts at 0, and is of the order of `unit`."""
    noise, reward = 0.5, np.array([[-0.5, 0.5], [0.5, 0]])
    problem = Diffusion(
        drift=lambda t, s, a: torch.cat([a, -decay * s[:, 1:]], 1),
        diffusion=lambda t, s, a: s.new_tensor([[0], [noise]]).expand(len(s), 2, 1),
        running_reward=lambda t, s, a: s[:, 0] * s[:, 1] - (s[:, 0] ** 2 + cost * a[:, 0] ** 2) / (2 * unit),
        terminal_reward=lambda s: 0 * s[:, 0],
        horizon=horizon,
        start=[0.0, 0.3],
        actions=1,
    )

    def change(_, terms):
        """V / unit = zᵀ·form·z + a constant, with z the position in units and the signal."""
        form, pull = terms[:4].reshape(2, 2), np.diag([0, -decay])
        return *(reward + form @ pull + pull @ form + 2 * np.outer(form[0], form[0]) / cost).flat, noise**2 * form[1, 1]

    terms = backward(change, np.zeros(5), horizon)

    def actions(t, s):
        return 2 / cost * np.sum(terms(t)[:2].T * s * [1, unit], axis=1, keepdims=True)

    return Case(problem, actions, unit * (terms(0)[3] * 0.3**2 + terms(0)[4]))


def cake(size=1.0, bequest=0.05, horizon=10.0):
    """Eating a growing cake, with logarithmic utility and no noise at all. The action is the share eaten a year."""
    rate, discount = 0.03, 0.1
    problem = Diffusion(
        drift=lambda t, s, a: s * (rate - a),
        diffusion=lambda t, s, a: 0 * s[:, None],
        running_reward=lambda t, s, a: torch.exp(-discount * t) * (a * s)[:, 0].log(),
        terminal_reward=lambda s: bequest * np.exp(-discount * horizon) * s[:, 0].log(),
        horizon=horizon,
        start=[size],
        actions=1,
        lower=0,
    )

    def change(_, terms):
        """V = exp(−discount·t)·(years·log(size) + level)."""
        years, level = terms
        return 1 - discount * years, rate * years - np.log(years) - 1 - discount * level

    terms = backward(change, [bequest, 0.0], horizon)
    return Case(problem, lambda t, s: 1 / terms(t)[:1].T, terms(0) @ [np.log(size), 1])


def smoothed(horizon=30.0, payout=0.045):
    """An endowment whose spending moves a fifth of the way to a share of wealth each year, so wealth can reach 0."""
    volatilities = np.array([0.16, 0.12, 0.10])
    correlations = np.array([[1, 0, 0.35], [0, 1, 0.8], [0.35, 0.8, 1]])
    root = torch.tensor(np.linalg.cholesky(correlations * np.outer(volatilities, volatilities)))
    premia = torch.tensor(np.array([0.035, 0.008, 0.014]) + volatilities**2 / 2)
    return Diffusion(
        drift=lambda t, s, a: torch.stack(
            [s[:, 0] * (0.007 + a @ premia) - s[:, 1], 0.2 * (payout * s[:, 0] - s[:, 1])], 1
        ),
        diffusion=lambda t, s, a: torch.stack([s[:, :1] * (a @ root), 0 * a], 1),
        running_reward=lambda t, s, a: torch.exp(-0.03 * t) * s[:, 1] ** -2 / -2,
        terminal_reward=lambda s: np.exp(-0.03 * horizon) * (payout * s[:, 0]) ** -2 / -2 / 0.03,
        horizon=horizon,
        start=[1.0, payout],
        state_lower=[0, 0],
        actions=3,
        lower=0,
        linear=[{"coefficients": [1, 1, 1], "max": 1}],
    )


def pensioner(withdrawal=0.06, horizon=25.0, gamma=3.0):
    """A fixed amount is drawn from wealth each year, so the pensioner can be ruined. The action is the stock share."""
    return Diffusion(
        drift=lambda t, s, a: s * (0.01 + 0.05 * a) - withdrawal,
        diffusion=lambda t, s, a: 0.2 * (s * a)[:, None],
        terminal_reward=lambda s: s[:, 0] ** (1 - gamma) / (1 - gamma),
        horizon=horizon,
        start=[1.0],
        actions=1,
        lower=0,
        upper=1,
    )
