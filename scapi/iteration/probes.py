"""The yardstick of an iterate: a few anchors at which QPs turn changes of the field into changes of the weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from scapi.adjoints.blend import Blend
from scapi.adjoints.model import Model, symmetric_root
from scapi.arrays import Array
from scapi.fields.field import Field
from scapi.iteration.records import default_tolerance
from scapi.shards.continuations import Estimates

FEWEST_PER_KNOT = 96  # or a quarter of the kept anchors
AT_ONCE = 128  # probes; each takes factors × assets numbers
LOOSEST_TOLERANCE = 0.01  # that is pursued, since no run is called converged at twice this
FLOAT32_FLOOR = 3e-6  # as a share of the size of the weights
GAP_AIM = 1e-6  # the yearly certificate gap that an error the size of the tolerance may cause


@dataclass(frozen=True)
class Probes:
    knots: Array
    knot_shares: Array  # of time, adding to 1
    x: Array  # (knots, probes, factors)
    shares: Array  # (knots × probes,), adding to 1
    weights: Array  # (knots × probes, assets), of the policy that was simulated
    tolerance: float
    metric: Array  # (factors, factors): |δ @ metric| is the mean effect on the weights of an error δ in the field

    @classmethod
    def among(
        cls,
        model: Model,
        knots: Array,
        by_knot: Sequence[Estimates],
        tolerance: float | None,
        blend: Blend | None = None,
    ) -> "Probes":
        """blend: the policy to measure from, unless it is greedy for the estimates' `current`."""
        spans = np.diff(np.r_[knots, model.horizon])
        knot_shares = (spans + np.r_[0, spans[:-1]]) / (2 * spans.sum() - spans[-1])
        anchors = len(by_knot[0].x)
        picks = np.unique(np.linspace(0, anchors - 1, max(FEWEST_PER_KNOT, anchors // 4)).astype(int))
        x = np.array([estimates.x[picks] for estimates in by_knot])
        shares = np.outer(knot_shares, by_knot[0].weights[picks]).ravel()
        shares /= shares.sum()
        states, field = np.vstack(list(x)), np.vstack([estimates.current[picks] for estimates in by_knot])
        weights, _ = blend.weights(model, states, partial(_values, knots, x)) if blend else model.greedy(states, field)
        size = float(np.sqrt(shares @ np.mean(weights**2, axis=1)))
        tolerance = tolerance or default_tolerance(model.limits.equalities_only)
        tolerance = max(min(tolerance, LOOSEST_TOLERANCE), FLOAT32_FLOOR * size)

        # A direction that moves no weight still guides the paths, so it counts by what it would add to the gap.
        # At γ = 1 there is no gap, but the field is still the control variate of the certainty equivalent.
        gap = max(model.chi**2, 0.1) * model.factor_covariance / (2 * model.risk_aversion)
        metric = symmetric_root(_sensitivity(model, states, field, shares) + tolerance**2 / GAP_AIM * gap)
        return cls(knots, knot_shares, x, shares, weights, tolerance, metric)

    def values(self, field: Field) -> Array:
        """(knots × probes, factors)."""
        return _values(self.knots, self.x, field)

    def opposed(self, first: Field, second: Field) -> bool:
        """Whether two changes of the field, on the whole, move the weights in opposite directions."""
        products = (self.values(first) @ self.metric) * (self.values(second) @ self.metric)
        return bool(self.shares @ products.sum(axis=1) < 0)

    def effect(self, field_error: Array) -> float:
        """What an error in `values` does to the weights, to first order."""
        return float(np.linalg.norm(self.effect_by_knot(field_error)))

    def effect_by_knot(self, field_error: Array) -> Array:
        """The parts of `effect`, which add in squares."""
        squares = self.shares * np.sum((field_error @ self.metric) ** 2, axis=1)
        return np.sqrt(squares.reshape(len(self.knots), -1).sum(axis=1))

    def movement(self, model: Model, field: Field) -> tuple[float, float]:
        """How far the field's weights are from those simulated, and the KKT gap of their QPs."""
        weights, kkt_gap = model.greedy(np.vstack(list(self.x)), self.values(field))
        return float(np.sqrt(self.shares @ np.mean((weights - self.weights) ** 2, axis=1))), kkt_gap


def _values(knots: Array, x: Array, field: Field) -> Array:
    return np.vstack(list(field.roughly(knots, x)))


def _sensitivity(model: Model, x: Array, field: Array, shares: Array) -> Array:
    """The mean over probes and assets of (∂u/∂G)ᵀ(∂u/∂G), by finite differences."""
    nudges = 1e-4 * max(float(np.abs(field).max()), 1e-3) * np.eye(1 + model.factors, model.factors, -1)
    total = np.zeros((model.factors, model.factors))
    for first in range(0, len(x), AT_ONCE):
        part = slice(first, first + AT_ONCE)
        # A probe's nudges are consecutive, so each QP starts next to its solution.
        fields = (field[part, None] + nudges).reshape(-1, model.factors)
        weights = model.greedy(np.repeat(x[part], len(nudges), axis=0), fields)[0].reshape(
            len(x[part]), len(nudges), -1
        )
        slopes = (weights[:, 1:] - weights[:, :1]) / nudges.max()
        total += np.tensordot(shares[part], slopes @ slopes.transpose(0, 2, 1), 1) / weights.shape[2]
    return total
