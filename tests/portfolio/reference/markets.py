"""Problems with a known structure, and ways to disguise them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from scapi.problem import Constraints, Investor, Market, Problem

BOX = {"lower": 0.0, "upper": 1.0}
MATRICES = ("covariance", "loadings", "mean_reversion", "factor_covariance", "cross_covariance")


def spread(problem):
    return np.sqrt(np.diag(problem.market.stationary_covariance))


def points(problem, count=60, width=2.0):
    """Times over the whole plan, its ends included, and states up to `width` stationary deviations from the mean."""
    root = np.linalg.cholesky(problem.market.stationary_covariance)
    shocks = np.random.default_rng(0).uniform(-width, width, (count, len(root)))
    return np.linspace(0, problem.investor.horizon, count), problem.market.factor_mean + shocks @ root.T


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def started_at(problem, deviations):
    start = problem.market.factor_mean + deviations * spread(problem)
    return Problem(problem.market, replace(problem.investor, start=start), problem.constraints)


def side_by_side(markets, risk_aversion, horizon, **constraints):
    market = Market(
        risk_free=markets[0].risk_free,
        excess_return=np.concatenate([market.excess_return for market in markets]),
        factor_mean=np.concatenate([market.factor_mean for market in markets]),
        **{name: block_diag(*(getattr(market, name) for market in markets)) for name in MATRICES},
    )
    return Problem(market, Investor(risk_aversion, horizon), Constraints(**constraints))


def mixed(problem):
    """The same problem in the factors z @ mix.T, which are skewed and of very different sizes. Returns both."""
    market, count = problem.market, len(problem.start)
    mix = np.logspace(-4, 3, count)[:, None] * (
        np.eye(count) + np.random.default_rng(1).uniform(-0.6, 0.6, (count,) * 2)
    )
    back = np.linalg.inv(mix)
    disguised = Market(
        risk_free=market.risk_free,
        excess_return=market.excess_return,
        covariance=market.covariance,
        loadings=market.loadings @ back,
        mean_reversion=mix @ market.mean_reversion @ back,
        factor_mean=mix @ market.factor_mean,
        factor_covariance=mix @ market.factor_covariance @ mix.T,
        cross_covariance=market.cross_covariance @ mix.T,
        assets=market.assets,
    )
    return Problem(disguised, replace(problem.investor, start=mix @ problem.start), problem.constraints), mix


def two_factor_problem(mean_reversion, factor_covariance, cross_covariance, horizon, **constraints):
    market = Market(
        0.02, [0.05], [[0.04]], [[0.04, 0.02]], mean_reversion, [0, 0], factor_covariance, [cross_covariance]
    )
    return Problem(market, Investor(5, horizon), Constraints(**constraints))
