"""A problem as the judges see it: the numbers of its file in standardized factors, and an exact QP for its limits.

With χ = 1 − γ and φ = log F / χ, the certainty equivalent is φ(0, x₀) / T, and φ(T, x) = 0. A policy u has

    −∂φ/∂t = r + uᵀ(μ + χC∇φ) − γuᵀΣu/2 − ∇φᵀ(Kx + χq) + tr(Q∇²φ)/2 + χ∇φᵀQ∇φ/2,

and the optimal policy maximizes the right side. The factor of u, μ + χC∇φ, is called the reward. Every judge takes
this equation from `Model.growth`, so a new term of the dynamics is added there alone.

Let L have growth ℓ, variance v, and covariances c with the assets and q with the factors. By Itô's lemma, wealth over L
has drift r + uᵀμ − ℓ + v − uᵀc and variance uᵀΣu − 2uᵀc + v. So r above stands for r − ℓ + v − γv/2, and μ for μ − χc.
A fixed rate of spending changes neither the weights nor the rate before spending. `Spender` adds optimal spending.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import brentq, linprog
from scipy.special import exprel

Array = NDArray[np.float64]
Document = Mapping[str, Any]  # a problem file, in plain numbers and lists
# Times (points,) and factors (points, factors) to actions: the weights, and then a `Spender`'s pace if there is one.
Policy = Callable[[Array, Array], Array]
LAST_MOMENT = 1e-9  # of the horizon. Without a bequest, spending is infinite at the horizon itself.


class Model:
    """The market and the investor. Each state x is a factor's distance from its mean, in stationary deviations."""

    def __init__(self, document: Document) -> None:
        market, investor = document["market"], document["investor"]
        assets, count = len(market["excess_return"]), len(market.get("factor_mean", ()))
        index, spending = market.get("relative_to", {}), investor.get("spending", {})

        def read(block: Document, key: str, *shape: int) -> Array:
            return np.array(block.get(key, np.zeros(shape)), float)

        reversion, shocks = (read(market, key, count, count) for key in ("mean_reversion", "factor_covariance"))
        # A first scaling keeps the Lyapunov equation well conditioned in odd units.
        rough = np.sqrt(np.diag(shocks))
        stationary = solve_continuous_lyapunov(reversion * rough / rough[:, None], shocks / np.outer(rough, rough))
        spread = np.sqrt(np.diag(stationary))
        self.centre, self.unit = read(market, "factor_mean", count), rough * spread
        self.stationary = stationary / np.outer(spread, spread)
        self.reversion = reversion * self.unit / self.unit[:, None]
        self.shocks = shocks / np.outer(self.unit, self.unit)
        self.start = self.states(np.array(investor.get("start", self.centre)))
        self.horizon, self.chi = investor["horizon"], 1 - investor["risk_aversion"]
        rate = market["risk_free"] - index.get("growth", 0) + (1 + self.chi) / 2 * index.get("variance", 0)
        rate_loadings = read(market, "risk_free_loadings", count) - read(index, "loadings", count)
        self.rate, self.rate_loadings = rate + rate_loadings @ self.centre, rate_loadings * self.unit
        loadings = read(market, "loadings", assets, count)
        self.mean = (
            market["excess_return"] + loadings @ self.centre - self.chi * read(index, "asset_covariance", assets)
        )
        self.loadings = loadings * self.unit
        self.hedge = self.chi * read(market, "cross_covariance", assets, count) / self.unit
        self.index_tilt = self.chi * read(index, "factor_covariance", count) / self.unit
        self.risk = investor["risk_aversion"] * np.array(market["covariance"])
        self.limits = Limits(document, self.risk)
        self.fixed_spending = spending.get("rate", 0.0)
        self.spender = Spender(self.chi, self.horizon, **spending) if "discount" in spending else None

    @property
    def is_quadratic(self) -> bool:
        """Whether the optimal φ is a quadratic in x. Without loadings it is affine, under any limits."""
        if self.spender and self.chi and len(self.start):
            return False
        return not len(self.limits.inequalities) or not self.loadings.any()

    @property
    def is_complete(self) -> bool:
        """Whether the assets span the factors' shocks, and can be held without limits. It needs γ other than 1."""
        spanned = (1 - self.chi) / self.chi**2 * self.hedge.T @ np.linalg.solve(self.risk, self.hedge)
        is_free = not len(self.limits.inequalities) and not len(self.limits.equalities)
        return is_free and np.allclose(np.diag(spanned), np.diag(self.shocks), rtol=1e-6, atol=0)

    def states(self, factors: Array) -> Array:
        return (factors - self.centre) / self.unit

    def factors(self, states: Array) -> Array:
        return self.centre + self.unit * states

    def reward(self, states: Array, slopes: Array) -> Array:
        return self.mean + states @ self.loadings.T + slopes @ self.hedge.T

    def best(self, states: Array, levels: Array, slopes: Array) -> Array:
        """The actions that maximize the equation's right side, given φ and ∇φ."""
        weights = self.limits.best(self.reward(states, slopes))
        return np.column_stack([weights, self.spender.best(levels)]) if self.spender else weights

    def growth(self, states: Array, slopes: Array, actions: Array) -> tuple[Array, Array]:
        """The right side without tr(Q∇²φ)/2 or spending, and its derivative in ∇φ, which is a drift of the states."""
        weights = actions[:, : len(self.mean)]
        pull, tilt = -states @ self.reversion.T - self.index_tilt, self.chi * slopes @ self.shocks
        earned = np.einsum("pi,pi->p", weights, self.reward(states, slopes) - weights @ self.risk / 2)
        carried = np.einsum("pi,pi->p", slopes, pull + tilt / 2)
        return self.rate + states @ self.rate_loadings + earned + carried, pull + tilt + weights @ self.hedge

    def spent(self, left: float, levels: Array, actions: Array) -> tuple[Array, Array]:
        """What spending adds to the right side, and minus its derivative in φ, which is a rate of decay."""
        return self.spender.gain(left, levels, actions[:, -1]) if self.spender else (np.zeros(len(levels)),) * 2

    def certainty_equivalent(self, level: float) -> float:
        """The riskless rate that is worth as much as this φ today."""
        return self.spender.riskless_rate(level) if self.spender else level / self.horizon

    def myopic(self, times: Array, factors: Array) -> Array:
        """The weights that ignore the factors' future. They do hedge L's shocks."""
        return self.limits.best(self.reward(self.states(factors), np.zeros_like(factors)))

    def law(self, time: float) -> tuple[Array, Array]:
        """The mean and covariance of the states at a time, seen from today."""
        decay = expm(-self.reversion * time)
        return decay @ self.start, self.stationary - decay @ self.stationary @ decay.T

    def times_left(self, steps: int) -> Array:
        """Times to the horizon, from 0 to T, which crowd near 0 where a fast factor's transient is."""
        speed = max(np.abs(np.linalg.eigvals(self.reversion)).max(initial=0) * self.horizon, 1) ** 0.5
        root = np.linspace(0, 1, 20_001)
        progress = (root + np.arcsinh(speed * root) / np.arcsinh(speed)) / 2
        return self.horizon * np.interp(np.linspace(0, 1, steps + 1), progress, root) ** 2


