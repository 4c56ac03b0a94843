"""Ridge regression at one knot, from sums that any number of shards can add to."""

from dataclasses import dataclass

import numpy as np

from scapi.arrays import Array
from scapi.numerics.fields.features import Features

PENALTIES = np.logspace(-10, 0, 31)  # per unit of weight
# A field that follows the noise is rough, and a rough guide makes the next iterate noisier. So cross-validation
# counts each degree of freedom twice.
ROUGHNESS_COST = 2.0


@dataclass(frozen=True)
class Moments:
    """Weighted sums of the products of [features, responses] over some points."""

    products: Array
    points: int

    @classmethod
    def of(cls, design: Array, responses: Array, weights: Array) -> "Moments":
        """design: (points, size); responses: (points, columns); weights: (points,), on squared errors."""
        rows = np.hstack([design, responses]) * np.sqrt(weights)[:, None]
        return cls(rows.T @ rows, len(rows))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.products + other.products, self.points + other.points)


@dataclass(frozen=True)
class Ridge:
    """A ridge regression's fit, which shrinks the units' coefficients and leaves the affine part free."""

    coefficients: Array  # (size, columns)
    penalty: float  # per unit of weight
    root: Array  # (size, size): root @ rootᵀ inverts the penalized Gram matrix

    def leverage(self, design: Array, weights: Array) -> Array:
        """The share of each point's own response in its fitted value."""
        return weights * np.sum((design @ self.root) ** 2, axis=1)

    def held_out_squares(self, design: Array, responses: Array, weights: Array) -> Array:
        """Each point's squared error in the leading responses, had it been left out of the fit, (points,)."""
        leverage = np.minimum(self.leverage(design, weights), 0.9)[:, None]
        errors = (responses - design @ self.coefficients[:, : responses.shape[1]]) / (1 - leverage)
        return np.sum(errors**2, axis=1)


def fit_ridge(moments: Moments, features: Features, score: Array, least: float = 0.0) -> Ridge:
    """Choose the penalty by generalized cross-validation of responses @ score, and fit every response with it."""
    size, affine = features.size, features.size - features.units
    products, weight = moments.products, moments.products[0, 0]
    affine_root = _inverse_root(products[:affine, :affine])
    explained = affine_root.T @ products[:affine, affine:]
    left = products[affine:, affine:] - explained.T @ explained  # once the affine part is regressed out
    values, vectors = np.linalg.eigh(left[: features.units, : features.units])
    values = np.maximum(values, 0)

    signal = np.sum((vectors.T @ left[: features.units, features.units :] @ score) ** 2, axis=1)
    total = np.trace(score.T @ left[features.units :, features.units :] @ score)
    shrunk = values + weight * PENALTIES[:, None]
    residual = np.maximum(total - np.sum(signal * (2 - values / shrunk) / shrunk, axis=1), 0)
    spare = 1 - (affine + ROUGHNESS_COST * np.sum(values / shrunk, axis=1)) / moments.points
    best = int(np.argmin(np.where(least > PENALTIES, np.inf, residual / np.maximum(spare, 1e-6) ** 2)))

    root = np.zeros((size, size))
    root[:affine, :affine] = affine_root
    root[affine:, affine:] = vectors / np.sqrt(shrunk[best])
    root[:affine, affine:] = -affine_root @ explained[:, : features.units] @ root[affine:, affine:]
    return Ridge(root @ (root.T @ products[:size, size:]), float(PENALTIES[best]), root)


def _inverse_root(gram: Array) -> Array:
    """A root of the pseudo-inverse. Directions that the points do not span, as with few anchors, get no coefficient."""
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(np.where(values > 1e-13 * values[-1], values, np.inf))
