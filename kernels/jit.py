"""The decorators with which every kernel is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar, cast

import numba
import numpy as np

from kernels import cache

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math flag is set, so NaN and infinity propagate and divergence stays visible.
# Kernels never allocate, which lets them drop Numba's reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_loads = 0

not_literal: Callable[[int], Any] = np.int64
"""Wraps a constant argument, for which Numba would otherwise compile the callee again."""


def loads() -> int:
    """Count the kernels compiled or loaded so far. A timing across a change in it is void."""
    return _loads


@contextmanager
def _enabled() -> Iterator[None]:
    """Kernels are written in vector intrinsics, which Python cannot run, so NUMBA_DISABLE_JIT passes them by."""
    config: Any = numba.config
    before, config.DISABLE_JIT = config.DISABLE_JIT, 0
    try:
        yield
    finally:
        config.DISABLE_JIT = before


def _njit(function: Callable[..., Any], **options: Any) -> Any:
    with _enabled():
        return numba.njit(**_OPTIONS, **options)(function)


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, _njit(function, forceinline=True, no_cpython_wrapper=True))


def helper(function: F) -> F:
    """Compile a helper that kernels call, and Python does not."""
    return cast(F, _njit(function, no_cpython_wrapper=True))


def kernel(function: F) -> F:
    """Compile a function for Python to call, on first use and once a host. It releases the GIL."""
    dispatcher = _njit(function)
    entries, build = cache.attach(dispatcher), dispatcher.compile

    def build_once(signature: Any) -> Any:
        global _loads
        _loads += 1
        with entries.turn() if entries else nullcontext(), _enabled():
            return build(signature)

    dispatcher.compile = build_once
    return cast(F, dispatcher)
