"""A problem in whitened factors, which is all that the numerics see of it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from scapi.arrays import Array
from scapi.errors import InputError
from scapi.numerics.arithmetic import symmetric_root
from scapi.numerics.qp import build_qp
from scapi.problem.points import read_times_and_states
from scapi.problem.polyhedron import Polyhedron

if TYPE_CHECKING:
    from scapi.numerics.qp.dense import DenseQP
    from scapi.numerics.qp.separable import SeparableQP
    from scapi.problem import Problem


FARTHEST_STATE = 1e6  # in stationary standard deviations


@dataclass(frozen=True)
class Dynamics:
    """x = whitening @ (z − factor_mean) follows dx = −Kx dt + Λ dW, and its stationary law is standard normal."""

    risk_free: float
    risk_aversion: float
    horizon: float
    factor_mean: Array  # (factors,)
    whitening: Array  # (factors, factors)
    start: Array  # (factors,), whitened
    mean_reversion: Array  # K
    factor_covariance: Array  # Q = ΛΛᵀ
    curvature: Array  # γΣ
    linear: Array  # (1 + 2 factors, assets): the expected excess return at x = 0, then Bᵀ, then Cᵀ
    limits: Polyhedron

    @classmethod
    def of(cls, problem: Problem) -> Dynamics:
        market, investor = problem.market, problem.investor
        # By way of the correlations, so that a factor's unit drops out before anything is inverted.
        spread = np.sqrt(np.diag(market.stationary_covariance))
        root = symmetric_root(market.stationary_covariance / spread / spread[:, None])
        coloring, whitening = spread[:, None] * root, np.linalg.inv(root) / spread
        mean_return = market.excess_return + market.loadings @ market.factor_mean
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
            linear=np.vstack([mean_return, (market.loadings @ coloring).T, whitening @ market.cross_covariance.T]),
            limits=problem.polyhedron,
        )

    @property
    def factors(self) -> int:
        return len(self.start)

    @property
    def chi(self) -> float:
        """χ = 1 − γ, the power of wealth in utility."""
        return 1 - self.risk_aversion

    @cached_property
    def volatility(self) -> Array:
        """Λ."""
        return symmetric_root(self.factor_covariance)

    @cached_property
    def factor_precision(self) -> Array:
        """Q⁺, since Q may be singular."""
        return np.asarray(np.linalg.pinv(self.factor_covariance, 1e-10, hermitian=True), float)

    @cached_property
    def hedge_metric(self) -> Array:
        """δᵀ·metric·δ is ‖χCδ‖² in the norm of (γΣ)⁻¹: what a change δ of the field adds to `gradient`."""
        cross = self.chi * self.linear[1 + self.factors :]
        return cross @ np.linalg.solve(self.curvature, cross.T)

    @cached_property
    def qp(self) -> DenseQP | SeparableQP:
        """Its parameters are the state x and the hedge R, side by side."""
        return build_qp(self.curvature, self.linear, self.limits)

    def whiten(self, z: Array) -> Array:
        return (z - self.factor_mean) @ self.whitening.T

    def greedy(self, x: Array, field: Array) -> tuple[Array, float]:
        """Maximize uᵀ(μ(x) + χC·field) − γ uᵀΣu / 2 at each state.

        x, field: (points, factors). Returns weights (points, assets) and the largest KKT gap.
        """
        return self.qp.solve(np.concatenate((x, self.chi * field), axis=1))

    def gradient(self, x: Array, hedge: Array, weights: Array) -> Array:
        """μ(x) + C·hedge − γΣu, (points, assets): the Hamiltonian's gradient at these weights."""
        return self.linear[0] + np.hstack([x, hedge]) @ self.linear[1:] - weights @ self.curvature


def read_points(t: ArrayLike, z: Any, factors: tuple[str, ...], start: Array, model: Dynamics) -> tuple[Array, Array]:
    """Times (points,) and whitened states (points, factors). Without z, the state is `start`."""
    times, states = read_times_and_states(t, z, factors, start, model.horizon)
    x = model.whiten(states)
    if np.abs(x).max(initial=0) > FARTHEST_STATE:
        raise InputError("the state is over a million standard deviations from the factors' mean. Check its units.")
    return times, x
