"""A store's files, in a folder or at a URL. Every write replaces a whole file atomically."""

import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from bench.errors import InputError, describe
from bench.store.bucket import Bucket, is_folder_marker

T = TypeVar("T")
CONTROL = "run"
"""The group that holds the lock, the checkpoints, withdrawn results and half-written files."""
_PATIENCE = 10.0
_TOMBSTONE = b"relaxbench is removing this file "
"""How a file on S3 begins in the moment before it is deleted."""


class Version(NamedTuple):
    """A file as it was once read, on which a later change may be made conditional. Only S3 gives an ETag."""

    content: bytes
    etag: str = ""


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

    def version(self, key: str) -> Version | None:
        content = self.get(key)
        return None if content is None else Version(content)

    def put_if_unchanged(self, key: str, seen: Version, content: bytes) -> bool:
        """Replace a file only if it is still the version that was seen, and say whether it was."""
        if self.version(key) != seen:
            return False
        self.put(key, content, durable=False)
        return True

    def remove_if_unchanged(self, key: str, seen: Version) -> None:
        if self.version(key) == seen:
            self.remove(key)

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
    """Any file system of fsspec. It has no staging, so `before_change` guards its writes too."""

    def __init__(self, location: str, **options: object) -> None:
        import fsspec

        self.location, self.before_change = location.rstrip("/"), lambda: None
        try:
            self._system, self._path = fsspec.url_to_fs(self.location, use_listings_cache=False, **options)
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


class S3Files(RemoteFiles):
    """A store on S3, where a request may arrive long after it was sent: a link stalls, and s3fs retries.

    No check before a request can stop that, so the server itself must refuse whatever comes too late.

    - The lease changes only by If-Match and If-None-Match. Its content, and so its ETag, never repeats.
    - For data, If-Match is not enough. An ETag is a hash of the content, so it still matches a file that the next
      writer has only read, or has written again with the same bytes. A file is therefore uploaded to `staging`,
      and copied into place. The next writer empties that folder before it reads, after which the copy fails.
    - To be removed, a file is replaced in that way by a unique tombstone, which is then deleted by If-Match.
    """

    def __init__(self, location: str) -> None:
        # Without concurrency, s3fs reads a file in one request, and cannot mix two versions of it.
        super().__init__(location, max_concurrency=1)
        self.staging = None
        self._bucket = Bucket(self._system, self._path)

    def get(self, key: str) -> bytes | None:
        content = super().get(key)
        if content is None or content.startswith(_TOMBSTONE):
            return None
        return content

    @contextmanager
    def _staged(self, content: bytes) -> Iterator[str]:
        """Upload to the staging folder, and yield the key from which to copy."""
        source = f"{self.staging}/{uuid.uuid4().hex[:16]}.partial"
        self._system.pipe_file(f"{self._path}/{source}", content)
        # The check must follow the upload: whoever takes the lease after the check will find the upload.
        self.before_change()
        try:
            yield source
        except FileNotFoundError:
            # If a successor has removed the upload, the check says so.
            self.before_change()
            raise
        self._bucket.delete(source)

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        if not self.staging:
            super().put(key, content)
            return
        with self._errors(), self._staged(content) as source:
            self._bucket.copy(source, key)

    def remove(self, key: str) -> None:
        with self._errors():
            found = [name for name in self._bucket.sizes(key) if name == key or name.startswith(f"{key}/")]
            fenced = [name for name in found if self.staging and not is_folder_marker(name)]
            if fenced:
                with self._staged(_TOMBSTONE + uuid.uuid4().hex.encode()) as tombstone:
                    for name in fenced:
                        etag = self._bucket.copy(tombstone, name)
                        self._bucket.delete_if(name, etag)
            for name in set(found) - set(fenced):
                self._bucket.delete(name)

    def _put_if(self, key: str, content: bytes, etag: str | None) -> bool:
        with self._errors():
            written = self._bucket.put_if(key, content, etag)
        # If the reply to a write is lost, the retry is refused because the write itself succeeded.
        return written or self.get(key) == content

    def create(self, key: str, content: bytes) -> None:
        if not self._put_if(key, content, etag=None):
            raise FileExistsError(key)

    def version(self, key: str) -> Version | None:
        # The ETag is read first, so a change between the two requests can only make a condition fail.
        with self._errors():
            etag = self._bucket.etag(key)
        if etag is None:
            return None
        content = self.get(key)
        return None if content is None else Version(content, etag)

    def put_if_unchanged(self, key: str, seen: Version, content: bytes) -> bool:
        return self._put_if(key, content, seen.etag)

    def remove_if_unchanged(self, key: str, seen: Version) -> None:
        with self._errors():
            self._bucket.delete_if(key, seen.etag)

    def stage(self, folder: str | None) -> None:
        self.staging = folder

    def names(self, folder: str = "") -> list[str]:
        with self._errors():
            return self._bucket.names(folder)

    def sizes(self, folder: str) -> dict[str, int]:
        start = f"{folder}/"
        with self._errors():
            found = self._bucket.sizes(start)
        return {key.removeprefix(start): size for key, size in found.items() if not is_folder_marker(key)}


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
    if location.startswith(("s3://", "s3a://")):
        return S3Files(location)
    return RemoteFiles(location) if "://" in location else Files(location)
