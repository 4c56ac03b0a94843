"""True markets to simulate from."""

import numpy as np

import scapi

ARRAYS = ("covariance", "loadings", "mean_reversion", "factor_mean", "factor_covariance", "cross_covariance")


def two_factors(speed=1.0):
    """A fast, oscillating pair, so that a plain division by the period's length would be visibly wrong."""
    return scapi.Market(
        risk_free=0.03,
        excess_return=[0.02, -0.06, 0.1],
        covariance=[[0.04, 0.012, 0.002], [0.012, 0.0225, 0.003], [0.002, 0.003, 0.01]],
        loadings=[[0.12, 4.0], [0.1, -3.0], [-0.05, 2.0]],
        mean_reversion=speed * np.array([[0.8, 10.0], [-0.01, 2.0]]),
        factor_mean=[1.0, -0.01],
        factor_covariance=[[1.0, 0.012], [0.012, 0.0016]],
        cross_covariance=[[-0.14, -0.001], [-0.06, 0.001], [0.01, 0.0005]],
        assets=["stocks", "property", "bonds"],
        factors=["value", "term"],
    )


def with_rate_and_prices():
    """Cash earns about the first factor, a fast one. Expected inflation follows both, and bonds suffer its shocks."""
    return scapi.Market(
        risk_free=0.002,
        excess_return=[0.07, 0.01],
        covariance=[[0.0225, 0.002], [0.002, 0.0064]],
        loadings=[[-0.5, 0.03], [0.2, 0.0]],
        mean_reversion=[[0.8, 0.0], [2.0, 0.5]],
        factor_mean=[0.04, 0.0],
        factor_covariance=[[0.0009, 0.003], [0.003, 1.0]],
        cross_covariance=[[-0.0005, -0.09], [-0.0017, 0.0]],
        assets=["stocks", "bonds"],
        factors=["bill", "value"],
        risk_free_loadings=[1.0, 0.0],
        relative_to={
            "name": "prices",
            "growth": 0.005,
            "loadings": [0.6, -0.004],
            "variance": 0.0004,
            "asset_covariance": [-0.0006, -0.0008],
            "factor_covariance": [0.00024, 0.002],
        },
    )


def dividend_yield():
    """Persistent, with shocks that mirror the return's."""
    return scapi.Market(0.02, [0.06], [[0.0225]], [[0.08]], [[0.3]], [0.0], [[0.0225]], [[-0.95 * 0.0225]])


def stocks(count, seed=0):
    """One common source of risk, and predictability as weak as that of real stocks."""
    random = np.random.default_rng(seed)
    betas = random.uniform(0.6, 1.4, count)
    return scapi.Market(
        risk_free=0.02,
        excess_return=0.06 * betas + random.normal(0, 0.01, count),
        covariance=0.0225 * np.outer(betas, betas) + np.diag(random.uniform(0.1, 0.25, count) ** 2),
        loadings=np.outer(betas, [0.03, 0.02]) + random.normal(0, 0.005, (count, 2)),
        mean_reversion=np.diag([0.3, 0.8]),
        factor_mean=[0, 0],
        factor_covariance=np.diag([0.6, 1.6]),
        cross_covariance=np.outer(betas, [-0.9 * 0.15 * 0.6**0.5, 0]),
    )


def distance(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def expected_returns(market, states):
    return market.excess_return + states @ market.loadings.T
