"""Vectors for Numba kernels: four doubles or eight singles, a broad one of eight doubles, and a wide one of sixteen.

LLVM will not vectorise a loop that reads and writes one array at run-time offsets, which is what a
relaxation is. These intrinsics say it outright; LLVM maps them to AVX, SSE or NEON. A function
written on `load(array, index, like)` compiles for numbers and for vectors from the same source.
Indices are flat, into C-contiguous arrays, and unchecked.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numba.np.unsafe import ndarray

from kernels.jit import known_options

LANES, SINGLE_LANES, BROAD, WIDE = 4, 8, 8, 16
Lanes = Any  # a number or a vector
_INT = ir.IntType(32)
to_fixed_tuple: Any = ndarray.to_fixed_tuple
"""Takes a row of an array and its length, and returns a tuple, from which a named one can be made."""
_intrinsic: Callable[[Any], Any] = intrinsic


class _Vector(types.Type):
    def __init__(self, element: Any, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(name=f"{element}x{self.lanes}")


_DOUBLES, _SINGLES = _Vector(types.float64, LANES), _Vector(types.float32, SINGLE_LANES)
_VECTORS = {types.float64: _DOUBLES, types.float32: _SINGLES}


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), kind.lanes))


def aligned_zeros(size: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line."""
    block = np.zeros(size + 16, dtype)
    skip = -block.ctypes.data % 64 // block.itemsize
    return block[skip : skip + size]


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(picks)), list(picks)))


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined), value, _INT(0))
    return _shuffle(builder, single, single, [0] * lanes)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(kind).as_pointer())


def _held_in(array: Any, like: Any) -> Any:
    """Return the type in which to move an array's elements, or None if `like` does not suit it."""
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    return (like if like.element == array.dtype else None) if isinstance(like, _Vector) else array.dtype


@_intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Read one element, or a vector if `like` is one."""
    kind = _held_in(array, like)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, kind), align=4)

    return kind and (kind(array, types.intp, like), emit)


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a number or a vector."""
    kind = _held_in(array, value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, kind), align=4)
        return context.get_dummy_value()

    return kind and (types.none(array, types.intp, kind), emit)


@_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start fetching a cache line into the level-2 cache. The index may be out of bounds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, types.int8)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Repeat a double or a single in every lane."""
    kind = _VECTORS[value]
    return kind(value), lambda context, builder, signature, args: _spread(builder, args[0], kind.lanes)


@_intrinsic
def broad(typing: Any, value: Any) -> Any:
    """Repeat a double in every lane of a broad vector."""
    return _Vector(types.float64, BROAD)(types.float64), lambda context, builder, signature, args: _spread(
        builder, args[0], BROAD
    )


@_intrinsic
def wide(typing: Any, array: Any, value: Any) -> Any:
    """Repeat a number in every lane of a wide vector of an array's type."""
    kind = _Vector(array.dtype, WIDE)
    return kind(array, array.dtype), lambda context, builder, signature, args: _spread(builder, args[1], WIDE)


@_intrinsic
def converted(typing: Any, value: Any, like: Any) -> Any:
    """Round or widen a vector to the type of another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        change = builder.fptrunc if like.element.bitwidth < value.element.bitwidth else builder.fpext
        return args[0] if like == value else change(args[0], context.get_value_type(like))

    return like(value, like), emit


@_intrinsic
def same(typing: Any, a: Any, b: Any) -> Any:
    """Say whether two vectors agree in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(a.lanes)
        return builder.icmp_unsigned("==", builder.bitcast(builder.fcmp_unordered("!=", *args), bits), bits(0))

    return types.boolean(a, a), emit


@_intrinsic
def total(typing: Any, value: Any) -> Any:
    """Add up a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums, count = args[0], value.lanes
        while count := count // 2:
            sums = builder.fadd(*(_shuffle(builder, sums, sums, range(first, first + count)) for first in (0, count)))
        return builder.extract_element(sums, _INT(0))

    return value.element(value), emit


@_intrinsic
def narrow(typing: Any, low: Any, high: Any) -> Any:
    """Round two vectors of doubles into one of singles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fptrunc(_shuffle(builder, *args, range(SINGLE_LANES)), context.get_value_type(_SINGLES))  # type: ignore[call-arg]

    return _SINGLES(_DOUBLES, _DOUBLES), emit


@_intrinsic
def widen(typing: Any, value: Any) -> Any:
    """Turn a vector of singles into two of doubles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = (_shuffle(builder, args[0], args[0], range(first, first + LANES)) for first in (0, LANES))
        doubles = [builder.fpext(half, context.get_value_type(_DOUBLES)) for half in halves]
        return context.make_tuple(builder, signature.return_type, doubles)

    return types.UniTuple(_DOUBLES, 2)(_SINGLES), emit


@_intrinsic
def keep_loops_rolled(typing: Any) -> Any:
    """Stop LLVM from unrolling the caller's loops. On rows of a hundred nodes, the set-up costs more than it saves."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit


def _suffix(kind: Any) -> str:
    vector = isinstance(kind, ir.VectorType)
    return f"v{kind.count}{kind.element.intrinsic_name}" if vector else kind.intrinsic_name


def _lanewise(operation: Callable[..., Any], *kinds: Any) -> Any:
    wide = next((kind for kind in kinds if isinstance(kind, _Vector)), None)
    element = wide.element if wide else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, *(_spread(builder, arg, wide.lanes) if wide else arg for arg in args))

    return (wide or element)(*(wide if isinstance(kind, _Vector) else element for kind in kinds)), emit


@_intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, in one instruction where the processor has it."""

    def operation(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        name = "llvm.fmuladd." + _suffix(kind)
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        return builder.call(function, args)

    return _lanewise(operation, a, b, c)


@_intrinsic
def where_positive(typing: Any, test: Any, value: Any) -> Any:
    """Return `value` where `test` > 0, and zero elsewhere."""

    def operation(builder: Any, test: Any, value: Any) -> Any:
        zero = ir.Constant(test.type, None)
        return builder.select(builder.fcmp_ordered(">", test, zero), value, zero)

    return _lanewise(operation, test, value)


def picker(picks: Callable[[int], Iterable[int]] | tuple[int, ...]) -> Any:
    """Return a function that picks lanes from two vectors laid end to end. `picks` may depend on their length."""

    @_intrinsic
    def pick(typing: Any, a: Any, b: Any) -> Any:
        chosen = list(picks(a.lanes) if callable(picks) else picks)
        return a(a, a), lambda context, builder, signature, args: _shuffle(builder, args[0], args[1], chosen)

    return pick


evens, odds = picker(lambda lanes: range(0, 2 * lanes, 2)), picker(lambda lanes: range(1, 2 * lanes, 2))
zip_low = picker(lambda lanes: (k // 2 + k % 2 * lanes for k in range(lanes)))
zip_high = picker(lambda lanes: ((k + lanes) // 2 + k % 2 * lanes for k in range(lanes)))


def _define(symbol: Any, instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), a, b)

    options: Any = known_options(forceinline=True, _nrt=False)

    @overload(symbol, jit_options=options)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (must match the lambda)
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) or isinstance(b, _Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
