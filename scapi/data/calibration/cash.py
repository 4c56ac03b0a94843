"""The rate of cash as a function of the factors, and what to say when it moves and the model's does not.

A period's rate is known when the period begins, so this fit is no forecast. It is never shrunk.
"""

import math
from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.data.calibration.sample import Sample
from scapi.data.history import History
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError

WELL_EXPLAINED = 0.8  # of the rate's variance
NOTABLE_RANGE = 0.01  # a year, between the rate's 5th and 95th percentiles
WIDER = 1.5  # the model's long-run standard deviation of the rate, over the sample's
OFTEN_NEGATIVE = 0.15  # of the time, beyond the sample's share
_FLAT = 1e-12


@dataclass(frozen=True, eq=False)
class CashFit:
    """One period's rate = mean + slopes · z + a residual, in standardized predictors."""

    mean: float
    slopes: Array  # (factors,); zero unless the rate moves
    errors: Array  # the standard errors of the mean and the slopes
    residuals: Array  # (rows,)
    r2: float


def fit_cash(history: History, sample: Sample) -> CashFit:
    rates, design = history.risk_free[sample.rows], sample.design
    mean, slopes = rates.mean(), np.zeros(len(sample.factors))
    if history.moving_rate and not sample.factors:
        raise BadKeyError(
            "data.moving_rate", f"the rate moves with the factors, and there are none. {_advice(history)}"
        )
    moves = rates.std() > _FLAT
    if history.moving_rate and moves:
        slopes = np.linalg.lstsq(sample.before, rates - mean)[0]
    residuals = rates - mean - sample.before @ slopes
    variance = residuals @ residuals / (len(rates) - design.shape[1])
    errors = np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
    return CashFit(mean, slopes, errors, residuals, float(1 - residuals.var() / rates.var()) if moves else 1.0)


def unexplained_rate_warnings(history: History, cash: CashFit) -> list[str]:
    """That the factors miss much of a rate that should move with them."""
    if not history.moving_rate or cash.r2 >= WELL_EXPLAINED:
        return []
    missed = cash.residuals.std() * history.periods_per_year
    return [
        f"No factor explains the rate of cash: together they account for {cash.r2:z.0%} of its variance, and miss it "
        f"by {missed:.2%} a year in a typical period. {_advice(history)}"
    ]


def constant_rate_warnings(history: History) -> list[str]:
    """That the history's rate moves, and is modelled as a constant."""
    rates = history.risk_free * history.periods_per_year
    low, high = np.quantile(rates, [0.05, 0.95])
    if history.moving_rate or high - low < NOTABLE_RANGE:
        return []
    return [
        f"The rate of cash moved, mostly between {low:z.1%} and {high:z.1%} a year, but is modelled as a riskless "
        f"{rates.mean():z.1%}. Add `moving_rate: true` to `data:` to let it move."
    ]


def wide_rate_warnings(history: History, market: Market, shrink: bool) -> list[str]:
    """That the model's rate strays much further than the history's did, or is negative much more often."""
    if (loadings := market.risk_free_loadings) is None or not loadings.any():
        return []
    rates = history.risk_free * history.periods_per_year
    spread = math.sqrt(loadings @ market.stationary_covariance @ loadings)
    negative = math.erfc(float(market.cash_rate(market.factor_mean)) / (spread * math.sqrt(2))) / 2
    seen = float(np.mean(rates < 0))
    if spread < NOTABLE_RANGE or (spread < WIDER * rates.std() and negative < seen + OFTEN_NEGATIVE):
        return []
    return [
        f"In the long run the model's rate of cash has a standard deviation of {spread:.1%} (the sample's is "
        f"{rates.std():.1%}), and is negative {negative:.0%} of the time (the sample's, {seen:.0%}). Compare the "
        f"weights with those from {'`shrinkage: none` and ' * shrink}another `from`: a narrower rate may also have a "
        "lower mean, and be negative as often."
    ]


def _advice(history: History) -> str:
    if history.rate_as_factor:
        return f"Add this to data.factors: {history.rate_as_factor}"
    return "Add the yield of a short bill to data.factors, as quoted at the end of each period."
