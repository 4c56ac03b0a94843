"""The values that need no grid: constant in the factors (Merton), or quadratic in them (Riccati)."""

import numpy as np
from scipy.integrate import solve_ivp

from scapi.adjoints.model import Model
from scapi.arrays import Array, Flags
from scapi.errors import ScapiError
from scapi.reference.equations import exposures, greedy


class Constant:
    """No factor predicts a return, so wealth grows at one best rate."""

    def __init__(self, model: Model) -> None:
        origin = np.zeros((1, model.factors))
        self.rate = float(exposures(model, origin, greedy(model, origin, origin))[0, 0])

    def covers(self, x: Array) -> Flags:
        return np.ones(len(x), bool)

    def value(self, remaining: Array, x: Array) -> Array:
        return self.rate * remaining

    def gradient(self, remaining: Array, x: Array) -> Array:
        return np.zeros(x.shape)


class Quadratic:
    """φ = yᵀA(τ)y/2 with y = [1, x], which solves the HJB equation when no constraint is an inequality."""

    def __init__(self, model: Model) -> None:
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


def _best_growth(model: Model) -> Array:
    """The M for which the QP's maximum is pᵀMp/2, with p = [1, x, R]. Its solution is affine, so a few solves tell."""
    count = 2 * model.factors
    weights, _ = model.qp.solve(np.vstack([np.zeros(count), np.eye(count)]))
    weights[1:] -= weights[0]
    reward = weights @ model.linear.T
    return reward + reward.T - weights @ model.curvature @ weights.T
