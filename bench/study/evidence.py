"""The modules, files and packages outside a study on which its results depend.

Some are foreseen from the code. Runners report the rest as their tasks use them. Each is a part of a stored
definition, named by its kind and place, such as "file k.txt", and is checked again at every submit.
"""

import os
from functools import cache
from pathlib import Path

from bench.study import sources
from bench.study.digest import Walk

_ELSEWHERE = "on the workers"
_OUR_OWN_NEEDS = {"numpy", "scipy", "numba", "shapely", "pandas", "xarray"}
"""A problem's data come out of any release of these alike, to rounding."""


class Evidence:
    """Digests things as this machine has them now. `folder` is the study's."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.digest = cache(self._digest)

    def _place(self, path: str) -> str | Path:
        """A relative path starts at the working folder, or if nothing is there, at the study's."""
        return self._folder / path if self._folder and not os.path.exists(path) else path

    def _digest(self, part: str) -> str:
        kind, _, name = part.partition(" ")
        if kind == "module":
            module = sources.find(name)
            return sources.code_digest(module.source) if module else sources.ABSENT
        if kind == "folder":
            path, _, suffix = name.rpartition(" *")
            return sources.folder_digest(self._place(path), suffix)
        return sources.package_digest(name) if kind == "package" else sources.file_digest(self._place(name))

    def _packages(self, kind: str, names: set[str]) -> list[str]:
        names = names - _OUR_OWN_NEEDS if kind == "problem" else names
        return [f"package {name}" for name in sorted(names) if sources.is_installed(name)]

    def foreseen(self, kind: str, walk: Walk) -> dict[str, str]:
        modules, others = sources.reached(walk.imports)
        parts = [f"module {name}" for name in modules] + [f"file {path}" for path in walk.files]
        return {part: self.digest(part) for part in parts + self._packages(kind, walk.packages | others)}

    def reported(self, kind: str, seen: dict[str, str]) -> dict[str, str]:
        """Complete what a runner saw. It names packages, and their digests are taken here."""
        packages = {part.partition(" ")[2] for part in seen if part.startswith("package ")}
        found = {part: self.digest(part) for part in self._packages(kind, packages)}
        for part, digest in seen.items():
            if not part.startswith("package "):
                unseen = digest != sources.ABSENT and self.digest(part) == sources.ABSENT == self._digest(part)
                found[part] = _ELSEWHERE if unseen else digest
        return found

    def differs(self, part: str, stored: str) -> bool:
        return stored != _ELSEWHERE and stored != self.digest(part)

    @staticmethod
    def uncheckable(parts: dict[str, str]) -> list[str]:
        return [part for part, digest in parts.items() if digest == _ELSEWHERE]
