"""Portfolios with a moving rate, an L and spending as Diffusions, and the two engines against each other on them."""

import numpy as np
import pytest
import torch

import scapi
from tests.diffusion.solving import solved

MARKET = {
    "risk_free": 0.005,
    "assets": ["stocks", "bonds"],
    "excess_return": [0.06, 0.005],
    "covariance": [[0.0289, 0.002], [0.002, 0.0081]],
    "factors": ["rate"],
    "loadings": [[-0.5], [0.2]],
    "mean_reversion": [[0.2]],
    "factor_mean": [0.03],
    "factor_covariance": [[0.0004]],
    "cross_covariance": [[-0.0005], [-0.0015]],
    "risk_free_loadings": [1.0],
    "relative_to": {
        "growth": 0.01,
        "loadings": [0.4],
        "variance": 0.0036,
        "asset_covariance": [0.002, 0.003],
        "factor_covariance": [-0.0006],
    },
}
OPTIMAL = {"discount": 0.04, "bequest": 3.0}


def portfolio(spending=None, risk_aversion=3.0, constraints=None, **changes):
    investor = scapi.Investor(risk_aversion, 5.0, start=None if changes else [0.02], spending=spending)
    return scapi.Problem(scapi.Market(**MARKET | changes), investor, scapi.Constraints(**constraints or {}))


def coefficients(model, state, action, time=1.0):
    point = (torch.tensor([each], dtype=torch.float64) for each in (time, state, action))
    return [part[0].numpy() for part in model.coefficients(*point)]


def test_wealth_moves_as_a_simulated_portfolio_over_a_simulated_l():
    problem, weights, rate, step = portfolio({"rate": 0.04}), np.array([0.7, -0.4]), 0.05, 1e-6
    market, index = problem.market, problem.market.relative_to
    shared = np.r_[index.asset_covariance, index.factor_covariance]
    root = np.linalg.cholesky(np.block([[market.joint_covariance(), shared[:, None]], [shared, index.variance]]))
    # These eight shocks have the normal law's first three moments, which is all that one short step needs.
    shocks = np.vstack([root.T, -root.T]) * 2 * step**0.5
    premia = market.excess_return + market.loadings[:, 0] * rate
    wealth = 1 + (0.005 + rate + weights @ premia - 0.04) * step + shocks[:, :2] @ weights
    ratio = wealth / (1 + (0.01 + 0.4 * rate) * step + shocks[:, 3])
    moves = np.column_stack([2 * (ratio - 1), 0.2 * (0.03 - rate) * step + shocks[:, 2]])
    drift, noise, _ = coefficients(scapi.Diffusion.from_portfolio(problem), [2.0, rate], weights.tolist())
    assert drift == pytest.approx(moves.mean(axis=0) / step, abs=1e-7)
    assert noise @ noise.T == pytest.approx(np.cov(moves.T, bias=True) / step, abs=1e-7)


