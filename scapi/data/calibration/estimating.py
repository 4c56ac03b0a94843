"""`estimate`, which takes the steps in order, and the `Calibration` with its report and bootstrap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.calibration import autoregression
from scapi.data.calibration.autoregression import Autoregression, dickey_fuller, fit_autoregression, own_persistence
from scapi.data.calibration.cash import (
    CashFit,
    constant_rate_warnings,
    fit_cash,
    unexplained_rate_warnings,
    wide_rate_warnings,
)
from scapi.data.calibration.market import market_of
from scapi.data.calibration.regression import Regression, fit_regression
from scapi.data.calibration.relative_to import RelativeFit, fit_relative
from scapi.data.calibration.sample import Sample, fewest_periods, sample_of
from scapi.data.history import History
from scapi.errors import InputError
from scapi.problem.market import Market, last_observed_at
from scapi.problem.messages import BadKeyError, counted, shown
from scapi.problem.values import read_only

# The out-of-sample forecasts are refitted every period while that is cheap, and at even steps otherwise.
_REFITS = (3, 400)
_REFITTED_VALUES = 5e6


@dataclass(frozen=True, eq=False)
class Calibration:
    """A market estimated from a history. The tables of its report are worked out on first use."""

    market: Market  # of the assets that have enough history
    start: Array  # the factors after the last period (factors,)
    shrinkage: str
    warnings: tuple[str, ...]
    _history: History = field(repr=False)
    _sample: Sample = field(repr=False)
    _factors: Autoregression = field(repr=False)
    _returns: Regression = field(repr=False)
    _cash: CashFit = field(repr=False)
    _relative: RelativeFit | None = field(repr=False)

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
            "volatility": np.sqrt(self.market.covariance.diagonal()),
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

    @cached_property
    def rates(self) -> pd.DataFrame:
        """For `cash` if its rate moves, and for L: periods, today, long_run and volatility (yearly), and r2.

        The volatility is that of the rate itself over the long run for cash, and that of its shocks for L.
        """
        market, sample, rows = self.market, self._sample, []
        states = np.array([self.start, market.factor_mean])
        if (loadings := market.risk_free_loadings) is not None:
            spread = np.sqrt(loadings @ market.stationary_covariance @ loadings)
            rows.append(("cash", len(sample.rows), *market.cash_rate(states), spread, self._cash.r2))
        if (index := market.relative_to) and (fit := self._relative):
            growth = (fit.excess + self._history.risk_free[sample.rows])[:, None]
            forecasts = self._history.risk_free[sample.rows] + fit.mean + sample.before @ fit.slopes
            r2 = _r2(growth, forecasts[:, None], np.nanmean(growth, axis=0))[0]
            expected = index.growth + states @ index.loadings
            rows.append((index.name, np.isfinite(growth).sum(), *expected, index.variance**0.5, r2))
        columns = ["rate", "periods", "today", "long_run", "volatility", "r2"]
        return pd.DataFrame(rows, columns=columns).set_index("rate")

    @cached_property
    def rate_slopes(self) -> pd.DataFrame:
        """The columns of `slopes` for the rows of `rates`, by rate and factor."""
        cash, sample = self._cash, self._sample
        rows = [(cash.slopes, cash.errors[1:], cash.slopes)] if self._history.moving_rate else []
        if fit := self._relative:
            rows.append((cash.slopes + fit.least_squares[1:], fit.errors[1:], cash.slopes + fit.slopes))
        values = np.reshape(rows, (len(rows), 3, len(sample.factors))) / sample.spread
        index = pd.MultiIndex.from_product([self.rates.index, sample.factors.names], names=["rate", "factor"])
        return pd.DataFrame(values.transpose(0, 2, 1).reshape(-1, 3), index, self.slopes.columns)

    def resampled(self, random: np.random.Generator, *, shrunk: bool = False) -> History:
        """Another history that the same market could have produced: one draw of a residual bootstrap.

        Each period takes all the residuals of one drawn period, missing values too. The factors are rebuilt, and with
        them a moving rate and L. The draws come from the fit before shrinkage, since from the shrunk fit they would
        be shrunk twice, and agree too well. shrunk: draw from that one all the same, so that `market` is their truth.
        """
        history, sample, factors, returns = self._history, self._sample, self._factors, self._returns
        fitted, count = returns.least_squares, len(sample.rows)
        rows = random.integers(count, size=count)
        shocks, states = factors.shocks[rows], np.empty((count + 1, len(sample.factors)))
        states[0] = sample.before[0]
        for period, shock in enumerate(shocks):
            states[period + 1] = factors.mean + factors.persistence @ (states[period] - factors.mean) + shock
        residuals = sample.excess - sample.design @ fitted.T
        mean, slopes = (returns.mean, returns.slopes) if shrunk else (fitted[:, 0], returns.unshrunk_slopes)
        excess = mean + states[:-1] @ slopes.T + residuals[rows]
        risk_free, relative_returns = history.risk_free[sample.rows], None
        if history.moving_rate:
            risk_free = self._cash.mean + states[:-1] @ self._cash.slopes + self._cash.residuals[rows]
        if fit := self._relative:
            surprises = (fit.excess - sample.design @ fit.least_squares)[rows]
            growth, loadings = (fit.mean, fit.slopes) if shrunk else (fit.least_squares[0], fit.unshrunk_slopes)
            relative_returns = risk_free + growth + states[:-1] @ loadings + surprises
        return replace(
            history,
            periods=history.periods[:count],
            assets=sample.assets.names,
            returns=excess + risk_free[:, None],
            risk_free=risk_free,
            states=sample.centre + sample.spread * states,
            relative_returns=relative_returns,
        )


def estimate(history: History, shrinkage: str = "auto", *, hold_roots: bool = False) -> Calibration:
    """Estimate a market from a history. Nothing is logged: the caller shows `warnings`.

    hold_roots: make a predictor that does not revert do so very slowly, where it would be refused. This is for the
    windows of a backtest and the draws of a bootstrap, in which a sound predictor can wander by chance. Their
    warnings leave out that a moving rate is modelled as a constant, which is said once of the whole history.
    """
    shrinkage = read_shrinkage(shrinkage)
    sample, shrink = sample_of(history), shrinkage == "auto"
    count, size = sample.before.shape
    if not shrink and not sample.risk_factors and len(sample.assets) + 2 * size >= count:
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
    cash, relative = fit_cash(history, sample), fit_relative(history, sample, factors, returns, shrink)
    warnings += [*unexplained_rate_warnings(history, cash), *(relative.warnings if relative else ())]
    if not hold_roots:
        warnings += constant_rate_warnings(history)
    try:
        market = market_of(history, sample, factors, returns, cash, relative, shrink)
    except BadKeyError as error:
        raise BadKeyError("data", f"the estimated {error.key} cannot be used: {error.reason}") from None
    if not hold_roots:
        warnings += wide_rate_warnings(history, market, shrink)
    start = read_only(history.states[-1])
    market = last_observed_at(market, start)
    return Calibration(market, start, shrinkage, tuple(warnings), history, sample, factors, returns, cash, relative)


def read_shrinkage(value: Any) -> str:
    word = "auto" if value is None else value.lower() if isinstance(value, str) else None
    if word not in ("auto", "none"):
        raise BadKeyError("data.shrinkage", f"{shown(value)} is not a choice. Write auto, or none for least squares.")
    return word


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
