"""Refuse a problem whose value is infinite.

That takes γ < 1, predictable returns, and positions that can grow without bound. Only the recession cone of the
constraints matters: the directions in which a feasible portfolio can move for ever. If the cone is a subspace, the
value is infinite from the horizon at which the Riccati equation explodes.

Otherwise, as with `lower: 0`, a problem is refused only on a proof that its value is infinite, so a finite one never
is. Hold s·u(t) more than a feasible portfolio, for a fixed schedule u(t) of directions in the cone. Log wealth is
then Gaussian, and log E[wealth^(1 − γ)] grows like s² (1 − γ)((1 − γ)·ratio − 1) ∫uᵀΣu / 2, where the schedule's
variance ratio is Var(log wealth) / ∫uᵀΣu. So one schedule with a ratio over 1 / (1 − γ) is such a proof.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.linalg

from scapi.arrays import Array, Indices
from scapi.problem import risk_model
from scapi.problem.investor import Investor
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, digits
from scapi.problem.polyhedron import Polyhedron
from scapi.problem.risk_model import RiskModel, among
from scapi.problem.values import Axis

# The size of the search for a proof. Each time step of each iteration solves a least-squares problem in the assets.
_PROOF_ASSETS, _PROOF_STEPS, _PROOF_ITERATIONS = 64, 32, 100


@dataclass(frozen=True)
class _WhitenedMarket:
    """Some of a market's assets, in coordinates where Σ and the factors' stationary covariance are the identity."""

    loadings: Array  # B (assets, factors)
    cross: Array  # C (assets, factors)
    reversion: Array  # K (factors, factors)
    noise: Array  # Q (factors, factors)
    unmixed: Callable[[Array], Array]  # L⁻¹ @ (assets, some), with Σ = LLᵀ: the weights u become Lᵀu

    @classmethod
    def of(cls, market: Market, assets: Indices) -> Self:
        if isinstance(covariance := among(market.covariance, assets), RiskModel):
            unmixed = partial(risk_model.whitened, covariance)
        else:
            unmixed = partial(scipy.linalg.solve_triangular, scipy.linalg.cholesky(covariance, lower=True), lower=True)
        spread = np.linalg.cholesky(market.stationary_covariance)
        whiten = scipy.linalg.solve_triangular(spread, np.eye(len(spread)), lower=True)
        return cls(
            unmixed(market.loadings[assets] @ spread),
            unmixed(market.cross_covariance[assets] @ whiten.T),
            whiten @ market.mean_reversion @ spread,
            whiten @ market.factor_covariance @ whiten.T,
            unmixed,
        )

    def normals(self, rows: Array) -> Array:
        """The rows of constraints, (rows, assets), as unit vectors in these coordinates: (assets, nonzero rows)."""
        normals = self.unmixed(rows[rows.any(axis=1)].T)
        return normals / np.linalg.norm(normals, axis=0)

    def restricted(self, rows: Array) -> Self:
        """The market of the portfolios with rows·u = 0."""
        if not rows.any():
            return self
        basis = scipy.linalg.orth(self.normals(rows))
        return replace(
            self,
            loadings=self.loadings - basis @ (basis.T @ self.loadings),
            cross=self.cross - basis @ (basis.T @ self.cross),
        )


def require_finite_value(market: Market, investor: Investor, polyhedron: Polyhedron) -> None:
    if investor.risk_aversion >= 1 or not market.loadings.any() or polyhedron.norms:  # a norm bounds every weight
        return
    rises, falls = _unbounded_assets(polyhedron)
    critical = _critical_horizon(market, investor, polyhedron, rises, falls)
    if critical <= investor.horizon:
        unbounded = Axis("asset", market.assets).describe(np.flatnonzero(rises | falls))
        raise BadKeyError(
            "investor",
            f"the value is infinite, so no policy is optimal. With risk_aversion {digits(investor.risk_aversion)} "
            f"and unbounded positions in {unbounded}, expected utility explodes at a horizon of about "
            f"{critical:.4g} years, and horizon is {digits(investor.horizon)}. Bound the positions with "
            "constraints.lower and constraints.upper, raise risk_aversion to 1 or more, or shorten the horizon.",
        )


def _unbounded_assets(polyhedron: Polyhedron) -> tuple[np.ndarray, np.ndarray]:
    """Which positions can rise, and which can fall, without end: two masks (assets,). In doubt, they can."""
    rises, falls = np.isinf(polyhedron.upper), np.isinf(polyhedron.lower)
    for row in _outward_normals(polyhedron.rows, polyhedron.row_lower, polyhedron.row_upper):
        # With nothing to offset them, the row's assets are all bounded: long only with a budget is the usual case.
        if not ((row > 0) & falls | (row < 0) & rises).any():
            rises, falls = rises & (row == 0), falls & (row == 0)
    return rises, falls


def _outward_normals(rows: Array, low: Array, high: Array) -> Array:
    return np.vstack([rows[np.isfinite(high)], -rows[np.isfinite(low)]])


def _critical_horizon(
    market: Market, investor: Investor, polyhedron: Polyhedron, rises: np.ndarray, falls: np.ndarray
) -> float:
    """The shortest horizon at which the value is known to be infinite, or inf if none is within the investor's."""

    def in_subspace(assets: Indices, zero_rows: Array) -> float:
        if not assets.size:
            return math.inf
        whitened = _WhitenedMarket.of(market, assets).restricted(zero_rows[:, assets])
        return _riccati_explosion_horizon(whitened, investor.risk_aversion, investor.horizon)

    # The cone lies between two subspaces: ignore the one-sided constraints, or hold them all as equalities.
    two_sided = np.isfinite(polyhedron.row_lower) & np.isfinite(polyhedron.row_upper)
    movable = np.flatnonzero(rises | falls)
    earliest = in_subspace(movable, polyhedron.rows[two_sided])
    if math.isinf(earliest):
        return math.inf
    latest = in_subspace(np.flatnonzero(rises & falls), polyhedron.rows)
    if latest <= earliest * (1 + 1e-6):
        return latest

    variances = np.sum(market.loadings @ market.stationary_covariance * market.loadings, axis=1)
    predictability = variances / market.covariance.diagonal()
    chosen = movable[np.argsort(-predictability[movable], kind="stable")[:_PROOF_ASSETS]]
    outward = np.vstack(
        [
            _outward_normals(np.eye(len(chosen)), polyhedron.lower[chosen], polyhedron.upper[chosen]),
            _outward_normals(polyhedron.rows[:, chosen], polyhedron.row_lower, polyhedron.row_upper),
        ]
    )
    whitened = _WhitenedMarket.of(market, chosen)
    horizon = min(latest, investor.horizon)
    proven = _proven_infinite_horizon(whitened, whitened.normals(outward), investor.risk_aversion, earliest, horizon)
    return min(latest, proven)


