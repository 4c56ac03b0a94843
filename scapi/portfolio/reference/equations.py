"""The equations of the value, in φ = log F / χ and its gradient G, and their solutions with and without a grid.

With τ the time that remains, c and g as in dynamics.py, and the drift b = g − Kx:

    ∂φ/∂τ = b·∇φ + tr(Q∇²φ)/2 + c − χGᵀQG/2
    ∂a/∂τ = b·∇a + tr(Q∇²a)/2 − Kᵀa + ∇c        for the open-loop adjoint a = R_OL / χ

The HJB equation is the first, with u greedy for G. Freezing u and G in b and the source is Newton's method.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.portfolio.dynamics import Dynamics, Exposures, row_products
from scapi.portfolio.reference.grid import Grid
from scapi.portfolio.reference.stepping import BreakdownError, Generator, March

NEWTON_STEPS = 12
NEWTON_TOLERANCE = 1e-6  # on what a Newton step leaves out, as a share of the equation's source
WEIGHTS_AT_ONCE = 2**16  # so that a part's weights stay in the cache


def solve_hjb(grid: Grid) -> March:
    """The optimal φ at every node and time."""
    model, value = grid.model, March(grid, 1)
    size = max(WEIGHTS_AT_ONCE // model.assets, 1)
    parts = [slice(first, first + size) for first in range(0, len(grid.states), size)]

    def best(field: Array) -> Exposures:
        by_part = (model.exposures(model.best_weights(grid.states[part], field[part])) for part in parts)
        return Exposures(*map(np.concatenate, zip(*by_part, strict=True)))

    for _ in grid.remaining[1:]:
        _step_value(value, best)
    return value


class FixedPolicy:
    """φ and the adjoint of a policy whose weights at the nodes arrive one time after another."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.value, self.adjoint = grid, March(grid, 1), March(grid, grid.model.factors)

    def step(self, weights: Array) -> None:
        grid, model = self.grid, self.grid.model
        held = model.exposures(weights)
        field = _step_value(self.value, lambda _: held)
        if model.factors:
            self.adjoint.begin_step()
            generator = Generator(grid, _drift(grid, held, field), model.mean_reversion.T)
            self.adjoint.correct(generator, model.growth_gradient(held).T)


def _step_value(value: March, held_for: Callable[[Array], Exposures]) -> Array:
    """Advance φ by one step, and return G."""
    grid, model = value.grid, value.grid.model
    value.begin_step()
    field = grid.gradient(value.latest)
    for _ in range(NEWTON_STEPS):
        held = held_for(field)
        growth = model.growth(grid.states, held)
        penalty = model.chi * row_products(field @ model.factor_covariance, field) / 2
        generator = Generator(grid, _drift(grid, held, field), np.zeros((1, 1)))
        change = grid.gradient(value.correct(generator, growth - penalty))
        field = field + change
        # This bounds the curvature of the Hamiltonian in G, the part that comes from the weights included.
        left_out = (
            abs(model.chi) * max(1, 1 / model.risk_aversion) * row_products(change @ model.factor_covariance, change)
        )
        if left_out.mean() <= NEWTON_TOLERANCE * (np.abs(growth) + np.abs(penalty)).mean():
            return field
    raise BreakdownError


def _drift(grid: Grid, held: Exposures, field: Array) -> Array:
    return grid.model.drift(held, field) - grid.states @ grid.model.mean_reversion.T


class Constant:
    """Merton's φ: no factor moves the best growth, so wealth grows at one rate."""

    def __init__(self, model: Dynamics) -> None:
        origin = np.zeros((1, model.factors))
        self.rate = float(model.growth(origin, model.exposures(model.best_weights(origin, origin)))[0])

    def covers(self, x: Array) -> Flags:
        return np.ones(len(x), bool)

    def value(self, remaining: Array, x: Array) -> Array:
        return self.rate * remaining

    def gradient(self, remaining: Array, x: Array) -> Array:
        return np.zeros(x.shape)


class Quadratic:
    """Riccati's φ = yᵀA(τ)y/2 with y = [1, x], which solves the HJB equation when no constraint is an inequality."""

    def __init__(self, model: Dynamics) -> None:
        self.size = size = 1 + model.factors
        best = _best_growth(model)
        drift = np.column_stack([np.zeros(model.factors), -model.mean_reversion])

        def change(_: float, flat: Array) -> Array:
            field = flat.reshape(size, size)[1:]  # G = field @ y
            parameters = np.vstack([np.eye(size), model.chi * field])
            rate = parameters.T @ best @ parameters + field.T @ drift + drift.T @ field
            rate += model.chi * field.T @ model.factor_covariance @ field
            rate[0, 0] += 2 * model.risk_free + np.sum(model.factor_covariance * field[:, 1:])
            return ((rate + rate.T) / 2).ravel()

        limits = {"rtol": 1e-11, "atol": 1e-14}
        path = solve_ivp(change, (0, model.horizon), np.zeros(size**2), "LSODA", dense_output=True, **limits)
        if not (path.success and np.isfinite(path.y).all()):
            raise ScapiError("the Riccati equation explodes before the horizon. Shorten it, or bound the positions.")
        self._path = path.sol

    def covers(self, x: Array) -> Flags:
        return np.ones(len(x), bool)

    def value(self, remaining: Array, x: Array) -> Array:
        product = self._product(remaining, x)
        return (product[:, 0] + np.sum(product[:, 1:] * x, axis=1)) / 2

    def gradient(self, remaining: Array, x: Array) -> Array:
        return self._product(remaining, x)[:, 1:]

    def _product(self, remaining: Array, x: Array) -> Array:
        """A(τ)y."""
        if not len(x):
            return np.empty((0, self.size))
        times, which = np.unique(remaining, return_inverse=True)
        matrices = self._path(times).T.reshape(-1, self.size, self.size)[which]
        return np.einsum("pij,pj->pi", matrices, np.column_stack([np.ones(len(x)), x]))


def _best_growth(model: Dynamics) -> Array:
    """The M for which the QP's maximum is pᵀMp/2, with p = [1, x, R]. Its solution is affine, so a few solves tell."""
    count = 2 * model.factors
    weights, _ = model.qp.solve(np.vstack([np.zeros(count), np.eye(count)]))
    weights[1:] -= weights[0]
    reward = weights @ model.linear.T
    return reward + reward.T - weights @ model.curvature @ weights.T
