"""The judge of problems with no inequality. There φ = [x, 1]ᵀ A(t) [x, 1] / 2, and A solves a Riccati equation."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from experiments.sweep.model import Array, Model, Policy

# The ODE's tolerance, and the number of times at which a policy is read. The best comes first.
RESOLUTIONS = ((1e-11, 2048), (1e-9, 1024))
EXPLODED = 1e9  # the size of A's curvature term against the horizon's, |χQA| T
FAR = 6.0  # stationary deviations, at which a policy must still be affine


class Riccati:
    """Each answer has an entry for each resolution. An infinite rate is an equation that explodes."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def optimum(self, times: Array, factors: Array) -> tuple[Array, Array]:
        """The optimal rates (resolutions,), and the weights at some points (resolutions, points, assets)."""
        model, rates, weights = self.model, [], []
        states = model.states(factors)
        points = np.column_stack([states, np.ones(len(times))])
        for tolerance, _ in RESOLUTIONS:
            path = self._integrate(None, tolerance, model.horizon)
            matrices = path.sol(model.horizon - times).reshape(points.shape[1], points.shape[1], -1)
            slopes = np.einsum("ijp,pj->pi", matrices[:-1], points)
            rates.append(self._rate(path))
            weights.append(model.limits.best(model.reward(states, slopes)))
        return np.array(rates), np.array(weights)

    def rates(self, policy: Policy) -> Array:
        """The certainty equivalents of a policy, which are NaN unless it is affine in the factors."""
        rates = []
        for tolerance, steps in RESOLUTIONS:
            held = self._coefficients(policy, self.model.times_left(steps))
            rates.append(np.nan if held is None else self._rate(self._integrate(held, tolerance, self.model.horizon)))
        return np.array(rates)

    def explodes(self, horizon: float) -> bool:
        """Whether the optimal value at this horizon is infinite, with any inequalities left out."""
        return bool(self._integrate(None, 1e-8, horizon).status)

    def _coefficients(self, policy: Policy, left: Array) -> Callable[[float], Array] | None:
        """The matrix U of weights U [x, 1], as a function of the time left."""
        model, size = self.model, len(self.model.start)
        states = np.vstack([np.eye(size), np.zeros(size), np.full(size, FAR), np.full(size, -FAR)])
        weights = np.stack(
            [policy(model.horizon - left, np.tile(model.factors(x), (len(left), 1))) for x in states], axis=-1
        )
        level = weights[..., size, None]
        slopes = weights[..., :size] - level
        if np.abs(slopes @ states.T + level - weights).max() > 1e-5 * (1 + np.abs(weights).max()):
            return None
        return CubicSpline(left, np.concatenate([slopes, level], axis=-1))

    def _integrate(self, held: Callable[[float], Array] | None, tolerance: float, horizon: float) -> Any:
        model, size = self.model, len(self.model.start) + 1
        # The right side is a quadratic in x, so its values at as many points as it has terms give its matrix.
        corners = np.eye(size, size - 1)
        states = np.array([first + second for first, second in combinations_with_replacement(corners, 2)])
        points = np.column_stack([states, np.ones(len(states))])
        fit = np.linalg.pinv(np.einsum("pi,pj->pij", points, points).reshape(len(points), -1) / 2)

        def change(left: float, flat: Array) -> Array:
            matrix = flat.reshape(size, size)
            slopes = points @ matrix[:-1].T
            weights = model.limits.relaxed(model.reward(states, slopes)) if held is None else points @ held(left).T
            return fit @ (model.growth(states, slopes, weights)[0] + np.sum(model.shocks * matrix[:-1, :-1]) / 2)

        def headroom(_: float, flat: Array) -> float:
            return EXPLODED - horizon * np.abs(model.chi * model.shocks @ flat.reshape(size, size)[:-1, :-1]).max()

        headroom.terminal = True  # type: ignore[attr-defined]
        options = {"rtol": tolerance, "atol": tolerance * 0.1, "dense_output": held is None, "events": headroom}
        return solve_ivp(change, (0, horizon), np.zeros(size**2), "LSODA", **options)

    def _rate(self, path: Any) -> float:
        if path.status:
            # F is positive, so it can only explode upward, and φ = log F / χ.
            return np.sign(self.model.chi) * np.inf if path.status == 1 else np.nan
        start = np.r_[self.model.start, 1]
        return start @ path.y[:, -1].reshape(len(start), -1) @ start / (2 * self.model.horizon)
