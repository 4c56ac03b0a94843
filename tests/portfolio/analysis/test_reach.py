"""Where a plan takes its factors, against a plain simulation of them in their own units."""

import numpy as np
import pytest

from scapi.portfolio.analysis.reach import Reach
from scapi.portfolio.dynamics import Dynamics
from scapi.problem.provenance import FactorHistory
from tests.problems import random_problem

PROBLEM = random_problem(5, 3, 2, risk_aversion=4, horizon=4)


@pytest.fixture(scope="module")
def visited():
    """The factors at each step of Euler's scheme, (visits, factors)."""
    market, random, steps = PROBLEM.market, np.random.default_rng(0), 400
    span, states = PROBLEM.investor.horizon / steps, [np.tile(PROBLEM.start, (4000, 1))]
    for _ in range(steps):
        shocks = random.multivariate_normal(np.zeros(2), span * market.factor_covariance, len(states[0]))
        states.append(states[-1] - span * (states[-1] - market.factor_mean) @ market.mean_reversion.T + shocks)
    return np.vstack(states)


def history(least, most):
    return FactorHistory((least + most) / 2, (most - least) / 4, np.linspace(least, most, 21))


@pytest.mark.parametrize("factor", [0, 1])
def test_a_chart_spans_the_values_at_which_the_plan_spends_its_time(visited, factor):
    low, high = Reach.of(Dynamics.of(PROBLEM), factor).charted()
    shares = np.mean(visited[:, factor] < low), np.mean(visited[:, factor] > high)
    assert shares == pytest.approx((0.025, 0.025), abs=0.006)


def test_a_chart_stops_where_the_history_does_and_the_time_beyond_is_counted(visited):
    reach = Reach.of(Dynamics.of(PROBLEM), 0)
    least, most = np.percentile(visited[:, 0], [4, 90])
    assert least < reach.today < most
    assert reach.charted(history(least, most)) == pytest.approx((least, most))
    assert reach.share_outside(history(least, most)) == pytest.approx(0.14, abs=0.012)


@pytest.mark.parametrize("ends", [(50, 60), (-60, -50), (3, 3)])
def test_today_is_on_the_chart_wherever_the_history_was(ends):
    reach = Reach.of(Dynamics.of(PROBLEM), 0)
    low, high = reach.charted(history(*ends))
    assert low < reach.today < high
