"""The vector type against NumPy."""

import numba
import numpy as np

from scapi.numerics.compiled.algebra import tanh
from scapi.numerics.compiled.simd import (
    LANES,
    PAIRS,
    WIDTH,
    accumulate,
    aligned_zeros,
    if_positive,
    largest,
    load,
    load_half,
    maximum,
    mirrored,
    store,
    tag_of,
    tagged,
    total,
)


def test_tanh_is_good_to_float32_rounding():
    @numba.njit
    def apply(values):
        for row in range(len(values)):
            store(values, row, tanh(load(values, row)))

    x = np.r_[np.linspace(-12, 12, 100 * LANES - 2), -1e30, 1e30].astype(np.float32).reshape(-1, LANES)
    values = x.copy()
    apply(values)
    np.testing.assert_allclose(values, np.tanh(x.astype(float)), rtol=0, atol=4e-7)


def test_arithmetic_and_reductions():
    @numba.njit
    def apply(values):
        mixed = maximum(2.0 - load(values, (1, 3)) * load(values, 0), 1.5) / 3.0
        return total(mixed), largest(mixed), total(if_positive(load(values, 0), mixed, mixed * mixed))

    values = np.random.default_rng(0).standard_normal((2, 2 * WIDTH))
    mixed = np.maximum(2 - values[1, 3 : 3 + WIDTH] * values[0, :WIDTH], 1.5) / 3
    np.testing.assert_allclose(
        apply(values), [mixed.sum(), mixed.max(), np.where(values[0, :WIDTH] > 0, mixed, mixed**2).sum()]
    )


def test_a_tag_says_where_the_largest_is_and_hardly_changes_it():
    @numba.njit
    def apply(values):
        most = largest(maximum(tagged(load(values, 0), 0), tagged(load(values, WIDTH), WIDTH)))
        return most, tag_of(most)

    for values in np.random.default_rng(0).standard_normal((20, 2 * WIDTH)):
        np.testing.assert_allclose(apply(values), [values.max(), values.argmax()], rtol=2e-11)


def test_the_second_half_of_a_mirrored_vector_is_the_first_negated():
    @numba.njit
    def apply(values):
        store(values, 0, mirrored(load_half(values, 1) * 2.0))

    values = np.arange(LANES, dtype=np.float32)
    apply(values)
    np.testing.assert_array_equal(values, np.outer([2, -2], 1 + np.arange(PAIRS)).ravel())


def test_sums_keep_what_float32_would_lose():
    @numba.njit
    def apply(totals, values):
        accumulate(totals, 0, load(values, 0))

    totals = aligned_zeros((LANES,))
    assert totals.ctypes.data % 64 == 0
    totals += 2.0**30
    apply(totals, np.arange(LANES, dtype=np.float32))
    np.testing.assert_array_equal(totals, 2.0**30 + np.arange(LANES))
