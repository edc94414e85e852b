"""Which stored results has a later release outdated, of this package or of a peer?"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bench import peers, provenance
from bench.changes import outdated_format_1
from bench.changes.definitions import Definitions, Key
from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.provenance import Provenance
from bench.revisions import SCHEME, Stored
from bench.schema import BUILT_IN
from bench.store.table import Table

_MOST_NAMED = 5
_EARLIER = "an earlier release stored them, and"
PeerVersion = Callable[[str], str | None]
"""Returns the version of a peer with which tasks would now run, or None if that is not known."""


@dataclass
class Review:
    """Flags over a table's cells.

    `outdated` holds results of the study's own problems and methods, by the reason. `others` flags those of other
    studies that may be outdated too. `advanced` says whether any result was moved up to today's revision.
    """

    others: np.ndarray
    outdated: dict[str, np.ndarray] = field(default_factory=dict)
    advanced: bool = False

    @property
    def cells(self) -> np.ndarray:
        return np.any(list(self.outdated.values()), 0)

    def describe(self, table: Table) -> str:
        """Give the reasons in one clause, and name the problems."""
        earlier = [reason.removeprefix(f"{_EARLIER} ") for reason in self.outdated if reason.startswith(_EARLIER)]
        reasons = [f"{_EARLIER} {'; or '.join(earlier)}"] if earlier else []
        reasons += [reason for reason in self.outdated if not reason.startswith(_EARLIER)]
        names = [f'"{table.axes["problem"][p]}"' for p in np.flatnonzero(self.cells.any((1, 2, 3, 4, 5)))]
        if len(names) > _MOST_NAMED:
            names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED:,} more"]
        return f"{'; or '.join(reasons)} (results of {', '.join(names)})"


class _Group(NamedTuple):
    """One method's results of one provenance. `cells` flags them over the other five axes."""

    method_index: int
    cells: np.ndarray
    was: Provenance
    now: Provenance


def _items(table: Table, definitions: Definitions) -> dict[Key, Problem | Method]:
    """Return the study's problems and methods, and the store's other built-ins. The user's others are not at hand."""
    items = dict(definitions.items)
    stored = table.get("definitions")
    for registry in (PROBLEMS, METHODS):
        for label in table.axes[registry.kind]:
            if (registry.kind, label) not in items and stored[registry.kind].get(label) == BUILT_IN:
                with suppress(InputError):
                    items[registry.kind, label] = registry.resolve(label)
    return items


def _stored(table: Table, problem_index: int, method_index: int) -> Stored:
    variables = {name: array[problem_index, method_index] for name, array in table.arrays.items()}
    M, N, _, tolerance = np.ix_(*(table.axes[name] for name in ("M", "N", "omega", "tolerance")))
    return Stored(variables, M, N, tolerance)


def _reasons(
    problem: Problem, method: Method, stored: Stored, was: Provenance, now: Provenance
) -> Iterator[tuple[str, np.ndarray | bool]]:
    """Yield each reason why results may differ from new ones, and the results for which it holds."""
    if was.scheme > now.scheme or was.method > now.method:
        yield "a later release stored them", True
    changes = provenance.history(SCHEME)[was.scheme - 1 :]
    if was.method:
        changes += provenance.history(provenance.family(method.name))[was.method - 1 :]
    for revision in changes:
        flags = revision.affected(problem, method, stored)
        if np.any(flags):
            yield f"{_EARLIER} {revision.change}", flags
    if was.peer != now.peer:
        yield f"they came from {was.peer}, and tasks now use {now.peer}", True


def _today(label: str, was: Provenance, peer_version: PeerVersion) -> Provenance:
    """Return the provenance that a new result would have. A peer that cannot be asked is taken to be unchanged."""
    built_in = bool(was.method)
    peer = peers.BY_METHOD.get(provenance.family(label)) if built_in else None
    version = peer_version(peer) if peer else None
    now = provenance.of_method(label, built_in, version)
    return now if version else now._replace(peer=was.peer)


def _behind(table: Table, held: np.ndarray, peer_version: PeerVersion) -> Iterator[_Group]:
    """Yield the groups of results whose provenance is not today's."""
    for m, label in enumerate(table.axes["method"]):
        texts = table.arrays["revision"][:, m]
        for text in sorted(set(texts[held[:, m]])):
            was = Provenance.parse(text)
            if was and was != (now := _today(label, was, peer_version)):
                yield _Group(m, held[:, m] & (texts == text), was, now)


def _flag(table: Table, definitions: Definitions, groups: list[_Group]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the results that may be outdated, by the reason, and those that cannot be judged."""
    items = _items(table, definitions)
    by_reason: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(table.shape, bool))
    unknown = np.zeros(table.shape, bool)
    of_format_1 = np.zeros(table.shape, bool)
    for m, cells, was, now in groups:
        method = items.get(("method", table.axes["method"][m]))
        if was.scheme == 1:
            of_format_1[:, m] |= cells
        for p in map(int, np.flatnonzero(cells.any((1, 2, 3, 4)))):
            problem = items.get(("problem", table.axes["problem"][p]))
            if isinstance(problem, Problem) and isinstance(method, Method):
                for reason, flags in _reasons(problem, method, _stored(table, p, m), was, now):
                    by_reason[reason][p, m] |= cells[p] & flags
            else:
                unknown[p, m] |= cells[p]
    for reason, flags in outdated_format_1.outdated(table, definitions, items, of_format_1).items():
        by_reason[f"{_EARLIER} {reason}"] = flags
    return by_reason, unknown


def review(table: Table, definitions: Definitions, held: np.ndarray, peer_version: PeerVersion) -> Review:
    """Sort the results flagged in `held`. Those that no change touches move up to today's revision, in the table."""
    found = Review(others=np.zeros(table.shape, bool))
    groups = list(_behind(table, held, peer_version))
    if not groups:
        return found
    by_reason, unknown = _flag(table, definitions, groups)
    in_doubt = np.any([unknown, *by_reason.values()], axis=0)
    for m, cells, _, now in groups:
        standing = cells & ~in_doubt[:, m]
        table.arrays["revision"][:, m][standing] = str(now)
        found.advanced |= bool(standing.any())

    in_study = np.zeros(table.shape, bool)
    in_study[np.ix_(*(definitions.has(kind, table.axes[kind]) for kind in ("problem", "method")))] = True
    found.others = in_doubt & ~in_study
    found.outdated = {reason: flags & in_study for reason, flags in by_reason.items() if (flags & in_study).any()}
    return found
