import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import scapi
from scapi.portfolio.backtest.outcome import Account
from scapi.portfolio.backtest.refit import equal_weights


def test_costs_turnover_and_drawdown_match_a_ledger_in_money():
    weights = np.array([[0.5, 0.3], [0.5, 0.3], [0.2, -0.4]])
    returns = np.array([[0.2, -0.1], [-0.4, 0.0], [0.1, -0.1]])
    account = Account.of(weights, returns, np.array([0.05, 0.0, 0.0]), cost=0.01)
    # 100 buys 80 and pays 0.8. The 99.2 left become 59.52 + 26.784 + 20.832 in cash.
    first = 59.52 + 26.784 + 20.832
    second_trade = abs(0.5 * first - 59.52) + abs(0.3 * first - 26.784)
    second = (first - 0.01 * second_trade) * 0.8
    third_trade = abs(0.2 - 0.3 / 0.8) + abs(-0.4 - 0.3 / 0.8)
    third = second * (1 - 0.01 * third_trade) * 1.06
    assert_allclose(100 * np.exp(account.log_wealth), [100, first, second, third])
    assert_allclose(account.traded, [0.8, second_trade / first, 0.95])

    figures, excess = account.statistics(12), np.array([first / 100 - 1.05, second / first - 1, third / second - 1])
    assert figures["turnover"] == pytest.approx(4 * (0.8 + second_trade / first + 0.95))
    assert figures["max_drawdown"] == pytest.approx(1 - second / first)
    assert figures["growth"] == pytest.approx((third / 100) ** 4 - 1)
    assert figures["sharpe_ratio"] == pytest.approx(excess.mean() / excess.std(ddof=1) * 12**0.5)


def test_a_first_loss_is_a_drawdown():
    account = Account.of(np.ones((2, 1)), np.array([[-0.3], [0.1]]), np.zeros(2), cost=0)
    assert_allclose(account.drawdown, [0, 0.3, 0.23])


def test_a_missing_return_is_that_of_cash_and_counts_only_if_held():
    account = Account.of(np.array([[0.5, 0.5, 0]]), np.array([[0.1, np.nan, np.nan]]), np.array([0.02]), cost=0)
    assert_allclose(account.returns, [0.06])
    assert account.missing == 1


def test_ruin_ends_the_account():
    account = Account.of(np.full((4, 1), 3.0), np.array([[0.1], [-0.5], [-0.5], [0.2]]), np.zeros(4), cost=0)
    assert account.is_ruined
    assert_allclose(account.returns, [0.3, -1])
    figures = account.statistics(12)
    assert (figures["max_drawdown"], figures["growth"]) == (1, -1)


def test_cash_has_no_sharpe_ratio():
    account = Account.of(np.zeros((3, 1)), np.ones((3, 1)), np.array([0.01, 0.02, 0.03]), cost=0.01)
    assert math.isnan(account.statistics(12)["sharpe_ratio"])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, [1 / 3] * 3),
        ({"upper": 0.2}, [0.2] * 3),
        ({"upper": [0.1, 1, 1], "budget": {"min": 1, "max": 1}}, [0.1, 0.45, 0.45]),
        ({"budget": {"min": 0, "max": 0}}, [0] * 3),
    ],
)
def test_equal_weights_are_projected_on_the_limits(limits, expected):
    market = scapi.Market(0, [0.1, 0, 0.02], np.diag([0.01, 0.04, 0.09]))
    problem = scapi.Problem(market, scapi.Investor(3, 1), scapi.Constraints(**limits))
    assert_allclose(equal_weights(problem.polyhedron), expected, atol=1e-12)