class Spender:
    """An investor who spends the share s that maximizes E[∫ exp(−δt) U(s·wealth) dt + exp(−δT) b^γ U(wealth)].

    With τ years left and no return, the best plan holds n = ∫ exp(−δh/γ) dh + b·exp(−δτ/γ) years of spending, where h
    runs to τ. Write F = n^γ exp(χφ), so that φ still ends at 0, and call p = log(s·n) the pace of spending.
    F's equation gains s^χ − χsF − δF, and so φ's gains

        ((exp(χ(p − φ)) − 1)/χ + 1 − exp(p)) / n,

    which is greatest at p = −χφ/γ. All of it has a limit at γ = 1.
    """

    def __init__(self, chi: float, horizon: float, discount: float, bequest: float = 0.0) -> None:
        self.chi, self.horizon, self.bequest = chi, horizon, bequest
        self.impatience, self.power = discount / (1 - chi), chi / (1 - chi)

    def log_years(self, left: Any, rate: float = 0.0) -> Any:
        """log n, for wealth that earns a riskless rate."""
        exponent = (self.power * rate - self.impatience) * left
        peak = np.maximum(exponent, 0)
        log_spent = peak + np.log(left * exprel(-np.abs(exponent)))
        return np.logaddexp(log_spent, np.log(self.bequest) + exponent) if self.bequest else log_spent

    def best(self, levels: Array) -> Array:
        return -self.power * levels

    def gain(self, left: float, levels: Array, paces: Array) -> tuple[Array, Array]:
        share, surplus = np.exp(-self.log_years(left)), paces - levels
        return share * (surplus * exprel(self.chi * surplus) - np.expm1(paces)), share * np.exp(self.chi * surplus)

    def dates(self, left: float, nodes: Array, weights: Array) -> tuple[Array, Array]:
        """The terms of n by a Gauss rule: years from now, which crowd near 0, and the shares of n that they carry."""
        roots = (1 + nodes) / 2
        years = left * np.r_[roots**3, 1]
        shares = np.r_[1.5 * left * roots**2 * weights, self.bequest] * np.exp(-self.impatience * years)
        return years, shares / shares.sum()

    def riskless_rate(self, level: float) -> float:
        if not np.isfinite(level):
            return level
        if not self.chi:
            years, shares = self.dates(self.horizon, *np.polynomial.legendre.leggauss(64))
            return float(level / (years @ shares))

        def excess(rate: float) -> float:
            return (self.log_years(self.horizon, rate) - self.log_years(self.horizon)) / self.power - level

        reach = next((size for size in 10.0 ** np.arange(13) if excess(-size) < 0 < excess(size)), None)
        return np.sign(level) * np.inf if reach is None else brentq(excess, -reach, reach, xtol=1e-15, maxiter=500)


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
