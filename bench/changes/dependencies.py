"""The external dependencies of a study's results: modules, files, packages, environment variables and inputs.

Some are foreseen from the code. Runners report the rest as their tasks use them. Each is a part of a stored
definition, named by its kind and place, such as "file k.txt", and is checked again at every submit.
"""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bench.changes import inputs, sources
from bench.changes.digests import Digester
from bench.schema import UNTRACKED

UNRECORDED = "not recorded"
"""Stands for the digest of something on which stored results may depend, and of which their run kept no record."""
_ELSEWHERE = "on the workers"
_OUR_OWN_NEEDS = {"numpy", "scipy", "numba", "shapely", "pandas", "xarray"}
"""A problem's data come out of any release of these alike, to rounding."""
_HIDDEN_READERS = {
    *("h5py", "netCDF4", "tables", "pyarrow", "polars", "duckdb", "apsw", "cv2", "cffi", "vtk", "pyvista", "gmsh"),
    *("rasterio", "osgeo", "fiona", "pyogrio", "geopandas", "multiprocessing", "joblib"),
}
"""Packages that open files from compiled code or in other processes, where Python does not see it."""
_HIDDEN_READS = {"open_dataset", "open_dataarray", "open_mfdataset", "read_hdf", "ProcessPoolExecutor"}
"""Functions of other packages that do the same."""


class UsageReport(NamedTuple):
    """The modules, files and packages that a problem or a method has used, with their digests."""

    kind: str
    label: str
    parts: dict[str, str]


def untracked_packages(names: set[str]) -> list[str]:
    """Return a part for each of the packages named in the user's code whose reading cannot be followed."""
    return [f"{UNTRACKED}uses {name}" for name in sorted(names & _HIDDEN_READERS)]


class Dependencies:
    """Digests things as this machine has them now. `study_file` is None for a study that came from no file."""

    def __init__(self, study_file: Path | None) -> None:
        self._study_file = study_file
        self.digest = cache(self._digest)

    def _place(self, path: str) -> str | Path:
        """A relative path starts at the working folder, or if nothing is there, at the study's."""
        return self._study_file.parent / path if self._study_file and not os.path.exists(path) else path

    def _digest(self, part: str) -> str:
        kind, _, name = part.partition(" ")
        match kind:
            case "module":
                module = sources.find(name)
                return sources.code_digest(module.source) if module else sources.ABSENT
            case "folder":
                path, _, suffix = name.rpartition(" *")
                return sources.folder_digest(self._place(path), suffix)
            case "package":
                return sources.package_digest(name)
            case "variable":
                return sources.text_digest(os.environ.get(name))
            case "input":
                return inputs.digest(self._place(name), self._study_file)
            case "file":
                return sources.file_digest(self._place(name))
        return ""

    def _of_packages(self, kind: str, names: set[str]) -> list[str]:
        if kind == "problem":
            names = names - _OUR_OWN_NEEDS
        return [f"package {name}" for name in sorted(names) if sources.is_installed(name)]

    def foreseen(self, kind: str, walk: Digester, declared: list[str]) -> dict[str, str]:
        modules, others = sources.reached(walk.imports)
        parts = [f"module {name}" for name in modules]
        parts += [f"file {path}" for path in walk.files]
        parts += [f"input {path}" for path in declared]
        parts += self._of_packages(kind, walk.packages | others)
        parts += untracked_packages(walk.packages | others)
        parts += [f"{UNTRACKED}uses {name}" for name in walk.words & _HIDDEN_READS]
        if walk.attaches_database:
            parts.append(f"{UNTRACKED}attaches a database")
        return {part: self.digest(part) for part in parts}

    def _is_elsewhere(self, part: str, seen: str) -> bool:
        """Say whether a runner has something that this machine lacks, so that it cannot be checked from here."""
        if part.startswith("variable "):
            return seen != self.digest(part)
        return seen != sources.ABSENT and self.digest(part) == sources.ABSENT == self._digest(part)

    def reported(self, kind: str, seen: dict[str, str]) -> dict[str, str]:
        """Complete what a runner saw. It names packages, and their digests are taken here."""
        packages = {part.partition(" ")[2] for part in seen if part.startswith("package ")}
        found = {part: self.digest(part) for part in self._of_packages(kind, packages)}
        for part, digest in seen.items():
            if not part.startswith("package "):
                found[part] = _ELSEWHERE if self._is_elsewhere(part, digest) else digest
        return found

    def differs(self, part: str, stored: str) -> bool:
        return stored != _ELSEWHERE and stored != self.digest(part)

    @staticmethod
    def uncheckable(parts: dict[str, str]) -> list[str]:
        return [part for part, digest in parts.items() if digest == _ELSEWHERE]
