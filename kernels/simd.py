"""Explicit SIMD vectors for Numba kernels.

LLVM will not vectorise a loop that reads and writes one array at run-time offsets, which is what a relaxation does.
These intrinsics state the vector operations outright, and LLVM maps them to AVX, SSE or NEON. The module
`intrinsics` explains how they are written.

    made by                   lanes
    splat(a double)           LANES = 4 doubles
    splat(a single)           SINGLE_LANES = 8 singles
    splat8(a double)          BROAD = 8 doubles
    splat16(array, a number)  WIDE = 16 of the array's type

`+`, `-`, `*`, `/` and `fma` work lane by lane, and repeat a plain number in every lane. `load(array, index, like)`
reads a number if `like` is a number, and a vector if it is a vector; the value of `like` does not matter. So one
function serves both for the vectors of a row and for the nodes that are left over:

    def average(like, u, at):
        return 0.5 * (load(u, at - 1, like) + load(u, at + 1, like))

Indices are flat, into C-contiguous arrays, and are not checked.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numba.np.unsafe import ndarray
from numpy.typing import DTypeLike

from kernels.intrinsics import (
    Arguments,
    Builder,
    CompiledFunction,
    Context,
    Definition,
    Emitter,
    ModelManager,
    NumbaType,
    Signature,
    TypingContext,
    Value,
    element_pointer,
    intrinsic,
)

LANES = 4
SINGLE_LANES = 8
BROAD = 8
WIDE = 16

SCALAR = 0.0
"""As the `like` of a `load`, this asks for one number and not for a vector."""

Lanes: TypeAlias = Any
"""In a kernel, a number or a vector. Vectors exist only in compiled code, so they have no Python class."""

to_fixed_tuple: CompiledFunction = ndarray.to_fixed_tuple
"""Takes a 1-D array and its length as a constant, and returns a tuple, from which a NamedTuple can be made."""

_CACHE_LINE_BYTES = 64
_SPARE_ELEMENTS = 16
"""A cache line of singles, and so enough to align an array of singles or of doubles."""
_ASSUMED_ALIGNMENT = 4
"""Loads and stores promise LLVM only the alignment of a single, in bytes, so a vector may start at any element."""
_INT32 = ir.IntType(32)


def aligned_zeros(size: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return a 1-D array of zeros that starts on a cache line. Python calls this; kernels cannot."""
    block = np.zeros(size + _SPARE_ELEMENTS, dtype)
    bytes_to_next_line = -block.ctypes.data % _CACHE_LINE_BYTES
    first = bytes_to_next_line // block.itemsize
    return block[first : first + size]


def aligned_array(*shape: int) -> np.ndarray:
    """Return doubles of any shape, all zero, that start on a cache line."""
    return aligned_zeros(math.prod(shape)).reshape(shape)


# The vector type


