"""The dynamics of a portfolio problem in whitened factors, which is all that the numerics see of it.

The state x = whitening @ (z − factor_mean) follows dx = −Kx dt + Λ dW, and its stationary law is standard normal.
Wealth w is worth w^χ F/χ with χ = 1 − γ, and the field is G = ∇ log F / χ. With weights u and Q = ΛΛᵀ, four parts
define the problem:

    growth           c = r + uᵀμ(x) − γuᵀΣu/2     the rate at which the certainty equivalent grows, with μ(x) = μ₀ + Bx
    its gradient     ∇c = Bᵀu                     in x with u held fixed: the integrand of the adjoint
    drift            g = χ(Cᵀu + QG)              what weighting the paths by utility adds to −Kx
    QP's linear term μ(x) + χCG                   the best u maximizes uᵀ(this) − γuᵀΣu/2 within the limits

This is the NumPy form, for references, audits and analyses. Each back end in paths/ has the same parts under the same
names, and tests/portfolio/test_dynamics.py holds the three together.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from scapi.arrays import Array
from scapi.errors import InputError, ScapiError
from scapi.numerics.arithmetic import symmetric_root
from scapi.numerics.qp import FAILED_GAP, build_qp
from scapi.problem.points import read_times_and_states
from scapi.problem.polyhedron import Polyhedron

if TYPE_CHECKING:
    from scapi.numerics.qp.dense import DenseQP
    from scapi.numerics.qp.separable import SeparableQP
    from scapi.problem import Problem

FARTHEST_STATE = 1e6  # in stationary standard deviations


class Exposures(NamedTuple):
    """All that the dynamics need to know of some weights u, however many assets there are."""

    premium: Array  # (points,): uᵀμ₀
    loadings: Array  # (points, factors): Bᵀu
    cross: Array  # (points, factors): Cᵀu
    risk: Array  # (points,): γuᵀΣu/2


@dataclass(frozen=True)
class Dynamics:
    """A problem's market, investor and limits. Everything is per year, and in whitened factors unless marked."""

    risk_free: float
    risk_aversion: float
    horizon: float
    factor_mean: Array  # (factors,), in the factors' own units
    whitening: Array  # (factors, factors)
    start: Array  # (factors,)
    mean_reversion: Array  # K
    factor_covariance: Array  # Q
    curvature: Array  # γΣ
    premium: Array  # μ₀ (assets,): the expected excess returns at x = 0
    loadings: Array  # Bᵀ (factors, assets)
    cross: Array  # Cᵀ (factors, assets): the covariance of the factors' shocks with the returns
    limits: Polyhedron

    @classmethod
    def of(cls, problem: Problem) -> Dynamics:
        market, investor = problem.market, problem.investor
        # By way of the correlations, so that a factor's unit drops out before anything is inverted.
        spread = np.sqrt(np.diag(market.stationary_covariance))
        root = symmetric_root(market.stationary_covariance / spread / spread[:, None])
        coloring, whitening = spread[:, None] * root, np.linalg.inv(root) / spread
        return cls(
            risk_free=market.risk_free,
            risk_aversion=investor.risk_aversion,
            horizon=investor.horizon,
            factor_mean=market.factor_mean,
            whitening=whitening,
            start=whitening @ (problem.start - market.factor_mean),
            mean_reversion=whitening @ market.mean_reversion @ coloring,
            factor_covariance=whitening @ market.factor_covariance @ whitening.T,
            curvature=investor.risk_aversion * market.covariance,
            premium=market.excess_return + market.loadings @ market.factor_mean,
            loadings=np.ascontiguousarray((market.loadings @ coloring).T),
            cross=whitening @ market.cross_covariance.T,
            limits=problem.polyhedron,
        )

    @property
    def assets(self) -> int:
        return len(self.premium)

    @property
    def factors(self) -> int:
        return len(self.start)

    @property
    def chi(self) -> float:
        """χ = 1 − γ, the power of wealth in utility."""
        return 1 - self.risk_aversion

    # The four parts. States and fields are (points, factors), and weights (points, assets).

    def exposures(self, weights: Array) -> Exposures:
        premium, loadings, cross = np.hsplit(weights @ self.linear.T, [1, 1 + self.factors])
        return Exposures(premium[:, 0], loadings, cross, row_products(weights @ self.curvature, weights) / 2)

    def growth(self, x: Array, held: Exposures) -> Array:
        """c, (points,). It is affine in x, so it is its value at x = 0 plus x·∇c."""
        return held.premium + (self.risk_free + row_products(self.growth_gradient(held), x)) - held.risk

    def growth_gradient(self, held: Exposures) -> Array:
        """∇c, (points, factors)."""
        return held.loadings

    def drift(self, held: Exposures, field: Array) -> Array:
        """g, (points, factors)."""
        return self.chi * (held.cross + field @ self.factor_covariance)

    def linear_term(self, x: Array, field: Array) -> Array:
        """The QP's linear term, (points, assets)."""
        return self.premium + np.hstack([x, self.chi * field]) @ self.linear[1:]

    # The QP

    @cached_property
    def linear(self) -> Array:
        """The linear term as the QP solvers take it: [1, x, χG] @ linear."""
        return np.vstack([self.premium, self.loadings, self.cross])

    @cached_property
    def qp(self) -> DenseQP | SeparableQP:
        """The solver, whose parameters are x and χG side by side."""
        return build_qp(self.curvature, self.linear, self.limits)

    def greedy(self, x: Array, field: Array) -> tuple[Array, float]:
        """The best weights for this field at each state, and the largest KKT gap of their QPs."""
        return self.qp.solve(np.concatenate((x, self.chi * field), axis=1))

    def best_weights(self, x: Array, field: Array) -> Array:
        """The weights of `greedy`, or an error where they cannot be trusted."""
        return trusted(*self.greedy(x, field))

    def marginal_value(self, x: Array, field: Array, weights: Array) -> Array:
        """The gradient of the QP's objective at these weights, (points, assets)."""
        return self.linear_term(x, field) - weights @ self.curvature

    @cached_property
    def hedge_metric(self) -> Array:
        """δᵀ·metric·δ is ‖χCδ‖² in the norm of (γΣ)⁻¹: what a change δ of the field adds to the linear term."""
        cross = self.chi * self.cross
        return cross @ np.linalg.solve(self.curvature, cross.T)

    # The factors

    @cached_property
    def volatility(self) -> Array:
        """Λ, the symmetric root of Q."""
        return symmetric_root(self.factor_covariance)

    @cached_property
    def factor_precision(self) -> Array:
        """Q⁺, the pseudo-inverse, since Q may be singular."""
        return np.asarray(np.linalg.pinv(self.factor_covariance, 1e-10, hermitian=True), float)

    @cached_property
    def speed(self) -> float:
        """The rate of the fastest mean reversion, per year."""
        return float(np.linalg.norm(self.mean_reversion, 2)) if self.factors else 0.0

    def future_states(self, decay: Array, normals: Array, extra_variance: float = 0.0) -> Array:
        """Draws from the factors' law at the time t for which decay = exp(−Kt), given the start."""
        covariance = (1 + extra_variance) * np.eye(self.factors) - decay @ decay.T
        return decay @ self.start + normals @ symmetric_root(covariance)

    def whiten(self, z: Array) -> Array:
        return (z - self.factor_mean) @ self.whitening.T

    def unwhiten(self, x: Array) -> Array:
        return self.factor_mean + np.linalg.solve(self.whitening, x.T).T

    def read_points(self, t: ArrayLike, z: Any, names: tuple[str, ...], today: Array) -> tuple[Array, Array]:
        """A user's times and states, checked: (points,) and whitened (points, factors). Without z, it is `today`."""
        times, states = read_times_and_states(t, z, names, today, self.horizon)
        x = self.whiten(states)
        if np.abs(x).max(initial=0) > FARTHEST_STATE:
            raise InputError("the state is over a million standard deviations from the factors' mean. Check its units.")
        return times, x


def trusted(weights: Array, kkt_gap: float) -> Array:
    """The weights, if their QPs were solved."""
    if not kkt_gap < FAILED_GAP:
        raise ScapiError(
            f"the portfolio QP could not be solved at one of these states (KKT gap {kkt_gap:.0e}). "
            "Remove constraints that nearly repeat each other, or ask for a less extreme state."
        )
    return weights


def row_products(left: Array, right: Array) -> Array:
    """The dot product of each row of one array with the same row of the other."""
    return np.einsum("ij,ij->i", left, right)
