"""The equations of the value, in φ = log F / χ and its gradient G, and their solutions with and without a grid.

With τ the time that remains, c and g as in dynamics.py, and the drift b = g − Kx:

    ∂φ/∂τ = b·∇φ + tr(Q∇²φ)/2 + c − χGᵀQG/2
    ∂a/∂τ = b·∇a + tr(Q∇²a)/2 − Kᵀa + ∇c        for the open-loop adjoint a = R_OL / χ

The HJB equation is the first, with u greedy for G. Freezing u and G in b and the source is Newton's method.
With optimal spending φ is the level ψ of spending.py: its equation gains f − ρ, and the adjoint's gains −s·a.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.portfolio.dynamics import Dynamics, Exposures, row_products
from scapi.portfolio.reference.grid import Grid
from scapi.portfolio.reference.stepping import BreakdownError, Generator, March
from scapi.portfolio.spending import mixed

NEWTON_STEPS = 12
NEWTON_TOLERANCE = 1e-6  # on what a Newton step leaves out, as a share of the equation's source
EXACT_TIMES_USUAL = 1e6  # a cap on spending that only keeps Newton's first steps finite
MIXED_HORIZONS = 48  # of the quadrature in `Mixture`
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
            generator = Generator(grid, _drift(grid, held, field), model.mean_reversion.T, _spending(self.value)[0])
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
        share, source = _spending(value)
        generator = Generator(grid, _drift(grid, held, field), np.zeros((1, 1)), share)
        correction = value.correct(generator, growth - penalty + source)
        change = grid.gradient(correction)
        field = field + change
        # This bounds the curvature of the Hamiltonian in G, the part that comes from the weights included.
        left_out = (
            abs(model.chi) * max(1, 1 / model.risk_aversion) * row_products(change @ model.factor_covariance, change)
        )
        left_out += abs(model.chi) / model.risk_aversion * share * correction[0] ** 2
        if left_out.mean() <= NEWTON_TOLERANCE * (np.abs(growth) + np.abs(penalty)).mean():
            return field
    raise BreakdownError


def _spending(value: March) -> tuple[Array | float, Array | float]:
    """s at the latest level, and the source f + sψ − ρ that goes with that discount. Both are 0 without spending."""
    if not (annuity := value.grid.model.annuity):
        return 0.0, 0.0
    remaining, level = value.grid.remaining[value.level], annuity.capped(value.latest[0], EXACT_TIMES_USUAL)
    usual = annuity.usual_share(remaining)
    share = usual * np.exp(-annuity.power * level)
    return share, usual * annuity.excess(level) + share * level - annuity.rate


def _drift(grid: Grid, held: Exposures, field: Array) -> Array:
    return grid.model.drift(held, field) - grid.states @ grid.model.mean_reversion.T


class Constant:
    """Merton's φ: no factor moves the best growth, so wealth grows at one rate."""

    def __init__(self, model: Dynamics) -> None:
        # A level is measured from the annuity at this very rate.
        self.rate = 0.0 if model.annuity else float(model.myopic_growth(np.zeros((1, model.factors)))[0])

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
        drift = np.column_stack([-model.chi * model.liability.factors, -model.mean_reversion])

        def change(_: float, flat: Array) -> Array:
            field = flat.reshape(size, size)[1:]  # G = field @ y
            parameters = np.vstack([np.eye(size), model.chi * field])
            rate = parameters.T @ best @ parameters + field.T @ drift + drift.T @ field
            rate += model.chi * field.T @ model.factor_covariance @ field
            rate[0, 0] += 2 * model.risk_free + np.sum(model.factor_covariance * field[:, 1:])
            rate[0, 1:] += 2 * model.rate_loadings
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


class Mixture:
    """The level under optimal spending as a mixture over horizons of Riccati's φ (Wachter, 2002).

    It is exact where the free positions span the factors' noise, and elsewhere a good first field.
    """

    def __init__(self, model: Dynamics) -> None:
        assert model.annuity
        self._annuity, self._speed, self._by_horizon = model.annuity, model.speed, Quadratic(model)

    def covers(self, x: Array) -> Flags:
        return np.ones(len(x), bool)

    def value(self, remaining: Array, x: Array) -> Array:
        return self._mixed(remaining, x)[0]

    def gradient(self, remaining: Array, x: Array) -> Array:
        return self._mixed(remaining, x)[1]

    def _mixed(self, remaining: Array, x: Array) -> tuple[Array, Array]:
        annuity, value, gradient = self._annuity, np.zeros(len(x)), np.zeros(x.shape)
        nodes, weights = np.polynomial.legendre.leggauss(MIXED_HORIZONS)
        pace = self._speed + abs(annuity.speed) + 1  # near horizons count most where spending or a factor is fast
        for left in np.unique(remaining[remaining > 0]):
            points, span = np.flatnonzero(remaining == left), math.log1p(pace * left)
            horizons = np.r_[np.expm1((nodes + 1) / 2 * span) / pace, left]
            lengths = np.r_[weights * span / 2 * (1 / pace + horizons[:-1]), annuity.bequest]
            shares = lengths * np.exp(-annuity.speed * horizons - annuity.log_years(left))
            at, states = np.repeat(horizons, len(points)), np.tile(x[points], (len(horizons), 1))
            levels = (self._by_horizon.value(at, states) - annuity.rate * at).reshape(len(horizons), -1)
            value[points] = mixed(levels, shares / shares.sum(), annuity.power)
            tilted = shares[:, None] / shares.sum() * np.exp(annuity.power * (levels - value[points]))
            slopes = self._by_horizon.gradient(at, states).reshape(*levels.shape, -1)
            gradient[points] = np.einsum("hp,hpf->pf", tilted, slopes)
        return value, gradient


def spans_the_factors(model: Dynamics) -> bool:
    """Whether positions that only equalities limit can replicate every factor's noise."""
    spanned = model.risk_aversion * _best_growth(model)[1 + model.factors :, 1 + model.factors :]
    return bool(np.abs(spanned - model.factor_covariance).max(initial=0) <= 1e-6 * model.speed)


def _best_growth(model: Dynamics) -> Array:
    """The M for which the QP's maximum is pᵀMp/2, with p = [1, x, R]. Its solution is affine, so a few solves tell."""
    count = 2 * model.factors
    weights, _ = model.qp.solve(np.vstack([np.zeros(count), np.eye(count)]))
    weights[1:] -= weights[0]
    reward = weights @ model.linear.T
    return reward + reward.T - weights @ model.curvature @ weights.T
