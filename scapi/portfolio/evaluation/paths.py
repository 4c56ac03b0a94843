"""Guided paths of any policy in any market, by the recursion of paths/schedule.py.

The compiled back ends solve their own market's QP at each step. Here the weights come from a `Rule`, so this is NumPy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from scapi.arrays import Array
from scapi.portfolio.dynamics import Dynamics, row_products
from scapi.portfolio.evaluation.guide import Guide
from scapi.portfolio.evaluation.rules import Rule
from scapi.portfolio.paths.estimator import FARTHEST_PATH
from scapi.portfolio.spending import mixed


@dataclass(frozen=True)
class Guided:
    """A policy in a market, with the guide of its paths."""

    model: Dynamics
    rule: Rule
    guide: Guide

    def spending(self, time: float, x: Array, z: Array) -> Array:
        """The yearly share that is spent, (points,): by the policy's own rule, or else as best suits its weights."""
        if not (annuity := self.model.annuity):
            return np.full(len(x), self.model.fixed_spending)
        if (own := self.rule.spending(self.model, time, z)) is not None:
            return own
        return annuity.share(self.model.horizon - time, self.guide.level(self.model, time, x))


class GuidedSums(NamedTuple):
    """What the paths come to. The first half of them ran on +noise, and the second on −noise."""

    growth: Array  # (paths,): log W / χ, and NaN where a path blew up
    residual: Array  # (paths,): the same on every path under an exact guide. Without optimal spending, the growth.
    states: Array  # (nodes, paths, factors) if they were recorded, or else no nodes


def simulate(guided: Guided, times: Array, noise: Array, record: bool = False) -> GuidedSums:
    """Run antithetic pairs from today's state to the horizon, on normals (steps, pairs, factors)."""
    model, rule, guide, paths = guided.model, guided.rule, guided.guide, 2 * noise.shape[1]
    steps, covariance, coloring = np.r_[np.diff(times), 0.0], model.factor_covariance, np.linalg.inv(model.whitening).T
    lengths, kinds = np.unique(steps, return_inverse=True)
    half_decays = (
        expm(-model.mean_reversion.T * lengths[:, None, None] / 2) if model.factors else np.zeros((len(lengths), 0, 0))
    )
    x, growth, states = np.tile(model.start, (paths, 1)), np.zeros(paths), []
    spent = _SpentPaths(guided, times, paths) if model.annuity else None
    last_step, last_half_decay, last_push, last_drift = 0.0, half_decays[0], np.zeros_like(x), np.zeros_like(x)
    for node, (time, step) in enumerate(zip(times.tolist(), steps.tolist(), strict=True)):
        if not np.abs(x).max(initial=0) < FARTHEST_PATH:
            is_lost = ~(np.abs(x).max(axis=1) < FARTHEST_PATH)
            x[is_lost], growth[is_lost] = 0.0, np.nan
        states += [x] * record
        z, half_decay = model.factor_mean + x @ coloring, half_decays[kinds[node]]
        push = noise[node] @ (step**0.5 * model.volatility) if step else np.zeros_like(noise[0], float)
        push = np.concatenate([push, -push])
        held = model.exposures(rule.weights(time, z))
        field, trace = guide.basis.derivatives(guide.at(time), x, covariance @ last_half_decay * last_step / 2)
        rate = model.growth(x, held) - model.chi * row_products(field @ covariance, field) / 2
        # The node's terms are in two halves: of the step before it, and of the step after.
        growth = growth + (last_step * rate - row_products(field, last_push)) / 2 + trace
        if spent:
            spent.reach(node, growth, x, z)
        growth = growth + (step * rate - row_products(field, push)) / 2
        drift = model.drift(held, field)
        x = x + (drift - last_drift) @ (last_half_decay * last_step / 2)
        x = (x @ half_decay + push + step * drift) @ half_decay
        last_step, last_half_decay, last_push, last_drift = step, half_decay, push, drift
    growth, residual = spent.sums(growth) if spent else (growth, growth)
    return GuidedSums(growth, residual, np.array(states))


class _SpentPaths:
    """The utility of spending along paths, as paths/spent_paths.py defines it, for any rule of spending.

    The investor spends s and the saver s₀. What is spent at time t then counts as exp(χ·(Y − ∫(s − s₀) + log(s/s₀))).
    """

    def __init__(self, guided: Guided, times: Array, paths: int) -> None:
        assert guided.model.annuity
        self._guided, self._annuity, self._times = guided, guided.model.annuity, times
        self._earned, self._extra, self._own_extra = np.zeros((3, len(times), paths))

    def reach(self, node: int, growth: Array, x: Array, z: Array) -> None:
        annuity, time = self._annuity, float(self._times[node])
        self._earned[node] = growth - annuity.rate * time
        if node < len(self._times) - 1:  # at the horizon all spend as the saver does
            usual, share = annuity.usual_share(annuity.horizon - time), self._guided.spending(time, x, z)
            self._earned[node] += np.log(share / usual)
            self._extra[node] = share - usual
            self._own_extra[node] = usual * annuity.excess(self._guided.guide.level(self._guided.model, time, x))

    def sums(self, growth: Array) -> tuple[Array, Array]:
        """The level of the policy's value on each path, and the residual."""
        steps, unspent = np.diff(self._times)[:, None], self._annuity.unspent(0.0, self._times)
        self._earned[1:] -= np.cumsum(steps * (self._extra[:-1] + self._extra[1:]) / 2, axis=0)
        shares = -np.diff(np.r_[1.0, (unspent[:-1] + unspent[1:]) / 2, 0.0])
        residual = growth + np.trapezoid(self._own_extra, self._times, axis=0)
        return mixed(self._earned, shares, self._guided.model.chi), residual
