"""A store's files, in a folder or at a URL. Every write replaces a whole file atomically."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bench.errors import InputError, describe

CONTROL = "run"
"""The group that holds the lock, the checkpoints and half-written files."""


class Files:
    """A local folder."""

    def __init__(self, location: str) -> None:
        self.location, self.root = location, Path(location).expanduser()

    def get(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        target, partial = self.root / key, self.root / CONTROL / f"{uuid.uuid4().hex}.partial"
        for folder in (partial.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def names(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self.root / folder)
        except FileNotFoundError:
            return []

    def remove(self, key: str) -> None:
        path = self.root / key
        shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

    def check_writable(self) -> None:
        """Refuse a place that is plainly unwritable, without writing to it."""
        nearest = next(folder for folder in (self.root, *self.root.absolute().parents) if folder.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            fault = "is not writable" if nearest.is_dir() else "is a file"
            raise InputError(
                f"{self.location}: cannot write the store, as {nearest} {fault}; choose another with --store"
            )

    def for_zarr(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.root, read_only=True)


class RemoteFiles(Files):
    """An object store, through fsspec."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location.rstrip("/")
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
        with self._errors():
            self._system.pipe_file(f"{self._path}/{key}", content)

    def create(self, key: str, content: bytes) -> None:
        """Write a file only if there is none, or raise FileExistsError."""
        with self._errors():
            self._system.pipe_file(f"{self._path}/{key}", content, mode="create")

    def names(self, folder: str = "") -> list[str]:
        with self._errors(), suppress(FileNotFoundError):
            paths = self._system.ls(f"{self._path}/{folder}".rstrip("/"), detail=False)
            return [path.rstrip("/").rpartition("/")[2] for path in paths]
        return []

    def remove(self, key: str) -> None:
        with self._errors(), suppress(FileNotFoundError):
            self._system.rm(f"{self._path}/{key}", recursive=True)

    def check_writable(self) -> None:
        """Only a write can tell, and taking the lease is the first."""

    def for_zarr(self) -> Any:
        return self.location


def open_files(store: Any) -> Files:
    if not isinstance(store, str | os.PathLike) or not str(store).strip():
        raise InputError(f"the store is {store!r}; give a path or an s3:// URL")
    location = os.fspath(store).removeprefix("file://")
    return RemoteFiles(location) if "://" in location else Files(location)
