"""The requests to S3 that fsspec's interface lacks: conditional writes, copies, and plain listings.

`bench.store.s3_files` explains why they are needed. A key here is an object's name below the store's prefix.
"""

from collections.abc import Iterator
from contextlib import suppress
from http import HTTPStatus
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from s3fs import S3FileSystem

Reply = dict[str, Any]
"""The server's reply to a request, as botocore parses it."""

_CONDITION_FAILED = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT)
"""The refusals of a conditional write. "Conflict" goes to the loser of two that arrive together."""


def _http_status(error: OSError) -> int | None:
    """Return the HTTP status behind an error of s3fs. Servers agree on that, and not on the reply's text."""
    response = getattr(error.__cause__, "response", None) or {}
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode")


def _if_none_match_failed(error: OSError) -> bool:
    return _http_status(error) in _CONDITION_FAILED


def _if_match_failed(error: OSError) -> bool:
    """Say whether an object has changed or is gone. In the second case the server answers "not found"."""
    return _http_status(error) in (*_CONDITION_FAILED, HTTPStatus.NOT_FOUND)


def is_folder_marker(key: str) -> bool:
    """Say whether an object only stands for a folder. S3 has no folders, so web consoles and Hadoop make these."""
    return key == "" or key.endswith(("/", "_$folder$"))


class Bucket:
    """The objects below `path`, which is "bucket/prefix", on an s3fs file system."""

    def __init__(self, filesystem: "S3FileSystem", path: str) -> None:
        self._filesystem = filesystem
        self._name, _, prefix = path.partition("/")
        self._prefix = f"{prefix}/" if prefix else ""

    def _request(self, operation: str, key: str, **arguments: object) -> Reply:
        return self._filesystem.call_s3(operation, Bucket=self._name, Key=self._prefix + key, **arguments)

    def _pages(self, start: str, **arguments: str) -> Iterator[Reply]:
        """Yield the pages of a listing of the keys that begin with `start`. A missing bucket has none."""
        while True:
            try:
                page = self._filesystem.call_s3(
                    "list_objects_v2", Bucket=self._name, Prefix=self._prefix + start, **arguments
                )
            except FileNotFoundError:
                return
            yield page
            if not page.get("IsTruncated"):
                return
            arguments["ContinuationToken"] = page["NextContinuationToken"]

    def sizes(self, start: str) -> dict[str, int]:
        """Return the size of each object whose key begins with `start`."""
        sizes = {}
        for page in self._pages(start):
            for entry in page.get("Contents", []):
                key = entry["Key"].removeprefix(self._prefix)
                sizes[key] = entry["Size"]
        return sizes

    def names(self, folder: str) -> list[str]:
        """Return the names of the files and folders directly in a folder."""
        start = f"{folder}/" if folder else ""
        parent = self._prefix + start
        names: list[str] = []
        for page in self._pages(start, Delimiter="/"):
            for subfolder in page.get("CommonPrefixes", []):
                names.append(subfolder["Prefix"].removeprefix(parent).removesuffix("/"))
            for file in page.get("Contents", []):
                names.append(file["Key"].removeprefix(parent))
        return [name for name in dict.fromkeys(names) if not is_folder_marker(name)]

    def etag(self, key: str) -> str | None:
        """Return the tag of an object's present content, or None if there is no such object."""
        try:
            return self._request("head_object", key)["ETag"]
        except FileNotFoundError:
            return None

    def put_if(self, key: str, content: bytes, etag: str | None) -> bool:
        """Write an object if it has this ETag, or with None if it does not exist. Say whether the server did."""
        condition = {"IfNoneMatch": "*"} if etag is None else {"IfMatch": etag}
        try:
            self._request("put_object", key, Body=content, **condition)
        except OSError as error:
            if _http_status(error) == HTTPStatus.NOT_IMPLEMENTED:
                raise OSError("the server does not support conditional writes") from None
            refused = _if_none_match_failed(error) if etag is None else _if_match_failed(error)
            if not refused:
                raise
            return False
        return True

    def copy(self, source: str, key: str) -> str:
        """Copy an object within the server, and return the copy's ETag."""
        reply = self._request("copy_object", key, CopySource={"Bucket": self._name, "Key": self._prefix + source})
        return reply["CopyObjectResult"]["ETag"]

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._request("delete_object", key)

    def delete_if(self, key: str, etag: str) -> None:
        """Delete an object if it has this ETag, and otherwise do nothing."""
        try:
            self._request("delete_object", key, IfMatch=etag)
        except OSError as error:
            if _http_status(error) == HTTPStatus.NOT_IMPLEMENTED:
                # Some servers have conditional writes, but no conditional deletes. Two steps are the next best.
                if self.etag(key) == etag:
                    self.delete(key)
            elif not _if_match_failed(error):
                raise
