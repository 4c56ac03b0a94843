"""The fitted rule against dynamic programming, and `Policy.trade` as a user calls it."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import scapi
from scapi.portfolio.policy import Policy
from scapi.portfolio.trading_rule import TradingRule, Tuning
from tests.portfolio.trading.programming import Programme

FAST = """
market:
  risk_free: 0.02
  assets: [a, b]
  excess_return: [0.05, 0.028]
  covariance: [[0.0289, 0.00816], [0.00816, 0.0144]]
  factors: [signal]
  loadings: [[0.03], [-0.015]]
  mean_reversion: [[2.0]]
  factor_mean: [0.0]
  factor_covariance: [[4.0]]
  cross_covariance: [[-0.17], [-0.048]]
investor: {risk_aversion: 5.0, horizon: 5.0}
constraints: {lower: 0.0, upper: 0.7, budget: {max: 1.0}}
trading: {cost: [0.003, 0.002], per_year: 12}
"""
SLOW = [
    "market.covariance=[[0.0289, 0.01428], [0.01428, 0.0144]]",
    "market.loadings=[[0.025], [0.005]]",
    "market.mean_reversion=[[0.2]]",
    "market.factor_covariance=[[0.4]]",
    "market.cross_covariance=[[-0.05375872], [-0.015178933]]",
    "investor.risk_aversion=4",
    "constraints.upper=0.6",
    "trading.cost=0.005",
]
QUARTERLY, HELD = "trading.per_year=4", [0.3, 0.3]
RATE_AND_INDEX = [
    "market.risk_free_loadings=[0.004]",
    "market.relative_to={name: pensions, growth: 0.02, loadings: [0.002], variance: 0.0025, "
    "asset_covariance: [0.001, 0.003], factor_covariance: [-0.005]}",
]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("trading") / "problem.yaml"
    path.write_text(FAST)
    return lambda *changes: scapi.load_problem(path, list(changes))


@pytest.fixture(scope="module")
def solved(load):
    return scapi.solve(load("investor.horizon=2", QUARTERLY, "trading.max_turnover=25%"))


@pytest.mark.parametrize(("changes", "known"), [([], 0.03330), (SLOW, 0.03272)], ids=["fast", "slow"])
def test_the_rule_is_within_a_basis_point_of_the_best(load, changes, known):
    problem = load(*changes)
    truth = Programme(problem)
    best = truth.best(HELD)
    assert best == pytest.approx(known, abs=1e-5)
    assert -0.1e-4 < best - truth.of(scapi.solve(problem).policy.trade, HELD) < 1e-4


@pytest.mark.parametrize(
    "changes",
    [["trading.cost=[0.01, 0.0005]"], [*SLOW, "trading.cost=[0, 0.01]"], [*SLOW, *RATE_AND_INDEX]],
    ids=["fast and uneven", "slow and one free", "a moving rate and an L"],
)
def test_quarterly_rules_are_too_and_their_intervals_hold_the_truth(load, changes):
    result = scapi.solve(load(*changes, QUARTERLY))
    truth, policy, found = Programme(result.problem), result.policy, result.trading.rule.certainty_equivalent
    assert -0.1e-4 < truth.best(HELD) - truth.of(policy.trade, HELD) < 1e-4
    assert found.lower < truth.of(policy.trade, policy()[0]) < found.upper < found.lower + 4e-4
    assert found.estimate > result.trading.to_target.certainty_equivalent.upper


def test_the_loss_of_an_investor_who_spends_optimally(load):
    result = scapi.solve(load(*SLOW, QUARTERLY, "investor.spending={discount: 3%, bequest: 4}", "trading.cost=1%"))
    truth, policy, loss = Programme(result.problem), result.policy, result.trading.rule.loss
    # The judge's own error in the spending drops out of a difference.
    free = truth.of(lambda t, z, _: policy(t, z), policy()[0], policy.spending, cost=np.zeros(2))
    costless = scapi.solve(load(*SLOW, QUARTERLY, "investor.spending={discount: 3%, bequest: 4}", "trading.cost=0"))
    expected = free - truth.of(policy.trade, policy()[0], policy.spending) + costless.trading.rule.loss.estimate
    assert loss.estimate > 5e-4
    assert loss.estimate == pytest.approx(expected, abs=0.4e-4)


def test_costs_and_turnover_of_a_constant_mix_are_those_of_its_drift():
    document = {"risk_free": 0.02, "assets": ["stocks"], "excess_return": [0.04], "covariance": [[0.04]]}
    problem = scapi.Problem(scapi.Market(**document), scapi.Investor(2, 10), trading={"cost": 0.01})
    found = scapi.solve(problem).trading
    monthly = 0.5 * 0.5 * 0.2 * (2 / np.pi / 12) ** 0.5  # E|Δw| = w(1 − w)σ·E|shock|
    assert found.to_target.turnover == pytest.approx(11.9 * monthly, rel=0.02)
    assert found.to_target.cost == pytest.approx(0.01 * found.to_target.turnover)
    # In the limit of small costs, the best band loses γσ²δ²/2 for its half-width δ.
    band = (3 * 0.01 * 0.25**2 / (2 * 2)) ** (1 / 3)
    assert 0.5 < found.rule.loss.estimate / (2 * 0.04 * band**2 / 2) < 1.05


def test_without_a_cost_a_trade_gives_the_policys_weights(load):
    z, held = np.linspace(-2, 2, 9)[:, None], np.random.default_rng(0).random((9, 2))
    for block in ("trading.cost=0", "trading=null"):
        policy = scapi.solve(load("investor.horizon=1", block)).policy
        assert np.array_equal(policy.trade(0.5, z, held), policy(0.5, z))


def test_trades_keep_the_limits_and_pass_the_cap_on_turnover_only_to_do_so(solved):
    random = np.random.default_rng(1)
    t, z, held = random.uniform(0, 2, 300), random.normal(0, 4, (300, 1)), random.uniform(-0.3, 1, (300, 2))
    t[:2] = 0, 2
    after = solved.policy.trade(t, z, held)
    assert after.min() >= 0
    assert after.max() <= 0.7
    assert after.sum(axis=1).max() <= 1 + 1e-12
    clipped = np.clip(held, 0, 0.7)
    needed = np.abs(clipped - held).sum(axis=1) + np.maximum(clipped.sum(axis=1) - 1, 0)
    assert (np.abs(after - held).sum(axis=1) <= np.maximum(needed, 0.25) + 1e-9).all()
    assert (needed > 0.25).any()


def test_a_second_trade_changes_nothing(solved):
    policy = replace(
        solved.policy,
        trading=TradingRule(
            solved.policy.model, replace(solved.problem.trading, max_turnover=np.inf), Tuning(1, 1, 0.5, 1)
        ),
    )
    z = np.linspace(-3, 3, 25)[:, None]
    after = policy.trade(0.3, z, [0.1, 0.6])
    assert np.allclose(policy.trade(0.3, z, after), after, atol=1e-10, rtol=0)


def test_every_way_to_ask_gives_the_same_trade(solved):
    policy, t, z, held = (
        solved.policy,
        [1.5, 0.25, 1.5],
        np.array([[1.0], [-1.0], [30.0]]),
        np.array([[0.1, 0.6], [0.6, 0.1], [0, 0]]),
    )
    together = policy.trade(t, z, held)
    for row in range(3):
        assert np.allclose(policy.trade(t[row], z[row], held[row]), together[row], atol=1e-12)
    named = pd.DataFrame(held[:, ::-1], columns=["b", "a"])
    for same in policy, Policy.from_arrays(policy.to_arrays()), pickle.loads(pickle.dumps(policy)):
        assert np.array_equal(same.trade(t, z, named), together)
    assert np.array_equal(policy.trade(0, None, {"b": 0.2, "a": 0.1}), policy.trade(0, policy.start, [0.1, 0.2]))
    assert policy.trade(0, np.empty((0, 1)), np.empty((0, 2))).shape == (0, 2)


@pytest.mark.parametrize(
    ("holdings", "complaint"),
    [
        ({"a": 0.1}, "no value for .*b"),
        ({"a": 0.1, "b": 0.1, "cash": 0.8}, "names 'cash'"),
        ([0.1, 0.2, 0.7], r"shape \(3,\)"),
        ([0.1, np.nan], "NaN"),
        (np.zeros((3, 2)), "3 rows for 2 states"),
        ([250_000, 100_000], "shares of wealth"),
    ],
)
def test_bad_holdings_are_refused(solved, holdings, complaint):
    with pytest.raises(scapi.InputError, match=complaint):
        solved.policy.trade(0, [[0.0], [1.0]], holdings)


def test_a_run_that_did_not_converge_has_no_interval(load):
    found = scapi.solve(load(QUARTERLY, "investor.horizon=2", "solver.iterations=1")).trading.rule
    assert np.isfinite(found.loss.estimate)
    assert (found.certainty_equivalent.lower, found.certainty_equivalent.upper) == (-np.inf, np.inf)


def test_leverage_that_can_be_ruined_between_dates_has_no_figure():
    market = scapi.Market(risk_free=0.0, assets=["stocks"], excess_return=[0.4], covariance=[[0.04]])
    found = scapi.solve(scapi.Problem(market, scapi.Investor(2, 5), trading={"cost": 0.001, "per_year": 1})).trading
    assert np.isnan(found.to_target.certainty_equivalent.estimate)