def _riccati_explosion_horizon(market: _WhitenedMarket, risk_aversion: float, horizon: float) -> float:
    """The horizon in years from which the unconstrained value is infinite, or inf if that is past `horizon`.

    With log F = zᵀAz/2 + …, A(0) = 0 and dA/dτ = (1 − γ)/γ (B + CA)ᵀ(B + CA) − KᵀA − AK + AQA.
    """
    b, c, tilt = market.loadings, market.cross, (1 - risk_aversion) / risk_aversion
    drift = tilt * c.T @ b - market.reversion
    hamiltonian = np.block([[-drift, -market.noise - tilt * c.T @ c], [tilt * b.T @ b, drift.T]])
    if not _riccati_explodes(hamiltonian, horizon):
        return math.inf
    safe, exploded = 0.0, horizon
    while exploded - safe > 1e-7 * exploded:
        middle = (safe + exploded) / 2
        safe, exploded = (safe, middle) if _riccati_explodes(hamiltonian, middle) else (middle, exploded)
    return exploded


def _riccati_explodes(hamiltonian: Array, horizon: float) -> bool:
    """Whether the Riccati equation meets a pole before `horizon`.

    A short step is doubled up to the horizon, so that neither fast factors nor a repeated pole can be stepped over.
    Over a step, A ↦ A₁ + ΦᵀA(I − GA)⁻¹Φ, which meets no pole as long as every eigenvalue of GA is under 1.
    """
    size = len(hamiltonian) // 2
    doublings = max(0, math.ceil(math.log2(4 * horizon * np.linalg.norm(hamiltonian, 2))))
    step = scipy.linalg.expm(hamiltonian * horizon / 2**doublings)
    phi = np.linalg.inv(step[:size, :size])
    g, a = -phi @ step[:size, size:], step[size:, :size] @ phi
    for _ in range(doublings):
        if np.linalg.eigvals(g @ a).real.max() >= 1:
            return True
        left = np.linalg.solve((np.eye(size) - g @ a).T, phi.T).T
        a = a + phi.T @ a @ np.linalg.solve(np.eye(size) - g @ a, phi)
        g, phi = g + left @ g @ phi.T, left @ phi
    return False


