"""The `Market` of the fits: in continuous time, per year, and in the predictors' own units.

L is converted as one more asset, in a last row, and is then split off. Like the assets' returns it is measured over
cash, so what wealth gains on L is right even where a rate that moved is modelled as a constant.
"""

from typing import Any

import numpy as np

from scapi.arrays import Array
from scapi.data.calibration.autoregression import Autoregression
from scapi.data.calibration.cash import CashFit
from scapi.data.calibration.continuous import Conversion, instant_loadings
from scapi.data.calibration.regression import Regression, remainder_covariance
from scapi.data.calibration.relative_to import RelativeFit
from scapi.data.calibration.sample import Sample
from scapi.data.calibration.statistical import continuous_risk, principal_components
from scapi.data.history import History
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError
from scapi.problem.risk_model import Covariance


def market_of(
    history: History,
    sample: Sample,
    factors: Autoregression,
    returns: Regression,
    cash: CashFit,
    relative: RelativeFit | None,
    shrink: bool,
) -> Market:
    """Put the fits together, with the covariance of the returns as a matrix or as a risk model."""
    yearly, count, model = history.periods_per_year, len(sample.assets), None
    mean, slopes, betas = returns.mean, returns.slopes, returns.betas
    if relative:
        mean, slopes = np.r_[mean, relative.mean], np.vstack([slopes, relative.slopes])
        betas = np.vstack([betas, relative.betas])
    # A simple return compounds within its period, which scales its surprises by its expected growth.
    growth = 1 + cash.mean + mean
    if (ruined := np.flatnonzero(growth <= 0)).size:
        is_asset = ruined[0] < count
        who = sample.assets.describe(ruined[ruined < count]) if is_asset else "it"
        key = "market.excess_return" if is_asset else "market.relative_to"
        raise BadKeyError(key, f"{who} would lose everything in an average period. Check the unit.")
    mean = np.log(growth / (1 + cash.mean))
    keys: dict[str, Any] = {"risk_free": yearly * cash.mean, "excess_return": yearly * mean}
    if sample.factors:
        # Total returns are converted: the rate moves within a period too, while a bill's return is fixed at its start.
        slopes, betas = (slopes + cash.slopes) / growth[:, None], betas / growth[:, None]
        model = Conversion.of(factors.persistence, returns.noise, slopes, betas)
        spread = sample.spread
        loadings, factor_mean = yearly * model.loadings / spread, sample.centre + spread * factors.mean
        if history.moving_rate:
            rate_slopes = cash.slopes / (1 + cash.mean)
            rate_loadings = yearly * instant_loadings(factors.persistence, rate_slopes) / spread
            long_run = yearly * (np.log1p(cash.mean) + rate_slopes @ factors.mean)
            keys |= {"risk_free": long_run - rate_loadings @ factor_mean, "risk_free_loadings": rate_loadings}
            slopes, loadings = slopes - rate_slopes, loadings - rate_loadings
        keys |= {
            "excess_return": yearly * (mean + slopes @ factors.mean) - loadings @ factor_mean,
            "loadings": loadings,
            "mean_reversion": yearly * model.mean_reversion * spread[:, None] / spread,
            "factor_mean": factor_mean,
            "factor_covariance": yearly * model.diffusion * np.outer(spread, spread),
            "cross_covariance": yearly * model.cross_covariance * spread,
            "factors": sample.factors.names,
        }
    covariance: Covariance
    if sample.risk_factors:
        freedom = len(sample.rows) - len(sample.factors) - 1
        remainder = principal_components(returns.remainder, sample.risk_factors, freedom)
        covariance, of_index = continuous_risk(remainder, relative, growth, model, sample.factors.names)
    else:
        whole = _whole_covariance(remainder_covariance(returns, len(sample.rows), shrink), relative, growth)
        whole = model.covariance(whole, count) if model else whole
        covariance, of_index = whole[:count, :count], whole[-1]
    keys = _split_off(keys, str(history.relative_to), yearly * of_index) if relative else keys
    return Market(**keys, covariance=yearly * covariance, assets=sample.assets.names)


def _whole_covariance(remainder: Array, relative: RelativeFit | None, growth: Array) -> Array:
    """The covariance of the assets' remainders and then L's, each in proportion to its expected growth."""
    if relative:
        shared = remainder @ relative.weights
        variance = shared @ relative.weights + relative.own_variance
        remainder = np.block([[remainder, shared[:, None]], [shared, variance]])
    return remainder / np.outer(growth, growth)


def _split_off(keys: dict[str, Any], name: str, covariances: Array) -> dict[str, Any]:
    """A market's keys with the last asset as its `relative_to`. covariances: L's with the assets, and then itself."""
    index = {
        "name": name,
        "growth": keys["risk_free"] + keys["excess_return"][-1],
        "variance": covariances[-1],
        "asset_covariance": covariances[:-1],
    }
    if "loadings" in keys:
        index["loadings"] = keys["loadings"][-1] + keys.get("risk_free_loadings", 0)
        index["factor_covariance"] = keys["cross_covariance"][-1]
    by_asset = {key: keys[key][:-1] for key in ("excess_return", "loadings", "cross_covariance") if key in keys}
    return keys | by_asset | {"relative_to": index}
