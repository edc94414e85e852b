"""Digest the content of external dependencies: source code, files, folders, variables and installed packages.

The driver calls these through `dependencies`, and a runner through `runtime`, so that the two agree. Whatever does not
exist, or cannot be read, gets the digest `ABSENT`. Stores hold the digests, so what they compute must not change.
"""

import ast
import functools
import hashlib
import os
from contextlib import suppress
from importlib import metadata
from importlib.machinery import ModuleSpec
from pathlib import Path

from bench.changes import sources
from bench.changes.parts import ABSENT

DIGEST_LENGTH = 16
"""A digest is this many hexadecimal digits from the start of a SHA-256 hash."""
_PACKAGE_HASH_LENGTH = 8
"""The digits of hash that follow the version in the digest of a package."""
SQLITE_LOG_SUFFIX = "-wal"
"""Ends the name of an SQLite database's write-ahead log, which holds its latest changes.

A program that only reads the database may leave an empty log behind, so an empty log counts as none.
"""
_EXTRA_DEPTH_TO_UNPARSE = 100_000
"""`ast.unparse` nests several calls for each term of a sum. They are calls of Python functions, and need no C stack."""
_SMALL_PACKAGE_BYTES = 5_000_000
"""An installed package's code is read if it is smaller than this. Otherwise only the sizes of its files count."""
_CODE_SUFFIXES = (".py", ".so", ".pyd")
_IGNORED_PACKAGE_FOLDERS = {"tests", "__pycache__"}


def short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:DIGEST_LENGTH]


def _remove_docstrings(tree: ast.AST) -> None:
    """Remove every statement that is only a constant from the body of each module, class, function or block."""
    for node in ast.walk(tree):
        body = getattr(node, "body", None)
        if isinstance(body, list):
            body[:] = [statement for statement in body if not _is_bare_constant(statement)]


def _is_bare_constant(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def code_digest(source: bytes) -> str:
    """Digest Python source without its comments, docstrings and layout. If it cannot be parsed, digest it as it is."""
    tree = sources.syntax_tree(source)
    if tree is not None:
        _remove_docstrings(tree)
        with suppress(ValueError, RecursionError), sources.extra_recursion_depth(_EXTRA_DEPTH_TO_UNPARSE):
            source = ast.unparse(tree).encode(errors="replace")
    return short_hash(source)


def variable_digest(value: str | None) -> str:
    """Digest the value of an environment variable, which is None if the variable is not set."""
    if value is None:
        return ABSENT
    return short_hash(ascii(value).encode())


def file_digest(path: str | Path) -> str:
    """Digest a file's bytes, or the code in it if it is Python source."""
    with suppress(OSError, ValueError):
        if str(path).endswith(SQLITE_LOG_SUFFIX) and os.path.getsize(path) == 0:
            return ABSENT
        if str(path).endswith(".py"):
            return code_digest(Path(path).read_bytes())
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:DIGEST_LENGTH]
    return ABSENT


def folder_digest(path: str | Path, suffix: str) -> str:
    """Digest the names, but not the contents, of a folder's entries with this suffix. Hidden ones are left out."""
    with suppress(OSError):
        names = [name for name in os.listdir(path) if Path(name).suffix == suffix and not name.startswith(".")]
        return short_hash(repr(sorted(names)).encode())
    return ABSENT


_distributions_by_package = functools.cache(metadata.packages_distributions)


def _package_version(top: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(top)
    # A package may be installed under another name than it is imported by, as PIL is under "pillow".
    with suppress(metadata.PackageNotFoundError, KeyError):
        return metadata.version(_distributions_by_package()[top][0])
    return "unknown"


def _package_code_files(spec: ModuleSpec) -> list[str]:
    """Return the source files and the extension modules of an installed package, in a fixed order."""
    files = []
    if spec.has_location:
        files.append(str(spec.origin))
    for root in spec.submodule_search_locations or ():
        for parent, folders, names in os.walk(root):
            folders[:] = sorted(set(folders) - _IGNORED_PACKAGE_FOLDERS)
            files += [os.path.join(parent, name) for name in sorted(names) if name.endswith(_CODE_SUFFIXES)]
    return files


def package_digest(top: str) -> str:
    """Return an installed package's version, a space, and a hash of its code. `top` is its top-level name."""
    spec = sources.top_level_spec(top)
    if spec is None:
        return ABSENT
    files = _package_code_files(spec)
    code_hash = hashlib.sha256()
    with suppress(OSError):
        sizes = [os.path.getsize(file) for file in files]
        code_hash.update(repr(sizes).encode())
        if sum(sizes) < _SMALL_PACKAGE_BYTES:
            for file in files:
                code_hash.update(Path(file).read_bytes())
    return f"{_package_version(top)} {code_hash.hexdigest()[:_PACKAGE_HASH_LENGTH]}"


def version_in(digest: str) -> str:
    """Return the version with which a `package_digest` starts."""
    return digest.partition(" ")[0]