def test_wealth_that_holds_its_benchmark_stands_still():
    held = np.array([0.6, 0.4])
    benchmark = {
        "growth": 0.005 + held @ MARKET["excess_return"],
        "loadings": 1 + held @ MARKET["loadings"],
        "variance": held @ MARKET["covariance"] @ held,
        "asset_covariance": held @ MARKET["covariance"],
        "factor_covariance": held @ MARKET["cross_covariance"],
    }
    model = scapi.Diffusion.from_portfolio(portfolio(relative_to=benchmark))
    drift, noise, _ = coefficients(model, [2.0, 0.07], held.tolist())
    assert drift[0] == pytest.approx(0, abs=1e-15)
    assert noise[0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("size", [0.0, 1e-6, 3.0], ids=["no shock", "the same shock in tiny units", "the same shock"])
def test_the_factors_covariance_may_be_singular(size):
    sizes = np.array([1, size])
    problem = portfolio(
        factors=["rate", "trend"],
        loadings=[[-0.5, 0], [0.2, 0]],
        mean_reversion=[[0.2, 0], [0 if size else -1, 1]],
        factor_mean=[0.03, 0],
        factor_covariance=0.0004 * np.outer(sizes, sizes),
        cross_covariance=np.outer([-0.0005, -0.0015], sizes),
        risk_free_loadings=[1, 0],
        relative_to={"variance": 0.0036, "asset_covariance": [0.002, 0.003], "factor_covariance": -0.0006 * sizes},
    )
    _, noise, _ = coefficients(scapi.Diffusion.from_portfolio(problem), [1.0, 0.03, 0.0], [0.0, 1.0])
    with_factors = (-0.0015 + 0.0006) * sizes
    expected = np.block(
        [[0.0081 - 2 * 0.003 + 0.0036, with_factors], [with_factors[:, None], 0.0004 * np.outer(sizes, sizes)]]
    )
    assert noise @ noise.T == pytest.approx(expected, rel=1e-9, abs=1e-25)


@pytest.mark.parametrize(("risk_aversion", "utility"), [(3.0, lambda c: -0.5 / c**2), (1.0, np.log)])
@pytest.mark.parametrize("bequest", [0.0, 3.0])
def test_optimal_spending_is_one_more_action_outside_the_limits(risk_aversion, utility, bequest):
    limits = {"lower": 0, "budget": {"max": 1}}
    problem = portfolio({"discount": 0.04, "bequest": bequest}, risk_aversion, limits, assets=["stocks", "spending"])
    model = scapi.Diffusion.from_portfolio(problem)
    assert model.action_names == ("stocks", "spending", "spending_")
    assert model.polyhedron.rows.tolist() == [[1, 1, 0]]
    little, much = (coefficients(model, [2.0, 0.03], [0.5, 0.5, share], time=2.0) for share in (0.1, 0.3))
    assert much[0] - little[0] == pytest.approx([-0.4, 0])
    assert much[2] == pytest.approx(np.exp(-0.08) * utility(0.6))
    left = model.terminal(torch.tensor([[2.0, 0.03]], dtype=torch.float64)).item()
    assert left == pytest.approx(bequest and np.exp(-0.2) * bequest * utility(2 / bequest))


def riskless_value(problem, rate):
    """The expected utility of wealth of 1 that earns a riskless rate, and is spent as the investor would."""
    gamma, horizon, spending = problem.investor.risk_aversion, problem.investor.horizon, problem.investor.spending
    if not spending.is_optimal:
        return np.exp((1 - gamma) * (rate - spending.rate) * horizon) / (1 - gamma)
    speed = (spending.discount - (1 - gamma) * rate) / gamma
    return (-np.expm1(-speed * horizon) / speed + spending.bequest * np.exp(-speed * horizon)) ** gamma / (1 - gamma)


# The allowances are for the weights in shares of wealth, for spending in shares of itself, and for the value likewise.
CASES = {
    "optimal spending": (lambda: portfolio(OPTIMAL), 5e-4, 1e-4, 1e-3),
    "fixed spending under limits": (lambda: portfolio({"rate": 0.04}, 3.0, {"budget": {"max": 1.5}}), 3e-4, 0, 2e-4),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "optimal spending")) for name in CASES]
)
def test_the_two_engines_agree_on_weights_spending_and_value(name):
    make, most_weights, most_spending, most_value = CASES[name]
    problem = make()
    ours, generic = (
        scapi.solve(problem, threads=1),
        solved(scapi.Diffusion.from_portfolio(problem), certificate_paths=4096),
    )
    assert (ours.status, generic.status) == ("converged", "converged")

    times, states, _ = generic.policy.paths(64, 20, 0)
    times, states = np.broadcast_to(times[:, None], states.shape[:2]).ravel(), states.reshape(-1, 2)
    actions, weights = generic.policy(times, states), ours.policy(times, states[:, 1:])
    errors = {"weights": np.sqrt(np.mean((actions[:, :2] - weights) ** 2)), "spending": 0.0}
    if problem.investor.spends_optimally:
        errors["spending"] = np.sqrt(np.mean((actions[:, 2] / ours.policy.spending(times, states[:, 1:]) - 1) ** 2))
    value = riskless_value(problem, ours.certainty_equivalent.estimate)
    errors["value"] = abs(generic.value.estimate / value - 1)
    print(name, {key: f"{error:.1e}" for key, error in errors.items()}, f"{generic.seconds:.0f} s")
    assert errors["weights"] <= most_weights
    assert errors["spending"] <= most_spending
    assert errors["value"] <= most_value
    assert generic.value.lower < value < generic.value.upper
