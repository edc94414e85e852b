"""Recognise a store, and read what it says of itself."""

import json
from typing import Any, NamedTuple

from bench.errors import InputError
from bench.schema import DIMENSIONS, FORMAT_VERSION, INTEGRITY, VARIABLES
from bench.store.files import CONTROL, Files

FORMAT = "relaxbench"
ROOT = "zarr.json"
SPARE_ROOT = f"{INTEGRITY}/root.json"
MARKER = f"{CONTROL}/zarr.json"
MARKER_CONTENT = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": {"format": FORMAT}}).encode()
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".directory", ".ipynb_checkpoints", "lost+found", ".gitkeep")
"""What file managers and the like leave in a folder that is otherwise empty."""


class Illegible(InputError):
    """A store is so damaged that none of its results can be told apart."""

    def __init__(self, location: str, fault: str) -> None:
        super().__init__(
            f"{location}: the store is damaged or half copied ({fault}), and none of its results can be read; "
            "copy it again, or submit the study to recompute them all"
        )
        self.fault = fault


class Root(NamedTuple):
    """The root metadata, which describe every array. `fault` is set if they come from the spare copy."""

    content: bytes
    attributes: dict[str, Any]
    fault: str


def _parsed(content: bytes | None) -> Any:
    try:
        return json.loads(content or b"")["attributes"]
    except (ValueError, KeyError, TypeError):
        return None


def _has_our_arrays(files: Files, names: list[str]) -> bool:
    known = {**DIMENSIONS, **VARIABLES}
    described = ((name, _parsed(files.get(f"{name}/{ROOT}"))) for name in names if name in known)
    return any(found and found.get("long_name") == known[name].long_name for name, found in described)


def _is_unborn(files: Files, names: list[str]) -> bool:
    """Say whether a folder is empty, or holds only what a first submit left when it was killed."""
    if names == [CONTROL]:
        own = ("driver.json", "zarr.json", "after-", "staging-")
        if all(name.startswith(own) or name.endswith(".partial") for name in files.names(CONTROL)):
            return True
    return not names or files.get(MARKER) == MARKER_CONTENT


def _find(files: Files) -> Root | None:
    content = files.get(ROOT)
    if (found := _parsed(content)) is not None:
        return Root(content or b"", found, "")
    fault = f"{ROOT} is {'missing' if content is None else 'unreadable'}"
    names = [name for name in files.names() if name not in _LITTER and not name.startswith("._")]
    spare, ours = files.get(SPARE_ROOT), _has_our_arrays(files, names)
    if files.get(ROOT) != content:  # it is being created
        return _find(files)
    if (found := _parsed(spare)) is not None:
        return Root(spare or b"", found, fault)
    if ours:
        raise Illegible(files.location, fault)
    return None if content is None and _is_unborn(files, names) else Root(b"", {}, "")


def root(files: Files) -> Root | None:
    """Return the root metadata, or None where a store may be created. Anything else is refused."""
    try:
        found = _find(files)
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
    if (version := found.attributes.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{files.location}: the store has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade relaxbench"
        )
    return found


def existing(files: Files) -> Root:
    found = root(files)
    if found is None:
        raise InputError(f"{files.location}: there is no store here; check the path, or submit a study first")
    return found
