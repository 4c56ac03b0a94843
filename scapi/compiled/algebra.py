"""Small linear algebra on blocks: arrays (rows, LANES) in float32 whose columns are paths."""

from scapi.arrays import Array32
from scapi.compiled.jit import inline
from scapi.compiled.simd import Vector, full, load, maximum, minimum


@inline
def combine(coefficients: Array32, block: Array32) -> Vector:
    """Σⱼ coefficients[j] × block[j]."""
    sums = full(block, 0.0)
    for j in range(len(coefficients)):
        sums += load(block, j) * coefficients[j]
    return sums


@inline
def combine_both(coefficients: Array32, first: Array32, second: Array32) -> tuple[Vector, Vector]:
    """The same combination of two blocks, in one pass whose two sums overlap in the pipeline."""
    first_sums, second_sums = full(first, 0.0), full(first, 0.0)
    for j in range(len(coefficients)):
        first_sums += load(first, j) * coefficients[j]
        second_sums += load(second, j) * coefficients[j]
    return first_sums, second_sums


@inline
def tanh(x: Vector) -> Vector:
    """A minimax rational fit on [−9, 9], good to 2e-08 before rounding."""
    x = minimum(maximum(x, -9.0), 9.0)
    s = x * x
    numerator = 0.999999906 + s * (0.133731968 + s * (0.00348658081 + s * (2.0471814e-05 + s * 1.31842031e-08)))
    denominator = 1.0 + s * (0.467064936 + s * (0.025841975 + s * (0.000327138368 + s * 7.70265454e-07)))
    return x * numerator / denominator
