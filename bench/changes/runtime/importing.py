"""The import hook of a runner. It loads the user's modules, and tells `tracker` of every import.

A worker may not see the user's files, so the driver sends the source of each module that a function may import when
called (`bench.cluster.shipping.helpers`). Those sources take precedence over the files on this machine. A module of
the user's is always compiled from its source, never loaded from a .pyc file, so that what runs is what was digested.
"""

import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

from bench.changes import content_digests, sources
from bench.changes.dependencies import untracked_package_parts
from bench.changes.parts import DependencyKind, Parts, untracked_part
from bench.changes.sources import Module
from bench.ownership import is_own


class _SourceLoader(SourceFileLoader):
    """Loads a module from source that has been read already."""

    def __init__(self, name: str, module: Module) -> None:
        super().__init__(name, module.path)
        self._source = module.source

    def get_code(self, fullname: str) -> CodeType:
        return compile(self._source, self.path, "exec", dont_inherit=True)


class Importer:
    """A finder that installs itself at the front of `sys.meta_path`.

    `helpers` is what the driver sent: a pickle of the study's folder, and of the user's modules by name.
    `on_own_module(name, parts)` is called when a module of the user's is imported, with the dependencies that this
    brings. `on_library(parts)` is called for any other module, with the one part that names its package.
    """

    def __init__(
        self, helpers: bytes, on_own_module: Callable[[str, Parts], None], on_library: Callable[[Parts], None]
    ) -> None:
        import numba

        study_folder, sent_modules = pickle.loads(helpers)
        self._sent_modules: dict[str, Module] = sent_modules
        self._on_own_module = on_own_module
        self._on_library = on_library
        self._scratch = tempfile.TemporaryDirectory(prefix="relaxbench-")
        if study_folder and study_folder not in sys.path:
            sys.path.append(study_folder)
        # Numba's cache of a user's function misses an edit to what that calls in another file, so it starts empty.
        numba.config.CACHE_DIR = self._scratch.name  # type: ignore[attr-defined]
        sys.meta_path.insert(0, self)

    def close(self) -> None:
        self._scratch.cleanup()

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Find a module and report it. Python calls this for every import of a module that is not in `sys.modules`."""
        if name in self._sent_modules:
            module = self._on_disk(name, self._sent_modules[name])
            return self._report_and_make_spec(name, module, DependencyKind.MODULE.part(name))

        spec = self._ask_other_finders(name, path, target)
        if spec is None:
            return None
        location = sources.location(spec)
        if location is None:
            return None

        if not is_own(name, location):
            self._on_library({DependencyKind.PACKAGE.part(sources.top_level(name)): ""})
            return spec
        # The driver did not predict this import, so the module is recorded by its file.
        file_part = DependencyKind.FILE.part(location)
        if location.endswith(".py"):
            is_package = spec.submodule_search_locations is not None
            module = Module(location, Path(location).read_bytes(), is_package)
            return self._report_and_make_spec(name, module, file_part)
        if spec.origin:
            untracked = untracked_part(f"calls the compiled module {name}")
            self._on_own_module(name, {file_part: content_digests.file_digest(location), untracked: ""})
        else:  # A package without an `__init__.py` has no code of its own.
            self._on_own_module(name, {})
        return spec

    def _ask_other_finders(self, name: str, path: Sequence[str] | None, target: ModuleType | None) -> ModuleSpec | None:
        """Return the spec that Python would find without this hook."""
        for finder in sys.meta_path:
            if finder is not self and getattr(finder, "find_spec", None):
                spec = finder.find_spec(name, path, target)
                if spec:
                    return spec
        return None

    def _on_disk(self, name: str, module: Module) -> Module:
        """Return a module that the driver sent, with a path that exists on this machine.

        It keeps its real path if that exists, so that it finds the data files beside it. Otherwise its source is
        written to the scratch folder.
        """
        if os.path.exists(module.path):
            return module
        stem = Path(self._scratch.name, *name.split("."))
        path = stem / "__init__.py" if module.is_package else stem.with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(module.source)
        return module._replace(path=str(path))

    def _report_and_make_spec(self, name: str, module: Module, part: str) -> ModuleSpec | None:
        """Report a module of the user's under the name `part`, and return a spec that loads it from its source."""
        # The packages are read from the source, because this hook does not hear of those that are loaded already.
        packages = {sources.top_level(imported) for imported in sources.imported_by(name, module)}
        parts = {part: content_digests.code_digest(module.source)}
        parts |= {DependencyKind.PACKAGE.part(package): "" for package in packages}
        parts |= dict.fromkeys(untracked_package_parts(packages), "")
        self._on_own_module(name, parts)

        folders = [str(sources.package_folder(module))] if module.is_package else None
        return importlib.util.spec_from_file_location(
            name, module.path, loader=_SourceLoader(name, module), submodule_search_locations=folders
        )
