"""Recognise a store, and read its root metadata.

Every command begins here. A location holds a store, a damaged store, nothing yet, or something else. The last is
refused, so that a mistyped path can never lead to a user's other files being overwritten.
"""

import json
from typing import Any, NamedTuple

from bench.errors import InputError
from bench.schema import DIMENSIONS, FORMAT_VERSION, VARIABLES
from bench.store.files import Files
from bench.store.paths import (
    CLAIM_PREFIX,
    CONTROL,
    HEARTBEAT_NAME,
    MARKER,
    METADATA,
    PARTIAL_SUFFIX,
    ROOT,
    SPARE_ROOT,
    STAGING_PREFIX,
)

Attributes = dict[str, Any]
"""The attributes of a Zarr group or array, as parsed JSON. docs/store.md lists those of a store's root."""

FORMAT = "relaxbench"
"""The root attribute `format` of every store."""
MARKER_CONTENT = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}}).encode()

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".directory", ".ipynb_checkpoints", "lost+found", ".gitkeep")
"""What file managers and the like leave in a folder that is otherwise empty."""
_LITTER_PREFIX = "._"
"""macOS keeps a file's extended attributes in a companion with this prefix, on disks that cannot hold them."""
_LEASE_PREFIXES = (HEARTBEAT_NAME, METADATA, CLAIM_PREFIX, STAGING_PREFIX)
"""How the names begin of all that taking the lease puts in the folder `CONTROL`."""


class UnreadableStore(InputError):
    """A store has lost its metadata or its labels, so that no result can be read. `fault` says what is lost."""

    def __init__(self, location: str, fault: str) -> None:
        super().__init__(
            f"{location}: the store is damaged or half copied ({fault}), and none of its results can be read; "
            "copy it again, or submit the study to recompute them all"
        )
        self.fault = fault


class Root(NamedTuple):
    """The root metadata, which describe every array."""

    content: bytes
    attributes: Attributes
    fault: str = ""
    """What is wrong with the root's own file, if these metadata come from the spare copy."""


def _parse_attributes(content: bytes | None) -> Attributes | None:
    """Return the attributes in a metadata file, or None if the file is missing or unreadable."""
    try:
        return json.loads(content or b"")["attributes"]
    except (ValueError, KeyError, TypeError):
        return None


def _has_our_arrays(files: Files, names: list[str]) -> bool:
    """Say whether any of these entries is an array that both is named and is described as in the schema."""
    declared = {**DIMENSIONS, **VARIABLES}
    for name in names:
        if name in declared:
            attributes = _parse_attributes(files.get(f"{name}/{METADATA}"))
            if attributes and attributes.get("long_name") == declared[name].long_name:
                return True
    return False


def _is_vacant(files: Files, names: list[str]) -> bool:
    """Say whether a folder with these entries is empty, or holds only what a first submit has begun to write."""
    if not names:
        return True
    if names == [CONTROL]:
        # The submit may have been killed while it took the lease, before it had written the marker.
        entries = files.names(CONTROL)
        if all(name.startswith(_LEASE_PREFIXES) or name.endswith(PARTIAL_SUFFIX) for name in entries):
            return True
    return files.get(MARKER) == MARKER_CONTENT


def _find_root(files: Files) -> Root | None:
    """Return the root metadata or their spare copy, or None if the place is vacant.

    A folder that holds something else gives a `Root` without attributes. A store without either copy raises
    `UnreadableStore`.
    """
    content = files.get(ROOT)
    attributes = _parse_attributes(content)
    if content is not None and attributes is not None:
        return Root(content, attributes)

    names = [name for name in files.names() if name not in _LITTER and not name.startswith(_LITTER_PREFIX)]
    spare = files.get(SPARE_ROOT)
    has_our_arrays = _has_our_arrays(files, names)
    if files.get(ROOT) != content:
        # A driver has just created the store, so the files seen since the first reading are no sign of damage.
        return _find_root(files)

    fault = f"{ROOT} is missing" if content is None else f"{ROOT} is unreadable"
    spare_attributes = _parse_attributes(spare)
    if spare is not None and spare_attributes is not None:
        return Root(spare, spare_attributes, fault)
    if has_our_arrays:
        raise UnreadableStore(files.location, fault)
    if content is None and _is_vacant(files, names):
        return None
    return Root(b"", {})


def root(files: Files) -> Root | None:
    """Return the root metadata, or None where a store may be created. Anything else raises `InputError`."""
    try:
        found = _find_root(files)
    except NotADirectoryError:
        raise InputError(f"{files.location}: the store's path is, or leads through, a file; give a folder") from None
    except OSError as error:
        raise InputError(
            f"{files.location}: cannot read the store ({error}); check its place and your access"
        ) from None
    if found is None:
        return None
    if not isinstance(found.attributes, dict) or found.attributes.get("format") != FORMAT:
        raise InputError(f"{files.location}: this is not a relaxbench store, and is left alone; name another folder")
    version = found.attributes.get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{files.location}: the store has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade relaxbench"
        )
    return found


def existing(files: Files) -> Root:
    """Return the root metadata of a store that must exist already."""
    found = root(files)
    if found is None:
        raise InputError(f"{files.location}: there is no store here; check the path, or submit a study first")
    return found
