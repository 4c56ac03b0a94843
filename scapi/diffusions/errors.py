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

    def distance(actions: Array) -> float:
        return float(np.sqrt(shares @ np.mean(np.minimum(((actions - after.actions) / size) ** 2, 1), axis=1)))

    every_other = np.unique(np.r_[0 : len(field.knots) : 2, len(field.knots) - 1])
    thinned = replace(field, knots=field.knots[every_other], coefficients=field.coefficients[every_other])
    interpolation = LEFT_BY_ALL_KNOTS * distance(replace(rule, field=thinned).act(problem, times, s).actions)
    moves = (shares[:, None] * np.clip((after.actions - before) / size, -1, 1)).reshape(-1, len(picks), problem.actions)
    drift = moves.sum(axis=1) / np.sqrt(problem.actions * shares.reshape(-1, len(picks)).sum(axis=1, keepdims=True))
    kkt_gap = after.kkt_gap.max(where=after.trouble == 0, initial=0)
    return Errors(distance(before) / gain, misfit, interpolation, kkt_gap, np.nan_to_num(drift).ravel() / gain)
