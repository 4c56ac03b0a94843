"""A diffusion's fitted adjoints, with the derivatives that Z and the control variate need.

    λᵢ = yᵢ′·exp(ψᵢ)·φᵢ            Pᵢₖ = yᵢ′·yₖ′·exp((ψᵢ + ψₖ)/2)·pᵢₖ

ψ, φ and p are linear in the features of y, and cubic in time. The exponential follows a power of wealth through many
orders of magnitude, and ψ = 0 leaves the plain field of a linear-quadratic problem.

With consumption and a small bequest, ψ falls toward the horizon nearly as power·log(T − t + offset), which no cubic in
time can follow. That `Decay` is taken out, and the spline is left with the remainder.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline

from scapi.arrays import Array, Arrays, Flags, Indices
from scapi.diffusion.rules.coordinates import CoordinateFrame
from scapi.numerics.fields.features import Features, Shape, features_arrays, read_features

LEAST_OFFSET = 1e-6  # of the horizon; it stands for no terminal reward at all
OFFSETS = np.geomspace(LEAST_OFFSET, 1, 1200)
KNOTS, ORDER = 6, 3  # the last knots, and the differences of theirs that the law is to explain
UNEXPLAINED = 0.1  # the most that it may leave of their squares
LEAST_POWER, FIRST_POWER, MOST_POWER = 0.05, 1.0, 50.0


class FieldForm(NamedTuple):
    """How the first adjoint and the actions are represented."""

    frame: CoordinateFrame
    signs: Array  # (states,): ±1 for a component that is fitted in logarithms, or 0
    positive: Flags = np.zeros(1, bool)  # (actions,), or one for all: the actions that are fitted in logarithms


@dataclass(frozen=True)
class AdjointField:
    """λ, P and the simulated actions as functions of time and state."""

    form: FieldForm
    knots: Array  # from 0 to the horizon, both included
    features: Features
    coefficients: Array  # (knots, size, columns): ψ, φ, p by rows, then the actions of the policy that was simulated
    layer: float = 0.0  # the length of a sharp end, which sets the spline's clock; 0 if there is none

    @cached_property
    def _spline(self) -> CubicSpline:
        """The knots' weights in time. `fields.Spline` rounds otherwise, which a run with tanh units would amplify."""
        return CubicSpline(self._clock(self.knots)[0], np.eye(len(self.knots)))

    @cached_property
    def _decay(self) -> "Decay":
        count = len(self.form.signs)
        return Decay.of(self.knots, self.features(np.zeros(count)) @ self.coefficients[..., :count])

    def at(self, t: float | Array, s: Array) -> "FieldValues":
        """The field at states (points, states), at one time or at one for each."""
        return FieldValues(self, self._interpolated(t, 0), self._interpolated(t, 1), s)

    @property
    def has_tanh_units(self) -> bool:
        return self.features.shape == Shape.TANH and self.features.units > 0

    def without(self, knots: Indices) -> Self:
        return replace(self, knots=np.delete(self.knots, knots), coefficients=np.delete(self.coefficients, knots, 0))

    def to_arrays(self, prefix: str) -> dict[str, Any]:
        """The field as named arrays, a stored format."""
        frame, signs, positive = self.form
        own = {"knots": self.knots, "signs": signs, "positive": positive, "coefficients": self.coefficients}
        named = {prefix + name: array for name, array in own.items()} | {f"{prefix}layer": np.array(self.layer)}
        return named | frame.to_arrays(f"{prefix}frame.") | features_arrays(self.features, f"{prefix}features.")

    @classmethod
    def from_arrays(cls, arrays: Arrays, prefix: str) -> Self:
        form = FieldForm(
            CoordinateFrame.from_arrays(arrays, f"{prefix}frame."),
            arrays[f"{prefix}signs"],
            arrays[f"{prefix}positive"],
        )
        features, layer = read_features(arrays, f"{prefix}features."), float(arrays.get(f"{prefix}layer", 0))
        return cls(form, arrays[f"{prefix}knots"], features, arrays[f"{prefix}coefficients"], layer)

    def _clock(self, t: float | Array) -> tuple[Array, Array]:
        """The variable in which the field is cubic, and its derivative in time.

        A heavy terminal penalty makes the adjoints move as 1/(T − t + layer), which is smooth in the logarithm of that
        sum and far from any cubic in t.
        """
        t = np.asarray(t, float)
        left = self.knots[-1] - t + self.layer
        return (-np.log(left), 1 / left) if self.layer else (t, np.ones_like(t))

    def _interpolated(self, t: float | Array, order: int) -> Array:
        """The coefficients at these times, or for order 1 their rates of change."""
        moment, pace = self._clock(t)
        shares = self._spline(moment, order) * pace[..., None] ** order
        coefficients = np.tensordot(shares, self.coefficients, 1)
        coefficients[..., 0, : len(self.form.signs)] += self._decay(t, order) - shares @ self._decay(self.knots)
        return coefficients


