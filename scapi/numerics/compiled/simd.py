"""A vector type for Numba, so that a kernel reads as scalar code and still fills the vector units.

A float32 vector holds LANES numbers and a float64 vector WIDTH. LLVM splits them into whatever registers the
processor has. `+`, `-`, `*` and `/` take two vectors, or a vector and a number.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

# Four registers a vector: with more, the sums of the inner loops spill to memory.
LANES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
PAIRS = LANES // 2  # of antithetic paths: lanes i and PAIRS + i
WIDTH = 8
TAGS = 2**16  # positions that `tagged` can tell apart; they cost a float64 all but eleven of its digits
_CACHE_LINE = 64

Vector = Any  # exists only inside compiled code


def aligned_zeros(shape: tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line, since a vector that straddles two lines is slow to load and to store."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


class VectorType(types.Type):
    """Numba's type for a vector of float32 or float64."""

    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or (LANES if dtype == types.float32 else WIDTH)
        self.llvm = ir.VectorType(ir.FloatType() if dtype == types.float32 else ir.DoubleType(), self.count)
        super().__init__(name=f"Vector({dtype}, {self.count})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a repeated number, from array[index] on."""
    vector = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        spread = _spread(context, builder, arguments[2], value, vector)
        builder.store(spread, _address(context, builder, signature, arguments, vector.llvm), align=4)

    return types.void(array, index, value), generate


@intrinsic
def accumulate(_: Any, totals: Any, index: Any, value: Any) -> Any:
    """Add a float32 vector to LANES float64 totals, from totals[index] on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = ir.VectorType(ir.DoubleType(), LANES)
        address = _address(context, builder, signature, arguments, wide)
        builder.store(builder.fadd(builder.load(address, align=8), builder.fpext(arguments[2], wide)), address, align=8)

    return types.void(totals, index, value), generate


@intrinsic
def full(_: Any, array: Any, value: Any) -> Any:
    """A vector of the array's precision with the number in every element."""
    vector = VectorType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[1], value, vector)

    return vector(array, value), generate


@intrinsic
def mirrored(_: Any, half: Any) -> Any:
    """A half vector, and then its negative."""
    vector = VectorType(half.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = ir.Constant(ir.VectorType(ir.IntType(32), vector.count), list(range(vector.count)))
        return builder.shuffle_vector(arguments[0], builder.fneg(arguments[0]), both)

    return vector(half), generate


@intrinsic
def if_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `test` is positive and `otherwise` elsewhere, element by element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", arguments[0], ir.Constant(test.llvm, None)), *arguments[1:])

    return test(test, test, test), generate


@intrinsic
def tagged(_: Any, vector: Any, first: Any) -> Any:
    """A float64 vector with first, first + 1, … in place of its last bits, so that `largest` also says where.

    first: a multiple of WIDTH, below TAGS.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        start = builder.insert_element(integers(ir.Undefined), arguments[1], ir.IntType(32)(0))
        start = builder.shuffle_vector(start, start, ir.VectorType(ir.IntType(32), WIDTH)(None))
        kept = builder.and_(builder.bitcast(arguments[0], integers), integers([-TAGS] * WIDTH))
        return builder.bitcast(builder.or_(kept, builder.or_(start, integers(list(range(WIDTH))))), vector.llvm)

    return vector(vector, types.int64), generate


@intrinsic
def tag_of(_: Any, number: Any) -> Any:
    """The position that `tagged` wrote into this number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.and_(builder.bitcast(arguments[0], ir.IntType(64)), ir.IntType(64)(TAGS - 1))

    return types.int64(types.float64), generate


def _address(context: Any, builder: Any, signature: Any, arguments: Any, llvm: Any) -> Any:
    """Point at array[index], where those are the first two arguments and index is an integer or a tuple."""
    array_type, index_type = signature.args[:2]
    if isinstance(index_type, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, arguments[1]), index_type, strict=True))
    else:
        parts = [(arguments[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    index += [context.get_constant(types.intp, 0)] * (array_type.ndim - len(index))
    array = context.make_array(array_type)(context, builder, arguments[0])
    return builder.bitcast(cgutils.get_item_pointer(context, builder, array_type, array, index), llvm.as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: VectorType) -> Any:
    """Repeat a number in every element; leave a vector as it is."""
    if isinstance(kind, VectorType):
        return value
    blank = ir.Constant(vector.llvm, ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None))


def _loader(count: int | None) -> Any:
    @intrinsic
    def apply(_: Any, array: Any, index: Any) -> Any:
        """The vector that starts at array[index] of a C-ordered array. Trailing indices default to 0."""
        vector = VectorType(array.dtype, count)

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, vector.llvm), align=4)

        return vector(array, index), generate

    return apply


def _elementwise(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, VectorType) else right

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(_spread(context, builder, value, kind, vector) for value, kind in pairs))

        return vector(left, right), generate

    return apply


def _reduction(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            value, count = arguments[0], vector.count
            while count := count // 2:
                halves = [list(range(first, first + count)) for first in (0, count)]
                masks = [ir.Constant(ir.VectorType(ir.IntType(32), count), half) for half in halves]
                value = instruction(builder, *(builder.shuffle_vector(value, value, mask) for mask in masks))
            return builder.extract_element(value, ir.IntType(32)(0))

        return vector.dtype(vector), generate

    return apply


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _choice(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _overload_operators(name: str, *operators: Callable[..., Any]) -> None:
    apply = _elementwise(_arithmetic(name))

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the two signatures identical
        if isinstance(left, VectorType) or isinstance(right, VectorType):
            return lambda left, right: apply(left, right)
        return None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


load = _loader(None)
load_half = _loader(PAIRS)
maximum = _elementwise(_choice(">"))
minimum = _elementwise(_choice("<"))
total = _reduction(_arithmetic("fadd"))
largest = _reduction(_choice(">"))

_overload_operators("fadd", operator.add, operator.iadd)
_overload_operators("fsub", operator.sub, operator.isub)
_overload_operators("fmul", operator.mul, operator.imul)
_overload_operators("fdiv", operator.truediv)
