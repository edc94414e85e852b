"""What computed a result: the revisions of the scheme and of the method, and the version of any peer.

`bench.revisions` lists the changes from which the revision numbers are counted. `bench.changes.releases` compares a
stored result's provenance with the one that a new result would have, to find those that may be outdated.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from bench import peers, revisions
from bench.revisions import SCHEME, Revision

_STORED_TEXT = re.compile(r"scheme (\d+)(?:, method (\d+))?(?:, (.+))?")


class Provenance(NamedTuple):
    """What computed a result. The variable `revision` holds it as text, such as "scheme 2, method 1, PyAMG 5.2.1"."""

    scheme: int
    """The revision of the discretisation, from 1."""
    method: int = 0
    """The revision of a built-in method, from 1. It is 0 for a user's own method."""
    peer: str = ""
    """The name and version of the outside library that did the work, if one did."""

    def __str__(self) -> str:
        parts = [f"scheme {self.scheme}"]
        if self.method:
            parts.append(f"method {self.method}")
        if self.peer:
            parts.append(self.peer)
        return ", ".join(parts)

    @classmethod
    def parse(cls, text: object) -> "Provenance | None":
        """Read the stored text. Return None for any other, such as the empty text of a task that never ran."""
        match = _STORED_TEXT.fullmatch(str(text))
        if match is None:
            return None
        scheme, method, peer = match.groups()
        return cls(int(scheme), int(method or 0), peer or "")


def family(label: str) -> str:
    """Return the name of a built-in method without its options: "multigrid" for "multigrid(cycle=W)"."""
    return label.partition("(")[0]


def history(subject: str, entries: Iterable[Revision] | None = None) -> list[Revision]:
    """Return the changes to `SCHEME` or to the named method, oldest first, out of `entries` or else out of all.

    The first change made revision 2, so a result of revision r lacks the changes `history(subject)[r - 1:]`.
    """
    if entries is None:
        entries = revisions.REVISIONS
    return [entry for entry in entries if subject in entry.subjects]


def of_method(
    label: str, built_in: bool, peer_version: str | None = None, entries: Iterable[Revision] | None = None
) -> Provenance:
    """Return the provenance that this release gives to a method's results.

    `peer_version` is the version of the library that does the method's work, if there is one and it is known.
    With `entries`, the answer is that of the earlier release whose list of revisions held just those.
    """
    scheme_revision = 1 + len(history(SCHEME, entries))
    if not built_in:
        return Provenance(scheme_revision)
    name = family(label)
    method_revision = 1 + len(history(name, entries))
    peer = peers.BY_METHOD.get(name)
    if peer is None:
        return Provenance(scheme_revision, method_revision)
    return Provenance(scheme_revision, method_revision, f"{peer} {peer_version or peers.UNKNOWN}")
