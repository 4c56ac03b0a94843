"""Markets whose covariance is a risk model, and their dense twins."""

import numpy as np

from scapi.problem import Market


def risk_market(assets: int, risk_factors: int = 3, factors: int = 2, seed: int = 0, **changes: object) -> Market:
    """Assets A0, A1, … whose factors move, and move with, the returns of the risk factors R0, R1, …."""
    random = np.random.default_rng(seed)
    exposures = random.standard_normal((assets, risk_factors)) * 0.5 + np.eye(1, risk_factors)
    root = np.tril(random.uniform(-0.03, 0.03, (risk_factors, risk_factors)), -1) + 0.12 * np.eye(risk_factors)
    keys = {
        "risk_free": 0.02,
        "assets": [f"A{asset}" for asset in range(assets)],
        "excess_return": 0.04 * exposures[:, 0] + 0.03 * random.standard_normal(assets) / np.sqrt(assets),
        "covariance": {
            "factors": [f"R{factor}" for factor in range(risk_factors)],
            "exposures": exposures,
            "covariance": root @ root.T,
            "specific": random.uniform(0.1, 0.3, assets) ** 2,
        },
    }
    if factors:
        timing = np.linalg.qr(random.standard_normal((max(risk_factors, factors), factors))).Q[:risk_factors]
        keys |= {
            "factors": [f"F{factor}" for factor in range(factors)],
            "loadings": 0.15 * exposures @ root @ timing,
            "mean_reversion": 0.5 * np.eye(factors),
            "factor_mean": np.zeros(factors),
            "factor_covariance": np.eye(factors),
            "cross_covariance": -0.7 * exposures @ root @ timing,
        }
    return Market(**keys | changes)


def dense(market: Market) -> Market:
    """The same market with its matrix, which is worked out here."""
    model = market.covariance
    matrix = model.exposures @ model.covariance @ model.exposures.T + np.diag(model.specific)
    return Market(**market.stated() | {"covariance": matrix})


def benchmark_block(market: Market, weights: np.ndarray, own_variance: float = 0.0) -> dict:
    """A `relative_to` that is this portfolio, plus some noise of its own."""
    shared = market.covariance @ weights
    return {
        "growth": 0.03,
        "variance": weights @ shared + own_variance,
        "asset_covariance": shared,
        "factor_covariance": weights @ market.cross_covariance,
    }
