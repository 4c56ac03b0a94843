"""The factors' VAR(1), z' = z̄ + Φ(z − z̄) + shock, in standardized predictors.

Its checks find predictors that may not revert to a mean, or that revert too fast for the data to show.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.data.calibration.sample import COLLINEAR, Sample
from scapi.problem.covariances import degenerate_subset
from scapi.problem.messages import BadKeyError

# A root of Φ at or below 0 has no real logarithm, and one near 0 has an enormous one.
SMALLEST_ROOT = 0.1

_FIX = "Use a ratio, a spread or a growth rate in place of a level"


@dataclass(frozen=True, eq=False)
class Autoregression:
    """The fitted VAR, with Φ at each stage of its correction."""

    least_squares: Array  # Φ as fitted (factors, factors)
    residuals: Array  # of that fit (rows, factors)
    corrected: Array  # less its bias if that is asked for, and stationary
    persistence: Array  # the Φ that is used: also with a real logarithm
    mean: Array  # z̄ (factors,)
    shocks: Array  # (rows, factors): the residuals, taken again if a root was raised


def fit_autoregression(sample: Sample, corrected: bool) -> Autoregression:
    """Fit by least squares, remove the small-sample bias if `corrected`, and keep the roots in range."""
    count, size = sample.before.shape
    coefficients = np.asarray(np.linalg.lstsq(sample.design, sample.after)[0], np.float64)
    drift, fitted = coefficients[0], coefficients[1:].T
    residuals = sample.after - sample.design @ coefficients
    bias, mean = np.zeros((size, size)), np.zeros(size)
    if not size:
        return Autoregression(fitted, residuals, fitted, fitted, mean, residuals)
    slowest = 1 - 1 / count  # a history cannot tell a half-life of about its own length from a longer one
    if corrected:
        noise = residuals.T @ residuals / (count - size - 1)
        bias = _bias(_capped(fitted, slowest), noise + 1e-12 * np.eye(size)) / count
    reverts = np.abs(np.linalg.eigvals(fitted)).max() < 1
    stationary = fitted if reverts and not corrected else _capped(fitted - bias, slowest)
    persistence = _floored(stationary)
    # The fit's own long-run mean divides by I − Φ, so near a unit root the sample's, which is 0, is the safer one.
    if reverts and not corrected:
        mean = np.linalg.solve(np.eye(size) - fitted, drift)
    shocks = residuals + sample.before @ (stationary - persistence).T
    return Autoregression(fitted, residuals, stationary, persistence, mean, shocks)


def require_shocks(sample: Sample, residuals: Array) -> None:
    """Refuse predictors that the period before determines exactly."""
    if foreseen := degenerate_subset(residuals.T @ residuals / len(residuals), COLLINEAR**2):
        raise BadKeyError(
            "data.factors",
            f"{sample.factors.describe(foreseen)} can be foreseen exactly from the period before, as a trend or "
            "another predictor's lag can. A factor needs shocks of its own, so remove it.",
        )


def require_reversion(sample: Sample, factors: Autoregression) -> None:
    """Refuse predictors with a trend or an explosive root."""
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


def reversion_warnings(sample: Sample, factors: Autoregression) -> list[str]:
    statistics, critical = dickey_fuller(sample)
    found = [
        f"A unit root in {sample.factors.describe([factor])} cannot be rejected (Dickey-Fuller "
        f"{statistics[factor]:.2f}, against {critical:.2f} at 5%). Its mean, half-life and loadings are poorly known."
        for factor in np.flatnonzero(statistics > critical)
    ]
    roots, shares = _modes(factors.corrected)
    if (fast := roots.real < SMALLEST_ROOT).any():
        found.append(
            f"Almost nothing of {_involved(sample, shares, fast)} lasts from one period to the next (persistence "
            f"{roots.real.min():.2f}). Continuous time needs some, so {SMALLEST_ROOT:g} is used. Its worth to an "
            "investor who trades once a period is overstated: smooth it, or remove it."
        )
    return found


def own_persistence(sample: Sample) -> tuple[Array, Array]:
    """Each predictor's slope on its own lag alone, and that slope's standard error."""
    slopes = np.mean(sample.before * sample.after, axis=0)
    variances = np.var(sample.after - slopes * sample.before, axis=0) / (len(sample.rows) - 2)
    return slopes, np.sqrt(np.maximum(variances, 1e-24))


def dickey_fuller(sample: Sample) -> tuple[Array, float]:
    """Each predictor's statistic, with a constant and no lags, and the 5% critical value (MacKinnon's surface)."""
    count, (slopes, errors) = len(sample.rows), own_persistence(sample)
    return (slopes - 1) / errors, -2.86154 - 2.8903 / count - 4.234 / count**2 - 40.04 / count**3


def _bias(persistence: Array, noise: Array) -> Array:
    """The number of periods times E[Φ̂ − Φ] (Nicholls and Pope, 1988). For one factor it is −(1 + 3Φ)."""
    identity, turned, inverse = np.eye(len(noise)), persistence.T, np.linalg.inv
    terms = inverse(identity - turned) + turned @ inverse(identity - turned @ turned)
    terms = terms + sum(root * inverse(identity - root * turned) for root in np.linalg.eigvals(persistence))
    return -noise @ terms.real @ inverse(scipy.linalg.solve_discrete_lyapunov(persistence, noise))


def _capped(persistence: Array, largest: float) -> Array:
    """Φ with its roots scaled down to at most `largest` in size."""
    roots, vectors = np.linalg.eig(persistence)
    return _with_roots(persistence, vectors, roots * largest / np.maximum(np.abs(roots), largest) - roots)


def _floored(persistence: Array) -> Array:
    roots, vectors = np.linalg.eig(persistence)
    return _with_roots(persistence, vectors, np.where(roots.real < SMALLEST_ROOT, SMALLEST_ROOT - roots, 0))


def _with_roots(persistence: Array, vectors: np.ndarray, moves: np.ndarray) -> Array:
    return persistence + (vectors * moves @ np.linalg.pinv(vectors)).real


def _modes(persistence: Array) -> tuple[np.ndarray, Array]:
    """The roots, and each factor's share in each: (factors, roots)."""
    roots, left, right = scipy.linalg.eig(persistence, left=True)
    return roots, np.abs(left * right)


def _involved(sample: Sample, shares: Array, modes: np.ndarray) -> str:
    large = shares[:, modes] >= 0.3 * shares[:, modes].max(axis=0)
    return sample.factors.describe(np.flatnonzero(large.any(axis=1)))
