"""What computed a result: the revisions of the scheme and of the method, and the version of any peer."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from bench import peers, revisions
from bench.revisions import SCHEME, Revision

_TEXT = re.compile(r"scheme (\d+)(?:, method (\d+))?(?:, (.+))?")


class Provenance(NamedTuple):
    """It is stored as text in the variable `revision`, such as "scheme 2, method 1, PyAMG 5.2.1".

    `method` is 0 for a user's own method. `peer` is a library's name and version, or empty.
    """

    scheme: int
    method: int = 0
    peer: str = ""

    def __str__(self) -> str:
        parts = [f"scheme {self.scheme}"]
        if self.method:
            parts.append(f"method {self.method}")
        if self.peer:
            parts.append(self.peer)
        return ", ".join(parts)

    @classmethod
    def parse(cls, text: object) -> "Provenance | None":
        match = _TEXT.fullmatch(str(text))
        if match is None:
            return None
        return cls(int(match[1]), int(match[2] or 0), match[3] or "")


def family(label: str) -> str:
    """Return the name of a built-in method, without its options."""
    return label.partition("(")[0]


def history(subject: str, entries: Iterable[Revision] | None = None) -> list[Revision]:
    """Return the changes to the scheme or to a method, oldest first. The first one made revision 2."""
    if entries is None:
        entries = revisions.REVISIONS
    return [entry for entry in entries if subject in entry.subjects]


def of_method(
    label: str, built_in: bool, peer_version: str | None = None, entries: Iterable[Revision] | None = None
) -> Provenance:
    """Return the provenance of a method's results: today's, or that of the release that had just these `entries`."""
    scheme = 1 + len(history(SCHEME, entries))
    if not built_in:
        return Provenance(scheme)
    peer = peers.BY_METHOD.get(family(label))
    named = f"{peer} {peer_version or peers.UNKNOWN}" if peer else ""
    return Provenance(scheme, 1 + len(history(family(label), entries)), named)