def _proven_infinite_horizon(
    market: _WhitenedMarket, normals: Array, risk_aversion: float, earliest: float, horizon: float
) -> float:
    """The shortest horizon in [earliest, horizon] at which a schedule proves the value infinite, or else inf.

    The unbounded directions v are those with normalsᵀv ≤ 0, for `normals` (assets, constraints).
    """
    needed = 1 / (1 - risk_aversion)
    most_predictable = np.linalg.svd(market.loadings, full_matrices=False).U.T[:4]
    starts = [np.tile(sign * direction, (_PROOF_STEPS, 1)) for direction in most_predictable for sign in (1, -1)]
    searches = (_maximize_variance_ratio(market, normals, start, horizon) for start in starts)
    ratio, schedule = max(searches, key=lambda found: found[0])
    if ratio <= needed:
        return math.inf
    while horizon - earliest > 1e-3 * horizon:
        middle = math.sqrt(earliest * horizon)
        ratio, shorter = _maximize_variance_ratio(market, normals, schedule, middle, enough=needed)
        if ratio > needed:
            horizon, schedule = middle, shorter
        else:
            earliest = middle
    return horizon


def _maximize_variance_ratio(
    market: _WhitenedMarket, normals: Array, schedule: Array, horizon: float, enough: float = math.inf
) -> tuple[float, Array]:
    """Raise the variance ratio by projected power iteration. schedule: (steps, assets), from the horizon back."""
    step = _step_matrices(market, horizon / _PROOF_STEPS)
    ratio, ascent = 0.0, schedule
    for _ in range(_PROOF_ITERATIONS):
        schedule = np.array([_project_on_cone(direction, normals) for direction in ascent])
        if not schedule.any():
            break
        schedule /= np.linalg.norm(schedule)
        ascent = schedule + _extra_variance_gradient(market, schedule, *step)
        previous, ratio = ratio, float(np.sum(schedule * ascent))
        if ratio > enough or ratio - previous < 1e-5 * ratio:
            break
    return ratio, schedule


def _project_on_cone(direction: Array, normals: Array) -> Array:
    """The nearest unbounded direction. It is 0 when in doubt: a proof must not rest on rounding."""
    if not normals.size:
        return direction
    from scipy.optimize import nnls  # slow to import, and most problems never need it

    try:
        nearest = direction - normals @ nnls(normals, direction)[0]
    except RuntimeError:
        return np.zeros_like(direction)
    size = np.linalg.norm(nearest)
    sound = size > 1e-6 * np.linalg.norm(direction) and (nearest @ normals).max() <= 1e-9 * size
    return nearest if sound else np.zeros_like(direction)


def _step_matrices(market: _WhitenedMarket, years: float) -> tuple[Array, Array]:
    """One step back in time for s = (p, Bᵀu, Cᵀu), with dp = (Bᵀu − Kᵀp)dτ: the exposure to a factor shock.

    Returns the flow of s, and the matrix of the step's mean of 2uᵀCp + pᵀQp as a quadratic form in s (Van Loan, 1978).
    """
    one = np.eye(len(market.noise))
    zero = 0 * one
    rate = np.block([[-market.reversion.T, one, zero], [zero, zero, zero], [zero, zero, zero]])
    integrand = np.block([[market.noise, zero, one], [zero, zero, zero], [one, zero, zero]])
    doublings, size = max(0, math.ceil(math.log2(years * np.linalg.norm(rate, 2)))), len(rate)
    short = scipy.linalg.expm(np.block([[-rate.T, integrand], [0 * rate, rate]]) * years / 2**doublings)
    flow = short[size:, size:]
    integral = flow.T @ short[:size, size:]
    for _ in range(doublings):
        flow, integral = flow @ flow, integral + flow.T @ integral @ flow
    return flow, integral / years


def _extra_variance_gradient(market: _WhitenedMarket, schedule: Array, flow: Array, form: Array) -> Array:
    """Half the gradient of the variance that predictability adds to log wealth. Returns (steps, assets)."""
    factors = len(market.noise)
    states = np.hstack([np.zeros((_PROOF_STEPS, factors)), schedule @ market.loadings, schedule @ market.cross])
    for step in range(1, _PROOF_STEPS):
        states[step, :factors] = flow[:factors] @ states[step - 1]
    gradient = states @ form
    for step in range(_PROOF_STEPS - 1, 0, -1):
        gradient[step - 1] += gradient[step, :factors] @ flow[:factors]
    return gradient[:, factors:] @ np.hstack([market.loadings, market.cross]).T
