"""Open a store's location as a `Files` object, through which all of its files are read and written.

A path gives `Files` itself (`local_files`), an s3:// URL gives `S3Files` (`s3_files`), and any other URL gives
`RemoteFiles` (`remote_files`). All three have the methods of the first.
"""

import os
from urllib.parse import urlsplit

from bench.errors import InputError
from bench.store.local_files import Files
from bench.store.paths import CONTROL, ROOT
from bench.store.remote_files import RemoteFiles
from bench.store.s3_files import S3Files

__all__ = ["CONTROL", "Files", "Location", "RemoteFiles", "open_files"]

Location = str | os.PathLike[str]
"""The path or the URL of a store."""


def _folder_of(url: str) -> str:
    """Return the folder that a file:// URL names.

    Escapes such as %20 are decoded, unless that leads nowhere and a store lies at the path exactly as it is written.
    """
    from urllib.request import url2pathname

    as_written = url.removeprefix("file://")
    if urlsplit(url).netloc == "localhost":
        decoded = url2pathname(as_written.removeprefix("localhost"))
    else:
        decoded = url2pathname(as_written)
    if not os.path.exists(decoded) and os.path.exists(os.path.join(as_written, ROOT)):
        return as_written
    return decoded


def open_files(store: object) -> Files:
    """Return the files at a path or a URL, and refuse anything else. No store need exist there yet."""
    if not isinstance(store, str | os.PathLike) or not str(store).strip():
        raise InputError(f"the store is {store!r}; give a path or an s3:// URL")
    location = os.fspath(store)
    if location.startswith("file://"):
        return Files(_folder_of(location))
    if location.startswith(("s3://", "s3a://")):
        return S3Files(location)
    if "://" in location:
        return RemoteFiles(location)
    return Files(location)
