"""The normal draws of the paths, by Box and Muller's transform: four times as fast as NumPy's own in float32."""

import math

import numpy as np

from scapi.arrays import Array32


def path_normals(random: np.random.Generator, pairs: int, steps: int, factors: int) -> Array32:
    """(pairs, steps, factors). The pairs come last in memory, as both back ends read them. None is beyond 6.7."""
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
