"""A store's files, in a folder or at a URL. Every write replaces a whole file atomically."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from bench.errors import InputError, describe

T = TypeVar("T")
CONTROL = "run"
"""The group that holds the lock, the checkpoints, withdrawn results and half-written files."""
_PATIENCE = 10.0


def _patiently(action: Callable[[], T], seconds: float = _PATIENCE) -> T:
    """Windows refuses to replace or remove a file while a reader, or a virus scanner, has it open."""
    deadline, pause = time.monotonic() + seconds, 0.002
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(pause := min(2 * pause, 0.1))
    return action()


class Files:
    """A local folder.

    A writer prepares each file in `staging`. Whoever takes the store over removes that folder, and so ends
    the old writer's writing, even in the middle of a commit.
    """

    def __init__(self, location: str) -> None:
        self.location, self.root = location, Path(location).expanduser()
        self.staging: str | None = None
        self.before_change: Callable[[], None] = lambda: None

    def get(self, key: str) -> bytes | None:
        try:
            return _patiently((self.root / key).read_bytes, 0.5)
        except (FileNotFoundError, NotADirectoryError):
            return None

    @contextmanager
    def _prepared(self, content: bytes, durable: bool) -> Iterator[Path]:
        partial = self.root / (self.staging or CONTROL) / f"{uuid.uuid4().hex[:16]}.partial"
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
        with self._prepared(content, durable) as partial:
            (target := self.root / key).parent.mkdir(parents=True, exist_ok=True)
            _patiently(lambda: os.replace(partial, target))

    def create(self, key: str, content: bytes) -> None:
        """Write a file only if there is none, or raise FileExistsError. NFS and Lustre make this atomic too."""
        (target := self.root / key).parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(content)

    def stage(self, folder: str | None) -> None:
        if folder:
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        self.staging = folder

    def names(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self.root / folder)
        except FileNotFoundError:
            return []

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size of each file below a folder, by its path from there."""
        found, top = {}, str(self.root / folder)
        for parent, _, names in os.walk(top):
            for name in names:
                with suppress(FileNotFoundError):
                    path = os.path.join(parent, name)
                    found[path[len(top) + 1 :].replace(os.sep, "/")] = os.path.getsize(path)
        return found

    def remove(self, key: str) -> None:
        self.before_change()
        path = self.root / key
        with suppress(FileNotFoundError):
            _patiently(lambda: shutil.rmtree(path) if path.is_dir() else path.unlink())

    def check_writable(self) -> None:
        """Refuse a place that is plainly unwritable, without writing to it."""
        nearest = next(folder for folder in (self.root, *self.root.absolute().parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            fault = "is not writable" if nearest.is_dir() else "is a file"
            raise InputError(
                f"{self.location}: cannot write the store, as {nearest} {fault}; choose another with --store"
            )

    @property
    def address(self) -> str:
        """A name for the store that does not depend on the working folder."""
        return str(self.root.resolve())


class RemoteFiles(Files):
    """An object store, through fsspec. It has no staging, so `before_change` guards its writes too."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location, self.before_change = location.rstrip("/"), lambda: None
        try:
            self._system, self._path = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{location}: {error}; give a folder, or an s3:// URL with s3fs installed") from None

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # each backend has its own classes for credentials and connections
            raise OSError(describe(error)) from None

    def get(self, key: str) -> bytes | None:
        with self._errors(), suppress(FileNotFoundError):
            return self._system.cat_file(f"{self._path}/{key}")
        return None

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        self.before_change()
        with self._errors():
            self._system.pipe_file(f"{self._path}/{key}", content)

    def create(self, key: str, content: bytes) -> None:
        with self._errors():
            self._system.pipe_file(f"{self._path}/{key}", content, mode="create")

    def stage(self, folder: str | None) -> None:
        pass

    def names(self, folder: str = "") -> list[str]:
        with self._errors(), suppress(FileNotFoundError):
            paths = self._system.ls(f"{self._path}/{folder}".rstrip("/"), detail=False)
            return [path.rstrip("/").rpartition("/")[2] for path in paths]
        return []

    def sizes(self, folder: str) -> dict[str, int]:
        top = f"{self._path}/{folder}"
        with self._errors(), suppress(FileNotFoundError):
            return {path[len(top) + 1 :]: facts["size"] for path, facts in self._system.find(top, detail=True).items()}
        return {}

    def remove(self, key: str) -> None:
        self.before_change()
        with self._errors():
            for path in self._system.find(f"{self._path}/{key}"):  # `rm` would read [ and * as a pattern
                with suppress(FileNotFoundError):
                    self._system.rm_file(path)

    def check_writable(self) -> None:
        """Only a write can tell, and taking the lease is the first."""

    @property
    def address(self) -> str:
        return self.location


def _folder_of(url: str) -> str:
    from urllib.request import url2pathname

    literal = url.removeprefix("file://")
    path = url2pathname(literal.removeprefix("localhost") if urlsplit(url).netloc == "localhost" else literal)
    return literal if not os.path.exists(path) and os.path.exists(os.path.join(literal, "zarr.json")) else path


def open_files(store: Any) -> Files:
    if not isinstance(store, str | os.PathLike) or not str(store).strip():
        raise InputError(f"the store is {store!r}; give a path or an s3:// URL")
    location = os.fspath(store)
    if location.startswith("file://"):
        return Files(_folder_of(location))
    return RemoteFiles(location) if "://" in location else Files(location)
