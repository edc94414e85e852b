"""Which stored results has a later release outdated, of this package or of a peer?"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from bench import peers, provenance
from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.catalogue import PROBLEMS
from bench.problems.problem import Problem
from bench.provenance import Provenance
from bench.registry import Registry
from bench.revisions import SCHEME
from bench.schema import BUILT_IN
from bench.store.table import Table
from bench.study import format_1
from bench.study.definitions import Definitions, Stored

Item = TypeVar("Item", Problem, Method)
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


def _item(stored: Stored, definitions: Definitions, registry: Registry[Item], label: str) -> Item | None:
    """Return the problem or method that made a label's results, unless it is a user's that the study lacks."""
    if (registry.kind, label) in definitions.items:
        return definitions.items[registry.kind, label]
    if stored[registry.kind].get(label) == BUILT_IN:
        with suppress(InputError):
            return registry.resolve(label)
    return None


def _reasons(problem: Problem, method: Method, was: Provenance, now: Provenance) -> Iterator[str]:
    """Yield each reason why a result may differ from a new one."""
    if was.scheme > now.scheme or was.method > now.method:
        yield "a later release stored them"
    changes = provenance.history(SCHEME)[was.scheme - 1 :]
    if was.method:
        changes += provenance.history(provenance.family(method.name))[was.method - 1 :]
    for revision in changes:
        if revision.outdates(problem, method):
            yield f"an earlier release stored them, and {revision.change}"
    if was.peer != now.peer:
        yield f"they came from {was.peer}, and tasks now use {now.peer}"


def _today(label: str, was: Provenance, peer_version: PeerVersion) -> Provenance:
    """Return the provenance that a new result would have. A peer that cannot be asked is taken to be unchanged."""
    built_in = bool(was.method)
    peer = peers.BY_METHOD.get(provenance.family(label)) if built_in else None
    version = peer_version(peer) if peer else None
    now = provenance.of_method(label, built_in, version)
    return now if version else now._replace(peer=was.peer)


def _behind(
    table: Table, held: np.ndarray, peer_version: PeerVersion
) -> Iterator[tuple[int, np.ndarray, Provenance, Provenance]]:
    """Yield the groups of one method's results whose provenance is not today's.

    Each is the method's index, flags over the other five axes, the stored provenance, and today's.
    """
    for m, label in enumerate(table.axes["method"]):
        texts = table.arrays["revision"][:, m]
        for text in sorted(set(texts[held[:, m]])):
            was = Provenance.parse(text)
            if was and was != (now := _today(label, was, peer_version)):
                yield m, held[:, m] & (texts == text), was, now


def review(table: Table, definitions: Definitions, held: np.ndarray, peer_version: PeerVersion) -> Review:
    """Sort the results flagged in `held`. Those that no change touches move up to today's revision, in the table."""
    found = Review(others=np.zeros(table.shape, bool))
    groups = list(_behind(table, held, peer_version))
    if not groups:
        return found
    stored = table.get("definitions")
    problems = [_item(stored, definitions, PROBLEMS, label) for label in table.axes["problem"]]
    methods = [_item(stored, definitions, METHODS, label) for label in table.axes["method"]]
    by_reason: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(table.shape, bool))

    of_format_1 = np.zeros(table.shape, bool)
    for m, cells, was, _ in groups:
        of_format_1[:, m] |= cells & (was.scheme == 1)
    for reason, flags in format_1.outdated(table, definitions, of_format_1).items():
        by_reason[f"an earlier release stored them, and {reason}"] = flags

    in_study = np.zeros(table.shape, bool)
    in_study[np.ix_(*(definitions.has(kind, table.axes[kind]) for kind in ("problem", "method")))] = True
    unknown = of_format_1 & ~in_study
    for m, cells, was, now in groups:
        for p in np.flatnonzero(cells.any((1, 2, 3, 4))):
            problem, method = problems[p], methods[m]
            if problem is None or method is None:
                unknown[p, m] |= cells[p]
                continue
            for reason in _reasons(problem, method, was, now):
                by_reason[reason][p, m] |= cells[p]

    in_doubt = np.any([unknown, *by_reason.values()], axis=0)
    for m, cells, _, now in groups:
        standing = cells & ~in_doubt[:, m]
        table.arrays["revision"][:, m][standing] = str(now)
        found.advanced |= bool(standing.any())

    found.others = in_doubt & ~in_study
    found.outdated = {reason: flags & in_study for reason, flags in by_reason.items() if (flags & in_study).any()}
    return found
