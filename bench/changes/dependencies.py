"""The external dependencies of a study's results: modules, files, folders, packages, variables and declared inputs.

Some are found statically, from what a `Digester` has met in the code. Runners report the rest as their tasks use
them (see `runtime`). Each becomes a part of a stored definition, such as "file k.txt". At every `submit`, the driver
digests it again from that name alone, to see whether it has changed.
"""

import functools
import os
from pathlib import Path
from typing import NamedTuple

from bench.changes import content_digests, inputs, sources
from bench.changes.digests import Digester
from bench.changes.parts import ABSENT, ON_WORKERS, DependencyKind, Parts, dependency_name, untracked_part

_IGNORED_FOR_PROBLEMS = {"numpy", "scipy", "numba", "shapely", "pandas", "xarray"}
"""Packages that are not dependencies of a problem, since any release of them gives it the same data, to rounding.

They do count for a method.
"""
_UNTRACKED_PACKAGES = {
    *("h5py", "netCDF4", "tables", "pyarrow", "polars", "duckdb", "apsw", "cv2", "cffi", "vtk", "pyvista", "gmsh"),
    *("rasterio", "osgeo", "fiona", "pyogrio", "geopandas", "multiprocessing", "joblib"),
}
"""Packages that open files in compiled code or in other processes, where the tracker cannot see it."""
_UNTRACKED_FUNCTIONS = {"open_dataset", "open_dataarray", "open_mfdataset", "read_hdf", "ProcessPoolExecutor"}
"""Functions and classes of other packages that do the same."""


class UsageReport(NamedTuple):
    """A runner's message to the driver: the dependencies that one problem or method was seen to use.

    `kind` is "problem" or "method". The digests of packages in `parts` are empty, and the driver fills them in.
    """

    kind: str
    label: str
    parts: Parts


def untracked_package_parts(packages: set[str]) -> list[str]:
    """Return the name of a part for each of these packages whose reading of files cannot be tracked."""
    return [untracked_part(f"uses {name}") for name in sorted(packages & _UNTRACKED_PACKAGES)]


def _package_parts(kind: str, names: set[str]) -> list[str]:
    """Return the name of a part for each of these top-level names that counts as a package for a problem or method."""
    if kind == "problem":
        names = names - _IGNORED_FOR_PROBLEMS
    return [DependencyKind.PACKAGE.part(name) for name in sorted(names) if sources.is_installed(name)]


class Dependencies:
    """Digests external dependencies as the driver's machine has them. One instance serves one submission.

    `study_file` is None for a study that came from no file.
    """

    def __init__(self, study_file: Path | None) -> None:
        self._study_file = study_file
        self.digest = functools.cache(self._compute_digest)
        """Returns the digest for the name of a part. Many definitions may share a part, so each is computed once."""

    def _resolve(self, path: str) -> str | Path:
        """Start a relative path at the working folder, or if nothing is there, at the study's folder."""
        if self._study_file and not os.path.exists(path):
            return self._study_file.parent / path
        return path

    def _compute_digest(self, part: str) -> str:
        """Digest the dependency that a part names. A part that is only a note, such as an untracked one, gives ""."""
        kind, _, name = part.partition(" ")
        match kind:
            case DependencyKind.MODULE:
                module = sources.find_module(name)
                return content_digests.code_digest(module.source) if module else ABSENT
            case DependencyKind.FILE:
                return content_digests.file_digest(self._resolve(name))
            case DependencyKind.FOLDER:
                path, _, suffix = name.rpartition(" *")
                return content_digests.folder_digest(self._resolve(path), suffix)
            case DependencyKind.INPUT:
                return inputs.input_digest(self._resolve(name), self._study_file)
            case DependencyKind.PACKAGE:
                return content_digests.package_digest(name)
            case DependencyKind.VARIABLE:
                return content_digests.variable_digest(os.environ.get(name))
        return ""

    def static_parts(self, kind: str, digester: Digester, declared_inputs: list[str]) -> Parts:
        """Return the dependencies of a problem or a method that are known before any task runs.

        `kind` is "problem" or "method", and `digester` is the one that has digested it.
        """
        imported = sources.reachable_modules(digester.imports)
        packages = digester.packages | imported.others
        parts = [DependencyKind.MODULE.part(name) for name in imported.own]
        parts += [DependencyKind.FILE.part(path) for path in digester.files]
        parts += [DependencyKind.INPUT.part(path) for path in declared_inputs]
        parts += _package_parts(kind, packages)
        parts += untracked_package_parts(packages)
        parts += [untracked_part(f"uses {name}") for name in digester.dotted_names & _UNTRACKED_FUNCTIONS]
        if digester.attaches_database:
            parts.append(untracked_part("attaches a database"))
        return {part: self.digest(part) for part in parts}

    def parts_to_store(self, kind: str, seen: Parts) -> Parts:
        """Turn the parts of a runner's `UsageReport` into those to be stored.

        Packages get their digests here, where later submits will compute them again. A dependency that cannot be
        checked from here gets the digest `ON_WORKERS`.
        """
        packages = {dependency_name(part) for part in seen if DependencyKind.PACKAGE.matches(part)}
        parts = {part: self.digest(part) for part in _package_parts(kind, packages)}
        for part, digest in seen.items():
            if not DependencyKind.PACKAGE.matches(part):
                parts[part] = ON_WORKERS if self._is_only_on_workers(part, digest) else digest
        return parts

    def _is_only_on_workers(self, part: str, runner_digest: str) -> bool:
        """Say whether a runner has a file or a module that this machine lacks, or another value of a variable."""
        if DependencyKind.VARIABLE.matches(part):
            return runner_digest != self.digest(part)
        if runner_digest == ABSENT or self.digest(part) != ABSENT:
            return False
        # The cached digest may date from before the file was made.
        return self._compute_digest(part) == ABSENT

    def has_changed(self, part: str, stored_digest: str) -> bool:
        """Say whether a dependency differs from its stored digest. One that cannot be checked counts as unchanged."""
        return stored_digest != ON_WORKERS and stored_digest != self.digest(part)
