"""The tables of a calibration's report: how well the parameters are known, and how well they predict."""

import numpy as np
import pandas as pd

from scapi.arrays import Array
from scapi.data.calibration import autoregression
from scapi.data.calibration.autoregression import Autoregression, dickey_fuller, own_persistence
from scapi.data.calibration.regression import Regression, fit_regression
from scapi.data.calibration.sample import Sample, fewest_periods, sample_of
from scapi.data.history import History
from scapi.errors import InputError
from scapi.problem.market import Market

# The out-of-sample forecasts are refitted every period while that is cheap, and at even steps otherwise.
_REFITS = (3, 400)
_REFITTED_VALUES = 5e6


def asset_table(history: History, sample: Sample, fit: Regression, market: Market, shrink: bool) -> pd.DataFrame:
    yearly, excess = history.periods_per_year, sample.excess
    forecasts, benchmarks = _walk_forward(history, shrink)
    cells = np.ix_(sample.rows, sample.columns)
    columns = {
        "periods": np.isfinite(excess).sum(axis=0),
        "mean": yearly * fit.least_squares[:, 0],
        "mean_error": yearly * fit.errors[:, 0],
        "mean_used": yearly * fit.mean,
        "volatility": np.sqrt(np.diag(market.covariance)),
        "r2": _r2(excess, fit.mean + sample.before @ fit.slopes.T, np.nanmean(excess, axis=0)),
        "r2_out_of_sample": _r2(excess, forecasts[cells], benchmarks[cells]),
    }
    return pd.DataFrame(columns, pd.Index(sample.assets.names, name="asset"))


def slope_table(sample: Sample, fit: Regression) -> pd.DataFrame:
    columns = {"least_squares": fit.least_squares[:, 1:], "standard_error": fit.errors[:, 1:], "used": fit.slopes}
    index = pd.MultiIndex.from_product([sample.assets.names, sample.factors.names], names=["asset", "factor"])
    return pd.DataFrame({name: (values / sample.spread).ravel() for name, values in columns.items()}, index)


def factor_table(history: History, sample: Sample, fit: Autoregression, market: Market) -> pd.DataFrame:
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
            dynamics = autoregression.fit_autoregression(past, shrink)
            autoregression.require_shocks(past, dynamics.residuals)
        except InputError:
            continue  # nobody could have made a forecast then
        fit = fit_regression(past, dynamics, history.periods_per_year, shrink)
        ahead = slice(begin, min(begin + step, count))
        forecasts[ahead, past.columns] = fit.mean + (history.states[ahead] - past.centre) / past.spread @ fit.slopes.T
        benchmarks[ahead, past.columns] = np.nanmean(past.excess, axis=0)
    return forecasts, benchmarks


def _r2(excess: Array, forecasts: Array, benchmarks: Array) -> Array:
    judged = np.isfinite(excess - forecasts)
    ours, theirs = (np.sum((excess - guess) ** 2, axis=0, where=judged) for guess in (forecasts, benchmarks))
    return 1 - ours / np.where(theirs > 0, theirs, np.nan)
