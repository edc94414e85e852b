"""Find the stored results that a later release may have outdated: a release of this package, or of a peer.

Each result records its `Provenance`: the revisions of the scheme and of its method, and the version of its peer, the
outside library that did the work. Where that is not the current provenance, the entries of `bench.revisions` that came
later say whether the result may be affected. `outdated` turns the answer into a warning, or into recomputation.

A set of cells is a boolean array over a table's six axes: problem, method, M, N, omega and tolerance.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bench import peers, provenance
from bench.changes import outdated_format_1
from bench.changes.definitions import Definitions
from bench.changes.parts import Key, StoredDefinitions
from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.provenance import Provenance
from bench.revisions import SCHEME, StoredResults
from bench.schema import BUILT_IN
from bench.store.table import Table

PeerVersion = Callable[[str], str | None]
"""Takes the name of a peer, and returns the version with which tasks would now run, or None if that is not known."""

_MOST_NAMED = 5
"""A warning names this many problems, and counts the rest."""
_EARLIER_RELEASE = "an earlier release stored them, and"
"""Starts each reason that comes from a revision."""
_SCHEME_OF_FORMAT_1 = 1
"""The revision of the scheme that marks a result as computed for a store of format 1."""


@dataclass
class Review:
    """The results that a later release may have outdated."""

    of_other_studies: np.ndarray
    """The cells whose problem or method is not in this study, and which may be outdated or cannot be judged."""
    by_reason: dict[str, np.ndarray] = field(default_factory=dict)
    """The cells of this study's problems and methods that may be outdated, by the clause that says why."""
    revisions_advanced: bool = False
    """Whether any unaffected result was relabelled with the current provenance."""

    @property
    def cells(self) -> np.ndarray:
        """The cells in `by_reason`, whatever the reason."""
        return np.any(list(self.by_reason.values()), axis=0)

    def describe(self, table: Table) -> str:
        """Give all the reasons in one clause, and name the problems that they affect."""
        revision_changes = []
        reasons = []
        for reason in self.by_reason:
            if reason.startswith(_EARLIER_RELEASE):
                revision_changes.append(reason.removeprefix(f"{_EARLIER_RELEASE} "))
            else:
                reasons.append(reason)
        if revision_changes:  # Their common opening is said once.
            reasons.insert(0, f"{_EARLIER_RELEASE} {'; or '.join(revision_changes)}")

        problems = [f'"{table.axes["problem"][index]}"' for index in _problem_indices(self.cells)]
        if len(problems) > _MOST_NAMED:
            problems = [*problems[:_MOST_NAMED], f"{len(problems) - _MOST_NAMED:,} more"]
        return f"{'; or '.join(reasons)} (results of {', '.join(problems)})"


class _Group(NamedTuple):
    """Those results of one method that have the same stored provenance, which is not the current one."""

    method_index: int
    cells: np.ndarray
    """Flags the results over the other five axes: problem, M, N, omega and tolerance."""
    stored: Provenance
    current: Provenance


def review(table: Table, definitions: Definitions, results: np.ndarray, peer_version: PeerVersion) -> Review:
    """Find which of the cells flagged in `results` a later release may have outdated.

    Those that no release has affected are relabelled in the table with the current provenance, so that they need not
    be examined again.
    """
    groups = list(_groups_to_examine(table, results, peer_version))
    if not groups:
        return Review(of_other_studies=np.zeros(table.shape, bool))

    by_reason, unjudged = _examine(table, definitions, groups)
    suspect = np.any([unjudged, *by_reason.values()], axis=0)
    revisions_advanced = False
    for group in groups:
        unaffected = group.cells & ~suspect[:, group.method_index]
        if unaffected.any():
            table.arrays["revision"][:, group.method_index][unaffected] = str(group.current)
            revisions_advanced = True

    in_study = _cells_of_study(table, definitions)
    study_by_reason = {reason: cells & in_study for reason, cells in by_reason.items() if (cells & in_study).any()}
    return Review(suspect & ~in_study, study_by_reason, revisions_advanced)


def _problem_indices(cells: np.ndarray) -> list[int]:
    """Return the indices along the first axis, that of the problems, at which any cell is flagged."""
    other_axes = tuple(range(1, cells.ndim))
    return np.flatnonzero(cells.any(axis=other_axes)).tolist()


def _cells_of_study(table: Table, definitions: Definitions) -> np.ndarray:
    """Flag the cells whose problem and method are both in the study."""
    problems = definitions.in_study("problem", table.axes["problem"])
    methods = definitions.in_study("method", table.axes["method"])
    cells = np.zeros(table.shape, bool)
    cells[np.ix_(problems, methods)] = True
    return cells


