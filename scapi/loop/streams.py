"""Random numbers that replay. Each stream is a pure function of the seed and of what it is for."""

import math
from enum import IntEnum
from functools import lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from scapi.arrays import Array, Array32, Indices
from scapi.problem.settings import AnchorMix

ON_POLICY_FLOOR = 0.1  # of the stationary covariance; without it the law at time 0 is one point
HALF_BROAD = AnchorMix()
BITS = 30


class Purpose(IntEnum):
    """What a stream is drawn for. Streams of different purposes are independent. Changing a number changes results."""

    ANCHORS = 0
    FEATURES = 1
    MONITOR = 2
    CERTIFICATE = 3
    FEEDBACK = 4
    DEFECT = 5
    AUDITED_ADJOINT = 6
    BOOTSTRAP = 7
    BANK = 8
    ERROR_SPLIT = 9
    GUIDE = 10
    EVALUATION = 11
    EVALUATION_GUIDE = 12
    OUTCOMES = 13
    TRADING = 14


def stream(seed: int, purpose: Purpose, *place: int) -> np.random.Generator:
    """The generator for one purpose and place, such as an iterate and a shard."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose), *place))))


def anchor_normals(
    count: int, factors: int, random: np.random.Generator, mix: AnchorMix = HALF_BROAD, placed: int = 0
) -> tuple[Array, Array]:
    """Normal draws for a shard's anchors: standard ones for those on the policy's law, and wider ones for the broad."""
    near = near_count(count, mix, placed)
    return sobol_normals(near, factors, random), mix.spread * sobol_normals(count - near, factors, random)


def near_count(count: int, mix: AnchorMix, placed: int) -> int:
    """How many of a shard's anchors follow the policy's own law, when earlier shards have placed some already."""
    return int((1 - mix.share) * (placed + count)) - int((1 - mix.share) * placed)


def sobol_normals(count: int, factors: int, random: np.random.Generator) -> Array:
    """Standard normals, (count, factors), from scrambled Sobol points.

    One net serves every draw, since SciPy is slow to make one. A random digital shift keeps it a net.
    """
    cells = _sobol_cells((count - 1).bit_length(), factors)[:count] ^ random.integers(2**BITS, size=factors)
    return ndtri((cells + 0.5) / 2**BITS)  # the centre of a cell is never 0 or 1


@lru_cache(16)
def _sobol_cells(doublings: int, factors: int) -> Indices:
    return (qmc.Sobol(factors, bits=BITS, rng=0).random_base2(doublings) * 2**BITS).astype(np.int64)


def path_normals(random: np.random.Generator, pairs: int, steps: int, factors: int) -> Array32:
    """Standard normals for paths, (pairs, steps, factors), with the pairs last in memory as the back ends read them.

    Box and Muller's transform in float32 is four times as fast as NumPy's own. No draw is beyond 6.7.
    """
    count = pairs * steps * factors
    half = (count + 1) // 2
    bits = random.bit_generator.random_raw(half).view(np.int32).reshape(2, half)
    bits[0] &= 2**31 - 1
    radius, angle = normals = bits.astype(np.float32)
    radius += 0.5
    radius *= 2.0**-31
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= math.pi * 2.0**-31
    cosine = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cosine
    return normals.reshape(-1)[:count].reshape(steps, factors, pairs).transpose(2, 0, 1)
