"""Predict which versions of the peers, the outside solvers such as PyAMG, a submission's tasks will run with.

A stored result is outdated if its peer now has another version, so the plan needs those versions. But the plan is
made before any worker is asked. This machine's versions therefore stand for the workers', except where a remote
cluster was last seen to have another. The store remembers those exceptions from one submission to the next.
"""

import functools
import json

from bench import peers, provenance
from bench.store.table import Table


class PeerVersions:
    """The expected version of each peer. `is_local` says that the workers run on this machine."""

    ATTRIBUTE = "worker_peers"
    """The root attribute of the store that holds `of_workers`, as JSON."""

    def __init__(self, is_local: bool) -> None:
        self._is_local = is_local
        self._installed_version = functools.cache(peers.installed_version)
        self.of_workers: dict[str, str] = {}
        """The workers' versions by the peer's name, only where they were seen to differ from this machine's."""

    def recall(self, table: Table | None) -> None:
        """Read what a store's table remembers of the workers. `table` is None if there is no store yet."""
        if table and not self._is_local:
            self.of_workers = json.loads(table.attributes.get(self.ATTRIBUTE, "{}"))

    def expected(self, peer: str) -> str | None:
        """Return the version that tasks will use, or None if the peer is not installed."""
        return self.of_workers.get(peer) or self._installed_version(peer)

    def learn(self, method: str, version: str) -> bool:
        """Note the peer's version with which a worker ran a method, and say whether `of_workers` has changed."""
        peer = peers.BY_METHOD[provenance.family(method)]
        if self._is_local or version == self.expected(peer):
            return False
        # The dictionary is replaced, and not changed, since the recorder's thread may be writing the old one.
        self.of_workers = {name: known for name, known in self.of_workers.items() if name != peer}
        if version != self._installed_version(peer):
            self.of_workers[peer] = version
        return True
