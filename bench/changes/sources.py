"""Find the user's modules without running them, and digest files and packages."""

import ast
import hashlib
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from bench.ownership import is_own

ABSENT = "absent"
SQLITE_LOG = "-wal"
"""Ends the name of the file that holds a database's latest changes. A mere reader may leave an empty one."""
_PARSING_DEPTH = 1000
"""Python 3.11 ties the depth of a syntax tree to the recursion limit. This much more allows all that it can import."""
_UNPARSING_DEPTH = 100_000
"""Writing a tree out takes several calls for each term of a sum. They are Python's own, and need no C stack."""
_SMALL_PACKAGE = 5_000_000
"""Bytes up to which an installed package's files are read. Of a larger one, only their sizes count."""


class Module(NamedTuple):
    """`path` is the source file, or the folder of a package that has none."""

    path: str
    source: bytes
    is_package: bool


@contextmanager
def _deeper(calls: int) -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + calls)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _tree(source: bytes) -> ast.AST | None:
    unreadable = (SyntaxError, ValueError, RecursionError, MemoryError)
    with suppress(*unreadable), warnings.catch_warnings(action="ignore"), _deeper(_PARSING_DEPTH):
        return ast.parse(source)
    return None


def code_digest(source: bytes) -> str:
    """Digest Python source without its comments, docstrings and layout."""
    if (tree := _tree(source)) is not None:
        for node in ast.walk(tree):
            if isinstance(body := getattr(node, "body", None), list):
                body[:] = [s for s in body if not (isinstance(s, ast.Expr) and isinstance(s.value, ast.Constant))]
        with suppress(ValueError, RecursionError), _deeper(_UNPARSING_DEPTH):
            source = ast.unparse(tree).encode(errors="replace")
    return hashlib.sha256(source).hexdigest()[:16]


def text_digest(text: str | None) -> str:
    return ABSENT if text is None else hashlib.sha256(ascii(text).encode()).hexdigest()[:16]


def file_digest(path: str | Path) -> str:
    with suppress(OSError, ValueError):
        if str(path).endswith(SQLITE_LOG) and not os.path.getsize(path):
            return ABSENT
        if str(path).endswith(".py"):
            return code_digest(Path(path).read_bytes())
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return ABSENT


def folder_digest(path: str | Path, suffix: str) -> str:
    """Digest the names of a folder's files that have a suffix."""
    with suppress(OSError):
        names = sorted(name for name in os.listdir(path) if Path(name).suffix == suffix)
        return hashlib.sha256(repr([name for name in names if not name.startswith(".")]).encode()).hexdigest()[:16]
    return ABSENT


def _spec(top: str) -> Any:
    with suppress(Exception):
        return importlib.util.find_spec(top)
    return None


def _read(place: Path) -> Module | None:
    with suppress(OSError):
        for path, is_package in ((place / "__init__.py", True), (place.with_name(place.name + ".py"), False)):
            if path.is_file():
                return Module(str(path), path.read_bytes(), is_package)
        if place.is_dir():
            return Module(str(place), b"", True)
    return None


def folder_of(package: Module) -> Path:
    return Path(package.path).parent if package.path.endswith("__init__.py") else Path(package.path)


def find(name: str) -> Module | None:
    """Return the user's own module of this name, as an import would find it."""
    top, *rest = name.split(".")
    spec = _spec(top) if all(part.isidentifier() and part[:2] != "__" for part in (top, *rest)) else None
    if spec is None:
        return None
    places = list(spec.submodule_search_locations or ()) or [str(spec.origin).removesuffix(".py")]
    found = (_read(Path(place, *rest)) for place in places if is_own(top, spec.origin or place))
    return next(filter(None, found), None)


def absolute(module: str, members: Iterable[str], level: int, package: str | None) -> Iterator[str]:
    """Yield all the modules that one import statement may load."""
    with suppress(ImportError, ValueError):
        parts = importlib.util.resolve_name("." * level + module, package).split(".")
        yield from (".".join(parts[: k + 1]) for k in range(len(parts)))
        yield from (".".join([*parts, member]) for member in members)


def imported_by(name: str, module: Module) -> Iterator[str]:
    package = name if module.is_package else name.rpartition(".")[0]
    for node in ast.walk(_tree(module.source) or ast.Pass()):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from absolute(alias.name, (), 0, None)
        elif isinstance(node, ast.ImportFrom):
            yield from absolute(node.module or "", [alias.name for alias in node.names], node.level, package)


def _members(name: str, package: Module) -> Iterator[str]:
    """Yield a package's modules, and its folders that hold some."""
    with suppress(OSError):
        for path in folder_of(package).iterdir():
            if path.suffix == ".py" or (path.is_dir() and next(path.glob("*.py"), None)):
                yield f"{name}.{path.stem}"


def reached(names: Iterable[str], whole_packages: bool = False) -> tuple[dict[str, Module], set[str]]:
    """Return the user's modules among these and those that they import, and the top names of all others."""
    own: dict[str, Module] = {}
    waiting, seen = set(names), set[str]()
    while waiting:
        seen.add(name := waiting.pop())
        if module := find(name):
            own[name] = module
            more = {*imported_by(name, module), *absolute(name, (), 0, None)}
            waiting |= {*more, *(_members(name, module) if whole_packages and module.is_package else ())} - seen
    return own, {name.partition(".")[0] for name in seen} - own.keys()


def is_installed(top: str) -> bool:
    """Say whether a top name is that of an installed package, other than this one."""
    spec: Any = None if top in ("bench", "kernels", *sys.stdlib_module_names) or top[:2] == "__" else _spec(top)
    return bool(spec) and not is_own(top, spec.origin or next(iter(spec.submodule_search_locations or ()), None))


_distributions = cache(metadata.packages_distributions)


def _version(top: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(top)
    with suppress(metadata.PackageNotFoundError, KeyError):
        return metadata.version(_distributions()[top][0])
    return "unknown"


def package_digest(top: str) -> str:
    """Return an installed package's version, then a digest of its code."""
    if (spec := _spec(top)) is None:
        return ABSENT
    files = [spec.origin] if spec.has_location else []
    for place in spec.submodule_search_locations or ():
        for parent, folders, names in os.walk(place):
            folders[:] = sorted(set(folders) - {"tests", "__pycache__"})
            files += [os.path.join(parent, name) for name in sorted(names) if name.endswith((".py", ".so", ".pyd"))]
    digest = hashlib.sha256()
    with suppress(OSError):
        sizes = [os.path.getsize(file) for file in files]
        digest.update(repr(sizes).encode())
        for file in files if sum(sizes) < _SMALL_PACKAGE else ():
            digest.update(Path(file).read_bytes())
    return f"{_version(top)} {digest.hexdigest()[:8]}"
