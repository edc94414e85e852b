"""Names for the untyped objects of Numba and llvmlite, with which `simd` and `threads` write their intrinsics.

An intrinsic is a function for kernels that is written in LLVM instructions. Its Python body runs while a kernel is
being compiled, and is given the types of the arguments, not their values:

    @intrinsic
    def double(typing: TypingContext, value: NumbaType) -> Definition:
        def emit(context: Context, builder: Builder, signature: Signature, args: Arguments) -> Value:
            return builder.fadd(args[0], args[0])

        return value(value), emit

It returns a signature, written as `result_type(*argument_types)`, and a function that emits the instructions. A
kernel calls it without the first parameter, as `double(x)`. Python cannot call it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from numba import extending

TypingContext: TypeAlias = Any
"""The state of Numba's type inference. Every intrinsic is given it first."""
NumbaType: TypeAlias = Any
"""The type of a value in a kernel, such as `numba.types.float64`."""
Signature: TypeAlias = Any
"""The Numba types of a call: its `return_type` and its `args`."""
Context: TypeAlias = Any
"""Numba's target context, which knows how each Numba type is represented in LLVM."""
ModelManager: TypeAlias = Any
"""Numba's registry of those representations."""
Builder: TypeAlias = Any
"""llvmlite's `IRBuilder`, which appends instructions to the function that is being compiled."""
Value: TypeAlias = Any
"""An LLVM value: a constant, or the result of an instruction."""
CompiledFunction: TypeAlias = Any
"""A function that only compiled code can call. Numba checks its arguments."""

Arguments: TypeAlias = Sequence[Value]
Emitter: TypeAlias = Callable[[Context, Builder, Signature, Arguments], Value]
Definition: TypeAlias = tuple[Signature, Emitter] | None
"""What the body of an intrinsic returns. None refuses the types of the arguments."""

intrinsic: Callable[[Callable[..., Definition]], CompiledFunction] = extending.intrinsic


def element_pointer(context: Context, builder: Builder, array_type: NumbaType, array: Value, index: Value) -> Value:
    """Emit the address of the element at a flat index of a C-contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index])
