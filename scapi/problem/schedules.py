"""A proof that the value is infinite when positions are free in some directions only, as with `lower: 0`.

Hold s·u(t) more than a feasible portfolio, for a fixed schedule u(t) of unbounded directions. Log wealth is then
Gaussian, and log E[wealth^(1 − γ)] grows like s² (1 − γ)((1 − γ)·ratio − 1) ∫uᵀΣu / 2, where the schedule's variance
ratio is Var(log wealth) / ∫uᵀΣu. So one schedule with a ratio over 1 / (1 − γ) makes the value infinite.
"""

import math

import numpy as np
import scipy.linalg
from scipy.optimize import nnls

from scapi.arrays import Array
from scapi.problem.explosion import UnitMarket

_STEPS = 32
_ITERATIONS = 100


def runaway_time(market: UnitMarket, normals: Array, risk_aversion: float, earliest: float, horizon: float) -> float:
    """The shortest horizon in [earliest, horizon] at which such a schedule was found, or inf if none was.

    The unbounded directions v are those with normalsᵀv ≤ 0, for `normals` (assets, constraints).
    """
    needed = 1 / (1 - risk_aversion)
    most_predictable = np.linalg.svd(market.loadings, full_matrices=False).U.T[:4]
    starts = [np.tile(sign * direction, (_STEPS, 1)) for direction in most_predictable for sign in (1, -1)]
    ratio, schedule = max((_ascend(market, normals, start, horizon) for start in starts), key=lambda found: found[0])
    if ratio <= needed:
        return math.inf
    while horizon - earliest > 1e-3 * horizon:
        middle = math.sqrt(earliest * horizon)
        ratio, shorter = _ascend(market, normals, schedule, middle, enough=needed)
        if ratio > needed:
            horizon, schedule = middle, shorter
        else:
            earliest = middle
    return horizon


def _ascend(
    market: UnitMarket, normals: Array, schedule: Array, horizon: float, enough: float = math.inf
) -> tuple[float, Array]:
    """Raise the variance ratio by projected power iteration. schedule: (steps, assets), from the horizon back."""
    step = _step_matrices(market, horizon / _STEPS)
    ratio, ascent = 0.0, schedule
    for _ in range(_ITERATIONS):
        schedule = np.array([_project(direction, normals) for direction in ascent])
        if not schedule.any():
            break
        schedule /= np.linalg.norm(schedule)
        ascent = schedule + _extra_variance(market, schedule, *step)
        previous, ratio = ratio, float(np.sum(schedule * ascent))
        if ratio > enough or ratio - previous < 1e-5 * ratio:
            break
    return ratio, schedule


def _project(direction: Array, normals: Array) -> Array:
    """The nearest unbounded direction. It is 0 when in doubt: a proof must not rest on rounding."""
    if not normals.size:
        return direction
    try:
        nearest = direction - normals @ nnls(normals, direction)[0]
    except RuntimeError:
        return np.zeros_like(direction)
    size = np.linalg.norm(nearest)
    sound = size > 1e-6 * np.linalg.norm(direction) and (nearest @ normals).max() <= 1e-9 * size
    return nearest if sound else np.zeros_like(direction)


def _step_matrices(market: UnitMarket, years: float) -> tuple[Array, Array]:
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


def _extra_variance(market: UnitMarket, schedule: Array, flow: Array, form: Array) -> Array:
    """Half the gradient of the variance that predictability adds to log wealth. Returns (steps, assets)."""
    factors = len(market.noise)
    states = np.hstack([np.zeros((_STEPS, factors)), schedule @ market.loadings, schedule @ market.cross])
    for step in range(1, _STEPS):
        states[step, :factors] = flow[:factors] @ states[step - 1]
    gradient = states @ form
    for step in range(_STEPS - 1, 0, -1):
        gradient[step - 1] += gradient[step, :factors] @ flow[:factors]
    return gradient[:, factors:] @ np.hstack([market.loadings, market.cross]).T
