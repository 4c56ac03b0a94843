"""The PDEs, in φ = log F / χ and its gradient G, with τ the time that remains.

Under weights u, with the growth rate c = r + uᵀμ − γuᵀΣu/2 and the drift b = −Kx + χCᵀu + χQG:

    ∂φ/∂τ = b·∇φ + tr(Q∇²φ)/2 + c − χGᵀQG/2
    ∂g/∂τ = b·∇g + tr(Q∇²g)/2 − Kᵀg + Bᵀu        for g = R_OL / χ

The HJB equation is the first, with u greedy for G. Freezing u and G in b and the source is Newton's method.
"""

from collections.abc import Callable

import numpy as np

from scapi.adjoints.model import Model
from scapi.arrays import Array
from scapi.errors import ScapiError
from scapi.qp import FAILED_GAP
from scapi.reference.generator import BreakdownError, Generator
from scapi.reference.grid import Grid
from scapi.reference.march import March

NEWTON_STEPS = 12
NEWTON_TOLERANCE = 1e-6  # on what a Newton step leaves out, as a share of the equation's source
WEIGHTS_AT_ONCE = 2**16  # so that a part's weights stay in the cache


def greedy(model: Model, x: Array, field: Array) -> Array:
    weights, kkt_gap = model.greedy(x, field)
    if not kkt_gap < FAILED_GAP:
        raise ScapiError(
            f"the portfolio QP could not be solved at one of the reference's states (KKT gap {kkt_gap:.0e}). "
            "Remove constraints that nearly repeat each other."
        )
    return weights


def exposures(model: Model, x: Array, weights: Array) -> Array:
    """All that the PDEs need of the weights: c, Bᵀu and Cᵀu side by side, (points, 1 + 2 factors)."""
    terms = weights @ model.linear.T
    terms[:, 0] += model.risk_free + _dot(terms[:, 1 : 1 + model.factors], x)
    terms[:, 0] -= _dot(weights @ model.curvature, weights) / 2
    return terms


def solve_hjb(grid: Grid) -> March:
    model, value = grid.model, March(grid, 1)
    size = max(WEIGHTS_AT_ONCE // len(model.curvature), 1)
    parts = [slice(first, first + size) for first in range(0, len(grid.states), size)]

    def best(field: Array) -> Array:
        x = grid.states
        return np.vstack([exposures(model, x[part], greedy(model, x[part], field[part])) for part in parts])

    for _ in grid.remaining[1:]:
        _step_value(value, best)
    return value


class FixedPolicy:
    """φ and g of a policy whose weights at the nodes arrive one time after another."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.value, self.adjoint = grid, March(grid, 1), March(grid, grid.model.factors)

    def step(self, weights: Array) -> None:
        grid, model = self.grid, self.grid.model
        terms = exposures(model, grid.states, weights)
        field = _step_value(self.value, lambda _: terms)
        if model.factors:
            self.adjoint.begin_step()
            generator = Generator(grid, _drift(grid, terms, field), model.mean_reversion.T)
            self.adjoint.correct(generator, terms[:, 1 : 1 + model.factors].T)


def _step_value(value: March, terms_for: Callable[[Array], Array]) -> Array:
    """Advance φ by one step, and return G."""
    grid, model = value.grid, value.grid.model
    value.begin_step()
    field = grid.gradient(value.latest)
    for _ in range(NEWTON_STEPS):
        terms = terms_for(field)
        penalty = model.chi * _dot(field @ model.factor_covariance, field) / 2
        generator = Generator(grid, _drift(grid, terms, field), np.zeros((1, 1)))
        change = grid.gradient(value.correct(generator, terms[:, 0] - penalty))
        field = field + change
        # This bounds the curvature of the Hamiltonian in G, the part that comes from the weights included.
        left_out = abs(model.chi) * max(1, 1 / model.risk_aversion) * _dot(change @ model.factor_covariance, change)
        if left_out.mean() <= NEWTON_TOLERANCE * (np.abs(terms[:, 0]) + np.abs(penalty)).mean():
            return field
    raise BreakdownError


def _drift(grid: Grid, terms: Array, field: Array) -> Array:
    model = grid.model
    tilt = terms[:, 1 + model.factors :] + field @ model.factor_covariance
    return model.chi * tilt - grid.states @ model.mean_reversion.T


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)
