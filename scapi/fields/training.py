"""Move the tanh units to where the field bends.

Variable projection: the coefficients at each knot are solved for exactly, and Levenberg–Marquardt steps move only the
slopes and offsets, which all knots share.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.projection import Projection, Sample

FIRST_SLOPE = 0.7  # of a new unit, per stationary standard deviation
MAX_STEPS, MAX_RETRIES = 12, 5
FRINGE = 0.01  # the share of the points, at each end, that is too thin to hold a unit
ENOUGH = 0.003  # of the loss, most of which is noise: stop once a step removes less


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


def confine(features: Features, x: Array) -> Features:
    """Shift units until each turns among these points. One that turns beyond them makes the field wild out there."""
    low, high = np.quantile(features.seen(x) @ features.slopes.T, [FRINGE, 1 - FRINGE], axis=0)
    return replace(features, offsets=np.clip(features.offsets, -high, -low))


def train(
    features: Features, samples: Sequence[Sample], blur: Array, pool: Executor, among: Array | None = None
) -> Features:
    """Lower the penalized loss over all samples, with no unit sharper than `soften` allows, or beyond `among`."""

    def fit(candidate: Features) -> tuple[list[Projection], float]:
        projections = list(pool.map(partial(Projection, candidate), samples))
        return projections, sum(each.loss for each in projections)

    # A step removes this share of the loss just by following the noise.
    by_chance = (features.slopes.size + features.units) / sum(sample.response.size for sample in samples)
    (projections, loss), damping = fit(features), 1e-3
    for _ in range(MAX_STEPS):
        descent = sum(pool.map(Projection.descent, projections), np.zeros(()))
        curvature = np.zeros((len(descent), len(descent)))
        for knot_curvature in pool.map(Projection.curvature, projections):
            curvature += knot_curvature
        for _ in range(MAX_RETRIES):
            candidate = soften(_stepped(features, curvature, descent, damping), blur)
            candidate = candidate if among is None else confine(candidate, among)
            projections, candidate_loss = fit(candidate)
            if candidate_loss < loss:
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