class _Vector(types.Type):
    """Numba's type for a vector of `lanes` numbers of the type `element`."""

    def __init__(self, element: NumbaType, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(name=f"{element}x{lanes}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba to represent a `_Vector` by one of LLVM's own vectors."""

    def __init__(self, manager: ModelManager, vector: _Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


_DOUBLES = _Vector(types.float64, LANES)
_SINGLES = _Vector(types.float32, SINGLE_LANES)
_VECTOR_OF = {types.float64: _DOUBLES, types.float32: _SINGLES}


def _shuffle(builder: Builder, a: Value, b: Value, picks: Iterable[int]) -> Value:
    """Emit the vector of the lanes `picks`, which count through `a` and then on through `b`."""
    lanes = list(picks)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(builder: Builder, value: Value, lanes: int) -> Value:
    """Emit a vector with the number `value` in every lane. A vector is returned as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    undefined = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    in_first_lane = builder.insert_element(undefined, value, _INT32(0))
    return _shuffle(builder, in_first_lane, in_first_lane, [0] * lanes)


# Memory


def _address(context: Context, builder: Builder, signature: Signature, args: Arguments, target: NumbaType) -> Value:
    """Emit a pointer to a `target`, for a call whose first two arguments are an array and a flat index."""
    pointer = element_pointer(context, builder, signature.args[0], args[0], args[1])
    return builder.bitcast(pointer, context.get_value_type(target).as_pointer())


def _access_type(array: NumbaType, like: NumbaType) -> NumbaType | None:
    """Return the type in which to load or store an array's elements, or None if `like` does not suit the array."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    if not isinstance(like, _Vector):
        return array.dtype
    return like if like.element == array.dtype else None


@intrinsic
def load(typing: TypingContext, array: NumbaType, index: NumbaType, like: NumbaType) -> Definition:
    """Read the element at `index`, or the vector that starts there if `like` is a vector."""
    loaded = _access_type(array, like)
    if loaded is None:
        return None

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        return builder.load(_address(context, builder, signature, args, loaded), align=_ASSUMED_ALIGNMENT)

    return loaded(array, types.intp, like), emit


@intrinsic
def store(typing: TypingContext, array: NumbaType, index: NumbaType, value: NumbaType) -> Definition:
    """Write a number at `index`, or a vector from there on."""
    stored = _access_type(array, value)
    if stored is None:
        return None

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        builder.store(args[2], _address(context, builder, signature, args, stored), align=_ASSUMED_ALIGNMENT)
        return context.get_dummy_value()

    return types.none(array, types.intp, stored), emit


@intrinsic
def prefetch(typing: TypingContext, array: NumbaType, index: NumbaType) -> Definition:
    """Start fetching a cache line into the level-2 cache. The index may be out of bounds."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        address = _address(context, builder, signature, args, types.int8)
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        for_reading = _INT32(0)
        level_2_locality = _INT32(2)
        data_cache = _INT32(1)
        builder.call(function, [address, for_reading, level_2_locality, data_cache])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


# Making vectors, and changing their precision


def _emit_broadcast(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
    """Fill the vector that a call returns with its last argument."""
    return _broadcast(builder, args[-1], signature.return_type.lanes)


@intrinsic
def splat(typing: TypingContext, value: NumbaType) -> Definition:
    """Repeat a double in LANES lanes, or a single in SINGLE_LANES."""
    return _VECTOR_OF[value](value), _emit_broadcast


@intrinsic
def splat8(typing: TypingContext, value: NumbaType) -> Definition:
    """Repeat a double in BROAD lanes."""
    vector = _Vector(types.float64, BROAD)
    return vector(types.float64), _emit_broadcast


@intrinsic
def splat16(typing: TypingContext, array: NumbaType, value: NumbaType) -> Definition:
    """Repeat a number in WIDE lanes, in the precision of `array`."""
    vector = _Vector(array.dtype, WIDE)
    return vector(array, array.dtype), _emit_broadcast


@intrinsic
def converted(typing: TypingContext, value: NumbaType, like: NumbaType) -> Definition:
    """Return a vector in the precision of `like`, which has as many lanes."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        if like == value:
            return args[0]
        if like.element.bitwidth < value.element.bitwidth:
            return builder.fptrunc(args[0], context.get_value_type(like))
        return builder.fpext(args[0], context.get_value_type(like))

    return like(value, like), emit


@intrinsic
def narrow(typing: TypingContext, low: NumbaType, high: NumbaType) -> Definition:
    """Round two vectors of LANES doubles into one of SINGLE_LANES singles."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        joined = _shuffle(builder, args[0], args[1], range(SINGLE_LANES))
        return builder.fptrunc(joined, context.get_value_type(_SINGLES))

    return _SINGLES(_DOUBLES, _DOUBLES), emit


@intrinsic
def widen(typing: TypingContext, value: NumbaType) -> Definition:
    """Turn a vector of SINGLE_LANES singles into two of LANES doubles: its low half and its high half."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        halves = []
        for first in (0, LANES):
            singles = _shuffle(builder, args[0], args[0], range(first, first + LANES))
            halves.append(builder.fpext(singles, context.get_value_type(_DOUBLES)))
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(_DOUBLES, 2)(_SINGLES), emit


# Arithmetic, lane by lane


def _lanewise(operation: Callable[..., Value], *operands: NumbaType) -> tuple[Signature, Emitter]:
    """Define an intrinsic that emits `operation(builder, *values)` on any mixture of numbers and vectors.

    Beside a vector, a number takes that vector's precision and fills every lane. Numbers alone are taken as doubles.
    """
    vector = next((operand for operand in operands if isinstance(operand, _Vector)), None)

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        if vector is not None:
            args = [_broadcast(builder, arg, vector.lanes) for arg in args]
        return operation(builder, *args)

    if vector is None:
        doubles = [types.float64] * len(operands)
        return types.float64(*doubles), emit
    parameters = [vector if isinstance(operand, _Vector) else vector.element for operand in operands]
    return vector(*parameters), emit


def _type_suffix(value: Value) -> str:
    """Return LLVM's short name for a value's type, such as "f64" or "v4f64"."""
    if isinstance(value.type, ir.VectorType):
        return f"v{value.type.count}{value.type.element.intrinsic_name}"
    return value.type.intrinsic_name


@intrinsic
def fma(typing: TypingContext, a: NumbaType, b: NumbaType, c: NumbaType) -> Definition:
    """Return a·b + c, in one instruction and with one rounding where the processor can."""

    def operation(builder: Builder, a: Value, b: Value, c: Value) -> Value:
        function_type = ir.FunctionType(a.type, [a.type] * 3)
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.fmuladd.{_type_suffix(a)}")
        return builder.call(function, [a, b, c])

    return _lanewise(operation, a, b, c)


@intrinsic
def where_positive(typing: TypingContext, test: NumbaType, value: NumbaType) -> Definition:
    """Return `value` where `test` > 0, and zero elsewhere."""

    def operation(builder: Builder, test: Value, value: Value) -> Value:
        zero = ir.Constant(test.type, None)
        return builder.select(builder.fcmp_ordered(">", test, zero), value, zero)

    return _lanewise(operation, test, value)


def _define_operator(python_operator: Callable[..., object], instruction: str) -> None:
    """Make a binary operator emit this LLVM instruction whenever an operand is a vector."""

    def operation(builder: Builder, a: Value, b: Value) -> Value:
        return getattr(builder, instruction)(a, b)

    def result_type(a: NumbaType, b: NumbaType) -> Signature:
        has_vector = isinstance(a, _Vector) or isinstance(b, _Vector)
        return _lanewise(operation, a, b)[0] if has_vector else None

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        _, emit_lanewise = _lanewise(operation, *signature.args)
        return emit_lanewise(context, builder, signature, args)

    # With `overload`, Numba would compile a function for each operator and pair of types.
    type_callable(python_operator)(lambda context: result_type)
    for operand_types in ((_Vector, _Vector), (_Vector, types.Float), (types.Float, _Vector)):
        lower_builtin(python_operator, *operand_types)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# Operations across the lanes


@intrinsic
def all_equal(typing: TypingContext, a: NumbaType, b: NumbaType) -> Definition:
    """Say whether two vectors are equal in every lane. A NaN equals nothing."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        bit_for_each_lane = ir.IntType(a.lanes)
        differing = builder.bitcast(builder.fcmp_unordered("!=", args[0], args[1]), bit_for_each_lane)
        return builder.icmp_unsigned("==", differing, bit_for_each_lane(0))

    return types.boolean(a, a), emit


@intrinsic
def sum_lanes(typing: TypingContext, value: NumbaType) -> Definition:
    """Add up a vector's lanes, by adding its high half to its low half until one lane is left."""

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        sums = args[0]
        half = value.lanes // 2
        while half > 0:
            low = _shuffle(builder, sums, sums, range(half))
            high = _shuffle(builder, sums, sums, range(half, 2 * half))
            sums = builder.fadd(low, high)
            half //= 2
        return builder.extract_element(sums, _INT32(0))

    return value.element(value), emit


def make_shuffle(picks: Callable[[int], Iterable[int]] | tuple[int, ...]) -> CompiledFunction:
    """Return an intrinsic `pick(a, b)` that makes a vector from the lanes of two vectors laid end to end.

    `picks` lists those lanes, or is a function that lists them for vectors of a given length.
    """

    @intrinsic
    def pick(typing: TypingContext, a: NumbaType, b: NumbaType) -> Definition:
        chosen = list(picks(a.lanes) if callable(picks) else picks)

        def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
            return _shuffle(builder, args[0], args[1], chosen)

        return a(a, a), emit

    return pick


def _interleaved(lanes: int) -> list[int]:
    """Return the picks that take the lanes of two vectors in turn: a0 b0 a1 b1 ..."""
    return [pick for lane in range(lanes) for pick in (lane, lanes + lane)]


# The last two undo the first two. The comments show four lanes.
evens = make_shuffle(lambda lanes: range(0, 2 * lanes, 2))  # a0 a2 b0 b2
odds = make_shuffle(lambda lanes: range(1, 2 * lanes, 2))  # a1 a3 b1 b3
zip_low = make_shuffle(lambda lanes: _interleaved(lanes)[:lanes])  # a0 b0 a1 b1
zip_high = make_shuffle(lambda lanes: _interleaved(lanes)[lanes:])  # a2 b2 a3 b3


@intrinsic
def keep_loops_rolled(typing: TypingContext) -> Definition:
    """Stop LLVM from unrolling the loops of the calling function, by having it optimised for size.

    On rows of a hundred nodes, the set-up of an unrolled loop costs more than it saves.
    """

    def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit
