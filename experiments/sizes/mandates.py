"""A made-up equity mandate of any size: long only, fully invested, with caps and limits on sectors."""

import numpy as np

from scapi import Constraints, Investor, Market, Problem

SECTORS = 10
CAP, SECTOR_CAP = 5.0, 2.0  # as multiples of an equal share
MARKET_RISK, SECTOR_RISK, OWN_RISK = 0.15, 0.08, (0.15, 0.35)
TIMING = 0.04  # the spread of an asset's expected return over time, whatever the number of factors


def mandate(assets: int, factors: int, seed: int = 0) -> Problem:
    """Each factor has unit variance, and its shocks move against the returns that it predicts, as yields do."""
    random, sectors = np.random.default_rng(seed), min(SECTORS, assets // 2)
    membership = np.arange(assets)[:, None] % sectors == np.arange(sectors)
    betas = random.uniform(0.6, 1.4, assets)
    common = np.column_stack([MARKET_RISK * betas, SECTOR_RISK * membership])  # (assets, common shocks)
    reversion = np.geomspace(0.15, 1.0, factors)
    ties = random.standard_normal((1 + sectors, factors))
    ties *= 0.85 / np.linalg.norm(ties, 2)  # the correlations of the common shocks with the factors'
    loadings = -common @ ties
    loadings = loadings / np.linalg.norm(loadings) * assets**0.5 + random.normal(0, 0.5 / factors**0.5, loadings.shape)
    names = [f"A{number}" for number in range(assets)]
    market = Market(
        risk_free=0.02,
        assets=names,
        factors=[f"F{number}" for number in range(factors)],
        excess_return=0.05 * betas + random.normal(0, 0.01, assets),
        covariance=common @ common.T + np.diag(random.uniform(*OWN_RISK, assets) ** 2),
        loadings=TIMING * loadings,
        cross_covariance=common @ ties * np.sqrt(2 * reversion),
        mean_reversion=np.diag(reversion),
        factor_covariance=np.diag(2 * reversion),
        factor_mean=np.zeros(factors),
    )
    groups = [
        {"name": f"sector {sector}", "assets": names[sector::sectors], "max": SECTOR_CAP / sectors}
        for sector in range(sectors)
    ]
    limits = Constraints(lower=0, upper=min(CAP / assets, 1), budget={"min": 1, "max": 1}, groups=groups)
    return Problem(market, Investor(risk_aversion=5, horizon=10), limits)
