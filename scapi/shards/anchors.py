"""Where continuations start."""

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import qmc

from scapi.adjoints.model import Model, symmetric_root
from scapi.arrays import Array, Flags
from scapi.problem.recipe import Mix

ON_POLICY_FLOOR = 0.1  # of the stationary covariance; without it the law at time 0 is one point
HALF_BROAD = Mix()


def place_anchors(
    model: Model, time: float, count: int, random: np.random.Generator, mix: Mix = HALF_BROAD, placed: int = 0
) -> tuple[Array, Flags]:
    """Scrambled-Sobol states, (count, factors), and which are broad, (count,).

    The first follow the factors' law at that time, and the rest the widened stationary law. With the number `placed`
    by earlier shards, the mix comes out right however small each shard is.
    """
    decay = expm(-model.mean_reversion * time)
    covariance = (1 + ON_POLICY_FLOOR) * np.eye(model.factors) - decay @ decay.T
    near = near_count(count, mix, placed)
    on_policy = decay @ model.start + sobol_normals(near, model.factors, random) @ symmetric_root(covariance)
    broad = mix.spread * sobol_normals(count - near, model.factors, random)
    return np.vstack([on_policy, broad]), np.arange(count) >= near


def near_count(count: int, mix: Mix, placed: int) -> int:
    """Of a shard's anchors, those that are not broad."""
    return int((1 - mix.share) * (placed + count)) - int((1 - mix.share) * placed)


def sobol_normals(count: int, factors: int, random: np.random.Generator) -> Array:
    points = qmc.Sobol(factors, bits=30, rng=random).random_base2((count - 1).bit_length())[:count]
    return ndtri(points + 2.0**-31)  # the centre of a cell is never 0 or 1
