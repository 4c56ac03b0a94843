"""A problem as the judges see it: the numbers of its file in standardized factors, and an exact QP for its limits.

With χ = 1 − γ and φ = log F / χ, the certainty equivalent is φ(0, x₀) / T, and φ(T, x) = 0. A policy u has

    −∂φ/∂t = r + uᵀ(μ + χC∇φ) − γuᵀΣu/2 − ∇φᵀKx + tr(Q∇²φ)/2 + χ∇φᵀQ∇φ/2,

and the optimal policy maximizes the right side. The factor of u, μ + χC∇φ, is called the reward. Both judges take
this equation from `Model.growth`, so a new term of the dynamics is added there alone.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import linprog

Array = NDArray[np.float64]
Document = Mapping[str, Any]  # a problem file, in plain numbers and lists
Policy = Callable[[Array, Array], Array]  # times (points,) and factors (points, factors) to weights (points, assets)


class Model:
    """The market and the investor. Each state x is a factor's distance from its mean, in stationary deviations."""

    def __init__(self, document: Document) -> None:
        market, investor = document["market"], document["investor"]
        reversion, shocks = np.array(market["mean_reversion"]), np.array(market["factor_covariance"])
        # A first scaling keeps the Lyapunov equation well conditioned in odd units.
        rough = np.sqrt(np.diag(shocks))
        stationary = solve_continuous_lyapunov(reversion * rough / rough[:, None], shocks / np.outer(rough, rough))
        spread = np.sqrt(np.diag(stationary))
        self.centre, self.unit = np.array(market["factor_mean"]), rough * spread
        self.stationary = stationary / np.outer(spread, spread)
        self.reversion = reversion * self.unit / self.unit[:, None]
        self.shocks = shocks / np.outer(self.unit, self.unit)
        self.start = self.states(np.array(investor["start"]))
        self.risk_free, self.horizon = market["risk_free"], investor["horizon"]
        self.chi = 1 - investor["risk_aversion"]
        self.mean = np.array(market["excess_return"]) + np.array(market["loadings"]) @ self.centre
        self.loadings = np.array(market["loadings"]) * self.unit
        self.hedge = self.chi * np.array(market["cross_covariance"]) / self.unit
        self.risk = investor["risk_aversion"] * np.array(market["covariance"])
        self.limits = Limits(document, self.risk)

    def states(self, factors: Array) -> Array:
        return (factors - self.centre) / self.unit

    def factors(self, states: Array) -> Array:
        return self.centre + self.unit * states

    def reward(self, states: Array, slopes: Array) -> Array:
        return self.mean + states @ self.loadings.T + slopes @ self.hedge.T

    def growth(self, states: Array, slopes: Array, weights: Array) -> tuple[Array, Array]:
        """The equation's right side without tr(Q∇²φ)/2, and its derivative in ∇φ, which is a drift of the states."""
        pull, tilt = -states @ self.reversion.T, self.chi * slopes @ self.shocks
        earned = np.einsum("pi,pi->p", weights, self.reward(states, slopes) - weights @ self.risk / 2)
        carried = np.einsum("pi,pi->p", slopes, pull + tilt / 2)
        return self.risk_free + earned + carried, pull + tilt + weights @ self.hedge

    def myopic(self, times: Array, factors: Array) -> Array:
        """The policy that ignores hedging."""
        return self.limits.best(self.reward(self.states(factors), np.zeros_like(factors)))

    def law(self, time: float) -> tuple[Array, Array]:
        """The mean and covariance of the states at a time, seen from today."""
        decay = expm(-self.reversion * time)
        return decay @ self.start, self.stationary - decay @ self.stationary @ decay.T

    def times_left(self, steps: int) -> Array:
        """Times to the horizon, from 0 to T, which crowd near 0 where a fast factor's transient is."""
        speed = max(np.abs(np.linalg.eigvals(self.reversion)).max() * self.horizon, 1) ** 0.5
        root = np.linspace(0, 1, 20_001)
        progress = (root + np.arcsinh(speed * root) / np.arcsinh(speed)) / 2
        return self.horizon * np.interp(np.linspace(0, 1, steps + 1), progress, root) ** 2


