"""Trading under a risk model, against the same market with its dense matrix."""

from dataclasses import replace

import numpy as np
import pytest

import scapi
from scapi.portfolio.dynamics import Dynamics
from scapi.portfolio.trading import fitting, valuing
from scapi.portfolio.trading.paths import Shocks
from scapi.portfolio.trading_rule import TradingRule, Tuning
from scapi.problem.risk_model import RiskModel

ASSETS = 8


def twins(specific):
    random = np.random.default_rng(0)
    exposures = random.normal([0.15, 0], 0.04, (ASSETS, 2))
    model = {"exposures": exposures, "covariance": np.eye(2), "specific": specific}
    rest = {
        "loadings": random.normal(0.01, 0.02, (ASSETS, 1)),
        "cross_covariance": -0.6 * exposures[:, :1],
        **{"mean_reversion": [[0.5]], "factor_mean": [0.0], "factor_covariance": [[1.0]]},
    }
    limits, terms = scapi.Constraints(0, 0.3, {"max": 1}), {"cost": 0.003, "per_year": 4}
    markets = (
        scapi.Market(0.02, np.full(ASSETS, 0.05), each, **rest)
        for each in (model, exposures @ exposures.T + np.diag(specific))
    )
    return [scapi.Problem(market, scapi.Investor(4, 2), limits, trading=terms) for market in markets]


def test_the_shocks_have_the_market_s_covariance():
    problem, dense = twins(np.linspace(0.02, 0.08, ASSETS))
    shocks = Shocks(Dynamics.of(problem))
    root = np.hstack(shocks.of(np.eye(shocks.count)))
    np.testing.assert_allclose(root.T @ root, dense.market.joint_covariance(), atol=1e-12)


def test_with_equal_specific_variances_a_tuning_means_what_it_does_for_the_matrix():
    ours, theirs = (
        TradingRule(Dynamics.of(each), each.trading, Tuning(1, 1, 0.5))._tilted for each in twins(np.full(ASSETS, 0.04))
    )
    np.testing.assert_allclose(np.array(ours) / ours.diagonal()[0], theirs / theirs[0, 0], atol=1e-12)


def test_the_rule_earns_as_much_and_never_forms_the_matrix(monkeypatch):
    problem, dense = twins(np.linspace(0.02, 0.08, ASSETS))
    monkeypatch.setattr(fitting, "PATHS", (32, 128))
    monkeypatch.setattr(valuing, "PATHS", (128, 2048))
    monkeypatch.setattr(RiskModel, "__array__", lambda *_, **__: pytest.fail("the matrix was formed"))
    ours, theirs = scapi.solve(problem), scapi.solve(dense)
    assert ours.trading.rule.loss.estimate == pytest.approx(theirs.trading.rule.loss.estimate, abs=0.7e-4)
    assert ours.trading.rule.loss.upper < ours.trading.to_target.loss.lower
    plain = [replace(each.policy, trading=replace(each.policy.trading, tuning=Tuning(1, 1))) for each in (ours, theirs)]
    trades = [policy.trade(0.5, [[-1.0], [2.0]], np.full(ASSETS, 0.1)) for policy in plain]
    np.testing.assert_allclose(*trades, atol=2e-4)
