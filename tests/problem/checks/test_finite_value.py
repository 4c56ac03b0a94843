import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from scapi.problem import Constraints, Investor, Market, Problem
from tests.problem.builders import in_units, market_arguments, refusal

GAMMA = 0.4


def critical_horizon(market, horizon=100, **constraints):
    message = refusal(Problem, market, Investor(GAMMA, horizon), Constraints(**constraints))
    assert "the value is infinite" in message
    return float(re.search(r"about (\S+) years", message)[1])


def is_accepted(market, horizon, **constraints):
    return Problem(market, Investor(GAMMA, horizon), Constraints(**constraints)).investor.horizon == horizon


def independent_assets(loadings, cross=0.0):
    """Assets of variance 0.04 on one factor with speed 0.3 and variance 0.09."""
    count = len(loadings)
    return Market(0.02, [0.05] * count, 0.04 * np.eye(count), loadings, 0.3, 0, 0.09, [cross] * count)


def kim_omberg_pole(loading, cross=0.0):
    """The pole of A' = a + bA + cA², A(0) = 0, for one such asset."""
    tilt = (1 - GAMMA) / GAMMA / 0.04
    a, b, c = tilt * loading**2, 2 * (tilt * loading * cross - 0.3), tilt * cross**2 + 0.09
    root = math.sqrt(4 * a * c - b**2)
    return (math.pi - 2 * math.atan(b / root)) / root


def integrated_pole(market, directions):
    """Integrate the Riccati equation of the portfolios `directions` (assets, k) until it passes 1e9."""
    precision = (1 - GAMMA) / GAMMA * directions @ np.linalg.inv(directions.T @ market.covariance @ directions)
    k, size = market.mean_reversion, len(market.factors)

    def slope(_, flat):
        a = flat.reshape(size, size)
        gain = market.loadings + market.cross_covariance @ a
        return (gain.T @ precision @ directions.T @ gain - k.T @ a - a @ k + a @ market.factor_covariance @ a).ravel()

    def exploded(_, flat):
        return np.abs(flat).max() - 1e9

    exploded.terminal = True
    return solve_ivp(slope, (0, 100), np.zeros(size**2), events=exploded, rtol=1e-8).t_events[0][0]


@pytest.mark.parametrize("cross", [0, 0.05])
@pytest.mark.parametrize("constraints", [{}, {"lower": 0}, {"upper": 1}, {"budget": {"max": 1}}])
def test_one_asset_that_is_free_in_any_direction_explodes_at_the_closed_form_pole(cross, constraints):
    market, pole = independent_assets([0.5], cross), kim_omberg_pole(0.5, cross)
    assert critical_horizon(market, **constraints) == pytest.approx(pole, rel=3e-3)
    assert critical_horizon(market, 1.01 * pole, **constraints) == pytest.approx(pole, rel=3e-3)
    assert is_accepted(market, 0.9999 * pole, **constraints)


@pytest.mark.parametrize("units", [(1, 1), (1e-5, 1e4)])
def test_coupled_factors_match_the_integrated_riccati_equation(units):
    arguments = market_arguments(seed=1)
    arguments["loadings"] *= 5
    plain, market = Market(**arguments), Market(**in_units(arguments, units))
    assert critical_horizon(market) == pytest.approx(integrated_pole(plain, np.eye(4)), rel=1e-3)
    self_financing = np.eye(4, 3) - np.eye(4, 3, -1)
    pole = integrated_pole(plain, self_financing)
    assert critical_horizon(market, budget={"min": 1, "max": 1}) == pytest.approx(pole, rel=1e-3)
    pole = integrated_pole(plain, np.eye(4, 3))
    assert critical_horizon(market, lower={"a3": 0}, upper={"a3": 1}) == pytest.approx(pole, rel=1e-3)


def test_long_only_explodes_later_when_the_free_optimum_starts_short():
    loading, cross, tilt = 0.5, -0.04, (1 - GAMMA) / GAMMA / 0.04

    def slope(_, state):
        """Pontryagin's conditions for the most explosive path z, whose costate p ends at 0."""
        z, p = state
        position = tilt * max(0, loading * z + cross * p)
        return [-0.3 * z + 0.09 * p + cross * position, 0.3 * p - loading * position]

    pole = solve_ivp(slope, (0, 10), [0, 1], events=lambda _, state: state[1], rtol=1e-9).t_events[0][0]
    market = independent_assets([loading], cross)
    assert critical_horizon(market) == pytest.approx(kim_omberg_pole(loading, cross), rel=1e-3)
    assert pole > 1.03 * kim_omberg_pole(loading, cross)
    assert critical_horizon(market, lower=0) == pytest.approx(pole, rel=3e-3)
    assert is_accepted(market, 0.9999 * pole, lower=0)


def test_a_double_pole_is_not_missed():
    one = np.eye(2)
    market = Market(0.02, [0.05, 0.05], 0.04 * one, 0.5 * one, 0.3 * one, [0, 0], 0.09 * one, 0 * one)
    assert critical_horizon(market) == pytest.approx(kim_omberg_pole(0.5), rel=1e-3)


def test_long_only_can_use_just_one_of_two_opposite_assets():
    market = independent_assets([0.5, -0.4])
    assert critical_horizon(market) == pytest.approx(kim_omberg_pole(math.hypot(0.5, 0.4)), rel=1e-3)
    assert critical_horizon(market, lower=0) == pytest.approx(kim_omberg_pole(0.5), rel=3e-3)
    assert is_accepted(market, 0.999 * kim_omberg_pole(0.5), lower=0)


@pytest.mark.parametrize(
    "constraints",
    [
        {"lower": -5, "upper": 5},
        {"lower": 0, "budget": {"max": 3}},
        {"budget": {"min": 1, "max": 1}},  # The spread between the two is not predictable.
        {"linear": [{"coefficients": row, "max": 1} for row in ([1, 2], [1, -3], [-2, 1])]},
    ],
)
def test_constraints_that_bound_every_predictable_position_keep_the_value_finite(constraints):
    assert is_accepted(independent_assets([0.5, 0.5]), 200, **constraints)


def test_weak_predictability_is_finite_at_every_horizon():
    assert is_accepted(independent_assets([0.1]), 200)
    assert is_accepted(Market(0.02, [0.05], [[0.04]]), 200)
