"""A policy's own value, fitted so that its gradient can guide the policy's paths.

Under that guide every path has the same weight. The value φ solves, with τ the time that remains and the parts of
dynamics.py,

    ∂φ/∂τ = (g − Kx)·∇φ + tr(Q∇²φ)/2 + c − χ∇φᵀQ∇φ/2.

Galerkin's method solves it on a cloud of states, in a basis of quadratics and log-cosh units. It needs the policy's
weights at those states and no derivative of them, so any function serves. A poor fit costs noise, and never bias.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from scapi.arrays import Array, Indices
from scapi.loop.streams import sobol_normals
from scapi.numerics.arithmetic import symmetric_root
from scapi.portfolio.dynamics import Dynamics, row_products
from scapi.portfolio.evaluation.rules import Rule

SHARPNESS, REACH = 2.5, 0.9  # the units' slope and the spread of their bends, in standard deviations of the cloud
NUDGE = 0.5  # likewise; a wide difference also sees a jump
LONGEST_LAG = 2.0  # in time constants of the fastest factor
WIDENING = 1.4  # of the cloud, over the spread of the paths
THINNEST = 0.02  # of the cloud's variance in any direction, as a share of the largest
RANK = 1e-4  # of the basis on the cloud: weaker directions would take wild coefficients


class Cloud(NamedTuple):
    """A normal law of whitened states that covers where paths go, over the whole plan."""

    mean: Array  # (factors,)
    root: Array  # (factors, factors), symmetric

    @classmethod
    def around(cls, states: Array) -> Cloud:
        """From states (points, factors)."""
        mean = states.mean(axis=0)
        covariance = (states - mean).T @ (states - mean) / len(states)
        floor = THINNEST * np.diag(covariance).max(initial=0) + 1e-12
        return cls(mean, WIDENING * symmetric_root(covariance + floor * np.eye(len(mean))))

    def points(self, count: int, random: np.random.Generator) -> Array:
        if not len(self.mean):
            return np.zeros((1, 0))
        return self.mean + sobol_normals(count, len(self.mean), random) @ self.root


@dataclass(frozen=True)
class ValueBasis:
    """The functions 1, xᵢ, xᵢxⱼ and log cosh(slopes @ x + offsets), in that order."""

    slopes: Array  # (units, factors)
    offsets: Array  # (units,)
    has_squares: bool = True  # without them the gradient is bounded, as it is under bounded weights

    @classmethod
    def over(cls, cloud: Cloud, directions: Array, has_squares: bool, random: np.random.Generator) -> ValueBasis:
        """With a unit along each direction, (units, factors), that bends at a point of the cloud."""
        if not len(directions):
            return cls(directions, np.zeros(0), has_squares)
        slopes = SHARPNESS * directions / np.linalg.norm(directions @ cloud.root, axis=1, keepdims=True)
        bends = REACH * sobol_normals(len(slopes), 1, random)[:, 0]
        return cls(slopes, -slopes @ cloud.mean - SHARPNESS * bends, has_squares)

    @cached_property
    def pairs(self) -> tuple[Indices, Indices]:
        first, second = np.triu_indices(self.slopes.shape[1] * self.has_squares)
        return first, second

    @property
    def size(self) -> int:
        return 1 + self.slopes.shape[1] + len(self.pairs[0]) + len(self.offsets)

    def __call__(self, x: Array) -> Array:
        """(points, factors) -> (points, size)."""
        (first, second), argument = self.pairs, x @ self.slopes.T + self.offsets
        return np.hstack([np.ones((len(x), 1)), x, x[:, first] * x[:, second], np.logaddexp(argument, -argument)])

    def generated(self, x: Array, drift: Array, covariance: Array) -> Array:
        """drift·∇ + tr(covariance·∇²)/2 of each function, (points, size)."""
        (first, second), tanh = self.pairs, np.tanh(x @ self.slopes.T + self.offsets)
        quadratic = drift[:, first] * x[:, second] + drift[:, second] * x[:, first] + covariance[first, second]
        curved = drift @ self.slopes.T * tanh + (1 - tanh**2) * row_products(self.slopes @ covariance, self.slopes) / 2
        return np.hstack([np.zeros((len(x), 1)), drift, quadratic, curved])

    def derivatives(self, coefficients: Array, x: Array, coupling: Array) -> tuple[Array, Array]:
        """Of one sum of the functions: the gradient (points, factors), and tr(∇²·coupling) (points,)."""
        factors, units = x.shape[1], len(self.offsets)
        half = np.zeros((factors, factors))
        half[self.pairs] = coefficients[1 + factors : self.size - units]
        gradient, trace = x @ (half + half.T) + coefficients[1 : 1 + factors], np.sum((half + half.T) * coupling)
        if not units:
            return gradient, np.asarray(trace)
        loadings, tanh = coefficients[-units:], np.tanh(x @ self.slopes.T + self.offsets)
        bends = loadings * row_products(self.slopes @ coupling, self.slopes)
        return gradient + tanh @ (loadings[:, None] * self.slopes), trace + bends.sum() - np.square(tanh) @ bends


@dataclass(frozen=True)
class Guide:
    """The fitted value of one policy in one market. With optimal spending it is the level of spending.py."""

    basis: ValueBasis
    times: Array  # (nodes,), from 0 to the horizon; the coefficients are linear between them
    coefficients: Array  # (nodes, basis.size)
    speed: float  # of the guided paths' fastest motion, per year

    @classmethod
    def none(cls, model: Dynamics) -> Guide:
        basis = ValueBasis(np.zeros((0, model.factors)), np.zeros(0), has_squares=False)
        return cls(basis, np.array([0, model.horizon]), np.zeros((2, basis.size)), model.speed)

    def at(self, time: float) -> Array:
        node = min(int(np.searchsorted(self.times, time, "right")), len(self.times) - 1)
        share = (time - self.times[node - 1]) / (self.times[node] - self.times[node - 1])
        return np.asarray((1 - share) * self.coefficients[node - 1] + share * self.coefficients[node])

    def level(self, model: Dynamics, time: float, x: Array) -> Array:
        """The level to spend by, (points,). Beyond the usual states it stays as it is at their edge."""
        assert model.annuity
        edge = x * model.toward_covered(np.linalg.norm(x, axis=1))[:, None]
        return model.annuity.capped(self.basis(edge) @ self.at(time))


def bending_directions(model: Dynamics, rule: Rule, cloud: Cloud, count: int, random: np.random.Generator) -> Array:
    """Directions along which the value may bend, (count, factors).

    They are those in which the weights change, carried back through the time that the factors take to get there.
    """
    factors, directions = model.factors, []
    if not count:
        return np.zeros((0, factors))
    nudges = NUDGE * np.vstack([cloud.root, -cloud.root])
    for time in model.horizon * np.array([0.2, 0.7]):
        x = (cloud.points(count, random) + nudges[:, None]).reshape(-1, factors)
        weights = np.broadcast_to(rule.weights(time, model.unwhiten(x)), (len(x), model.assets))
        changes = np.subtract(*weights.reshape(2, factors, count, -1)) * np.sqrt(model.curvature.diagonal())
        mixed = np.einsum("fpa,pa->pf", changes, random.standard_normal((count, model.assets)))
        directions.append(np.linalg.solve(cloud.root, mixed[np.abs(mixed).max(axis=1) > 1e-12].T).T)
    found = np.vstack(directions)
    found = found[random.integers(len(found), size=count)] if len(found) else random.standard_normal((count, factors))
    lags = random.random(count) ** 2 * min(model.horizon, LONGEST_LAG / model.speed)
    return np.einsum("pf,pfg->pg", found, expm(-model.mean_reversion * lags[:, None, None]))


def fit_guide(model: Dynamics, rule: Rule, basis: ValueBasis, x: Array, steps: int) -> Guide | None:
    """March the value back from the horizon on the states x, in about so many steps. None if it explodes."""
    times, z, design = _nodes(model, rule, steps), model.unwhiten(x), basis(x)
    scales = np.sqrt(np.mean(design**2, axis=0))
    tests, sizes, mixes = np.linalg.svd(design / scales, full_matrices=False)
    kept = sizes > RANK * sizes[0]
    tests, to_coefficients = tests[:, kept], mixes[kept].T / sizes[kept] / scales[:, None]  # design @ this = tests
    regression, identity = np.linalg.pinv(x - x.mean(axis=0)), np.eye(kept.sum())
    value, coefficients, speed = np.zeros(kept.sum()), np.zeros((len(times), basis.size)), model.speed
    for node in range(len(times) - 2, -1, -1):
        step, middle = times[node + 1] - times[node], (times[node] + times[node + 1]) / 2
        # The terms that are not linear in φ are linearized about the last node's, which is Newton's step.
        held = model.exposures(rule.weights(middle, z))
        field, _ = basis.derivatives(coefficients[node + 1], x, model.factor_covariance)
        drift = model.drift(held, field) - x @ model.mean_reversion.T
        source = model.growth(x, held) - model.chi * row_products(field @ model.factor_covariance, field) / 2
        generated = basis.generated(x, drift, model.factor_covariance)
        if annuity := model.annuity:
            level, usual = annuity.capped(tests @ value), annuity.usual_share(model.horizon - middle)
            share = usual * np.exp(-annuity.power * level)
            source = source + usual * annuity.excess(level) + share * level - annuity.rate
            generated -= share[:, None] * design
        generator = tests.T @ generated @ to_coefficients
        if not (np.isfinite(generator).all() and np.isfinite(source).all()):
            return None
        speed = max(speed, float(np.linalg.norm(regression @ drift, 2)) if model.factors else 0.0)
        # The trapezoid rule rings where a step is long, so it gives way to the implicit one.
        implicit = 1 - 0.5 / (1 + (step * model.speed / 2) ** 2)
        change = step * (generator @ value + tests.T @ source)
        value = value + np.linalg.lstsq(identity - implicit * step * generator, change)[0]
        coefficients[node] = to_coefficients @ value
    return Guide(basis, times, coefficients, speed) if np.isfinite(coefficients).all() else None


def _nodes(model: Dynamics, rule: Rule, steps: int) -> Array:
    """Times that are even over the plan, and crowd toward the horizon, where the value of a fast factor forms."""
    horizon, pace = model.horizon, max(model.speed, 1e-6 / model.horizon)
    left = np.r_[0, np.geomspace(1e-6, 1, 256)] * horizon
    clock = left / horizon + np.log1p(pace * left) / np.log1p(pace * horizon)
    return with_corners(horizon - np.interp(np.linspace(2, 0, steps + 1), clock, left), rule.corners)


def with_corners(times: Array, corners: Array) -> Array:
    """The times with the corners among them, so that no step has a kink inside."""
    apart = np.abs(corners[:, None] - times).min(axis=1) > 1e-9 * times[-1]
    return np.union1d(times, corners[apart])
