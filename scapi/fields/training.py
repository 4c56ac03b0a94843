"""Move the tanh units to where the field bends.

Variable projection: the coefficients at each knot are solved for exactly, and Levenberg–Marquardt steps move only the
slopes and offsets, which all knots share.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from scapi.arrays import Array
from scapi.fields.features import Features

FIRST_SLOPE = 0.7  # of a new unit, per stationary standard deviation
MAX_STEPS, MAX_RETRIES = 12, 5
ENOUGH = 0.003  # of the loss, most of which is noise: stop once a step removes less


@dataclass(frozen=True)
class Sample:
    """The points of one knot."""

    x: Array  # (points, factors)
    response: Array  # (points, columns)
    weights: Array  # (points,), on squared errors
    penalty: float  # of the ridge, per unit of weight


def add_units(
    features: Features, count: int, centres: Array, random: np.random.Generator, slope: float = FIRST_SLOPE
) -> Features:
    """Append units in random directions, each turning at one of the centres, (candidates, factors)."""
    directions = random.standard_normal((count, centres.shape[1]))
    slopes = directions * slope * random.uniform(0.5, 1.5, (count, 1))
    slopes /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = -np.sum(slopes * features.seen(random.choice(centres, count)), axis=1)
    return replace(features, slopes=np.vstack([features.slopes, slopes]), offsets=np.r_[features.offsets, offsets])


def soften(features: Features, blur: Array) -> Features:
    """Flatten units until slopesᵀ·blur·slopes ≤ 1, keeping the place where each turns."""
    excess = np.sqrt(np.maximum(np.sum(features.slopes @ blur * features.slopes, axis=1), 1))
    return replace(features, slopes=features.slopes / excess[:, None], offsets=features.offsets / excess)


def train(features: Features, samples: Sequence[Sample], blur: Array, pool: Executor) -> Features:
    """Lower the penalized loss over all samples, with no unit sharper than `soften` allows."""

    def loss_of(candidate: Features) -> float:
        return sum(pool.map(partial(_loss, candidate), samples))

    parameters = features.slopes.size + features.units
    # A step removes this share of the loss just by following the noise.
    by_chance = parameters / sum(sample.response.size for sample in samples)
    loss, damping = loss_of(features), 1e-3
    for _ in range(MAX_STEPS):
        curvature, descent = np.zeros((parameters, parameters)), np.zeros(parameters)
        for knot_curvature, knot_descent in pool.map(partial(_gauss_newton, features), samples):
            curvature += knot_curvature
            descent += knot_descent
        for _ in range(MAX_RETRIES):
            candidate = soften(_stepped(features, curvature, descent, damping), blur)
            if (candidate_loss := loss_of(candidate)) < loss:
                break
            damping *= 6
        else:
            break
        features, loss, share_removed = candidate, candidate_loss, 1 - candidate_loss / loss
        damping = max(damping / 4, 1e-5)
        if share_removed < max(by_chance, ENOUGH):
            break
    return features


def _stepped(features: Features, curvature: Array, descent: Array, damping: float) -> Features:
    damped = curvature.copy()
    damped[np.diag_indices_from(damped)] += damping * np.trace(curvature) / len(curvature)
    try:
        step = cho_solve(cho_factor(damped, overwrite_a=True), descent).reshape(-1, features.units)
    except np.linalg.LinAlgError:  # too little damping for the rounding, or nothing left to fit
        return features
    return replace(features, slopes=features.slopes + step[:-1].T, offsets=features.offsets + step[-1])


def _regress(features: Features, sample: Sample) -> tuple[Array, Array, Array, Array]:
    """The weighted design, the inverse of its Cholesky factor, the coefficients and the weighted residual."""
    roots = np.sqrt(sample.weights)[:, None]
    # The paths see the units in float32 too, and NumPy's tanh is several times as fast in it.
    design, response = features(sample.x.astype(np.float32)) * roots, sample.response * roots
    gram = design.T @ design
    penalized = np.arange(features.size) >= features.size - features.units
    gram[np.diag_indices_from(gram)] += sample.weights.sum() * np.where(penalized, sample.penalty, 1e-12)
    whitener = np.linalg.inv(np.linalg.cholesky(gram))
    coefficients = whitener.T @ (whitener @ (design.T @ response))
    return design, whitener, coefficients, response - design @ coefficients


def _loss(features: Features, sample: Sample) -> float:
    _, _, coefficients, residual = _regress(features, sample)
    shrinkage = sample.penalty * sample.weights.sum() * np.sum(coefficients[-features.units :] ** 2)
    return float(np.sum(residual**2) + shrinkage)


def _gauss_newton(features: Features, sample: Sample) -> tuple[Array, Array]:
    """Curvature and descent direction in [slopesᵀ, offsets], with the coefficients projected out (Kaufman's form)."""
    design, whitener, coefficients, residual = _regress(features, sample)
    roots, loadings = design[:, :1], coefficients[-features.units :]
    steepness = roots - design[:, -features.units :] ** 2 / roots
    inputs = np.column_stack([features.seen(sample.x), np.ones(len(roots))])
    descent = inputs.T @ (steepness * (residual @ loadings.T))

    # The curvature only shapes the step, so float32 serves. The ridge enters as extra rows.
    basis = np.vstack(
        [design, np.sqrt(sample.penalty * sample.weights.sum()) * np.eye(features.size)[-features.units :]]
    )
    basis = (basis @ whitener.T).astype(np.float32)
    by_input = np.zeros((len(basis), inputs.shape[1], features.units), np.float32)
    np.multiply(inputs[:, :, None], steepness[:, None, :], out=by_input[: len(design)], dtype=np.float32)
    changes = by_input.reshape(len(basis), -1)
    changes -= basis @ (basis.T @ changes)
    return (changes.T @ changes) * np.tile(loadings @ loadings.T, (inputs.shape[1],) * 2), descent.ravel()
