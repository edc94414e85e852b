"""Compiled kernels on disk.

Numba's own cache misses a change to a callee in another file, trusts a damaged entry, and has an index that two
processes can tangle. Here the folder is keyed on all kernel sources, and each entry is one file with a checksum,
written atomically. So no lock is needed to be right, and whatever goes wrong costs only compiling again.

Those entries rest on private names of Numba. If one is missing, Numba's own files are used, in the same folder.
"""

import functools
import getpass
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

T = TypeVar("T")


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

    def __init__(self, stem: Path, dumps: Callable[[object], bytes]) -> None:
        self._stem = stem
        self._dumps = dumps

    def _path(self, key: Any) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            stored, data = pickle.loads(content[32:])
            return data if stored == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._dumps((key, data))
        partial = self._stem.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


def _keep_in_entries(dispatcher: Any, stem: Path) -> bool:
    """Put `Entries` in place of Numba's index and data files, and say whether this Numba allows that."""
    try:
        from numba.core.serialize import dumps

        cache = dispatcher._cache
        load_overload = cache._load_overload
        save_overload = cache._save_overload
        numbas_files = cache._cache_file
    except (ImportError, AttributeError):
        return False
    # To assign to a name that Numba no longer uses would raise nothing, and do nothing.
    replaced = [(numbas_files, "load"), (numbas_files, "save"), (cache, "load_overload"), (cache, "save_overload")]
    if not all(hasattr(owner, name) for owner, name in replaced):
        return False

    def load(*arguments: object) -> object:
        # Numba's own way in first imports its whole compiler and SciPy. These kernels need neither.
        with suppress(Exception):
            return load_overload(*arguments)
        return None

    def save(*arguments: object) -> None:
        # The disk or the quota may be full. The kernel has been compiled all the same.
        with suppress(Exception):
            save_overload(*arguments)

    cache._cache_file = Entries(stem, dumps)
    cache.load_overload = load
    cache.save_overload = save
    return True


class KernelCache:
    """One kernel's place in the cache folder, for a dispatcher that was made with `cache=True`.

    `needs_runtime` says that the kernel calls Numba's runtime, which only Numba's own way of loading starts.
    """

    def __init__(self, dispatcher: Any, folder: Path, needs_runtime: bool) -> None:
        self._folder = folder
        self._name = dispatcher.__name__
        self._stem = folder / f"{dispatcher.__module__}.{self._name}"
        self._uses_numbas_files = needs_runtime or not _keep_in_entries(dispatcher, self._stem)

    def compile(self, compile_or_load: Callable[[], T]) -> T:
        """Run the dispatcher's own compilation, so that no fault of the cache makes it fail."""
        with self._lock():
            if not self._uses_numbas_files:
                return compile_or_load()
            with suppress(Exception):
                return compile_or_load()
            # Numba raises if it cannot read an entry, which is now removed, or cannot save one, in which case it
            # already holds the compiled kernel. An error in the kernel itself is raised again.
            self._remove_numbas_files()
            with suppress(OSError):
                return compile_or_load()
            # The entry was damaged, and its replacement could not be saved either.
            return compile_or_load()

    def _remove_numbas_files(self) -> None:
        with suppress(OSError):
            for path in self._folder.glob(f"*/*.{self._name}-*.nb[ic]"):
                path.unlink(missing_ok=True)

    @contextmanager
    def _lock(self) -> Iterator[None]:
        """Wait for any process that is compiling this kernel, where the disk has locks, to load its work."""
        with ExitStack() as stack:
            with suppress(ImportError, OSError):
                import fcntl

                fcntl.flock(stack.enter_context(open(f"{self._stem}.lock", "ab")), fcntl.LOCK_EX)
            yield
