"""Compile options and the on-disk cache, in one place.

Numba's own cache misses a change to a callee in another file and has no lock. So the folder is
keyed on all kernel sources, and a process compiles or loads only while it holds the folder's lock.
"""

import functools
import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock

F = TypeVar("F", bound=Callable[..., Any])

# No fast-math flag is set, so NaN and infinity propagate and divergence stays visible.
# Kernels never allocate, which lets them drop Numba's reference counting.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_njit: Any = numba.njit
_loads = 0

not_literal: Callable[[int], Any] = np.int64
"""Wraps a constant argument, for which Numba would otherwise compile the callee again."""


def loads() -> int:
    """Count the kernels compiled or loaded so far. A timing across a change in it is void."""
    return _loads


def _cache_roots() -> Iterator[Path]:
    for variable in ("RELAXBENCH_CACHE", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "relaxbench"
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    yield Path(tempfile.gettempdir()) / f"relaxbench-{user}"


@functools.cache
def cache_folder() -> Path | None:
    """Return the first writable cache folder, or None if kernels must compile in memory."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    for root in _cache_roots():
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Cache entries are code, so another user's folder is never loaded from.
        if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
            return folder
    return None


def inline(function: F) -> F:
    """Compile a helper into each kernel that calls it."""
    return cast(F, _njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def helper(function: F) -> F:
    """Compile a helper that kernels call, and Python does not."""
    return cast(F, _njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def _load_lightly(cache: Any) -> None:
    """Before it loads an entry, Numba imports its whole compiler and SciPy. These kernels need neither."""
    if hasattr(cache, "_load_overload"):
        load = cache._load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            with suppress(OSError):  # an unreadable entry is compiled again
                return load(signature, context)

        cache.load_overload = load_overload


def kernel(function: F) -> F:
    """Compile a function for Python to call, on first use and once a host. It releases the GIL."""
    dispatcher: Any = _njit(**_OPTIONS)(function)
    folder = cache_folder()
    if folder is not None:
        config: Any = numba.config
        before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = before
        _load_lightly(dispatcher._cache)
    build = dispatcher.compile

    def build_once(signature: Any) -> Any:
        global _loads
        _loads += 1
        if folder is None or not folder.is_dir():
            return build(signature)
        with FileLock(folder / f"{function.__module__}.{function.__name__}.lock"):
            return build(signature)

    dispatcher.compile = build_once
    return cast(F, dispatcher)
