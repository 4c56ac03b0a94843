"""Training of the tanh units, which moves them to where the field bends.

Variable projection: the coefficients at each knot are solved for exactly, and Levenberg–Marquardt steps move only the
slopes and offsets, which all knots share.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dtrtri

from scapi.arrays import Array
from scapi.numerics.fields.features import Features
from scapi.numerics.fields.ridge import Moments, fit_ridge

FIRST_SLOPE = 0.7  # of a new unit, per stationary standard deviation
MAX_STEPS, MAX_RETRIES = 12, 5
FRINGE = 0.01  # the share of the points, at each end, that is too thin to hold a unit
ENOUGH = 0.003  # of the loss, most of which is noise: stop once a step removes less
NEARLY_AS_WELL = 1.5  # a ratio of squared errors, which flatter free units: they were trained on the same noise


@dataclass(frozen=True)
class KnotSample:
    """The regression's points at one knot."""

    x: Array  # (points, factors)
    response: Array  # (points, columns)
    weights: Array  # (points,), on squared errors
    penalty: float  # of the ridge, per unit of weight


def train(
    features: Features, samples: Sequence[KnotSample], blur: Array, pool: Executor, among: Array | None = None
) -> Features:
    """Lower the penalized loss over all samples, with no unit sharper than `soften` allows, or beyond `among`."""

    def fit(candidate: Features) -> tuple[list[VariableProjection], float]:
        projections = list(pool.map(partial(VariableProjection, candidate), samples))
        return projections, sum(each.loss for each in projections)

    # A step removes this share of the loss just by following the noise.
    by_chance = (features.slopes.size + features.units) / sum(sample.response.size for sample in samples)
    (projections, loss), damping = fit(features), 1e-3
    for _ in range(MAX_STEPS):
        descent = sum(pool.map(VariableProjection.descent, projections), np.zeros(()))
        curvature = np.zeros((len(descent), len(descent)))
        for knot_curvature in pool.map(VariableProjection.curvature, projections):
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
    """The units after one Levenberg–Marquardt step."""
    damped = curvature.copy()
    damped[np.diag_indices_from(damped)] += damping * np.trace(curvature) / len(curvature)
    try:
        step = cho_solve(cho_factor(damped, overwrite_a=True), descent).reshape(-1, features.units)
    except np.linalg.LinAlgError:  # too little damping for the rounding, or nothing left to fit
        return features
    return replace(features, slopes=features.slopes + step[:-1].T, offsets=features.offsets + step[-1])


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


def narrow(features: Features, samples: Sequence[KnotSample]) -> Features:
    """Project the units on the fewest directions that fit nearly as well.

    Most models have a symmetry: under power utility, nothing bends along the scale of wealth. Units that are free to
    turn that way follow the noise there, and a rough field makes the next estimates noisier still.
    """
    error, bending = _error_and_bending(features, samples)
    directions = np.linalg.eigh(bending)[1][:, ::-1]
    for rank in range(1, len(directions)):
        kept = directions[:, :rank]
        candidate = replace(features, slopes=features.slopes @ kept @ kept.T)
        if _error_and_bending(candidate, samples)[0] <= NEARLY_AS_WELL * error:
            return candidate
    return features


def _error_and_bending(features: Features, samples: Sequence[KnotSample]) -> tuple[float, Array]:
    """The squared error on held-out points, and the covariance of the fit's gradients."""
    error, bending = 0.0, np.zeros((features.slopes.shape[1],) * 2)
    for sample in samples:
        design, shares = features(sample.x), sample.weights / sample.weights.sum()
        moments = Moments.of(design, sample.response, sample.weights)
        ridge = fit_ridge(moments, features, np.eye(sample.response.shape[1]))
        error += shares @ ridge.held_out_squares(design, sample.response, sample.weights)
        steepness = 1 - design[:, None, -features.units :] ** 2
        gradients = (steepness * ridge.coefficients[-features.units :].T) @ features.slopes
        gradients -= np.tensordot(shares, gradients, 1)
        bending += np.einsum("p,pci,pck->ik", shares, gradients, gradients)
    return error, bending


class VariableProjection:
    """One knot's loss as a function of the tanh units alone, with its coefficients solved for.

    Derivatives are in [slopesᵀ, offsets], flattened. Arrays have the points last, scaled by their weights' roots.
    """

    def __init__(self, features: Features, sample: KnotSample) -> None:
        roots, total = np.sqrt(sample.weights), sample.weights.sum()
        inputs = np.array([*features.seen(sample.x).T, np.ones(len(roots))])
        arguments = np.column_stack([features.slopes, features.offsets]).astype(np.float32) @ inputs.astype(np.float32)
        self._inputs, self._values = inputs * roots, np.tanh(arguments, out=arguments)  # float32, as on the paths
        self._ridge = sample.penalty * total
        design, response = self._design(), sample.response.T * roots
        gram = design @ design.T
        gram.flat[:: len(gram) + 1] += np.repeat([1e-12 * total, self._ridge], [len(inputs), features.units])
        self._whitener = dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        coefficients = self._whitener.T @ (self._whitener @ (design @ response.T))
        self._loadings, self._residual = coefficients[len(inputs) :], response - coefficients.T @ design
        self.loss = float(np.sum(self._residual**2) + self._ridge * np.sum(self._loadings**2))

    def descent(self) -> Array:
        """Minus half the loss's gradient."""
        pulls = self._loadings @ self._residual
        pulls *= 1 - self._values**2
        return (self._inputs @ pulls.T).ravel()

    def curvature(self) -> Array:
        """Half the loss's Gauss–Newton Hessian, in Kaufman's form. The ridge enters as further points.

        It only shapes a step, so float32 serves. A sample of the points does not: precise fits then stall.
        """
        (inputs, points), units = self._inputs.shape, len(self._values)
        changes = (self._inputs.astype(np.float32)[:, None] * (1 - self._values**2)).reshape(-1, points)
        ridge = self._ridge**0.5 * self._whitener[:, inputs:]
        basis = np.hstack([self._whitener @ self._design(), ridge], dtype=np.float32)
        left = (changes @ basis[:, :points].T) @ basis
        left[:, :points] -= changes
        products = (left @ left.T).reshape(inputs, units, inputs, units)
        products *= (self._loadings @ self._loadings.T).astype(np.float32)[:, None]
        return np.reshape(products, (len(changes), -1))

    def _design(self) -> Array:
        """The weighted design, (size, points). It is made afresh, since keeping every knot's takes too much memory."""
        design = np.vstack([self._inputs, self._values])
        design[len(self._inputs) :] *= self._inputs[-1]
        return design
