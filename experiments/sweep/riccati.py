"""The judges that need no grid. Where φ = [x, 1]ᵀ A(t) [x, 1] / 2, A solves a Riccati equation.

A spender in a complete market has a mixture of those solutions. Policies that are not affine are simulated.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from experiments.sweep.model import LAST_MOMENT, Array, Model, Policy
from experiments.sweep.simulation import Value, simulated_level

# The ODE's tolerance, and the number of times at which a policy is read. The best comes first.
RESOLUTIONS = ((1e-11, 2048), (1e-9, 1024))
DATES = (64, 40)  # at which a complete market's spender is summed, for each resolution
EXPLODED = 1e9  # the size of A's curvature term against the horizon's, |χQA| T
FAR = 6.0  # stationary deviations, at which a policy must still be affine


class Riccati:
    """Each answer has an entry for each resolution. An infinite rate is an equation that explodes."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def optimum(self, times: Array, factors: Array) -> tuple[Array, Array]:
        """The optimal rates (resolutions,), and the actions at some points (resolutions, points, actions)."""
        model, states = self.model, self.model.states(factors)
        actions = np.empty((len(RESOLUTIONS), len(times), len(model.mean) + bool(model.spender)))
        for time in np.unique(times):
            now = times == time
            actions[:, now] = [model.best(states[now], *at(model.horizon - time, states[now])) for at in self.values]
        levels = [value(model.horizon, model.start[None])[0][0] for value in self.values]
        return np.array([model.certainty_equivalent(level) for level in levels]), actions

    def rates(self, policy: Policy) -> Array:
        """The certainty equivalents of a policy."""
        rates = []
        for tolerance, steps in RESOLUTIONS:
            if (held := self._coefficients(policy, self.model.times_left(steps))) is None:
                return self.simulated_rates(policy)
            rates.append(self._rate(self._integrate(held, tolerance, self.model.horizon)))
        return np.array(rates)

    def simulated_rates(self, policy: Policy) -> Array:
        """The certainty equivalent of any policy, and another that is lower by the simulation's uncertainty."""
        level, doubt = simulated_level(self.model, self.values[0], policy)
        return np.array([self.model.certainty_equivalent(each) for each in (level, level - doubt)])

    @cached_property
    def values(self) -> list[Value]:
        """The optimal φ at each resolution."""

        def value(path: Any) -> Value:
            return lambda left, states: tuple(part[0] for part in _quadratics(path, np.array([left]), states))

        return [value(self._integrate(None, tolerance, self.model.horizon)) for tolerance, _ in RESOLUTIONS]

    def explodes(self, horizon: float) -> bool:
        """Whether the optimal value at this horizon is infinite, with any inequalities and spending left out."""
        return bool(Riccati(_saver(self.model))._integrate(None, 1e-8, horizon).status)

    def _coefficients(self, policy: Policy, left: Array) -> Callable[[float], Array] | None:
        """The matrix U of actions U [x, 1], as a function of the time left. None if the policy is not of that form."""
        model, size = self.model, len(self.model.start)
        states = np.vstack([np.eye(size), np.zeros(size), np.full(size, FAR), np.full(size, -FAR)])
        weights = np.stack(
            [policy(model.horizon - left, np.tile(model.factors(x), (len(left), 1))) for x in states], axis=-1
        )
        level = weights[..., size, None]
        slopes = weights[..., :size] - level
        if np.abs(slopes @ states.T + level - weights).max() > 1e-5 * (1 + np.abs(weights).max()):
            return None
        if model.spender and np.abs(slopes[:, -1]).max(initial=0) > 1e-9:
            return None
        return CubicSpline(left, np.concatenate([slopes, level], axis=-1))

    def _integrate(self, held: Callable[[float], Array] | None, tolerance: float, horizon: float) -> Any:
        model, size = self.model, len(self.model.start) + 1
        # The right side is a quadratic in x, so its values at as many points as it has terms give its matrix.
        corners = np.eye(size, size - 1)
        states = np.array([first + second for first, second in combinations_with_replacement(corners, 2)])
        points = np.column_stack([states, np.ones(len(states))])
        fit = np.linalg.pinv(np.einsum("pi,pj->pij", points, points).reshape(len(points), -1) / 2)

        def greedy(levels: Array, slopes: Array) -> Array:
            if model.is_quadratic:
                return model.best(states, levels, slopes)
            return model.limits.relaxed(model.reward(states, slopes))

        def change(left: float, flat: Array) -> Array:
            matrix = flat.reshape(size, size)
            slopes = points @ matrix[:-1].T
            levels = np.einsum("pi,ij,pj->p", points, matrix, points) / 2
            actions = greedy(levels, slopes) if held is None else points @ held(left).T
            growth = model.growth(states, slopes, actions)[0] + model.spent(left, levels, actions)[0]
            return fit @ (growth + np.sum(model.shocks * matrix[:-1, :-1]) / 2)

        def headroom(_: float, flat: Array) -> float:
            curvature = model.chi * model.shocks @ flat.reshape(size, size)[:-1, :-1]
            return EXPLODED - horizon * np.abs(curvature).max(initial=0)

        headroom.terminal = True  # type: ignore[attr-defined]
        options = {"rtol": tolerance, "atol": tolerance * 0.1, "dense_output": held is None, "events": headroom}
        begin = LAST_MOMENT * horizon if model.spender else 0
        return solve_ivp(change, (begin, horizon), np.zeros(size**2), "LSODA", **options)

    def _rate(self, path: Any) -> float:
        if path.status:
            # F is positive, so it can only explode upward, and φ = log F / χ.
            return np.sign(self.model.chi) * np.inf if path.status == 1 else np.nan
        start = np.r_[self.model.start, 1]
        return self.model.certainty_equivalent(start @ path.y[:, -1].reshape(len(start), -1) @ start / 2)


