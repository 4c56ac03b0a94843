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
        self.loss = float(np.sum(self._residual**2) + self._ridge * np.sum(self._loadings**2))

    def descent(self) -> Array:
        """Minus half the gradient."""
        pulls = self._loadings @ self._residual
        pulls *= 1 - self._values**2
        return (self._inputs @ pulls.T).ravel()

    def curvature(self) -> Array:
        """Half of Gauss and Newton's, in Kaufman's form. The ridge enters as further points.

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
        """Made afresh, since every knot's would take too much memory to keep."""
        design = np.vstack([self._inputs, self._values])
        design[len(self._inputs) :] *= self._inputs[-1]
        return design
