"""Keep compiled kernels on disk. The decorators in `jit` give each kernel a `KernelCache`.

Numba's own cache misses a change to a callee in another file, trusts a damaged entry, and has an index that two
processes can corrupt. Here the folder is named by a digest of all kernel sources, and each entry is one file with a
checksum, written atomically. So correctness needs no lock, and whatever goes wrong costs only compiling again.

    <root>/<digest of the sources>/<module>.<kernel>.<digest of the key>.nbc    one for each compiled signature
                                   <module>.<kernel>.lock

These entries rest on private names of Numba. If one is missing, Numba's own files are used, in the same folder.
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
from typing import Any, TypeAlias, TypeVar

import numba

T = TypeVar("T")

Dispatcher: TypeAlias = Any
"""What `numba.njit` returns: a callable that compiles its function for each new set of argument types."""

_NAME_DIGITS = 16
"""The hexadecimal digits of a digest that go into the name of a folder or a file."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _candidate_roots() -> Iterator[Path]:
    """Yield the places that may hold the cache folder, in order of preference."""
    for variable in ("RELAXBENCH_CACHE", "NUMBA_CACHE_DIR"):
        if os.environ.get(variable):
            yield Path(os.environ[variable])
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "relaxbench"
    user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
    yield Path(tempfile.gettempdir()) / f"relaxbench-{user}"


def _digest_of_sources() -> str:
    """Digest the versions of Numba and Python, and every source file of this package that is not hidden."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]}".encode())
    for source in sorted(Path(__file__).parent.rglob("[!.]*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:_NAME_DIGITS]


def _temporary_file(folder: Path) -> Path:
    """Return a path that no other process will choose."""
    return folder / f"{uuid.uuid4().hex}.partial"


def _make_writable_folder(folder: Path) -> bool:
    """Make the folder if it is missing, and say whether a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = _temporary_file(folder)
        probe.touch()
        probe.unlink()
    except OSError:
        return False
    return True


def _belongs_to_this_user(folder: Path) -> bool:
    """Where the system has no user ids, as on Windows, every folder passes."""
    return not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()


@functools.cache
def cache_folder() -> Path | None:
    """Return the first writable cache folder, or None if kernels must compile in memory."""
    name = _digest_of_sources()
    for root in _candidate_roots():
        folder = root / name
        # Cache entries are code, so another user's folder is never loaded from.
        if _make_writable_folder(folder) and _belongs_to_this_user(folder):
            return folder
    return None


class _ChecksummedEntries:
    """One kernel's entries, in place of Numba's index and data files. Numba calls `load` and `save`.

    Numba's `key` names the argument types and the processor. A file holds a SHA-256 checksum, and then the pickle of
    (key, data) that it covers. `stem` is the start of each file's path, and `dumps` is Numba's pickler.
    """

    def __init__(self, stem: Path, dumps: Callable[[object], bytes]) -> None:
        self._stem = stem
        self._dumps = dumps

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:_NAME_DIGITS]
        return Path(f"{self._stem}.{digest}.nbc")

    def load(self, key: object) -> object:
        """Return the data saved under `key`, or None if the file is damaged. A missing file raises an OSError."""
        content = self._path(key).read_bytes()
        checksum = content[:_CHECKSUM_BYTES]
        pickled = content[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return None
        stored_key, data = pickle.loads(pickled)
        return data if stored_key == key else None

    def save(self, key: object, data: object) -> None:
        """Write the entry under another name and then rename it, so that nobody reads half of it."""
        pickled = self._dumps((key, data))
        partial = _temporary_file(self._stem.parent)
        try:
            partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


def _install_entries(dispatcher: Dispatcher, stem: Path) -> bool:
    """Make the dispatcher use `_ChecksummedEntries`, and say whether this version of Numba allows that."""
    try:
        from numba.core.serialize import dumps

        cache = dispatcher._cache
        load_overload = cache._load_overload
        save_overload = cache._save_overload
        numbas_files = cache._cache_file
    except (ImportError, AttributeError):
        return False
    # Assigning to a name that Numba does not use would raise nothing, and do nothing. So check each one first.
    replaced = [(numbas_files, "load"), (numbas_files, "save"), (cache, "load_overload"), (cache, "save_overload")]
    if not all(hasattr(owner, name) for owner, name in replaced):
        return False

    def load(*arguments: object) -> object:
        # Numba's public `load_overload` first imports its whole compiler and SciPy. These kernels need neither.
        with suppress(Exception):
            return load_overload(*arguments)
        return None

    def save(*arguments: object) -> None:
        # The disk or the quota may be full. The kernel has been compiled all the same.
        with suppress(Exception):
            save_overload(*arguments)

    cache._cache_file = _ChecksummedEntries(stem, dumps)
    cache.load_overload = load
    cache.save_overload = save
    return True


class KernelCache:
    """One kernel's place in the cache folder, for a dispatcher that was made with `cache=True`.

    `needs_runtime` says that the kernel calls Numba's runtime, which counts references to arrays. Only Numba's own
    way of loading starts that runtime, so such a kernel is kept in Numba's own files.
    """

    def __init__(self, dispatcher: Dispatcher, folder: Path, needs_runtime: bool) -> None:
        self._folder = folder
        self._name = dispatcher.__name__
        self._stem = folder / f"{dispatcher.__module__}.{self._name}"
        if needs_runtime:
            self._uses_numbas_files = True
        else:
            installed = _install_entries(dispatcher, self._stem)
            self._uses_numbas_files = not installed

    def compile(self, compile_or_load: Callable[[], T]) -> T:
        """Run the dispatcher's own compilation, so that no fault of the cache makes it fail."""
        with self._lock():
            if not self._uses_numbas_files:
                return compile_or_load()
            with suppress(Exception):
                return compile_or_load()
            # Numba raises if it cannot read an entry, so remove the entries and try again. It also raises if it
            # cannot save one, but then it already holds the compiled kernel. An error in the kernel is raised again.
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
        """Wait for any other process that is compiling this kernel, so as to load its work and not repeat it.

        The lock only saves time. Where the system or the disk has no locks, go on without it.
        """
        with ExitStack() as stack:
            with suppress(ImportError, OSError):
                import fcntl

                lock_file = stack.enter_context(open(f"{self._stem}.lock", "ab"))
                fcntl.flock(lock_file, fcntl.LOCK_EX)
            yield
