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
    """As shares of the actions' size, but for the misfit, which is a share of λ.

    The causes are measured at all anchors, since continuations go far afield. The total is the user's error, and is
    measured at the anchors that follow the policy's own law.
    """

    movement: float  # had the step been a full one
    misfit: float
    interpolation: float  # between knots
    total: float
    kkt_gap: float
    drift: Array  # the movement's mean, by knot and action
    by_interval: Array  # the error between each two knots, up to a factor


class _Gauge:
    """Measures other actions against these, (knots, probes, actions), with weights (knots, probes)."""

    def __init__(self, actions: Array, weights: Array) -> None:
        self._actions, self.shares = actions, weights / weights.sum()
        # An action is measured against its own size, and where it is large against its value there.
        usual = np.minimum(actions**2, np.quantile(actions[weights > 0] ** 2, 0.9, axis=0))
        squares = np.tensordot(self.shares, usual, 2)
        least = np.sqrt(np.maximum(squares, 0.01 * squares.mean()))
        self._size = np.maximum(least, np.abs(actions)) + np.finfo(float).tiny

    def moves(self, other: Array) -> Array:
        return np.asarray(np.nan_to_num(np.clip((self._actions - other) / self._size, -1, 1), nan=1))

    def squares(self, other: Array) -> Array:
        """Each knot's part of the mean square distance."""
        return np.asarray(np.sum(self.shares * np.mean(self.moves(other) ** 2, axis=2), axis=1))


@np.errstate(all="ignore")
def diagnose(
    problem: Diffusion, rule: Rule, estimates: Estimates, misfit: float, misfit_on_paths: float, gain: float
) -> Errors:
    field, picks = rule.field, np.unique(np.linspace(0, estimates.s.shape[1] - 1, PROBES).astype(int))
    s, times = estimates.s[:-1, picks].reshape(-1, problem.states), np.repeat(field.knots[:-1], len(picks))
    before, weights, spans = estimates.actions[:-1, picks], estimates.weights[:-1, picks], np.diff(field.knots)
    after = rule.act(problem, times, s)
    thinned = [
        replace(rule, field=field.without(np.arange(first, len(spans), 2))).act(problem, times, s).actions
        for first in (1, 2)
    ]

    def measured(gauge: _Gauge) -> tuple[float, float, Array]:
        """The movement, the error between knots, and the squares that leaving out each knot causes."""
        odd, even = (gauge.squares(actions.reshape(before.shape)) for actions in thinned)
        interpolation = LEFT_BY_ALL_KNOTS * math.sqrt(np.sum(odd + even) / 2)
        return math.sqrt(gauge.squares(before).sum()) / gain, interpolation, odd + even

    everywhere, on_paths = (
        _Gauge(after.actions.reshape(before.shape), spans[:, None] * each)
        for each in (weights, weights == weights.max())
    )
    movement, interpolation, left_out = measured(everywhere)
    at_inner_knots = np.sqrt(left_out / spans)[1:]
    drift = np.sum(everywhere.shares[..., None] * everywhere.moves(before), axis=1)
    drift /= np.sqrt(problem.actions * everywhere.shares.sum(axis=1, keepdims=True))
    return Errors(
        movement=movement,
        misfit=misfit,
        interpolation=interpolation,
        total=math.hypot(*measured(on_paths)[:2], misfit_on_paths),
        kkt_gap=after.kkt_gap.max(where=after.trouble == 0, initial=0),
        drift=drift.ravel() / gain,
        by_interval=np.maximum(np.r_[0, at_inner_knots], np.r_[at_inner_knots, 0]),
    )
