"""One knot's loss as a function of the tanh units alone, with its coefficients solved for, and its derivatives."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from scapi.arrays import Array
from scapi.fields.features import Features


@dataclass(frozen=True)
class Sample:
    """The points of one knot."""

    x: Array  # (points, factors)
    response: Array  # (points, columns)
    weights: Array  # (points,), on squared errors
    penalty: float  # of the ridge, per unit of weight


class Projection:
    """Derivatives are in [slopesᵀ, offsets], flattened. Arrays have the points last, scaled by their weights' roots."""

    def __init__(self, features: Features, sample: Sample) -> None:
        roots, total = np.sqrt(sample.weights), sample.weights.sum()
        inputs = np.array([*features.seen(sample.x).T, np.ones(len(roots))])
        arguments = np.column_stack([features.slopes, features.offsets]).astype(np.float32) @ inputs.astype(np.float32)
        self._inputs, self._values = inputs * roots, np.tanh(arguments, out=arguments)  # as in `Features.roughly`
        self._ridge = sample.penalty * total
        design, response = self._design(), sample.response.T * roots
        gram = design @ design.T
        gram.flat[:: len(gram) + 1] += np.repeat([1e-12 * total, self._ridge], [len(inputs), features.units])
        self._whitener = dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        coefficients = self._whitener.T @ (self._whitener @ (design @ response.T))
        self._loadings, self._residual = coefficients[len(inputs) :], response - coefficients.T @ design
        size = float(np.sum(self._loadings**2))
        self.loss = float(np.sum(self._residual**2)) + self._ridge * size
        self.weight = total * size  # in proportion, roughly, to what it adds to the curvature

    def descent(self) -> Array:
        """Minus half the gradient."""
        pulls = self._loadings @ self._residual
        pulls *= 1 - self._values**2
        return (self._inputs @ pulls.T).ravel()

    def curvature(self, most: int) -> Array:
        """Half of Gauss and Newton's, in Kaufman's form, from at most so many points. The ridge is further points."""
        (inputs, points), units = self._inputs.shape, len(self._values)
        picks = np.linspace(0, points - 1, min(most, points)).round().astype(int)
        changes = (self._inputs.astype(np.float32)[:, None] * (1 - self._values**2)).reshape(-1, points)
        basis, scale = (self._whitener @ self._design()).astype(np.float32), (points / len(picks)) ** 0.5
        read = np.hstack([scale * basis[:, picks], self._ridge**0.5 * self._whitener[:, inputs:]], dtype=np.float32)
        left = (changes @ basis.T) @ read
        left[:, : len(picks)] -= scale * changes.take(picks, axis=1)
        products = (left @ left.T).reshape(inputs, units, inputs, units)
        products *= (self._loadings @ self._loadings.T).astype(np.float32)[:, None]
        return np.reshape(products, (len(changes), -1))

    def _design(self) -> Array:
        """Made afresh, since every knot's would take too much memory to keep."""
        design = np.vstack([self._inputs, self._values])
        design[len(self._inputs) :] *= self._inputs[-1]
        return design
