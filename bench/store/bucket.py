"""The requests to S3 that fsspec's interface lacks: conditional writes, copies, and plain listings.

A key here is an object's name below the store's prefix.
"""

from collections.abc import Iterator
from contextlib import suppress
from http import HTTPStatus
from typing import Any

_CONDITION_FAILED = (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT)
"""S3 answers "conflict" to the loser of two conditional writes that arrive together."""


def _status(error: OSError) -> int | None:
    """Return the HTTP status behind an error of s3fs. Servers agree on that, and not on the reply's text."""
    response = getattr(error.__cause__, "response", None) or {}
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode")


def _version_is_gone(error: OSError) -> bool:
    """Say whether an If-Match failed. If the object no longer exists, the answer is "not found"."""
    return _status(error) in (*_CONDITION_FAILED, HTTPStatus.NOT_FOUND)


def is_folder_marker(key: str) -> bool:
    """S3 has no folders. Web consoles and Hadoop stand for one by an empty object with such a name."""
    return key == "" or key.endswith(("/", "_$folder$"))


class Bucket:
    """The objects below `path`, which is "bucket/prefix", on an s3fs file system."""

    def __init__(self, filesystem: Any, path: str) -> None:
        self._filesystem = filesystem
        self._name, _, prefix = path.partition("/")
        self._prefix = f"{prefix}/" if prefix else ""

    def _request(self, operation: str, key: str, **arguments: object) -> dict[str, Any]:
        return self._filesystem.call_s3(operation, Bucket=self._name, Key=self._prefix + key, **arguments)

    def _pages(self, start: str, **arguments: str) -> Iterator[dict[str, Any]]:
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
        objects = (found for page in self._pages(start) for found in page.get("Contents", []))
        return {found["Key"].removeprefix(self._prefix): found["Size"] for found in objects}

    def names(self, folder: str) -> list[str]:
        """Return the names of the files and folders directly in a folder."""
        start = f"{folder}/" if folder else ""
        parent = self._prefix + start
        names: list[str] = []
        for page in self._pages(start, Delimiter="/"):
            files = [found["Key"].removeprefix(parent) for found in page.get("Contents", [])]
            folders = [found["Prefix"].removeprefix(parent) for found in page.get("CommonPrefixes", [])]
            names += [name.removesuffix("/") for name in folders]
            names += files
        return [name for name in dict.fromkeys(names) if not is_folder_marker(name)]

    def etag(self, key: str) -> str | None:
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
            if _status(error) == HTTPStatus.NOT_IMPLEMENTED:
                raise OSError("the server does not support conditional writes") from None
            refused = _status(error) in _CONDITION_FAILED if etag is None else _version_is_gone(error)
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
        """Delete an object if it has this ETag."""
        try:
            self._request("delete_object", key, IfMatch=etag)
        except OSError as error:
            if _status(error) == HTTPStatus.NOT_IMPLEMENTED:
                # Some servers have conditional writes, but no conditional deletes.
                if self.etag(key) == etag:
                    self.delete(key)
            elif not _version_is_gone(error):
                raise
