"""Small formulas that both engines use. This module needs NumPy only."""

from __future__ import annotations

import numpy as np

from scapi.arrays import Array


def symmetric_root(matrix: Array) -> Array:
    """The symmetric square root of a covariance. Unlike a Cholesky factor, it exists for a singular one too."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def richardson(fine: Array, coarse: Array, order: int = 2) -> Array:
    """Extrapolate from a grid and one twice as coarse, for a scheme whose error is of this order in the step."""
    return fine + (fine - coarse) / (2**order - 1)


def ceil_divide(count: int, size: int) -> int:
    return -(-count // size)
