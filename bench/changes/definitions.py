"""The current definitions of a study's problems and methods, and their comparison with stored ones.

A definition is the `fingerprint` of a problem or a method, together with its external `dependencies`. This file deals
with one definition at a time, in whichever edition a store holds it. `outdated` applies the outcome to the results.
"""

from pathlib import Path
from typing import NamedTuple, Protocol

from bench.changes.content_digests import version_in
from bench.changes.dependencies import Dependencies
from bench.changes.digests import Digester
from bench.changes.digests_format_2 import Format2Digester, RepeatedFormat2Digester
from bench.changes.fingerprint import digests_of_parts, fingerprint
from bench.changes.parts import (
    EARLIER_READS,
    EDITION,
    UNRECORDED,
    DependencyKind,
    Key,
    Parts,
    dependency_name,
    dependency_parts,
    only_warns,
    own_parts,
)
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.schema import BUILT_IN, is_dependency


class StudyLike(Protocol):
    """What this package needs of a `Study`, which it may not import."""

    problems: dict[str, Problem]
    methods: dict[str, Method]
    inputs: list[str] | None
    file: Path | None


class Difference(NamedTuple):
    """How a problem or a method differs from its stored definition."""

    changed_parts: list[str]
    """The names of the parts whose change outdates the results."""
    warnings: list[str]
    """For each change that only warns, a clause that says why the results may be outdated."""


class _Format2Digests:
    """The digests that a store of format 2 may hold for one problem or method.

    There are two candidates for each part, since that edition had two digests for a `functools.partial`.
    """

    def __init__(self, item: Problem | Method) -> None:
        self.digester = Format2Digester()
        self._first = self._digests(item, self.digester)
        self._repeated = self._digests(item, RepeatedFormat2Digester())

    @staticmethod
    def _digests(item: Problem | Method, digester: Format2Digester) -> Parts:
        if isinstance(item, Method):
            return fingerprint(item, digester)
        # Format 2 took some built-in problems for the user's, so a built-in needs the digests of its parts too.
        return digests_of_parts(item, digester)

    def closest_to(self, stored: Parts) -> Parts:
        """Return one digest for each part: the candidate that equals the stored one, if either does."""
        digests = dict(self._repeated)
        for part, digest in self._first.items():
            if digest == stored.get(part):
                digests[part] = digest
        return digests


class Definitions:
    """The definitions of all of a study's problems and methods, as they are when this object is made.

    Make it before any of the user's functions has run. Running may fill their caches, which would change the digests.
    """

    def __init__(self, study: StudyLike) -> None:
        self.dependencies = Dependencies(study.file)

        self.items: dict[Key, Problem | Method] = {}
        """The study's problems and methods."""
        for label, problem in study.problems.items():
            self.items["problem", label] = problem
        for label, method in study.methods.items():
            self.items["method", label] = method

        self.digesters = {key: Digester() for key in self.items}
        """The digester of each item, whose attributes say what the item reaches."""
        self.current = {key: fingerprint(item, self.digesters[key]) for key, item in self.items.items()}
        """The definition of each item, with those dependencies that are known before any task runs."""
        self.own = [key for key, definition in self.current.items() if definition != BUILT_IN]
        """The keys of the user's own items: those that are not built in."""

        # The store's format is not known yet, but these digests too must be taken before the user's code runs.
        self._format_2 = {key: _Format2Digests(self.items[key]) for key in self.own}
        for kind, label in self.own:
            digester = self.digesters[kind, label]
            self.current[kind, label] |= self.dependencies.static_parts(kind, digester, study.inputs or [])

    def in_study(self, kind: str, labels: list[str]) -> list[bool]:
        """Say of each label whether the study has a problem or a method, according to `kind`, of that name."""
        return [(kind, label) in self.items for label in labels]

    def compare(self, key: Key, stored: Parts) -> Difference:
        """Compare an item with its stored definition: first its own parts, then each dependency on record."""
        changed_parts = self._changed_own_parts(key, stored)
        warnings = []
        for part, digest in sorted(dependency_parts(stored).items()):
            if not self.dependencies.has_changed(part, digest):
                continue
            if only_warns(part, digest):
                warnings.append(self._warning(key, part, digest))
            else:
                changed_parts.append(part)
        return Difference(changed_parts, warnings)

    def _changed_own_parts(self, key: Key, stored: Parts) -> list[str]:
        """Return the names of the own parts that have been changed, added or removed."""
        current = self._in_edition_of(key, stored)
        parts = (stored.keys() | current.keys()) - {EDITION}
        return sorted(part for part in parts if not is_dependency(part) and stored.get(part) != current.get(part))

    def _in_edition_of(self, key: Key, stored: Parts) -> Parts:
        """Return an item's current digests in the edition of its stored definition."""
        if stored.get(EDITION) == Format2Digester.edition:
            candidates = self._format_2.get(key) or _Format2Digests(self.items[key])
            return candidates.closest_to(stored)
        if EDITION not in stored and stored != BUILT_IN:
            from bench.changes.digests_format_1 import format_1_fingerprint

            return format_1_fingerprint(self.items[key])
        return self.current[key]

    def _warning(self, key: Key, part: str, stored_digest: str) -> str:
        """Return the clause that describes a change in a dependency for which `only_warns` holds."""
        kind, label = key
        subject = f'the {kind} "{label}"'
        if part == EARLIER_READS:
            return f"an earlier release did not record all that {subject} may read"
        if stored_digest == UNRECORDED:
            return f"{subject} ran before the {part} was declared"
        if DependencyKind.VARIABLE.matches(part):
            return f"the environment {part}, which {subject} reads, has changed"
        old_version = version_in(stored_digest)
        new_version = version_in(self.dependencies.digest(part))
        versions = f" ({old_version} → {new_version})" if old_version != new_version else ""
        return f"the installed {part}{versions}, which {subject} uses, has changed"

    def upgraded(self, key: Key, stored: Parts) -> Parts:
        """Rewrite the stored definition of one of the user's own items in the current edition, if its own parts match.

        Its dependencies keep their stored digests. Any on which the results may depend, but which were not recorded
        when those were computed, are added as `UNRECORDED`, which gives a warning.
        """
        if self._changed_own_parts(key, stored):
            return stored
        current = self.current[key]
        definition = own_parts(current)
        for part, digest in current.items():
            if DependencyKind.INPUT.matches(part):
                # A newly declared input is no news if the tasks were seen to read that very file.
                file_part = DependencyKind.FILE.part(dependency_name(part))
                was_tracked = stored.get(file_part) == digest
                definition[part] = digest if was_tracked else UNRECORDED
        is_older_edition = stored.get(EDITION) != Digester.edition
        if is_older_edition and self._format_2[key].digester.is_incomplete:
            definition[EARLIER_READS] = UNRECORDED
        return definition | dependency_parts(stored)

    def with_recorded_dependencies(self, key: Key, stored: Parts) -> Parts:
        """Return an item's current definition, together with the dependencies in `stored` and their stored digests.

        So what earlier tasks were seen to use stays on record, and a warning about it returns until `--update`.
        """
        return self.current[key] | dependency_parts(stored)
