"""Recognise a store, and read what it says of itself."""

import json
from typing import Any

from bench.errors import InputError
from bench.schema import FORMAT_VERSION
from bench.store.files import CONTROL, Files

FORMAT = "relaxbench"
ROOT = "zarr.json"
MARKER = f"{CONTROL}/zarr.json"
MARKER_CONTENT = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}}).encode()


def attributes(files: Files) -> dict[str, Any] | None:
    """Return the root attributes, or None where a store may be created. Anything else is refused."""
    try:
        content = files.get(ROOT)
        if content is None:
            names = files.names()
            unborn = names == [CONTROL] and all(name.endswith(".partial") for name in files.names(CONTROL))
            if not names or unborn or files.get(MARKER) == MARKER_CONTENT:
                return None
    except NotADirectoryError:
        raise InputError(f"{files.location}: the store's path is, or leads through, a file; give a folder") from None
    except OSError as error:
        raise InputError(
            f"{files.location}: cannot read the store ({error}); check its place and your access"
        ) from None
    try:
        found = json.loads(content or b"")["attributes"]
        ours, version = found["format"] == FORMAT, found["format_version"]
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{files.location}: this is not a relaxbench store, and is left alone; name another folder")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{files.location}: the store has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade relaxbench"
        )
    return found


def existing(files: Files) -> dict[str, Any]:
    found = attributes(files)
    if found is None:
        raise InputError(f"{files.location}: there is no store here; check the path, or submit a study first")
    return found
