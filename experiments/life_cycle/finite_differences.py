"""The life-cycle HJB equation on a grid. It needs NumPy and SciPy only, and shares no code with the solver.

With x = wealth / income, χ = 1 − γ and c = consumption / income, the value is exp(−δt)·(income·f(t, x))^χ / χ, where

    0 = f_t + (g − γη²/2 − δ/χ)·f + max over c ≤ 1 + x and 0 ≤ π ≤ 1 of
        c^χ f^γ / χ + (1 − c + x·(r + πμ − g + γη² − γπσρη))·f_x + x²(π²σ² − 2πσρη + η²)·(f_xx − γ f_x² / f) / 2.

Income has the growth g and volatility η, the stock has the premium μ and volatility σ, and ρ is their correlation.
f is nearly linear in x, which suits three-point differences. Neither end needs a boundary value: at x = 0 the diffusion
vanishes and the drift points inward, and far out f is linear. Time is left to an adaptive implicit method.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

Array = NDArray[np.float64]
TIMES = 601  # at which the solution is kept
FINE_BELOW = 0.25  # the nodes are evenly spaced in log(x + FINE_BELOW)


@dataclass(frozen=True)
class Household:
    """The constants of scapi/examples/life_cycle.py."""

    working_years: float
    risk_aversion: float
    discount_rate: float
    risk_free: float
    premium: float
    stock_volatility: float
    first_growth: float
    last_growth: float
    income_volatility: float
    correlation: float
    retired_years: float
    pension: float


@dataclass(frozen=True)
class GridSolution:
    household: Household
    table: RegularGridInterpolator  # (t, x) -> f, c, π

    def policy(self, t: ArrayLike, s: Array) -> Array:
        """Consumption and the stock share, (points, 2), at the states s = (wealth, income), (points, 2)."""
        _, consumption, stock_share = self._read(t, s)
        return np.column_stack([consumption * s[:, 1], stock_share])

    def value(self, t: ArrayLike, s: Array) -> Array:
        """Discounted to time 0. (points,)."""
        power = 1 - self.household.risk_aversion
        return np.exp(-self.household.discount_rate * np.asarray(t)) * (s[:, 1] * self._read(t, s)[0]) ** power / power

    def _read(self, t: ArrayLike, s: Array) -> Array:
        return self.table(np.column_stack(np.broadcast_arrays(t, s[:, 0] / s[:, 1]))).T


def solve_on_grid(household: Household, cells: int = 1600, richest: float = 1e4) -> GridSolution:
    """`richest` is the largest ratio of wealth to income."""
    x = FINE_BELOW * np.expm1(np.linspace(0, np.log1p(richest / FINE_BELOW), cells + 1))
    years, times = household.retired_years, np.linspace(0, household.working_years, TIMES)
    last = years ** (1 / (1 - household.risk_aversion)) * (household.pension + x / years)
    solved = solve_ivp(
        lambda t, f: _time_derivative(household, t, x, f),
        (times[-1], 0.0),
        last,
        method="LSODA",
        t_eval=times[::-1],
        rtol=1e-10,
        atol=1e-12,
        lband=2,
        uband=2,
    )
    if not solved.success:
        raise RuntimeError(f"the life-cycle HJB equation was not solved: {solved.message}")
    table = [np.column_stack([f, *_best_actions(household, x, f, *_derivatives(x, f))]) for f in solved.y.T[::-1]]
    return GridSolution(household, RegularGridInterpolator((times, x), np.array(table)))


def _derivatives(x: Array, f: Array) -> tuple[Array, Array]:
    bend = np.zeros_like(f)
    bend[1:-1] = 2 * np.diff(np.diff(f) / np.diff(x)) / (x[2:] - x[:-2])
    slope = np.gradient(f, x, edge_order=2)
    slope[-1] = (f[-1] - f[-2]) / (x[-1] - x[-2])
    return slope, bend


def _best_actions(household: Household, x: Array, f: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    gamma, sigma = household.risk_aversion, household.stock_volatility
    covariance = household.correlation * household.income_volatility * sigma
    aversion = np.maximum(x * (gamma * slope / f - bend / slope), 1e-12)  # 0 with no wealth, where π goes to a bound
    stock_share = (covariance + (household.premium - gamma * covariance) / aversion) / sigma**2
    return np.minimum(f * slope ** (-1 / gamma), 1 + x), np.clip(stock_share, 0, 1)


def _time_derivative(household: Household, t: float, x: Array, f: Array) -> Array:
    gamma, sigma, eta = household.risk_aversion, household.stock_volatility, household.income_volatility
    growth = np.interp(t, [0, household.working_years], [household.first_growth, household.last_growth])
    slope, bend = _derivatives(x, f)
    consumption, stock_share = _best_actions(household, x, f, slope, bend)
    covariance = stock_share * sigma * household.correlation * eta
    gain = household.risk_free + stock_share * household.premium - growth + gamma * (eta**2 - covariance)
    variance = (stock_share * sigma) ** 2 - 2 * covariance + eta**2
    return -(
        (growth - gamma * eta**2 / 2 - household.discount_rate / (1 - gamma)) * f
        + consumption * (f / consumption) ** gamma / (1 - gamma)
        + (1 - consumption + x * gain) * slope
        + x**2 * variance * (bend - gamma * slope**2 / f) / 2
    )
