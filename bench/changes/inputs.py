"""Check and digest the files and folders that a study declares as its `inputs`.

A user declares inputs for what the tracker cannot see, such as the files that another process reads. `Study` checks
the paths, and `dependencies` makes each a part of the definition of every problem and method of the user's own.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from bench.changes.content_digests import file_digest, short_hash
from bench.errors import InputError, brief

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
"""One path, or several."""

_STORE_MARKERS = ("run/zarr.json", "status/zarr.json")
"""A folder with both of these files is a store of results, which is not an input."""


def _remedy_for_missing(name: str, path: str) -> str:
    """Suggest why an input was not found. `name` is as the user wrote it, and `path` has any ~ expanded."""
    if "*" in name or "?" in name:
        return "patterns are not expanded, so name their folder"
    if os.path.isabs(path):
        return "check the path"
    return (
        f'a relative path starts at {os.getcwd()}, so for one beside the study write Path(__file__).parent / "{name}"'
    )


def _checked_path(given: object) -> str:
    """Refuse all but the path of a readable file or folder on this machine. Return it with forward slashes."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise InputError(f'inputs holds {brief(given)}; give paths of files or folders, such as ["k.txt", "meshes"]')
    name = os.fsdecode(given)
    if "://" in name:
        raise InputError(f'the input "{name}" is not on this machine; give a local path, or use --rerun after a change')
    path = os.path.expanduser(name)
    if not os.path.exists(path):
        raise InputError(f'the input "{name}" does not exist; {_remedy_for_missing(name, path)}')
    if not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f'the input "{name}" is a device or a pipe; give a file or a folder')
    if not os.access(path, os.R_OK):
        raise InputError(f'the input "{name}" cannot be read; check its permissions')
    return Path(path).as_posix()


def checked_inputs(given: Paths | None) -> list[str] | None:
    """Return the paths as a store names them, sorted.

    None stays None. It means that the study declares nothing, whereas an empty list declares that there are no inputs.
    """
    if given is None:
        return None
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        return [_checked_path(given)]
    return sorted({_checked_path(path) for path in given})


def _is_ignored_folder(folder: Path) -> bool:
    """Say whether a folder inside an input is hidden, a cache of bytecode, or a store."""
    if folder.name.startswith(".") or folder.name == "__pycache__":
        return True
    return all(os.path.isfile(folder / marker) for marker in _STORE_MARKERS)


def _files_under(root: Path) -> Iterator[Path]:
    """Yield a folder's files at any depth, in a fixed order, except hidden ones. Links are followed, but not cycles."""
    visited = set()
    for parent, folder_names, file_names in os.walk(root, followlinks=True):
        visited.add(os.path.realpath(parent))
        to_enter = []
        for name in sorted(folder_names):
            folder = Path(parent, name)
            if not _is_ignored_folder(folder) and os.path.realpath(folder) not in visited:
                to_enter.append(name)
        folder_names[:] = to_enter
        for name in sorted(file_names):
            if not name.startswith("."):
                yield Path(parent, name)


def input_digest(path: str | Path, study_file: Path | None) -> str:
    """Digest a file, or the names and the contents of all the files under a folder.

    The study's own file is left out of a folder, so that adding values to an axis outdates nothing.
    """
    if not os.path.isdir(path):
        return file_digest(path)
    listing = [
        (file.relative_to(path).as_posix(), file_digest(file))
        for file in _files_under(Path(path))
        if Path(os.path.realpath(file)) != study_file
    ]
    return short_hash(ascii(listing).encode())
