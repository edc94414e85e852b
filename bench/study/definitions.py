"""A study's problems and methods as they are now, set against those that a store's results came from."""

from typing import Any, NamedTuple

from bench.schema import BUILT_IN, is_evidence
from bench.study.digest import Walk
from bench.study.evidence import Evidence
from bench.study.fingerprint import fingerprint
from bench.study.study import Study

Parts = dict[str, str]
"""The definition of a problem or a method: a digest for each of its parts."""
Stored = dict[str, dict[str, Parts]]
"""A store's definitions, by kind and then by label."""


class Difference(NamedTuple):
    """`parts` have changed, which outdates results. `packages` have too, which may."""

    parts: list[str]
    packages: list[str]


class Definitions:
    """Taken before any of the user's functions has run, since running may fill their caches."""

    def __init__(self, study: Study) -> None:
        self.evidence = Evidence(study.folder)
        kinds: dict[str, dict[str, Any]] = {"problem": study.problems, "method": study.methods}
        self.items = {(kind, label): item for kind, named in kinds.items() for label, item in named.items()}
        self.walks = {key: Walk() for key in self.items}
        self.now = {key: fingerprint(item, self.walks[key]) for key, item in self.items.items()}
        self.own = [key for key, parts in self.now.items() if parts != BUILT_IN]
        """The problems and methods that are not built in."""
        for key in self.own:
            self.now[key] |= self.evidence.foreseen(key[0], self.walks[key])

    def has(self, kind: str, labels: list[str]) -> list[bool]:
        """Flag the labels that are the study's."""
        return [(kind, label) in self.items for label in labels]

    def difference(self, key: tuple[str, str], stored: Parts) -> Difference:
        now = self.now[key]
        if "digests" not in stored and stored != BUILT_IN:
            from bench.study.first_digests import first_fingerprint

            now = first_fingerprint(self.items[key])
        inner = [p for p in {*stored, *now} - {"digests"} if not is_evidence(p) and stored.get(p) != now.get(p)]
        outer = [p for p in stored if is_evidence(p) and self.evidence.differs(p, stored[p])]
        packages = [part for part in outer if part.startswith("package ")]
        return Difference(sorted(inner) + sorted({*outer} - {*packages}), packages)

    def carried(self, key: tuple[str, str], stored: Parts) -> Parts:
        """Return the definition for results that stand: what they were seen to use stays on record."""
        return self.now[key] | {part: digest for part, digest in stored.items() if is_evidence(part)}