class FieldValues:
    """A field evaluated at some points. Each adjoint and derivative is computed when it is first asked for."""

    def __init__(self, field: AdjointField, coefficients: Array, rates: Array, s: Array) -> None:
        self._count, self._features = s.shape[1], field.features
        self._coefficients, self._rates = coefficients[..., : 2 * self._count], rates[..., : 2 * self._count]
        self._slopes, self._mixing = field.form.frame.slopes(s), field.form.frame.mixing
        self._y, self._signed = field.form.frame(s), field.form.signs != 0
        self._design = field.features(self._y)
        self._psi, self._phi, self._shape, actions = np.split(
            _combine(self._design, coefficients), np.cumsum([self._count, self._count, self._count**2]), axis=1
        )
        self._scale = np.exp(self._psi)
        self.actions = np.exp(actions, out=actions, where=field.form.positive)

    @cached_property
    def first(self) -> Array:
        """λ, (points, states)."""
        return self._slopes[0] * self._scale * self._phi

    @cached_property
    def second(self) -> Array:
        """P, (points, states, states)."""
        root = self._slopes[0] * np.sqrt(self._scale)
        return root[:, :, None] * self._shape.reshape(-1, self._count, self._count) * root[:, None]

    @cached_property
    def slope(self) -> Array:
        """∂λᵢ/∂sₖ, (points, states, states). Z is this times σ."""
        first, second, _ = self._slopes
        own = second * self._scale * self._phi
        mixed = first[:, :, None] * self._inner_slope * first[:, None] + own[:, :, None] * np.eye(self._count)
        return mixed @ self._mixing

    def changes(self, drift: Array, covariance: Array) -> tuple[Array, Array]:
        """The expected rate of change of λ, by Itô's formula, and the relative one of exp(ψ)·φ. covariance: σσᵀ."""
        first, second, third = self._slopes
        drift, covariance = drift @ self._mixing.T, self._mixing @ covariance @ self._mixing.T
        variance, (steepness, half_bend) = np.diagonal(covariance, axis1=1, axis2=2), self._unit_derivatives
        motion, noise = first * drift + second * variance / 2, first[:, :, None] * covariance * first[:, None]
        slopes = self._features.slopes
        bending = np.einsum("puk,uk->pu", slopes @ noise, slopes)
        moving = np.hstack([0 * motion[:, :1], motion, steepness * (motion @ slopes.T) + half_bend * bending])
        psi_rate, phi_rate = np.split(_combine(moving, self._coefficients) + _combine(self._design, self._rates), 2, 1)
        psi_slope, phi_slope = self._gradients
        pushed = psi_slope @ noise
        inner_rate = (
            phi_rate + self._phi * psi_rate + np.sum(pushed * (self._phi[..., None] * psi_slope / 2 + phi_slope), 2)
        )
        cross = np.sum(covariance * first[:, None] * self._inner_slope, axis=2)
        rate = self._scale * (first * inner_rate + self._phi * (second * drift + third * variance / 2)) + second * cross
        return rate, inner_rate / np.where(self._signed, self._phi, 1)

    @cached_property
    def log_size(self) -> Array:
        """The logarithm of Σ exp(ψᵢ) over the signed components, (points,)."""
        return np.asarray(np.logaddexp.reduce(self._psi[:, self._signed], axis=1))

    def mean_of_signed(self, values: Array) -> Array:
        """The mean of (points, components, ...) over the signed components, weighted by their exp(ψᵢ)."""
        shares = np.exp(self._psi[:, self._signed] - self.log_size[:, None])
        return np.asarray(np.einsum("pc,pc...->p...", shares, values[:, self._signed]))

    def volatility(self, diffusion: Array) -> Array:
        """How `log_size` loads on the noises, (points, noises)."""
        slope = self.mean_of_signed(self._gradients[0])
        return np.asarray(np.einsum("ps,psn->pn", (slope * self._slopes[0]) @ self._mixing, diffusion))

    @cached_property
    def _unit_derivatives(self) -> tuple[Array, Array]:
        """Each unit's first derivative in its own argument, and half its second, (points, units)."""
        features, units = self._features, self._design[:, 1 + self._count :]
        if features.shape == Shape.SQUARE:
            return 2 * (self._y @ features.slopes.T + features.offsets), np.ones_like(units)
        steepness = 1 - units**2
        return steepness, -units * steepness

    @cached_property
    def _gradients(self) -> list[Array]:
        """The gradients of ψ and of φ in y, each (points, component, direction)."""
        by_column = self._coefficients.swapaxes(-1, -2)
        steepness = self._unit_derivatives[0][:, None]
        curved = (by_column[..., 1 + self._count :] * steepness) @ self._features.slopes
        return np.split(by_column[..., 1 : 1 + self._count] + curved, 2, axis=1)

    @cached_property
    def _inner_slope(self) -> Array:
        """The gradient of exp(ψ)·φ in y."""
        psi_slope, phi_slope = self._gradients
        return self._scale[..., None] * (phi_slope + self._phi[..., None] * psi_slope)


