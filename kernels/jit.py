"""The three decorators with which Numba compiles this package.

- `@kernel` is for a function that Python calls. Its machine code is kept on disk by `cache`.
- `@helper` is for a function that only compiled code calls.
- `@inline` is a helper that is always inlined, so that it costs nothing in an inner loop.

Compiled code cannot allocate an array, so the caller passes in each output and each scratch array. Indices are not
checked. Numba ignores annotations: it compiles a function anew for each set of argument types that it meets.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeAlias, TypeVar, cast

import numba

from kernels.cache import Dispatcher, KernelCache, cache_folder
from kernels.compiling import HelperCompiler, KernelCompiler, ignore_literals, without_garbage_collection

F = TypeVar("F", bound=Callable[..., object])

UndocumentedOptions: TypeAlias = Any
"""A dict of keywords for `numba.njit`. Numba's own annotations do not allow for them."""

_TUNING_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
"""Leave out Numba's reference counting and its fusing of array expressions, which code that never allocates does not
need, and its wrapper for calls from C. These options are undocumented and only save time, so one that Numba
does not know is not passed."""

_load_count = 0


def load_count() -> int:
    """Count the kernels compiled or loaded so far. A timing during which this count changed is void."""
    return _load_count


@contextmanager
def _numba_setting(name: str, value: object) -> Iterator[None]:
    """Change one of Numba's settings within a `with` block, if it has that setting."""
    if not hasattr(numba.config, name):
        yield
        return
    before = getattr(numba.config, name)
    setattr(numba.config, name, value)
    try:
        yield
    finally:
        setattr(numba.config, name, before)


def _jit_enabled() -> AbstractContextManager[None]:
    """Override NUMBA_DISABLE_JIT. Kernels are written in vector intrinsics, which Python cannot run."""
    return _numba_setting("DISABLE_JIT", 0)


def _is_known(option: str) -> bool:
    """Say whether Numba has an undocumented option. It would refuse an unknown one only when it compiles."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, option)


def known_options(**options: bool) -> UndocumentedOptions:
    """Return those of these undocumented options that Numba has."""
    return {option: value for option, value in options.items() if _is_known(option)}


def _njit(function: Callable[..., object], cached: bool = False, is_helper: bool = False, **tuning: bool) -> Dispatcher:
    """Return a dispatcher with this package's options, and any further undocumented ones in `tuning`."""
    options = known_options(**_TUNING_OPTIONS, **tuning)
    options["pipeline_class"] = HelperCompiler if is_helper else KernelCompiler
    if is_helper:
        options |= known_options(no_cpython_wrapper=True)
    with _jit_enabled():
        # Division by zero does not raise, and no fast-math flag is set. So NaN and infinity propagate, and
        # divergence stays visible.
        dispatcher = numba.njit(cache=cached, nogil=True, error_model="numpy", **options)(function)
    if is_helper:
        ignore_literals(dispatcher)
    return dispatcher


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, _njit(function, is_helper=True, forceinline=True))


def helper(function: F) -> F:
    """Compile a helper that kernels call. Python must not call it."""
    return cast(F, _njit(function, is_helper=True))


def _cached_dispatcher(function: Callable[..., object]) -> tuple[Dispatcher, KernelCache | None]:
    """Return a dispatcher, and its cache if it can have one."""
    folder = cache_folder()
    # Anywhere but in that folder, Numba would load a kernel whose callee has since changed.
    if folder is not None and hasattr(numba.config, "CACHE_DIR"):
        with suppress(OSError, RuntimeError), _numba_setting("CACHE_DIR", str(folder)):
            dispatcher = _njit(function, cached=True)
            return dispatcher, KernelCache(dispatcher, folder, needs_runtime=not _is_known("_nrt"))
    return _njit(function), None


def kernel(function: F) -> F:
    """Compile a function for Python to call. It releases the GIL.

    It is compiled on first use, and later processes on the same host load it from the cache.
    """
    dispatcher, cache = _cached_dispatcher(function)
    numbas_compile = dispatcher.compile

    def compile_or_load(signature: object) -> object:
        global _load_count
        _load_count += 1
        with _jit_enabled(), without_garbage_collection():
            if cache is None:
                return numbas_compile(signature)
            return cache.compile(lambda: numbas_compile(signature))

    # The dispatcher calls this whenever it meets a new set of argument types.
    dispatcher.compile = compile_or_load
    return cast(F, dispatcher)
