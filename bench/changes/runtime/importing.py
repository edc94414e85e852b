"""Import the user's modules in a runner: from the sources that the driver sent, and never from bytecode."""

import importlib.util
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from typing import Any

from bench.changes import sources
from bench.changes.dependencies import untracked_packages
from bench.changes.sources import Module
from bench.ownership import is_own
from bench.schema import UNTRACKED


class _Loader(SourceFileLoader):
    def __init__(self, name: str, module: Module) -> None:
        super().__init__(name, module.path)
        self._source = module.source

    def get_code(self, fullname: str) -> Any:
        return compile(self._source, self.path, "exec", dont_inherit=True)


class Importer:
    """A finder ahead of all others. It tells `imported` of each module, and of what that makes the task depend on.

    A module keeps its real path where this machine has that, so that it finds the data files beside it.
    """

    def __init__(self, helpers: bytes, imported: Callable[[str | None, dict[str, str]], None]) -> None:
        import numba

        folder, self._sent = pickle.loads(helpers)
        self._imported, self._scratch = imported, tempfile.TemporaryDirectory(prefix="relaxbench-")
        if folder and folder not in sys.path:
            sys.path.append(folder)
        # Numba's cache of a user's function misses an edit to what that calls in another file.
        numba.config.CACHE_DIR = self._scratch.name  # type: ignore[attr-defined]
        sys.meta_path.insert(0, self)

    def close(self) -> None:
        self._scratch.cleanup()

    def _placed(self, name: str, module: Module) -> Module:
        if os.path.exists(module.path):
            return module
        place = Path(self._scratch.name, *name.split("."))
        path = place / "__init__.py" if module.is_package else place.with_suffix(".py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(module.source)
        return module._replace(path=str(path))

    def _spec(self, name: str, module: Module, part: str) -> ModuleSpec | None:
        packages = {other.partition(".")[0] for other in sources.imported_by(name, module)}
        named = [*(f"package {package}" for package in packages), *untracked_packages(packages)]
        self._imported(name, {part: sources.code_digest(module.source), **dict.fromkeys(named, "")})
        places = [str(sources.folder_of(module))] if module.is_package else None
        loader = _Loader(name, module)
        return importlib.util.spec_from_file_location(
            name, module.path, loader=loader, submodule_search_locations=places
        )

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name in self._sent:
            return self._spec(name, self._placed(name, self._sent[name]), f"module {name}")
        others = (getattr(finder, "find_spec", None) for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (find(name, path, target) for find in others if find)), None)
        place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if spec is None or place is None:
            return None
        if not is_own(name, place):
            self._imported(None, {f"package {name.partition('.')[0]}": ""})
        elif place.endswith(".py"):
            module = Module(place, Path(place).read_bytes(), spec.submodule_search_locations is not None)
            return self._spec(name, module, f"file {place}")
        else:
            compiled = {f"file {place}": sources.file_digest(place), f"{UNTRACKED}calls the compiled module {name}": ""}
            self._imported(name, compiled if spec.origin else {})
        return spec
