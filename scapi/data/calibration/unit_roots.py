"""Predictors that may not revert to a mean, or that revert too fast for the data to show."""

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.data.calibration.autoregression import SMALLEST_ROOT, Autoregression, too_fast
from scapi.data.calibration.sample import Sample
from scapi.problem.messages import BadKeyError

_FIX = "Use a ratio, a spread or a growth rate in place of a level"


def own_persistence(sample: Sample) -> tuple[Array, Array]:
    """Each predictor's slope on its own lag alone, and that slope's standard error."""
    slopes = np.mean(sample.before * sample.after, axis=0)
    variances = np.var(sample.after - slopes * sample.before, axis=0) / (len(sample.rows) - 2)
    return slopes, np.sqrt(np.maximum(variances, 1e-24))


def dickey_fuller(sample: Sample) -> tuple[Array, float]:
    """Each predictor's statistic, with a constant and no lags, and the 5% critical value (MacKinnon's surface)."""
    count, (slopes, errors) = len(sample.rows), own_persistence(sample)
    return (slopes - 1) / errors, -2.86154 - 2.8903 / count - 4.234 / count**2 - 40.04 / count**3


def require_reversion(sample: Sample, factors: Autoregression) -> None:
    statistics, critical = dickey_fuller(sample)
    changes, time = sample.after - sample.before, (sample.rows - sample.rows.mean()) / sample.rows.std()
    explained = (time @ sample.before / len(time)) ** 2
    drifts = np.abs(changes.mean(axis=0)) * np.sqrt(len(time)) > 3 * changes.std(axis=0)
    trending = np.flatnonzero((statistics > critical) & (explained > np.where(drifts, 0.9, 0.97)))
    if trending.size:
        raise BadKeyError(
            "data.factors",
            f"{sample.factors.describe(trending)} {'has' if len(trending) == 1 else 'have'} a unit root and a trend: "
            f"time alone explains {explained[trending].min():.0%} of the variance, so there is no mean to revert to. "
            f"{_FIX}.",
        )
    roots, shares = _modes(factors.least_squares)
    if (explosive := np.abs(roots) >= 1).any():
        raise BadKeyError(
            "data.factors",
            f"the estimate of {_involved(sample, shares, explosive)} has a unit root: its persistence is "
            f"{np.abs(roots).max():.4f} a period, so it does not revert to a mean. {_FIX}, or give a longer history.",
        )


def doubts(sample: Sample, factors: Autoregression) -> list[str]:
    statistics, critical = dickey_fuller(sample)
    found = [
        f"A unit root in {sample.factors.describe([factor])} cannot be rejected (Dickey-Fuller "
        f"{statistics[factor]:.2f}, against {critical:.2f} at 5%). Its mean, half-life and loadings are poorly known."
        for factor in np.flatnonzero(statistics > critical)
    ]
    roots, shares = _modes(factors.corrected)
    if (fast := too_fast(roots)).any():
        found.append(
            f"Almost nothing of {_involved(sample, shares, fast)} lasts from one period to the next (persistence "
            f"{roots.real.min():.2f}). Continuous time needs some, so {SMALLEST_ROOT:g} is used. Its worth to an "
            "investor who trades once a period is overstated: smooth it, or remove it."
        )
    return found


def _modes(persistence: Array) -> tuple[np.ndarray, Array]:
    """The roots, and each factor's share in each: (factors, roots)."""
    roots, left, right = scipy.linalg.eig(persistence, left=True)
    return roots, np.abs(left * right)


def _involved(sample: Sample, shares: Array, modes: np.ndarray) -> str:
    large = shares[:, modes] >= 0.3 * shares[:, modes].max(axis=0)
    return sample.factors.describe(np.flatnonzero(large.any(axis=1)))
