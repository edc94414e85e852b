"""Find the user's modules, and what they import, without running them.

A function may import a module only when it is called. `dependencies` uses this file to list such modules beforehand,
and `bench.cluster.shipping` to send their source to the workers. `bench.ownership` decides which files are the user's.
"""

import ast
import importlib.util
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import NamedTuple

from bench.ownership import is_own

_EXTRA_DEPTH_TO_PARSE = 1000
"""Python 3.11 ties the depth of a syntax tree to the recursion limit. This much more allows all that it can import."""


class Module(NamedTuple):
    """A module of the user's. For a package without an `__init__.py`, `path` is the folder and `source` is empty."""

    path: str
    source: bytes
    is_package: bool


class ReachedModules(NamedTuple):
    """All that some imports may load."""

    own: dict[str, Module]
    """The user's modules, by their dotted names."""
    others: set[str]
    """The top-level names of the rest: installed packages, the standard library, and names that match nothing."""


@contextmanager
def extra_recursion_depth(calls: int) -> Iterator[None]:
    """Raise Python's recursion limit by `calls` within the block."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + calls)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


@contextmanager
def no_bytecode_files() -> Iterator[None]:
    """Write no .pyc files for the modules that are imported within the block.

    Python takes a .pyc file to be current if the source has the same size and the same time in whole seconds. So one
    could hide a quick edit to a user's module.
    """
    previous = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = previous


def syntax_tree(source: bytes) -> ast.AST | None:
    """Parse source code without printing its warnings. Return None if it cannot be parsed."""
    try:
        with warnings.catch_warnings(action="ignore"), extra_recursion_depth(_EXTRA_DEPTH_TO_PARSE):
            return ast.parse(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None


def top_level(name: str) -> str:
    """Return the first word of a module's dotted name."""
    return name.partition(".")[0]


def top_level_spec(top: str) -> ModuleSpec | None:
    """Locate a top-level module, or return None. For a dotted name, Python would import the parent packages."""
    with suppress(Exception):
        return importlib.util.find_spec(top)
    return None


def location(spec: ModuleSpec) -> str | None:
    """Return a module's file, or the first folder of a package without an `__init__.py`."""
    return spec.origin or next(iter(spec.submodule_search_locations or ()), None)


def is_installed(top: str) -> bool:
    """Say whether a top-level name is that of an installed package, other than this one and the standard library."""
    if top in ("bench", "kernels") or top in sys.stdlib_module_names or top.startswith("__"):
        return False
    spec = top_level_spec(top)
    return spec is not None and not is_own(top, location(spec))


def package_folder(package: Module) -> Path:
    path = Path(package.path)
    return path.parent if package.path.endswith("__init__.py") else path


def _read_module(stem: Path) -> Module | None:
    """Read the package or the module whose path, without any ".py", is `stem`. The order is that of an import."""
    package_file = stem / "__init__.py"
    module_file = stem.with_name(stem.name + ".py")
    with suppress(OSError):
        if package_file.is_file():
            return Module(str(package_file), package_file.read_bytes(), is_package=True)
        if module_file.is_file():
            return Module(str(module_file), module_file.read_bytes(), is_package=False)
        if stem.is_dir():
            return Module(str(stem), b"", is_package=True)
    return None


def find_module(name: str) -> Module | None:
    """Return the user's own module of this dotted name, as an import would find it, or None if there is none."""
    words = name.split(".")
    if not all(word.isidentifier() and not word.startswith("__") for word in words):
        return None
    top, *below_top = words
    spec = top_level_spec(top)
    if spec is None:
        return None
    # A package has one folder or more. A plain module has none, and its file stands in for them.
    top_stems = list(spec.submodule_search_locations or ())
    if not top_stems:
        top_stems = [str(spec.origin).removesuffix(".py")]
    for top_stem in top_stems:
        if is_own(top, spec.origin or top_stem):
            module = _read_module(Path(top_stem, *below_top))
            if module is not None:
                return module
    return None


def modules_of_import(module: str, names: Iterable[str] = (), level: int = 0, package: str | None = None) -> list[str]:
    """Return the absolute names of all the modules that `from module import names` may load.

    `from a.b import c` gives a, a.b and a.b.c, although c may turn out to be no module. For a relative import, `level`
    is the number of leading dots, and `package` the package in which the statement stands. An invalid one gives none.
    """
    try:
        absolute_name = importlib.util.resolve_name("." * level + module, package)
    except (ImportError, ValueError):
        return []
    words = absolute_name.split(".")
    module_and_parents = [".".join(words[:count]) for count in range(1, len(words) + 1)]
    return module_and_parents + [f"{absolute_name}.{name}" for name in names]


def imported_by(name: str, module: Module) -> Iterator[str]:
    """Yield the modules that the import statements of the module `name` may load, those inside functions included."""
    tree = syntax_tree(module.source)
    if tree is None:
        return
    package = name if module.is_package else name.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from modules_of_import(alias.name)
        elif isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
            yield from modules_of_import(node.module or "", names, node.level, package)


def _submodules(name: str, package: Module) -> Iterator[str]:
    """Yield the dotted names of a package's modules, and of its folders that hold some."""
    with suppress(OSError):
        for path in package_folder(package).iterdir():
            if path.suffix == ".py" or (path.is_dir() and any(path.glob("*.py"))):
                yield f"{name}.{path.stem}"


def reachable_modules(names: Iterable[str], whole_packages: bool = False) -> ReachedModules:
    """Return the modules of these names, and all that the user's modules among them import, at any depth.

    With `whole_packages`, a package of the user's brings all its modules along, imported or not.
    """
    own: dict[str, Module] = {}
    visited: set[str] = set()
    pending = set(names)
    while pending:
        name = pending.pop()
        visited.add(name)
        module = find_module(name)
        if module is None:
            continue
        own[name] = module
        neighbours = set(imported_by(name, module))
        neighbours.update(modules_of_import(name))  # Importing a module imports its parent packages too.
        if whole_packages and module.is_package:
            neighbours.update(_submodules(name, module))
        pending |= neighbours - visited
    others = {top_level(name) for name in visited} - own.keys()
    return ReachedModules(own, others)
