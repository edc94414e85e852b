"""A store's files in a folder. The methods of `Files` are also the interface that the remote stores implement."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from bench.errors import InputError
from bench.store.paths import CONTROL, PARTIAL_SUFFIX

T = TypeVar("T")

_CHANGE_RETRY_SECONDS = 10.0
"""How long to keep trying to replace or remove a file that another process has open."""
_READ_RETRY_SECONDS = 0.5
"""How long to keep trying to read a file to which access is denied."""
_FIRST_PAUSE_SECONDS = 0.004
_LONGEST_PAUSE_SECONDS = 0.1
"""The pause between two tries doubles from the first value up to this one."""


class Version(NamedTuple):
    """A file as it was once read, on which a later change may be made conditional. Only S3 gives an ETag."""

    content: bytes
    etag: str = ""


def partial_name() -> str:
    """Return a unique name for a file that is yet to be moved into place."""
    return uuid.uuid4().hex[:16] + PARTIAL_SUFFIX


def _retry_while_denied(action: Callable[[], T], seconds: float) -> T:
    """Call `action` until it raises no PermissionError. After `seconds`, that error is passed on.

    Windows refuses to replace or remove a file while a reader, or a virus scanner, has it open.
    """
    deadline = time.monotonic() + seconds
    pause = _FIRST_PAUSE_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
    return action()


def _remove_file_or_folder(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink()


class Files:
    """The files of a store in a local or a shared folder. A *key* is a path within the store, with forward slashes.

    The lease (`bench.store.lock`) has two means to stop a driver that has lost the store from changing it:

    - It gives the driver a staging folder, in which `put` prepares each file. Whoever takes the store over removes
      that folder, so every later `put` fails, even in the middle of a commit.
    - It sets `before_change` to a function that raises OSError once the lease is lost. That is called before each
      change that does not pass through the staging folder.
    """

    def __init__(self, location: str) -> None:
        self.location = location
        """The store's name as messages give it."""
        self.root = Path(location).expanduser()
        self.staging: str | None = None
        """The key of the staging folder, while a lease is held."""
        self.before_change: Callable[[], None] = lambda: None

    @property
    def address(self) -> str:
        """A name for the store that does not depend on the working folder."""
        return str(self.root.resolve())

    def get(self, key: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            return _retry_while_denied((self.root / key).read_bytes, _READ_RETRY_SECONDS)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, folder: str = "") -> list[str]:
        """Return the names of the files and folders directly in a folder. A missing folder counts as empty."""
        try:
            return os.listdir(self.root / folder)
        except FileNotFoundError:
            return []

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size in bytes of each file at any depth below a folder, by its path from there."""
        top = str(self.root / folder)
        sizes = {}
        for parent, _, names in os.walk(top):
            for name in names:
                path = os.path.join(parent, name)
                relative_path = path[len(top) + 1 :].replace(os.sep, "/")
                with suppress(FileNotFoundError):  # a writer may have removed it since the listing
                    sizes[relative_path] = os.path.getsize(path)
        return sizes

    @contextmanager
    def _partial_file(self, content: bytes, durable: bool) -> Iterator[Path]:
        """Write a temporary file, and yield its path. It is removed afterwards, unless it has been moved away."""
        partial = self.root / (self.staging or CONTROL) / partial_name()
        # A staging folder must never be made again: its absence is what stops a driver that has lost the lease.
        if not self.staging:
            partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            yield partial
        finally:
            with suppress(OSError):
                partial.unlink()

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        """Write or replace a whole file atomically. If `durable`, the content is flushed to the disk beforehand."""
        target = self.root / key
        with self._partial_file(content, durable) as partial:
            target.parent.mkdir(parents=True, exist_ok=True)
            _retry_while_denied(lambda: os.replace(partial, target), _CHANGE_RETRY_SECONDS)

    def create(self, key: str, content: bytes) -> None:
        """Write a file only if there is none, or raise FileExistsError.

        Of several processes that try at once, exactly one succeeds, on NFS and Lustre too. Unlike with `put`, a
        reader may see the file before its content is complete.
        """
        target = self.root / key
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(content)

    def remove(self, key: str) -> None:
        """Remove a file, or a folder with all that is in it. One that is missing is no error."""
        self.before_change()
        path = self.root / key
        with suppress(FileNotFoundError):
            _retry_while_denied(lambda: _remove_file_or_folder(path), _CHANGE_RETRY_SECONDS)

    def version(self, key: str) -> Version | None:
        """Read a file for a later `put_if_unchanged` or `remove_if_unchanged`. Return None if there is none."""
        content = self.get(key)
        return None if content is None else Version(content)

    def put_if_unchanged(self, key: str, seen: Version, content: bytes) -> bool:
        """Replace a file only if it is still the version that was seen, and say whether it was.

        Here the comparison and the write are two steps. Only `S3Files` makes them one.
        """
        if self.version(key) != seen:
            return False
        self.put(key, content, durable=False)
        return True

    def remove_if_unchanged(self, key: str, seen: Version) -> None:
        if self.version(key) == seen:
            self.remove(key)

    def stage(self, folder: str | None) -> None:
        """Create a staging folder, and pass all later writes through it. With None, stop using one."""
        if folder:
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        self.staging = folder

    def check_writable(self) -> None:
        """Refuse a place that is plainly unwritable, without writing to it."""
        nearest = next(path for path in (self.root, *self.root.absolute().parents) if path.exists())
        if nearest.is_dir() and os.access(nearest, os.W_OK):
            return
        fault = "is not writable" if nearest.is_dir() else "is a file"
        raise InputError(f"{self.location}: cannot write the store, as {nearest} {fault}; choose another with --store")
