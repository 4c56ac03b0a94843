"""Where continuations start."""

from functools import lru_cache

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import qmc

from scapi.adjoints.model import Model, symmetric_root
from scapi.arrays import Array, Flags, Indices
from scapi.problem.recipe import Mix

ON_POLICY_FLOOR = 0.1  # of the stationary covariance; without it the law at time 0 is one point
HALF_BROAD = Mix()
BITS = 30


def place_anchors(
    model: Model, time: float, count: int, random: np.random.Generator, mix: Mix = HALF_BROAD, placed: int = 0
) -> tuple[Array, Flags]:
    """Scrambled-Sobol states, (count, factors), and which are broad, (count,).

    The first follow the factors' law at that time, and the rest the widened stationary law. With the number `placed`
    by earlier shards, the mix comes out right however small each shard is.
    """
    near, broad = anchor_normals(count, model.factors, random, mix, placed)
    return np.vstack([on_policy(model, time, near), broad]), np.arange(count) >= len(near)


def anchor_normals(
    count: int, factors: int, random: np.random.Generator, mix: Mix = HALF_BROAD, placed: int = 0
) -> tuple[Array, Array]:
    """Standard normals for `on_policy`, and the broad anchors. Neither depends on the time."""
    near = near_count(count, mix, placed)
    return sobol_normals(near, factors, random), mix.spread * sobol_normals(count - near, factors, random)


def on_policy(model: Model, time: float, normals: Array) -> Array:
    decay = expm(-model.mean_reversion * time)
    covariance = (1 + ON_POLICY_FLOOR) * np.eye(model.factors) - decay @ decay.T
    return decay @ model.start + normals @ symmetric_root(covariance)


def near_count(count: int, mix: Mix, placed: int) -> int:
    """Of a shard's anchors, those that are not broad."""
    return int((1 - mix.share) * (placed + count)) - int((1 - mix.share) * placed)


def sobol_normals(count: int, factors: int, random: np.random.Generator) -> Array:
    """One scrambled net serves every draw, since SciPy is slow to make one. A random digital shift keeps it a net."""
    cells = _sobol_cells((count - 1).bit_length(), factors)[:count] ^ random.integers(2**BITS, size=factors)
    return ndtri((cells + 0.5) / 2**BITS)  # the centre of a cell is never 0 or 1


@lru_cache(16)
def _sobol_cells(doublings: int, factors: int) -> Indices:
    return (qmc.Sobol(factors, bits=BITS, rng=0).random_base2(doublings) * 2**BITS).astype(np.int64)
