"""A made-up equity mandate of any size: long only, fully invested, with caps and limits on sectors."""

import numpy as np

from scapi import Constraints, Investor, Market, Problem

SECTORS = 10
CAP, SECTOR_CAP = 5.0, 2.0  # as multiples of an equal share
MARKET_RISK, SECTOR_RISK, STYLE_RISK, OWN_RISK = 0.15, 0.08, 0.04, (0.15, 0.35)
TIMING = 0.04  # the spread of an asset's expected return over time, whatever the number of factors


def mandate(assets: int, factors: int, seed: int = 0, styles: int = 0, as_risk_model: bool = False) -> Problem:
    """Each factor has unit variance, and its shocks move against the returns that it predicts, as yields do.

    The returns' common shocks are the market's, the sectors' and the styles'. A risk model has these as its own.
    """
    random, sectors = np.random.default_rng(seed), min(SECTORS, assets // 2)
    membership = np.arange(assets)[:, None] % sectors == np.arange(sectors)
    betas = random.uniform(0.6, 1.4, assets)
    tilts = random.standard_normal((assets, styles))
    common = np.column_stack([MARKET_RISK * betas, SECTOR_RISK * membership, STYLE_RISK * tilts])  # (assets, shocks)
    reversion = np.geomspace(0.15, 1.0, factors)
    ties = random.standard_normal((common.shape[1], factors))
    ties *= 0.85 / np.linalg.norm(ties, 2)  # the correlations of the common shocks with the factors'
    loadings = -common @ ties
    loadings = loadings / np.linalg.norm(loadings) * assets**0.5 + random.normal(0, 0.5 / factors**0.5, loadings.shape)
    names = [f"A{number}" for number in range(assets)]
    excess_return, specific = 0.05 * betas + random.normal(0, 0.01, assets), random.uniform(*OWN_RISK, assets) ** 2
    risk_model = {"exposures": common, "covariance": np.eye(common.shape[1]), "specific": specific}
    market = Market(
        risk_free=0.02,
        assets=names,
        factors=[f"F{number}" for number in range(factors)],
        excess_return=excess_return,
        covariance=risk_model if as_risk_model else common @ common.T + np.diag(specific),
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
