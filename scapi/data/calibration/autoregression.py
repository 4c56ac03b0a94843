"""The factors' VAR(1): z' = z̄ + Φ(z − z̄) + shock, in standardized predictors."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from scapi.arrays import Array
from scapi.data.calibration.sample import COLLINEAR, Sample
from scapi.problem.covariances import culprits
from scapi.problem.messages import BadKeyError

# A root of Φ at or below 0 has no real logarithm, and one near 0 has an enormous one.
SMALLEST_ROOT = 0.1


@dataclass(frozen=True, eq=False)
class Autoregression:
    least_squares: Array  # Φ as fitted (factors, factors)
    residuals: Array  # of that fit (rows, factors)
    corrected: Array  # less its bias if that is asked for, and stationary
    persistence: Array  # the Φ that is used: also with a real logarithm
    mean: Array  # z̄ (factors,)
    shocks: Array  # (rows, factors): the residuals, taken again if a root was raised


def autoregression(sample: Sample, corrected: bool) -> Autoregression:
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
    if culprit := culprits(residuals.T @ residuals / len(residuals), COLLINEAR**2):
        raise BadKeyError(
            "data.factors",
            f"{sample.factors.describe(culprit)} can be foreseen exactly from the period before, as a trend or "
            "another predictor's lag can. A factor needs shocks of its own, so remove it.",
        )


def _bias(persistence: Array, noise: Array) -> Array:
    """The number of periods times E[Φ̂ − Φ] (Nicholls and Pope, 1988). For one factor it is −(1 + 3Φ)."""
    identity, turned, inverse = np.eye(len(noise)), persistence.T, np.linalg.inv
    terms = inverse(identity - turned) + turned @ inverse(identity - turned @ turned)
    terms = terms + sum(root * inverse(identity - root * turned) for root in np.linalg.eigvals(persistence))
    return -noise @ terms.real @ inverse(scipy.linalg.solve_discrete_lyapunov(persistence, noise))


def too_fast(roots: np.ndarray) -> np.ndarray:
    return roots.real < SMALLEST_ROOT


def _capped(persistence: Array, largest: float) -> Array:
    roots, vectors = np.linalg.eig(persistence)
    return _with_roots(persistence, vectors, roots * largest / np.maximum(np.abs(roots), largest) - roots)


def _floored(persistence: Array) -> Array:
    roots, vectors = np.linalg.eig(persistence)
    return _with_roots(persistence, vectors, np.where(too_fast(roots), SMALLEST_ROOT - roots, 0))


def _with_roots(persistence: Array, vectors: np.ndarray, moves: np.ndarray) -> Array:
    return persistence + (vectors * moves @ np.linalg.pinv(vectors)).real
