"""How the drift of guided paths answers to the state, on average: the closed-loop part of their tangent.

For any N(t), the plain mean of `adjoint − control` is G + E∫Jᵀρ ds, where ρ is the gradient of the HJB residual. So N
leaves the fixed point alone. With the true slope of the drift for N, the update is Newton's step on the HJB equation.
Once J has died away, so has the integrand, and a continuation can stop there and take the rest from G.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.integrate import cumulative_trapezoid

from scapi.arrays import Array
from scapi.numerics.fields.field import Field
from scapi.numerics.fields.spline import Spline
from scapi.portfolio.blend import Blend
from scapi.portfolio.dynamics import Dynamics

FORGOTTEN = 0.02  # a tangent this small passes on little of the field's error


@dataclass(frozen=True)
class Feedback:
    """N(t), the least-squares slope in x of the tilt and the guide, g = χ(Cᵀu + QG)."""

    times: Array  # rising, from 0 to the horizon
    slopes: Array  # (times, factors, factors)
    pace: float = 0.0  # of the spline through them

    @classmethod
    def measure(
        cls, model: Dynamics, field: Field, times: Array, states: Array, policy: Blend | None = None
    ) -> "Feedback":
        """Regress the drift on states (times, points, factors). By default the policy is greedy for the field."""
        slopes = []
        for time, x, values in zip(times, states, field.roughly(times, states), strict=True):
            read = partial(Field.at_time, time=time, x=x)
            weights, _ = policy.weights(model, x, read) if policy else model.greedy(x, values)
            drift = model.drift(model.exposures(weights), values)
            slopes.append(np.linalg.lstsq(x - x.mean(axis=0), drift)[0].T)
        return cls(times, np.array(slopes))

    def at(self, times: Array) -> Array:
        return np.einsum("tk,kij->tij", Spline.through(self.times, self.pace).shares(times), self.slopes)

    def speed(self, model: Dynamics) -> float:
        """The rate of the fastest motion, per year."""
        parts = np.concatenate([model.mean_reversion[None], self.slopes - model.mean_reversion])
        return max(float(np.linalg.norm(parts, 2, axis=(1, 2)).max()), model.annuity.speed if model.annuity else 0)

    def memory(self, model: Dynamics) -> float:
        """The time in which paths forget their start, even in the slowest direction. Infinite if they may not."""
        slowest = -float(np.linalg.eigvals(self.slopes - model.mean_reversion).real.max())
        # The level of spending depends on all that lies ahead, however soon the state is forgotten.
        return -math.log(FORGOTTEN) / slowest if slowest > 0 and not model.annuity else math.inf

    def time_to_spread(self, model: Dynamics) -> float:
        """The longest time before the horizon in which neighbouring paths drift apart by no more than a factor e."""
        growth = np.maximum(np.linalg.eigvals(self.slopes - model.mean_reversion).real.max(axis=1), 0)[::-1]
        left = model.horizon - self.times[::-1]
        return float(np.interp(1.0, cumulative_trapezoid(growth, left, initial=0), left))
