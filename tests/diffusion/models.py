"""Diffusions with closed forms, which share no code with the engine."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import solve_ivp

from scapi import Diffusion


@dataclass
class Case:
    problem: Diffusion
    actions: Callable  # (times, states) -> the optimal actions
    value: float

    def error(self, policy, paths=64, steps=20):
        """The largest over the actions of the relative root mean square error, along the policy's own paths."""
        times, states, _ = policy.paths(paths, steps)
        t, s = np.repeat(times[:-1], paths), states[:-1].reshape(-1, states.shape[2])
        exact = self.actions(t, s)
        return np.sqrt(np.mean((policy(t, s) - exact) ** 2, axis=0) / np.mean(exact**2, axis=0)).max()


def backward(change, last, horizon):
    path = solve_ivp(change, (0, horizon), last, "DOP853", dense_output=True, rtol=1e-11, atol=1e-13)
    return lambda t: path.sol(horizon - t)


class LinearQuadratic:
    """ds = (As + Ba)dt + Σⱼ(Cⱼs + Dⱼa + eⱼ)dWⱼ, with costs (sᵀQs + aᵀRa)/2 and sᵀGs/2. With z = [s, 1], V = −zᵀΠz/2."""

    def __init__(self, seed, states=3, actions=2, noises=2, horizon=1.0, final=1.0, control_noise=0.4):
        random = np.random.default_rng(seed)
        self.a = 0.4 * random.standard_normal((states, states)) - 0.2 * np.eye(states)
        self.b = 0.7 * random.standard_normal((states, actions))
        self.c = 0.3 * random.standard_normal((noises, states, states)) / np.sqrt(states)
        self.d = control_noise * random.standard_normal((noises, states, actions))
        self.e = 0.3 * random.standard_normal((noises, states))
        self.q, self.r, self.g = (
            np.diag(random.uniform(0.5, 1.5, states)),
            0.5 * np.eye(actions),
            final * np.eye(states),
        )
        self.start, self.horizon, size = random.standard_normal(states), horizon, states + 1
        # The same in z.
        self.az, self.bz = np.pad(self.a, (0, 1)), np.pad(self.b, ((0, 1), (0, 0)))
        self.cz = np.pad(np.dstack([self.c, self.e]), ((0, 0), (0, 1), (0, 0)))
        self.dz = np.pad(self.d, ((0, 0), (0, 1), (0, 0)))

        def change(_, flat):
            pi = flat.reshape(size, size)
            curvature, pull = self._terms(pi)
            return (self.lyapunov(pi, self.az, self.cz) - pull.T @ np.linalg.solve(curvature, pull)).ravel()

        flat = backward(change, np.pad(self.g, (0, 1)).ravel(), horizon)
        self.riccati = lambda t: flat(t).reshape(size, size)

    def lyapunov(self, pi, drift, noise):
        return pi @ drift + drift.T @ pi + np.sum(self.cz.mT @ pi @ noise, axis=0) + np.pad(self.q, (0, 1))

    def _terms(self, pi):
        return self.r + np.sum(self.dz.mT @ pi @ self.dz, 0), self.bz.T @ pi + np.sum(self.dz.mT @ pi @ self.cz, 0)

    def gain(self, t):
        return -np.linalg.solve(*self._terms(self.riccati(t)))

    def case(self, **options):
        a, b, c, d, e, q, r, g = (torch.tensor(getattr(self, name)) for name in "abcdeqrg")
        problem = Diffusion(
            drift=lambda t, s, u: s @ a.T + u @ b.T,
            diffusion=lambda t, s, u: torch.einsum("jik,pk->pij", c, s) + torch.einsum("jik,pk->pij", d, u) + e.T,
            running_reward=lambda t, s, u: -((s @ q * s).sum(1) + (u @ r * u).sum(1)) / 2,
            terminal_reward=lambda s: -(s @ g * s).sum(1) / 2,
            horizon=self.horizon,
            start=self.start,
            actions=len(self.r),
            **options,
        )
        start = np.r_[self.start, 1]

        def actions(times, states):
            gains = {t: self.gain(t) for t in np.unique(times)}
            return np.array([gains[t] @ np.r_[s, 1] for t, s in zip(times, states, strict=True)])

        return Case(problem, actions, -start @ self.riccati(0) @ start / 2)


def merton(gamma=3.0, horizon=5.0, bequest=1.0, levels=False, wealth=1.0, **options):
    """Actions: the stock share and the rate of consumption, or with `levels` both as amounts of money."""
    rate, premium, volatility, discount = 0.02, 0.05, 0.2, 0.04

    def utility(c):
        return c ** (1 - gamma) / (1 - gamma)

    def money(s, a):
        return a if levels else a * s

    problem = Diffusion(
        drift=lambda t, s, a: rate * s + premium * money(s, a)[:, :1] - money(s, a)[:, 1:],
        diffusion=lambda t, s, a: volatility * money(s, a)[:, :1, None],
        running_reward=lambda t, s, a: torch.exp(-discount * t) * utility(money(s, a)[:, 1]),
        terminal_reward=lambda s: bequest * np.exp(-discount * horizon) * utility(s[:, 0]),
        horizon=horizon,
        start=[wealth],
        actions=2,
        **{"lower": [None, 0]} | options,
    )
    share = premium / (gamma * volatility**2)
    nu = (discount - (1 - gamma) * (rate + share * premium / 2)) / gamma

    def annuity(t):
        return (1 + (nu * bequest ** (1 / gamma) - 1) * np.exp(-nu * (horizon - t))) / nu

    def actions(t, s):
        return np.column_stack([np.full(len(t), share), 1 / annuity(t)]) * (s if levels else 1)

    return Case(problem, actions, annuity(0) ** gamma * utility(wealth))


def heston(gamma=4.0, horizon=2.0, speed=3.0, mean=0.04, xi=0.3, rho=-0.7, price=2.0, **options):
    """The stock's premium is price·v, and V = x^χ exp(A + Bv)/χ."""
    rate, chi = 0.02, 1 - gamma

    def diffusion(t, s, a):
        root, zero = s[:, 1].sqrt(), torch.zeros_like(t)
        rows = [s[:, 0] * a[:, 0] * root, zero], [xi * rho * root, xi * (1 - rho**2) ** 0.5 * root]
        return torch.stack([torch.stack(row, 1) for row in rows], 1)

    problem = Diffusion(
        drift=lambda t, s, a: torch.stack([s[:, 0] * (rate + price * a[:, 0] * s[:, 1]), speed * (mean - s[:, 1])], 1),
        diffusion=diffusion,
        terminal_reward=lambda s: s[:, 0] ** chi / chi,
        horizon=horizon,
        start=[1.0, mean],
        actions=1,
        **{"state_lower": [0, 0]} | options,
    )

    def change(_, terms):
        b = terms[1]
        return chi * rate + speed * mean * b, -speed * b + (xi * b) ** 2 / 2 + chi * (price + rho * xi * b) ** 2 / (
            2 * gamma
        )

    terms = backward(change, np.zeros(2), horizon)
    return Case(
        problem, lambda t, s: ((price + rho * xi * terms(t)[1]) / gamma)[:, None], np.exp(terms(0) @ [1, mean]) / chi
    )
