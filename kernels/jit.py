"""The decorators with which every kernel is compiled."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from kernels.cache import KernelCache, cache_folder

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math flag is set, so NaN and infinity propagate and divergence stays visible.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
# Kernels never allocate, which lets them drop Numba's reference counting.
# These options only save time, so one that Numba has renamed is left out.
_TUNING = {"_nrt": False, "no_cfunc_wrapper": True}
_loads = 0

not_literal: Callable[[int], Any] = np.int64
"""Wraps a constant argument, for which Numba would otherwise compile the callee again."""


def loads() -> int:
    """Count the kernels compiled or loaded so far. A timing across a change in it is void."""
    return _loads


@contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    """Change one of Numba's settings for a moment, if it has that setting."""
    if not hasattr(numba.config, name):
        yield
        return
    before = getattr(numba.config, name)
    setattr(numba.config, name, value)
    try:
        yield
    finally:
        setattr(numba.config, name, before)


def _enabled() -> AbstractContextManager[None]:
    """Kernels are written in vector intrinsics, which Python cannot run, so NUMBA_DISABLE_JIT passes them by."""
    return _setting("DISABLE_JIT", 0)


def _is_known(option: str) -> bool:
    """Say whether Numba has an undocumented option. It would refuse an unknown one only when it compiles."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def known_options(**options: bool) -> dict[str, Any]:
    """Return those of these undocumented options that Numba has."""
    return {option: value for option, value in options.items() if _is_known(option)}


def _njit(function: Callable[..., Any], cached: bool = False, **tuning: bool) -> Any:
    with _enabled():
        return numba.njit(cache=cached, **_OPTIONS, **known_options(**_TUNING, **tuning))(function)


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, _njit(function, forceinline=True, no_cpython_wrapper=True))


def helper(function: F) -> F:
    """Compile a helper that kernels call, and Python does not."""
    return cast(F, _njit(function, no_cpython_wrapper=True))


def _with_cache(function: Callable[..., Any]) -> tuple[Any, KernelCache | None]:
    """Return a dispatcher, and its cache if it can have one."""
    folder = cache_folder()
    # Anywhere but in that folder, Numba would load a kernel whose callee has since changed.
    if folder is not None and hasattr(numba.config, "CACHE_DIR"):
        with suppress(OSError, RuntimeError), _setting("CACHE_DIR", str(folder)):
            dispatcher = _njit(function, cached=True)
            return dispatcher, KernelCache(dispatcher, folder, needs_runtime=not _is_known("_nrt"))
    return _njit(function), None


def kernel(function: F) -> F:
    """Compile a function for Python to call, on first use and once a host. It releases the GIL."""
    dispatcher, cache = _with_cache(function)
    build = dispatcher.compile

    def build_once(signature: object) -> object:
        global _loads
        _loads += 1
        with _enabled():
            return cache.compile(lambda: build(signature)) if cache else build(signature)

    dispatcher.compile = build_once
    return cast(F, dispatcher)