class Mixture(Riccati):
    """The judge of a spender in a complete market, where the equation of F^(1/γ) is linear.

    So exp(χφ/γ) is the mean, over the dates of spending, of the same for an investor who saves until that date.
    """

    def rates(self, policy: Policy) -> Array:
        return self.simulated_rates(policy)

    @cached_property
    def values(self) -> list[Value]:
        spender, savers = self.model.spender, Riccati(_saver(self.model))
        assert spender is not None

        def value(tolerance: float, dates: int) -> Value:
            path, rule = savers._integrate(None, tolerance, self.model.horizon), np.polynomial.legendre.leggauss(dates)
            # One spline is many times quicker to read than the solver's own pieces.
            path.sol = CubicSpline(knots := self.model.times_left(32 * dates), path.sol(knots), axis=1)

            def at(left: float, states: Array) -> tuple[Array, Array]:
                years, shares = spender.dates(left, *rule)
                levels, slopes = _quadratics(path, years[shares > 0], states)
                logs = spender.power * levels + np.log(shares[shares > 0, None])
                return logsumexp(logs, axis=0) / spender.power, np.einsum("hp,hpi->pi", softmax(logs, axis=0), slopes)

            return at

        return [value(tolerance, dates) for (tolerance, _), dates in zip(RESOLUTIONS, DATES, strict=True)]


def _saver(model: Model) -> Model:
    """The same investor, who spends nothing."""
    saver = copy(model)
    saver.spender = None
    return saver


def _quadratics(path: Any, left: Array, states: Array) -> tuple[Array, Array]:
    """φ (times, points) and ∇φ (times, points, factors), from a solution of the Riccati equation."""
    points = np.column_stack([states, np.ones(len(states))])
    products = points @ path.sol(left).T.reshape(len(left), points.shape[1], -1)
    return np.einsum("hpi,pi->hp", products, points) / 2, products[..., :-1]
