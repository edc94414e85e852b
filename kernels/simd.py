"""Four-wide vectors for Numba kernels.

LLVM will not vectorise a loop that reads and writes one array at run-time offsets, which is what a
relaxation is. These intrinsics say it outright; LLVM maps them to AVX, SSE or NEON. A function
written on `load(array, index, like)` compiles for floats and for vectors from the same source.
Indices are flat, into C-contiguous float64 arrays, and unchecked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 4
Lanes = Any  # a float or a vector
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
_intrinsic: Callable[[Any], Any] = intrinsic


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float64x4")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned_zeros(size: int) -> np.ndarray:
    """Return zeros that start on a cache line."""
    block = np.zeros(size + 8)
    skip = -block.__array_interface__["data"][0] % 64 // 8
    return block[skip : skip + size]


def _shuffle(builder: Any, a: Any, b: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, LANES), picks))


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INT(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(kind).as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@_intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Read one float, or four if `like` is a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, like), align=8)

    return (like(array, types.intp, like), emit) if _is_flat(array) else None


@_intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a float or a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, value), emit) if _is_flat(array) else None


@_intrinsic
def splat(typing: Any, value: Any) -> Any:
    """Repeat a float in every lane."""
    return _vector(types.float64), lambda context, builder, signature, args: _widen(builder, args[0])


@_intrinsic
def total(typing: Any, value: Any) -> Any:
    """Add up the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (builder.extract_element(args[0], _INT(lane)) for lane in range(LANES))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_vector), emit


def _lanewise(operation: Callable[..., Any], *kinds: Any) -> Any:
    wide = _vector in kinds

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, *(_widen(builder, arg) if wide else arg for arg in args))

    result = _vector if wide else types.float64
    return result(*(kind if kind == _vector else types.float64 for kind in kinds)), emit


@_intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, in one instruction where the processor has it."""

    def operation(builder: Any, *args: Any) -> Any:
        kind = args[0].type
        name = "llvm.fmuladd." + ("v4f64" if kind == _VECTOR else "f64")
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name), args
        )

    return _lanewise(operation, a, b, c)


@_intrinsic
def where_positive(typing: Any, test: Any, value: Any) -> Any:
    """Return `value` where `test` > 0, and zero elsewhere."""

    def operation(builder: Any, test: Any, value: Any) -> Any:
        zero = ir.Constant(test.type, None)
        return builder.select(builder.fcmp_ordered(">", test, zero), value, zero)

    return _lanewise(operation, test, value)


def _picker(picks: list[int]) -> Any:
    @_intrinsic
    def pick(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, a, b: _shuffle(builder, a, b, picks), a, b)

    return pick


evens, odds = _picker([0, 2, 4, 6]), _picker([1, 3, 5, 7])
zip_low, zip_high = _picker([0, 4, 1, 5]), _picker([2, 6, 3, 7])


def _define(symbol: Any, instruction: str) -> None:
    @_intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b), a, b)

    @overload(symbol, jit_options={"forceinline": True, "_nrt": False})
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (must match the lambda)
        return (lambda a, b: apply(a, b)) if _vector in (a, b) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