def _combine(design: Array, coefficients: Array) -> Array:
    """Multiply a design by coefficients that are one matrix for all points, or one for each."""
    return design @ coefficients if coefficients.ndim == 2 else (design[:, None] @ coefficients)[:, 0]


class Decay(NamedTuple):
    """The power law in the time that is left, power·log(end − t), for each component of ψ."""

    power: Array  # (states,); 0 where there is no such law
    end: Array  # (states,): T + offset

    @classmethod
    def of(cls, knots: Array, levels: Array) -> Self:
        """The law that best explains the last knots' levels of ψ at one state, (knots, states)."""
        ends, none = knots[-1] * (1 + OFFSETS), np.zeros(levels.shape[1])
        if len(knots) < ORDER + 2:
            return cls(none, none + ends[-1])
        times = knots[-KNOTS:]
        seen, laws = (_differences(times, part, ORDER) for part in (levels[-KNOTS:], np.log(ends - times[:, None])))
        sizes = np.sum(laws**2, axis=0)[:, None]
        powers = np.clip(laws.T @ seen / sizes, 0, MOST_POWER)
        left = np.sum((seen[:, None] - laws[..., None] * powers) ** 2, axis=0)
        best = left.argmin(axis=0), np.arange(len(none))
        return cls(np.where(left[best] < UNEXPLAINED * np.sum(seen**2, axis=0), powers[best], 0), ends[best[0]])

    def __call__(self, t: float | Array, order: int = 0) -> Array:
        """Its value, or for order 1 its rate, (..., states)."""
        left = self.end - np.asarray(t)[..., None]
        return self.power * (-1 / left if order else np.log(left))


def vanishing(times: Array, levels: Array, horizon: float) -> Array:
    """ψ at the horizon where there is no terminal reward, from its levels, (times, states), at the knots before."""
    times, levels = times[-KNOTS:], levels[-KNOTS:]
    law, last = np.log(horizon * (1 + LEAST_OFFSET) - times[:, None]), np.log(horizon * LEAST_OFFSET)
    if len(times) == 1:
        return levels[0] + FIRST_POWER * (last - law[0])
    seen, unit = (_differences(times, values, min(ORDER, len(times) - 1)) for values in (levels, law))
    power = np.clip(unit[:, 0] @ seen / np.sum(unit**2), LEAST_POWER, MOST_POWER)
    return CubicSpline(times, levels - power * law)(horizon) + power * last


def _differences(times: Array, values: Array, order: int) -> Array:
    """Divided differences, down the columns."""
    for span in range(1, order + 1):
        values = np.diff(values, axis=0) / (times[span:] - times[:-span])[:, None]
    return values
