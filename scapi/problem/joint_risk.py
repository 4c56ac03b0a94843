"""The joint covariance of a risk model's returns and the factors' shocks, which is never formed.

Its systems are solved through the Schur complement of the returns, which has only the size of the factors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scapi.arrays import Array
from scapi.problem.risk_model import RiskModel, rescaled, solve


@dataclass(frozen=True, eq=False)
class JointRisk:
    """[[Σ, C], [Cᵀ, Q]]. The methods work on its correlation matrix J, plus `ridge` times the identity."""

    returns: RiskModel  # Σ
    cross: Array  # C (assets, factors)
    noise: Array  # Q (factors, factors)

    def diagonal(self) -> Array:
        return np.r_[self.returns.diagonal(), self.noise.diagonal()]

    @cached_property
    def correlation(self) -> "JointRisk":
        """J, in which a factor with no noise is uncorrelated with the rest."""
        variances = self.diagonal()
        assets, factors = np.split(np.where(variances > 0, variances, 1) ** -0.5, [len(self.returns)])
        noise = self.noise * factors * factors[:, None]
        np.fill_diagonal(noise, 1)
        return JointRisk(rescaled(self.returns, assets), self.cross * factors * assets[:, None], noise)

    def regression(self, ridge: float) -> tuple[Array, Array]:
        """The shocks' slopes on the returns, (assets, factors), and the covariance that those leave of them."""
        cross, noise = self.correlation.cross, self.correlation.noise
        slopes = solve(self._returns_with(ridge), cross)
        return slopes, noise + ridge * np.eye(len(noise)) - cross.T @ slopes

    def solve(self, ridge: float, vector: Array) -> Array:
        """(J + ridge·I)⁻¹ @ vector, for (assets + factors,)."""
        (slopes, left), (of_assets, of_factors) = self.regression(ridge), np.split(vector, [len(self.returns)])
        last = np.linalg.solve(left, of_factors - of_assets @ slopes)
        return np.r_[solve(self._returns_with(ridge), of_assets) - slopes @ last, last]

    def nearest_possible(self, correlations: Array, least_ridge: float) -> Array:
        """The nearest correlations that one more variable can have with these, (assets + factors,).

        They are J(J + ridge·I)⁻¹ times the given ones, at the ridge where all of that variable's variance is explained.
        """
        low, high = least_ridge, 1.0 + float(correlations @ correlations)
        while high > low * (1 + 1e-6):
            middle = (low * high) ** 0.5
            slopes = self.solve(middle, correlations)
            low, high = (middle, high) if slopes @ (correlations - middle * slopes) > 1 else (low, middle)
        return correlations - high * self.solve(high, correlations)

    def _returns_with(self, ridge: float) -> RiskModel:
        returns = self.correlation.returns
        return replace(returns, specific=returns.specific + ridge)
