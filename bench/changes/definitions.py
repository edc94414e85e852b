"""A study's problems and methods as they are now, set against those that a store's results came from."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

from bench.changes.dependencies import UNRECORDED, Dependencies
from bench.changes.digests import Digester
from bench.changes.digests_format_2 import Format2Digester, RepeatedFormat2Digester
from bench.changes.fingerprint import EDITION, digests_of_parts, fingerprint
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.schema import BUILT_IN, UNTRACKED, is_dependency

Key = tuple[str, str]
"""The word "problem" or "method", and a label."""
Parts = dict[str, str]
"""The definition of a problem or a method: a digest for each of its parts."""
Stored = dict[str, dict[str, Parts]]
"""A store's definitions, by kind and then by label."""

_EARLIER_READS = "earlier reads"
"""The part that marks results whose release could not follow all that their code may read."""


class Declarations(Protocol):
    """What this package needs of a study."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    inputs: list[str] | None
    file: Path | None


class Difference(NamedTuple):
    """`parts` have changed, which outdates results. `doubts` are clauses that say why they may be outdated."""

    parts: list[str]
    doubts: list[str]


def only_warns(part: str, digest: str) -> bool:
    """Say whether a change in a stored dependency leaves the results standing until an update is asked for."""
    return part.startswith(("package ", "variable ", UNTRACKED)) or digest == UNRECORDED


class Definitions:
    """Taken before any of the user's functions has run, since running may fill their caches."""

    def __init__(self, study: Declarations) -> None:
        self.dependencies = Dependencies(study.file)
        kinds: dict[str, dict[str, Any]] = {"problem": study.problems, "method": study.methods}
        self.items = {(kind, label): item for kind, named in kinds.items() for label, item in named.items()}
        self.digesters = {key: Digester() for key in self.items}
        self.now = {key: fingerprint(item, self.digesters[key]) for key, item in self.items.items()}
        self.own = [key for key, parts in self.now.items() if parts != BUILT_IN]
        """The problems and methods that are not built in."""
        self._second_walks = {key: Format2Digester() for key in self.own}
        self._second = {key: self._second_digests(key, walk) for key, walk in self._second_walks.items()}
        for key in self.own:
            self.now[key] |= self.dependencies.foreseen(key[0], self.digesters[key], study.inputs or [])

    def _second_digests(self, key: Key, walk: Format2Digester) -> list[Parts]:
        """Return the two sets of digests that a store of format 2 may hold. It took some built-ins for the user's."""
        item = self.items[key]
        digest = digests_of_parts if key[0] == "problem" else fingerprint
        return [digest(item, walk), digest(item, RepeatedFormat2Digester())]

    def has(self, kind: str, labels: list[str]) -> list[bool]:
        """Flag the labels that are the study's."""
        return [(kind, label) in self.items for label in labels]

    def _changed_parts(self, key: Key, stored: Parts) -> list[str]:
        """Compare the study's own text with a stored definition, in the edition of digests that the latter holds."""
        now = self.now[key]
        if stored.get(EDITION) == Format2Digester.edition:
            first, repeated = self._second.get(key) or self._second_digests(key, Format2Digester())
            now = {part: digest if digest == stored.get(part) else repeated[part] for part, digest in first.items()}
        elif EDITION not in stored and stored != BUILT_IN:
            from bench.changes.digests_format_1 import format_1_fingerprint

            now = format_1_fingerprint(self.items[key])
        parts = {*stored, *now} - {EDITION}
        return sorted(part for part in parts if not is_dependency(part) and stored.get(part) != now.get(part))

    def renewed(self, key: Key, stored: Parts) -> Parts:
        """Return a stored definition in today's digests if it still matches, marking what it has no record of."""
        if key not in self._second or self._changed_parts(key, stored):
            return stored
        now = self.now[key]
        renewed = {part: digest for part, digest in now.items() if not is_dependency(part)}
        for part in now:
            if part.startswith("input "):
                was_followed = stored.get(part.replace("input", "file", 1)) == now[part]
                renewed[part] = now[part] if was_followed else UNRECORDED
        if stored.get(EDITION) != Digester.edition and self._second_walks[key].is_incomplete:
            renewed[_EARLIER_READS] = UNRECORDED
        return renewed | {part: digest for part, digest in stored.items() if is_dependency(part)}

    def _doubt(self, key: Key, part: str, stored: str) -> str:
        user = f'the {key[0]} "{key[1]}"'
        if part == _EARLIER_READS:
            return f"an earlier release did not record all that {user} may read"
        if stored == UNRECORDED:
            return f"{user} ran before the {part} was declared"
        if part.startswith("variable "):
            return f"the environment {part}, which {user} reads, has changed"
        before, after = (digest.partition(" ")[0] for digest in (stored, self.dependencies.digest(part)))
        versions = f" ({before} → {after})" if before != after else ""
        return f"the installed {part}{versions}, which {user} uses, has changed"

    def difference(self, key: Key, stored: Parts) -> Difference:
        found = Difference(self._changed_parts(key, stored), [])
        for part, digest in sorted(stored.items()):
            if not is_dependency(part) or not self.dependencies.differs(part, digest):
                continue
            if only_warns(part, digest):
                found.doubts.append(self._doubt(key, part, digest))
            else:
                found.parts.append(part)
        return found

    def carried(self, key: Key, stored: Parts) -> Parts:
        """Return the definition for results that stand: what they were seen to use stays on record."""
        return self.now[key] | {part: digest for part, digest in stored.items() if is_dependency(part)}
