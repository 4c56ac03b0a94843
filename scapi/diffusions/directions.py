"""Keep the tanh units to the directions in which the field really bends.

Most models have a symmetry: under power utility, nothing bends along the scale of wealth. Units that are free to turn
that way follow the noise there, and a rough field makes the next estimates noisier still.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scapi.arrays import Array
from scapi.fields.features import Features
from scapi.fields.projection import Sample
from scapi.fields.ridge import Moments, fit_ridge

ALLOWANCE = 1.5  # in squared error, which flatters the free units: they were trained on the same noise


def narrowed(features: Features, samples: Sequence[Sample]) -> Features:
    """The units projected on the fewest directions that fit nearly as well."""
    error, bending = _fit(features, samples)
    directions = np.linalg.eigh(bending)[1][:, ::-1]
    for rank in range(1, len(directions)):
        kept = directions[:, :rank]
        candidate = replace(features, slopes=features.slopes @ kept @ kept.T)
        if _fit(candidate, samples)[0] <= ALLOWANCE * error:
            return candidate
    return features


def _fit(features: Features, samples: Sequence[Sample]) -> tuple[float, Array]:
    """The squared error on held-out points, and the covariance of the fit's gradients."""
    error, bending = 0.0, np.zeros((features.slopes.shape[1],) * 2)
    for sample in samples:
        design, shares = features(sample.x), sample.weights / sample.weights.sum()
        moments = Moments.of(design, sample.response, sample.weights)
        ridge = fit_ridge(moments, features, np.eye(sample.response.shape[1]))
        leverage = np.minimum(ridge.leverage(design, sample.weights), 0.9)[:, None]
        error += shares @ np.sum(((sample.response - design @ ridge.coefficients) / (1 - leverage)) ** 2, axis=1)
        steepness = 1 - design[:, None, -features.units :] ** 2
        gradients = (steepness * ridge.coefficients[-features.units :].T) @ features.slopes
        gradients -= np.tensordot(shares, gradients, 1)
        bending += np.einsum("p,pci,pck->ik", shares, gradients, gradients)
    return error, bending
