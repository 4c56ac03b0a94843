"""Small linear algebra on blocks: arrays (rows, LANES) in float32 whose columns are paths."""

from scapi.arrays import Array, Array32
from scapi.numerics.compiled.jit import inline
from scapi.numerics.compiled.simd import Vector, full, load, load_half, maximum, minimum, mirrored


@inline
def combine(coefficients: Array | Array32, block: Array32, constant: float = 0.0) -> Vector:
    """constant + Σⱼ coefficients[j] × block[j]."""
    sums = full(block, constant)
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
def combine_twice(first: Array32, second: Array32, block: Array32, one: Vector, other: Vector) -> tuple[Vector, Vector]:
    """Add two combinations of the same block to two sums."""
    for j in range(len(first)):
        row = load(block, j)
        one, other = one + row * first[j], other + row * second[j]
    return one, other


@inline
def combine_mirrored(coefficients: Array32, by_pair: Array32, first: int) -> Vector:
    """A combination of the rows of PAIRS columns from the first on, and then its negative."""
    sums = load_half(by_pair, (0, first)) * coefficients[0]
    for j in range(1, len(coefficients)):
        sums += load_half(by_pair, (j, first)) * coefficients[j]
    return mirrored(sums)


@inline
def tanh(x: Vector) -> Vector:
    """A minimax rational fit on [−8.2, 8.2], good to 2e-7 before rounding."""
    x = minimum(maximum(x, -8.2), 8.2)
    s = x * x
    numerator = 4240672.07 + s * (546850.786 + s * (12380.0435 + s * 47.0833724))
    denominator = 4240675.39 + s * (1960397.23 + s * (100435.203 + s * (993.566224 + s)))
    return x * numerator / denominator
