"""Problems that tests share."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from scapi.problem import Constraints, Investor, Market, Problem

FROM_MYOPIC = {"first_field": "myopic"}  # the iteration is to be judged on its own


def random_market(seed: int, assets: int, factors: int, *, correlated: bool = True) -> Market:
    """Dense Σ, K, Q and C, with assets named A0, A1, … and factors F0, F1, ….

    The best Sharpe ratio is 0.4 at the factors' mean, and the factors move it by 0.25 (root mean square).
    With `correlated=False`, Σ is diagonal.
    """
    random = np.random.default_rng(seed)
    exposures = random.standard_normal((assets, 2)) * 0.5 + [0.8, 0.0]
    root = np.linalg.cholesky(np.eye(assets) + correlated * exposures @ exposures.T)
    root *= (random.uniform(0.12, 0.3, assets) / np.linalg.norm(root, axis=1))[:, None]
    price_of_risk = root.T @ random.uniform(0.2, 1.0, assets)
    price_of_risk += 0.5 * np.linalg.norm(price_of_risk) * random.standard_normal(assets) / np.sqrt(assets)
    mean_return = root @ price_of_risk * 0.4 / np.linalg.norm(price_of_risk)
    names = [f"A{asset}" for asset in range(assets)]
    if not factors:
        return Market(0.02, mean_return, root @ root.T, assets=names)

    twist = 0.1 * random.standard_normal((factors, factors))
    rotation = np.linalg.qr(random.standard_normal((factors, factors))).Q
    mean_reversion = rotation * random.uniform(0.2, 0.9, factors) @ rotation.T + twist - twist.T
    timing = random.standard_normal((assets, factors))
    # As with the dividend yield, a shock that raises expected returns comes with a loss.
    shared = 0.5 * random.standard_normal((assets, factors)) - timing
    shared *= 0.7 / np.linalg.norm(shared, 2)
    volatility = rotation * random.uniform(0.5, 1.5, factors) @ rotation.T
    factor_covariance = volatility @ volatility.T
    stationary = solve_continuous_lyapunov(mean_reversion, factor_covariance)
    loadings = root @ timing * 0.25 / np.sqrt(np.trace(timing @ stationary @ timing.T))
    factor_mean = random.standard_normal(factors)
    return Market(
        risk_free=0.02,
        excess_return=mean_return - loadings @ factor_mean,
        covariance=root @ root.T,
        loadings=loadings,
        mean_reversion=mean_reversion,
        factor_mean=factor_mean,
        factor_covariance=factor_covariance,
        cross_covariance=root @ shared @ volatility.T,
        assets=names,
        factors=[f"F{factor}" for factor in range(factors)],
    )


def random_problem(
    seed: int,
    assets: int,
    factors: int,
    risk_aversion: float = 4.0,
    horizon: float = 2.0,
    constraints: Constraints | dict | None = None,
    *,
    correlated: bool = True,
    **settings: object,
) -> Problem:
    """`seed` draws the market; use `with_settings(seed=…)` for the solver's."""
    market = random_market(seed, assets, factors, correlated=correlated)
    limits = Constraints(**constraints) if isinstance(constraints, dict) else constraints
    return Problem(market, Investor(risk_aversion, horizon), limits, FROM_MYOPIC | settings)


def one_asset_problem(risk_aversion, horizon, *, sharpe=0.2, speed=0.15, correlation=-0.85, **constraints):
    """One asset of 20% volatility, whose Sharpe ratio is 0.25 and moves by `sharpe` with a standardized factor."""
    market = Market(
        risk_free=0.02,
        excess_return=[0.05],
        covariance=[[0.04]],
        loadings=[[0.2 * sharpe]],
        mean_reversion=[[speed]],
        factor_mean=[0.0],
        factor_covariance=[[2 * speed]],
        cross_covariance=[[0.2 * correlation * np.sqrt(2 * speed)]],
    )
    return Problem(market, Investor(risk_aversion, horizon), Constraints(**constraints), FROM_MYOPIC)


def with_rate_and_liability(problem, spending=None, *, seed=0, own_risk=0.04):
    """The problem with a moving rate, and an L that is a portfolio, the factors' shocks and noise of its own."""
    market, investor, random = problem.market, problem.investor, np.random.default_rng(seed)
    joint, assets = market.joint_covariance(), len(market.assets)
    exposure = random.uniform(0.3, 1, len(joint)) / np.sqrt(np.diag(joint))
    exposure *= 0.08 / np.sqrt(exposure @ joint @ exposure)
    rate, growth = random.uniform([[0.005], [-0.015]], [[0.015], [-0.005]], (2, len(market.factors))) / np.sqrt(
        np.diag(market.stationary_covariance)
    )
    index = {
        "name": "pensions",
        "growth": 0.01 - growth @ market.factor_mean,
        "loadings": growth,
        "variance": exposure @ joint @ exposure + own_risk**2,
        "asset_covariance": (joint @ exposure)[:assets],
        "factor_covariance": (joint @ exposure)[assets:],
    }
    changes = {"risk_free": 0.03 - rate @ market.factor_mean, "risk_free_loadings": rate, "relative_to": index}
    investor = Investor(investor.risk_aversion, investor.horizon, investor.start, spending)
    return Problem(Market(**market.stated() | changes), investor, problem.constraints, problem.solver)
