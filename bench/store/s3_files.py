"""A store's files on S3, where a request may arrive long after it was sent: a link stalls, and s3fs retries.

By then another driver may have taken the store over. No check before sending can prevent that, so each request has a
form that the server itself refuses if it comes too late. (An ETag is the tag that S3 gives to an object's content.
A request with If-Match succeeds only if the object still has that ETag, and one with If-None-Match only if there
is no object.)

- The lease changes only by If-Match and If-None-Match. Its content, and so its ETag, never repeats.
- For data, If-Match is not enough. An ETag is a hash of the content, so it still matches a file that the next
  driver has only read, or has written again with the same bytes. A file is therefore uploaded to the staging folder,
  and copied into place. The next driver empties that folder before it reads, after which the copy fails.
- To be removed, a file is replaced in that way by a *tombstone* with unique content, which is then deleted by If-Match.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from bench.store.bucket import Bucket, is_folder_marker
from bench.store.local_files import Version, partial_name
from bench.store.remote_files import RemoteFiles, as_os_errors

_TOMBSTONE = b"relaxbench is removing this file "
"""How a tombstone begins. A random text follows."""


class S3Files(RemoteFiles):
    """The files at an s3:// URL. `Files` describes the methods."""

    def __init__(self, location: str) -> None:
        # Without concurrency, s3fs reads a file in one request, and cannot mix two versions of it.
        super().__init__(location, max_concurrency=1)
        self.staging = None
        self._bucket = Bucket(self._filesystem, self._path)

    def get(self, key: str) -> bytes | None:
        content = super().get(key)
        if content is None or content.startswith(_TOMBSTONE):
            return None
        return content

    def names(self, folder: str = "") -> list[str]:
        with as_os_errors():
            return self._bucket.names(folder)

    def sizes(self, folder: str) -> dict[str, int]:
        start = f"{folder}/"
        with as_os_errors():
            found = self._bucket.sizes(start)
        return {key.removeprefix(start): size for key, size in found.items() if not is_folder_marker(key)}

    def stage(self, folder: str | None) -> None:
        self.staging = folder

    @contextmanager
    def _staged(self, content: bytes) -> Iterator[str]:
        """Upload to the staging folder, yield the key from which to copy, and then delete the upload."""
        upload = f"{self.staging}/{partial_name()}"
        self._filesystem.pipe_file(self._path_of(upload), content)
        # The lease must be checked after the upload. Whoever takes it later still will find the upload, and remove it.
        self.before_change()
        try:
            yield upload
        except FileNotFoundError:
            # If the upload is gone because the lease is lost, raise that error instead.
            self.before_change()
            raise
        self._bucket.delete(upload)

    def put(self, key: str, content: bytes, durable: bool = True) -> None:
        if not self.staging:
            super().put(key, content)
            return
        with as_os_errors(), self._staged(content) as upload:
            self._bucket.copy(upload, key)

    def remove(self, key: str) -> None:
        """Remove a file or a folder. Under a lease, all but folder markers go by way of a tombstone."""
        with as_os_errors():
            # The listing is by prefix, so for "time" it also gives "time_run/...".
            found = [name for name in self._bucket.sizes(key) if name == key or name.startswith(f"{key}/")]
            guarded = []
            if self.staging:
                guarded = [name for name in found if not is_folder_marker(name)]
            if guarded:
                self._delete_by_tombstone(guarded)
            for name in set(found) - set(guarded):
                self._bucket.delete(name)

    def _delete_by_tombstone(self, keys: list[str]) -> None:
        with self._staged(_TOMBSTONE + uuid.uuid4().hex.encode()) as tombstone:
            for key in keys:
                etag = self._bucket.copy(tombstone, key)
                self._bucket.delete_if(key, etag)

    def _put_if(self, key: str, content: bytes, etag: str | None) -> bool:
        """Write a file if it has this ETag, or with None if it does not exist. Say whether it was written."""
        with as_os_errors():
            written = self._bucket.put_if(key, content, etag)
        # If the reply to a write is lost, the retry is refused because the write itself succeeded.
        return written or self.get(key) == content

    def create(self, key: str, content: bytes) -> None:
        if not self._put_if(key, content, etag=None):
            raise FileExistsError(key)

    def version(self, key: str) -> Version | None:
        # The ETag is read first, so a change between the two requests can only make a later condition fail.
        with as_os_errors():
            etag = self._bucket.etag(key)
        if etag is None:
            return None
        content = self.get(key)
        return None if content is None else Version(content, etag)

    def put_if_unchanged(self, key: str, seen: Version, content: bytes) -> bool:
        return self._put_if(key, content, seen.etag)

    def remove_if_unchanged(self, key: str, seen: Version) -> None:
        with as_os_errors():
            self._bucket.delete_if(key, seen.etag)
