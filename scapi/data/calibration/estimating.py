"""`estimate`, which takes the steps in order, and the `Calibration` with its report and bootstrap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.calibration import autoregression
from scapi.data.calibration.autoregression import Autoregression, dickey_fuller, fit_autoregression, own_persistence
from scapi.data.calibration.continuous import to_continuous
from scapi.data.calibration.regression import Regression, fit_regression, remainder_covariance
from scapi.data.calibration.sample import Sample, fewest_periods, sample_of
from scapi.data.history import History
from scapi.errors import InputError
from scapi.problem.market import Market
from scapi.problem.messages import BadKeyError, counted, shown
from scapi.problem.values import read_only

# The out-of-sample forecasts are refitted every period while that is cheap, and at even steps otherwise.
_REFITS = (3, 400)
_REFITTED_VALUES = 5e6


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
        history, sample, fit = self._history, self._sample, self._returns
        yearly, excess = history.periods_per_year, sample.excess
        forecasts, benchmarks = _walk_forward(history, self.shrinkage == "auto")
        cells = np.ix_(sample.rows, sample.columns)
        columns = {
            "periods": np.isfinite(excess).sum(axis=0),
            "mean": yearly * fit.least_squares[:, 0],
            "mean_error": yearly * fit.errors[:, 0],
            "mean_used": yearly * fit.mean,
            "volatility": np.sqrt(np.diag(self.market.covariance)),
            "r2": _r2(excess, fit.mean + sample.before @ fit.slopes.T, np.nanmean(excess, axis=0)),
            "r2_out_of_sample": _r2(excess, forecasts[cells], benchmarks[cells]),
        }
        return pd.DataFrame(columns, pd.Index(sample.assets.names, name="asset"))

    @cached_property
    def slopes(self) -> pd.DataFrame:
        """By asset and factor, for one period: least_squares, standard_error and used."""
        sample, fit = self._sample, self._returns
        columns = {"least_squares": fit.least_squares[:, 1:], "standard_error": fit.errors[:, 1:], "used": fit.slopes}
        index = pd.MultiIndex.from_product([sample.assets.names, sample.factors.names], names=["asset", "factor"])
        return pd.DataFrame({name: (values / sample.spread).ravel() for name, values in columns.items()}, index)

    @cached_property
    def factors(self) -> pd.DataFrame:
        """By factor: mean, last, persistence, standard_error, persistence_used, half_life, dickey_fuller, unit_root."""
        history, sample, fit, market = self._history, self._sample, self._factors, self.market
        (persistence, errors), (statistics, critical) = own_persistence(sample), dickey_fuller(sample)
        stationary = market.stationary_covariance / np.outer(sample.spread, sample.spread)
        columns = {
            "mean": market.factor_mean,
            "last": history.states[-1],
            "persistence": persistence,
            "standard_error": errors,
            "persistence_used": np.diag(fit.persistence @ stationary) / np.diag(stationary),
            "half_life": _half_lives(fit.persistence, stationary) / history.periods_per_year,
            "dickey_fuller": statistics,
            "unit_root": statistics > critical,
        }
        return pd.DataFrame(columns, pd.Index(sample.factors.names, name="factor"))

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


def _half_lives(persistence: Array, stationary: Array) -> Array:
    """The periods until each factor's autocorrelation first falls to one half."""
    roots, vectors = np.linalg.eig(persistence)
    shares = vectors * (np.linalg.pinv(vectors) @ stationary).T / np.diag(stationary)[:, None]
    lags = np.geomspace(1e-2, 1e9, 25_000)
    correlations = (shares @ roots.astype(complex)[:, None] ** lags).real
    return lags[np.argmax(correlations <= 0.5, axis=1)]


def _walk_forward(history: History, shrink: bool) -> tuple[Array, Array]:
    """Over the second half, the model's forecasts and the historical means, each from the periods before alone."""
    count, excess = len(history.periods), history.returns - history.risk_free[:, None]
    forecasts, benchmarks = np.full_like(excess, np.nan), np.full_like(excess, np.nan)
    first, refits = max(count // 2, fewest_periods(len(history.factors))), int(_REFITTED_VALUES / excess.size)
    step = max(-(-(count - first) // int(np.clip(refits, *_REFITS))), 1)
    for begin in range(first, count, step):
        try:
            past = sample_of(history.first(begin))
            dynamics = fit_autoregression(past, shrink)
            autoregression.require_shocks(past, dynamics.residuals)
        except InputError:
            continue  # nobody could have made a forecast then
        fit = fit_regression(past, dynamics, history.periods_per_year, shrink)
        ahead = slice(begin, min(begin + step, count))
        forecasts[ahead, past.columns] = fit.mean + (history.states[ahead] - past.centre) / past.spread @ fit.slopes.T
        benchmarks[ahead, past.columns] = np.nanmean(past.excess, axis=0)
    return forecasts, benchmarks


def _r2(excess: Array, forecasts: Array, benchmarks: Array) -> Array:
    """By asset, the share of the benchmarks' squared error that the forecasts remove."""
    judged = np.isfinite(excess - forecasts)
    ours, theirs = (np.sum((excess - guess) ** 2, axis=0, where=judged) for guess in (forecasts, benchmarks))
    return 1 - ours / np.where(theirs > 0, theirs, np.nan)