def _current_provenance(method_label: str, stored: Provenance, peer_version: PeerVersion) -> Provenance:
    """Return the provenance that a new result would have. A peer whose version is not known counts as unchanged."""
    is_built_in = bool(stored.method)  # A user's method has the revision 0.
    peer = peers.BY_METHOD.get(provenance.family(method_label)) if is_built_in else None
    version = peer_version(peer) if peer else None
    current = provenance.of_method(method_label, is_built_in, version)
    if not version:
        return current._replace(peer=stored.peer)
    return current


def _groups_to_examine(table: Table, results: np.ndarray, peer_version: PeerVersion) -> Iterator[_Group]:
    """Yield those of the flagged results whose provenance is not the current one, in groups."""
    for method_index, label in enumerate(table.axes["method"]):
        provenance_texts = table.arrays["revision"][:, method_index]
        method_results = results[:, method_index]
        for text in sorted(set(provenance_texts[method_results])):
            stored = Provenance.parse(text)
            if stored is None:
                continue
            current = _current_provenance(label, stored, peer_version)
            if stored != current:
                yield _Group(method_index, method_results & (provenance_texts == text), stored, current)


def _available_items(table: Table, definitions: Definitions) -> dict[Key, Problem | Method]:
    """Return the study's problems and methods, and the store's other built-ins, which are rebuilt from their labels.

    The user's own problems and methods from other studies cannot be rebuilt.
    """
    items = dict(definitions.items)
    stored: StoredDefinitions = table.get("definitions")
    for registry in (PROBLEMS, METHODS):
        kind = registry.kind
        for label in table.axes[kind]:
            if (kind, label) not in items and stored[kind].get(label) == BUILT_IN:
                with suppress(InputError):  # This release has no such built-in.
                    items[kind, label] = registry.resolve(label)
    return items


def _examine(table: Table, definitions: Definitions, groups: list[_Group]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the cells that may be outdated, by reason, and those that cannot be judged.

    A cell cannot be judged if its problem or its method is not available, since the revisions' tests need both.
    """
    items = _available_items(table, definitions)
    by_reason: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(table.shape, bool))
    unjudged = np.zeros(table.shape, bool)
    of_format_1 = np.zeros(table.shape, bool)
    for group in groups:
        method_index = group.method_index
        method = items.get(("method", table.axes["method"][method_index]))
        if group.stored.scheme == _SCHEME_OF_FORMAT_1:
            of_format_1[:, method_index] |= group.cells
        for problem_index in _problem_indices(group.cells):
            problem = items.get(("problem", table.axes["problem"][problem_index]))
            cells = group.cells[problem_index]
            if isinstance(problem, Problem) and isinstance(method, Method):
                results = _stored_results(table, problem_index, method_index)
                for reason, affected in _reasons(problem, method, results, group.stored, group.current):
                    by_reason[reason][problem_index, method_index] |= cells & affected
            else:
                unjudged[problem_index, method_index] |= cells
    for reason, cells in outdated_format_1.suspect_results(table, definitions, items, of_format_1).items():
        by_reason[f"{_EARLIER_RELEASE} {reason}"] = cells
    return by_reason, unjudged


def _stored_results(table: Table, problem_index: int, method_index: int) -> StoredResults:
    """Return one problem's results by one method, in the form that the tests in `bench.revisions` take."""
    variables = {name: array[problem_index, method_index] for name, array in table.arrays.items()}
    axes = table.axes
    M, N, _, tolerance = np.ix_(axes["M"], axes["N"], axes["omega"], axes["tolerance"])
    return StoredResults(variables, M, N, tolerance)


def _reasons(
    problem: Problem, method: Method, results: StoredResults, stored: Provenance, current: Provenance
) -> Iterator[tuple[str, np.ndarray | bool]]:
    """Yield each reason why results of the provenance `stored` may differ from new ones, and where it holds.

    That is True for all of them, or flags over M, N, omega and tolerance.
    """
    if stored.scheme > current.scheme or stored.method > current.method:
        yield "a later release stored them", True
    # Revision r already includes the first r - 1 changes in its history.
    later_revisions = provenance.history(SCHEME)[stored.scheme - 1 :]
    if stored.method:
        later_revisions += provenance.history(provenance.family(method.name))[stored.method - 1 :]
    for revision in later_revisions:
        affected = revision.affected(problem, method, results)
        if np.any(affected):
            yield f"{_EARLIER_RELEASE} {revision.change}", affected
    if stored.peer != current.peer:
        yield f"they came from {stored.peer}, and tasks now use {current.peer}", True
