"""`estimate`, which takes the steps of a calibration in order, and the `Calibration` that it returns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.calibration import autoregression, report
from scapi.data.calibration.autoregression import Autoregression, fit_autoregression
from scapi.data.calibration.continuous import to_continuous
from scapi.data.calibration.regression import Regression, fit_regression, remainder_covariance
from scapi.data.calibration.sample import Sample, sample_of
from scapi.data.history import History
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, counted, shown
from scapi.problem.values import read_only


@dataclass(frozen=True, eq=False)
class Calibration:
    """A market estimated from a history. The three tables of its report are worked out on first use."""

    market: Market  # of the assets that have enough history
    start: Array  # the factors after the last period (factors,)
    shrinkage: str
    warnings: tuple[str, ...]
    _history: History = field(repr=False)
    _sample: Sample = field(repr=False)
    _factors: Autoregression = field(repr=False)
    _returns: Regression = field(repr=False)

    @property
    def understood(self) -> tuple[str, ...]:
        """How each source was read."""
        return self._history.understood

    @cached_property
    def assets(self) -> pd.DataFrame:
        """By asset: periods, mean, mean_error, mean_used, volatility (yearly), r2 and r2_out_of_sample."""
        return report.asset_table(self._history, self._sample, self._returns, self.market, self.shrinkage == "auto")

    @cached_property
    def slopes(self) -> pd.DataFrame:
        """By asset and factor, for one period: least_squares, standard_error and used."""
        return report.slope_table(self._sample, self._returns)

    @cached_property
    def factors(self) -> pd.DataFrame:
        """By factor: mean, last, persistence, standard_error, persistence_used, half_life, dickey_fuller, unit_root."""
        return report.factor_table(self._history, self._sample, self._factors, self.market)

    def resampled(self, random: np.random.Generator) -> History:
        """Another history that the same market could have produced: one draw of a residual bootstrap.

        Each period takes all the residuals of one drawn period, missing values too, and the factors are rebuilt. The
        draws come from the fit before shrinkage. From the shrunk fit they would be shrunk twice, and agree too well.
        """
        history, sample, factors, returns = self._history, self._sample, self._factors, self._returns
        fitted, count = returns.least_squares, len(sample.rows)
        rows = random.integers(count, size=count)
        shocks, states = factors.shocks[rows], np.empty((count + 1, len(sample.factors)))
        states[0] = sample.before[0]
        for period, shock in enumerate(shocks):
            states[period + 1] = factors.mean + factors.persistence @ (states[period] - factors.mean) + shock
        residuals = sample.excess - sample.design @ fitted.T
        excess = fitted[:, 0] + states[:-1] @ returns.unshrunk_slopes.T + residuals[rows]
        risk_free = history.risk_free[sample.rows]
        return replace(
            history,
            periods=history.periods[:count],
            assets=sample.assets.names,
            returns=excess + risk_free[:, None],
            risk_free=risk_free,
            states=sample.centre + sample.spread * states,
        )


def estimate(history: History, shrinkage: str = "auto", *, hold_roots: bool = False) -> Calibration:
    """Estimate a market from a history. Nothing is logged: the caller shows `warnings`.

    hold_roots: make a predictor that does not revert do so very slowly, where it would be refused. This is for the
    windows of a backtest and the draws of a bootstrap, in which a sound predictor can wander by chance.
    """
    shrinkage = read_shrinkage(shrinkage)
    sample, shrink = sample_of(history), shrinkage == "auto"
    count, size = sample.before.shape
    if not shrink and len(sample.assets) + 2 * size >= count:
        raise BadKeyError(
            "data.shrinkage",
            f"least squares gives a singular covariance for {counted(len(sample.assets), 'asset')} and "
            f"{counted(size, 'predictor')} over {counted(count, 'period')}. Write auto, or give a longer history.",
        )
    factors, warnings = fit_autoregression(sample, shrink), list(sample.warnings)
    if size:
        if not hold_roots:
            autoregression.require_reversion(sample, factors)
        autoregression.require_shocks(sample, factors.residuals)
        warnings += autoregression.reversion_warnings(sample, factors)
    returns = fit_regression(sample, factors, history.periods_per_year, shrink)
    try:
        market = _market(history, sample, factors, returns, remainder_covariance(returns, count, shrink))
    except BadKeyError as error:
        raise BadKeyError("data", f"the estimated {error.key} cannot be used: {error.reason}") from None
    start = read_only(history.states[-1])
    return Calibration(market, start, shrinkage, tuple(warnings), history, sample, factors, returns)


def read_shrinkage(value: Any) -> str:
    word = "auto" if value is None else value.lower() if isinstance(value, str) else None
    if word not in ("auto", "none"):
        raise BadKeyError("data.shrinkage", f"{shown(value)} is not a choice. Write auto, or none for least squares.")
    return word


def _market(history: History, sample: Sample, factors: Autoregression, returns: Regression, remainder: Array) -> Market:
    """The market of the two fits, per year and in the predictors' own units."""
    yearly, rate = history.periods_per_year, history.risk_free[sample.rows].mean()
    # A simple return compounds within its period, which scales its surprises by its expected growth.
    growth = 1 + rate + returns.mean
    if (ruined := np.flatnonzero(growth <= 0)).size:
        reason = f"{sample.assets.describe(ruined)} would lose everything in an average period. Check the unit."
        raise BadKeyError("market.excess_return", reason)
    mean, remainder = np.log(growth / (1 + rate)), remainder / np.outer(growth, growth)
    if not sample.factors:
        return Market(yearly * rate, yearly * mean, yearly * remainder, assets=sample.assets.names)
    slopes, betas = returns.slopes / growth[:, None], returns.betas / growth[:, None]
    model, spread = to_continuous(factors.persistence, returns.noise, slopes, betas, remainder), sample.spread
    loadings, factor_mean = yearly * model.loadings / spread, sample.centre + spread * factors.mean
    return Market(
        risk_free=yearly * rate,
        excess_return=yearly * (mean + slopes @ factors.mean) - loadings @ factor_mean,
        covariance=yearly * model.covariance,
        loadings=loadings,
        mean_reversion=yearly * model.mean_reversion * spread[:, None] / spread,
        factor_mean=factor_mean,
        factor_covariance=yearly * model.factor_covariance * np.outer(spread, spread),
        cross_covariance=yearly * model.cross_covariance * spread,
        assets=sample.assets.names,
        factors=sample.factors.names,
    )
