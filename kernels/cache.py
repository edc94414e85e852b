"""Compiled kernels on disk.

Numba's own cache misses a change to a callee in another file, trusts a damaged entry, and has an index that two
processes can tangle. Here the folder is keyed on all kernel sources, and each entry is one file with a checksum,
written atomically. So no lock is needed to be right, and whatever goes wrong costs only compiling again.
"""

import functools
import getpass
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps


def _roots() -> Iterator[Path]:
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
    for source in sorted(Path(__file__).parent.rglob("[!.]*.py")):
        digest.update(source.read_bytes())
    for root in _roots():
        folder = root / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (probe := folder / f"{uuid.uuid4().hex}.partial").touch()
            probe.unlink()
        except OSError:
            continue
        # Cache entries are code, so another user's folder is never loaded from.
        if not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid():
            return folder
    return None


class Entries:
    """One kernel's entries. It stands in for Numba's index and data files."""

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            stored, data = pickle.loads(content[32:])
            return data if stored == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        content, partial = dumps((key, data)), self._stem.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait for any process that is compiling this kernel, where the disk has locks, to load its work."""
        with ExitStack() as stack:
            with suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(stack.enter_context(open(f"{self._stem}.lock", "ab")), fcntl.LOCK_EX)
            yield


def attach(dispatcher: Any) -> Entries | None:
    """Let a dispatcher keep its machine code in the cache, if there is one."""
    if (folder := cache_folder()) is None:
        return None
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    except (OSError, RuntimeError):
        return None
    finally:
        config.CACHE_DIR = before
    cache, function = dispatcher._cache, dispatcher.py_func
    entries = cache._cache_file = Entries(folder / f"{function.__module__}.{function.__name__}")

    def load(signature: Any, context: Any) -> Any:
        # Numba's own way in first imports its whole compiler and SciPy. These kernels need neither.
        with suppress(Exception):
            return cache._load_overload(signature, context)

    def save(signature: Any, result: Any) -> None:
        with suppress(OSError):  # the disk or the quota is full
            cache._save_overload(signature, result)

    if hasattr(cache, "_load_overload"):
        cache.load_overload, cache.save_overload = load, save
    return entries