class Limits:
    """The constraints, and the weights that maximize uᵀ reward − uᵀ risk u / 2 under them.

    Every independent set of binding limits is tabulated. On each, the weights, the multipliers and the other limits'
    slacks are affine in the reward, and the optimum is on the set where no multiplier or slack is negative.
    """

    def __init__(self, document: Document, risk: Array) -> None:
        assets = len(risk)
        ranges = _ranges(document, assets)
        equal = [np.r_[row, high] for row, low, high in ranges if low == high]
        ceilings = [np.r_[row, high] for row, low, high in ranges if low != high and high < np.inf]
        floors = [-np.r_[row, low] for row, low, high in ranges if low != high and low > -np.inf]
        # Each row is [a, b], for aᵀu = b or aᵀu ≤ b.
        self.equalities = np.reshape(equal, (-1, assets + 1))
        self.inequalities = np.reshape(ceilings + floors, (-1, assets + 1))
        faces = [
            face
            for size in range(assets - len(equal) + 1)
            for binding in combinations(range(len(self.inequalities)), size)
            if (face := self._face(risk, list(binding))) is not None
        ]
        # Both act on [reward, 1]. The first face is the one where no inequality binds.
        self._weights, self._margins = (np.array(part) for part in zip(*faces, strict=True))
        self._last = np.zeros(0, int)
        self._is_seen = np.arange(len(faces)) == 0

    def best(self, rewards: Array) -> Array:
        """The optimal weights (points, assets). Each point tries its face of the last call, then others' faces."""
        if not len(self.inequalities):
            return self.relaxed(rewards)
        points = np.column_stack([rewards, np.ones(len(rewards))])
        faces = self._last if len(self._last) == len(points) else np.zeros(len(points), int)
        wrong = np.flatnonzero(np.einsum("pij,pj->ip", self._margins[faces], points).min(axis=0) < -1e-11)
        for candidates in np.flatnonzero(self._is_seen), np.arange(len(self._weights)):
            if not len(wrong):
                break
            worst = np.array([(self._margins[face] @ points[wrong].T).min(axis=0) for face in candidates])
            faces[wrong] = candidates[worst.argmax(axis=0)]
            wrong = wrong[worst.max(axis=0) < -1e-11]
        self._last, self._is_seen[faces] = faces, True
        return np.einsum("pij,pj->pi", self._weights[faces], points)

    def relaxed(self, rewards: Array) -> Array:
        """The optimal weights under the equalities alone, which are affine in the reward."""
        return rewards @ self._weights[0, :, :-1].T + self._weights[0, :, -1]

    def breach(self, weights: Array) -> float:
        """The most by which weights (points, assets) miss a limit."""
        rows = np.vstack([self.inequalities, self.equalities, -self.equalities])
        return float(np.max(weights @ rows[:, :-1].T - rows[:, -1], initial=0))

    def are_bounded(self) -> bool:
        """Whether every weight has a floor and a ceiling, which keeps every policy's value finite."""
        unit = np.eye(self.equalities.shape[1] - 1)
        rows = np.vstack([self.inequalities, self.equalities, -self.equalities])
        return len(rows) > 0 and all(
            linprog(cost, rows[:, :-1], rows[:, -1], bounds=(None, None)).success for cost in np.vstack([unit, -unit])
        )

    def _face(self, risk: Array, binding: list[int]) -> tuple[Array, Array] | None:
        rows = np.vstack([self.equalities, self.inequalities[binding]])
        normals, assets, count = rows[:, :-1], len(risk), len(rows)
        if count and np.linalg.matrix_rank(normals) < count:
            return None
        system = np.block([[risk, normals.T], [normals, np.zeros((count, count))]])
        sides = np.block([[np.eye(assets), np.zeros((assets, 1))], [np.zeros((count, assets)), rows[:, -1:]]])
        solution = np.linalg.solve(system, sides)
        margins = -self.inequalities[:, :-1] @ solution[:assets]
        margins[:, -1] += self.inequalities[:, -1]
        margins[binding] = solution[assets + len(self.equalities) :]
        return solution[:assets], margins


def _ranges(document: Document, assets: int) -> list[tuple[Array, float, float]]:
    """Each limit as its coefficients, its least value and its greatest."""
    block = document.get("constraints", {})
    lower, upper = (np.broadcast_to(block.get(*end), assets) for end in (("lower", -np.inf), ("upper", np.inf)))
    rows: list[tuple[Any, Any]] = [(np.ones(assets), block.get("budget", {}))]
    rows += [(np.isin(document["market"]["assets"], row["assets"]) * 1.0, row) for row in block.get("groups", [])]
    rows += [(np.array(row["coefficients"]), row) for row in block.get("linear", [])]
    return [
        *zip(np.eye(assets), lower, upper, strict=True),
        *((row, ends.get("min", -np.inf), ends.get("max", np.inf)) for row, ends in rows),
    ]
