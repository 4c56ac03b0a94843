"""Histories drawn from the exact law of a continuous market. It shares no code with the calibration."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from scapi.data.history import History

FREQUENCIES = {1: "Y", 4: "Q", 12: "M", 52: "W", 252: "D"}


def simulate(market: Any, periods: int, periods_per_year: int = 12, seed: int = 0) -> History:
    """The factors start from their stationary law. The state is (z − z̄, the log returns less their mean)."""
    random, step = np.random.default_rng(seed), 1 / periods_per_year
    assets, factors = market.loadings.shape
    size = assets + factors
    drift = np.zeros((size, size))
    drift[:, :factors] = np.vstack([-market.mean_reversion, market.loadings])
    cross = market.cross_covariance
    noise = np.block([[market.factor_covariance, cross.T], [cross, market.covariance]])
    exponential = scipy.linalg.expm(step * np.block([[-drift, noise], [np.zeros_like(drift), drift.T]]))
    transition = exponential[size:, size:].T
    covariance = transition @ exponential[:size, size:]

    states = np.zeros((periods + 1, factors))
    states[0] = np.linalg.cholesky(market.stationary_covariance) @ random.standard_normal(factors)
    shocks = random.multivariate_normal(np.zeros(size), (covariance + covariance.T) / 2, periods, method="eigh")
    for period in range(periods):
        states[period + 1] = transition[:factors, :factors] @ states[period] + shocks[period, :factors]
    mean = market.excess_return + market.loadings @ market.factor_mean - np.diag(market.covariance) / 2
    logs = step * (market.risk_free + mean) + states[:-1] @ transition[factors:, :factors].T + shocks[:, factors:]
    return History(
        periods=pd.period_range("1950-01-01", periods=periods, freq=FREQUENCIES[periods_per_year]),
        periods_per_year=periods_per_year,
        assets=market.assets,
        factors=market.factors,
        returns=np.expm1(logs),
        risk_free=np.full(periods, np.expm1(step * market.risk_free)),
        states=states + market.factor_mean,
    )


def simulate_with_rate_and_index(market: Any, periods: int, periods_per_year: int = 12, seed: int = 0) -> History:
    """The same for a market with a moving rate and an L. A period's bill pays the rate that is expected over it."""
    index, rate, step = market.relative_to, market.risk_free_loadings, 1 / periods_per_year
    shared = index.asset_covariance
    totals = SimpleNamespace(**vars(market))
    totals.excess_return = np.r_[market.excess_return, index.growth - market.risk_free]
    totals.loadings = np.vstack([market.loadings + rate, index.loadings])
    totals.covariance = np.block([[market.covariance, shared[:, None]], [shared, index.variance]])
    totals.cross_covariance = np.vstack([market.cross_covariance, index.factor_covariance])
    history = simulate(totals, periods, periods_per_year, seed)
    reversion, away = market.mean_reversion, history.states[:-1] - market.factor_mean
    integral = np.linalg.solve(reversion, np.eye(len(rate)) - scipy.linalg.expm(-step * reversion))
    return replace(
        history,
        returns=history.returns[:, :-1],
        risk_free=np.expm1(step * (market.risk_free + rate @ market.factor_mean) + away @ (rate @ integral)),
        moving_rate=True,
        relative_to=index.name,
        relative_returns=history.returns[:, -1],
    )
