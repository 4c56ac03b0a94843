"""How wrong a diffusion's policy still is, by cause."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scapi.arrays import Array
from scapi.diffusions.continuations import Estimates
from scapi.diffusions.greedy import Rule

if TYPE_CHECKING:
    from scapi.problem import Diffusion

PROBES = 32  # at each knot
LEFT_BY_ALL_KNOTS = 1 / 8  # of the error with every other knot


class Errors(NamedTuple):
    """As shares of the actions' size, but for the misfit, which is a share of λ."""

    movement: float  # had the step been a full one
    misfit: float
    interpolation: float  # between knots
    kkt_gap: float
    drift: Array  # the movement's mean, by knot and action
    by_interval: Array  # the error between each two knots, up to a factor

    @property
    def total(self) -> float:
        return math.hypot(self.movement, self.misfit, self.interpolation)


@np.errstate(all="ignore")
def diagnose(problem: Diffusion, rule: Rule, estimates: Estimates, misfit: float, gain: float) -> Errors:
    field, picks = rule.field, np.unique(np.linspace(0, estimates.s.shape[1] - 1, PROBES).astype(int))
    s, before = (part[:-1, picks].reshape(-1, part.shape[2]) for part in (estimates.s, estimates.actions))
    times = np.repeat(field.knots[:-1], len(picks))
    shares = (np.diff(field.knots)[:, None] * estimates.weights[:-1, picks]).ravel()
    shares /= shares.sum()
    after = rule.act(problem, times, s)

    # An action is measured against its own size, and where it is large against its value there.
    squares = shares @ np.minimum(after.actions**2, np.quantile(after.actions**2, 0.9, axis=0))
    size = np.maximum(np.sqrt(np.maximum(squares, 0.01 * squares.mean())), np.abs(after.actions)) + np.finfo(float).tiny

    def squared_distances(actions: Array) -> Array:
        """Each knot's part of the mean square."""
        parts = shares * np.mean(np.fmin(((actions - after.actions) / size) ** 2, 1), axis=1)
        return np.asarray(parts.reshape(-1, len(picks)).sum(axis=1))

    odd, even = (
        squared_distances(replace(rule, field=field.without(dropped)).act(problem, times, s).actions)
        for dropped in (np.arange(first, len(field.knots) - 1, 2) for first in (1, 2))
    )
    interpolation = LEFT_BY_ALL_KNOTS * math.sqrt((odd + even).sum() / 2)
    at_inner_knots = np.sqrt((odd + even) / np.diff(field.knots))[1:]
    by_interval = np.maximum(np.r_[0, at_inner_knots], np.r_[at_inner_knots, 0])
    moves = (shares[:, None] * np.clip((after.actions - before) / size, -1, 1)).reshape(-1, len(picks), problem.actions)
    drift = moves.sum(axis=1) / np.sqrt(problem.actions * shares.reshape(-1, len(picks)).sum(axis=1, keepdims=True))
    kkt_gap = after.kkt_gap.max(where=after.trouble == 0, initial=0)
    movement = math.sqrt(squared_distances(before).sum()) / gain
    return Errors(movement, misfit, interpolation, kkt_gap, np.nan_to_num(drift).ravel() / gain, by_interval)
