"""The finite-difference solution is the judge of the life-cycle example, so it is judged here in its turn."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from experiments.life_cycle.comparison import HOUSEHOLD, compare
from experiments.life_cycle.figure import draw
from experiments.life_cycle.finite_differences import solve_on_grid
from scapi.examples import life_cycle
from tests.diffusion.solving import solved


@pytest.fixture(scope="module")
def grid():
    return solve_on_grid(HOUSEHOLD, cells=400)


def simulate(grid, tilt=(0.0, 0.0), steps=600, paths=1000):
    """The example's own functions under the grid's policy. The noise drifts by `tilt`, and the payoffs allow for it."""
    random, h, tilt = np.random.default_rng(0), HOUSEHOLD.working_years / steps, np.array(tilt)
    times, states, actions = h * np.arange(steps), [np.tile(life_cycle.problem.start, (paths, 1))], []
    payoff, likelihood = np.zeros(paths), np.ones(paths)
    for t in times:
        actions.append(grid.policy(t, states[-1]))
        given = torch.full((paths,), t + h / 2), torch.tensor(states[-1]), torch.tensor(actions[-1])
        shocks = tilt * h + np.sqrt(h) * random.standard_normal((paths, 2))
        move = life_cycle.drift(*given).numpy() * h + np.matvec(life_cycle.diffusion(*given).numpy(), shocks)
        states.append(states[-1] + move)
        payoff += likelihood * life_cycle.working(*given).numpy() * h
        likelihood *= np.exp((tilt * h / 2 - shocks) @ tilt)
    payoff += likelihood * life_cycle.retirement(torch.tensor(states[-1])).numpy()
    return times, np.array(states[:-1]), np.array(actions), payoff


@pytest.fixture(scope="module")
def simulation(grid):
    return simulate(grid, steps=60)


def merton(household, t):
    """Consumption as a share of wealth, and the stock share, of a household without income."""
    gamma, sharpe = household.risk_aversion, household.premium / household.stock_volatility
    rate = (household.discount_rate - (1 - gamma) * (household.risk_free + sharpe**2 / (2 * gamma))) / gamma
    decay = np.exp(-rate * (household.working_years - t))
    return 1 / ((1 - decay) / rate + household.retired_years * decay), sharpe / (gamma * household.stock_volatility)


def test_the_error_is_of_second_order(grid):
    states = np.column_stack([np.linspace(0, 12, 500), np.ones(500)])
    errors = [
        abs(solve_on_grid(HOUSEHOLD, cells).value(0, states) - grid.value(0, states)).mean() for cells in (25, 50)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("t", [0.0, 20.0])
def test_where_income_is_negligible_it_is_mertons_solution(t):
    actions = solve_on_grid(HOUSEHOLD, cells=100, richest=1e10).policy(t, np.array([[1.0, 1e-8]]))
    np.testing.assert_allclose(actions[0], merton(HOUSEHOLD, t), rtol=1e-5)


def test_income_that_the_stock_spans_counts_as_wealth():
    household = replace(HOUSEHOLD, correlation=1.0, income_volatility=0.03)
    beta, years = household.income_volatility / household.stock_volatility, household.working_years

    def price(t):
        growth = household.first_growth + (household.last_growth - household.first_growth) * t / (2 * years)
        return np.exp((growth - household.risk_free - beta * household.premium) * t)

    human = quad(price, 0, years)[0] + price(years) * household.pension * household.retired_years
    wealth, (spent, share) = 50.0, merton(household, 0.0)  # so rich that no limit will ever bind
    expected = spent * (wealth + human), (share * (wealth + human) - beta * human) / wealth
    np.testing.assert_allclose(
        solve_on_grid(household, 400).policy(0, np.array([[wealth, 1.0]]))[0], expected, rtol=1e-4
    )


def test_the_example_earns_the_grids_value_under_the_grids_policy(grid):
    payoff = simulate(grid, tilt=(-0.17, -0.2))[-1]  # toward the poor paths, whose utility makes most of the variance
    assert payoff.mean() == pytest.approx(grid.value(0, life_cycle.problem.start[None])[0], rel=0.01)


def test_the_cap_on_stocks_binds_for_the_young_and_not_for_the_old(simulation):
    capped = np.mean(simulation[2][..., 1] > 0.9999, axis=1)
    assert capped[:10].min() > 0.95
    assert capped[-10:].max() < 0.05


def test_relative_errors_are_by_action(grid, simulation):
    times, states, actions, _ = simulation
    np.testing.assert_allclose(compare(grid, times, states, actions * [1.02, 0.97]).relative_errors, [0.02, 0.03])


@pytest.mark.slow
def test_the_generic_engine_finds_the_grids_policy(grid, tmp_path):
    result = solved(life_cycle.problem, tolerance=0.01)
    comparison = compare(grid, *result.policy.paths(64, 30))
    assert result.status == "converged"
    assert comparison.relative_errors.max() < 0.01
    assert result.value.lower < grid.value(0, life_cycle.problem.start[None])[0] < result.value.upper
    assert comparison.states.min() >= 0
    draw(result.policy, grid, comparison).savefig(tmp_path / "figure.png")
    assert (tmp_path / "figure.png").stat().st_size > 10_000
