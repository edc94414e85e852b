"""The files and folders that a study declares as its `inputs`."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from bench.changes import sources
from bench.errors import InputError, brief

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_STORE_MARKS = ("run/zarr.json", "status/zarr.json")
"""A folder with both of these files is a store of results, which is no input."""


def _checked_path(given: object) -> str:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise InputError(f'inputs holds {brief(given)}; give paths of files or folders, such as ["k.txt", "meshes"]')
    name = os.fsdecode(given)
    if "://" in name:
        raise InputError(f'the input "{name}" is not on this machine; give a local path, or use --rerun after a change')
    path = os.path.expanduser(name)
    if not os.path.exists(path):
        remedy = "check the path"
        if set(name) & set("*?"):
            remedy = "patterns are not expanded, so name their folder"
        elif not os.path.isabs(path):
            remedy = f"a relative path starts at {os.getcwd()}, so for one beside the study write "
            remedy += f'Path(__file__).parent / "{name}"'
        raise InputError(f'the input "{name}" does not exist; {remedy}')
    if not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f'the input "{name}" is a device or a pipe; give a file or a folder')
    if not os.access(path, os.R_OK):
        raise InputError(f'the input "{name}" cannot be read; check its permissions')
    return Path(path).as_posix()


def checked_inputs(given: Paths | None) -> list[str] | None:
    """Return the paths as a store names them. None means that the study declares nothing, not even an empty list."""
    if given is None:
        return None
    is_one = isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable)
    return sorted({_checked_path(path) for path in ([given] if is_one else given)})  # type: ignore[union-attr]


def _is_left_out(path: Path) -> bool:
    if path.name.startswith(".") or path.name == "__pycache__":
        return True
    return all(os.path.isfile(path / mark) for mark in _STORE_MARKS)


def _files_under(folder: Path) -> Iterator[Path]:
    """Yield a folder's files at any depth, in a fixed order. Links are followed, but not in circles."""
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        below = (Path(parent, name) for name in sorted(folders))
        folders[:] = [path.name for path in below if not _is_left_out(path) and os.path.realpath(path) not in visited]
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def digest(path: str | Path, study_file: Path | None) -> str:
    """Digest a file, or the names and contents of all the files in a folder but the study's own."""
    if not os.path.isdir(path):
        return sources.file_digest(path)
    listing = [
        (file.relative_to(path).as_posix(), sources.file_digest(file))
        for file in _files_under(Path(path))
        if Path(os.path.realpath(file)) != study_file
    ]
    return hashlib.sha256(ascii(listing).encode()).hexdigest()[:16]
