"""The versions of the peers with which a submission's tasks will run."""

import functools
import json

from bench import peers, provenance
from bench.store.table import Table


class PeerVersions:
    """A plan is made before any worker is asked, so this machine's versions stand for the workers'.

    Where a remote cluster was last seen to have another version than this machine, the store remembers that one.
    """

    ATTRIBUTE = "worker_peers"

    def __init__(self, is_local: bool) -> None:
        self._is_local = is_local
        self._installed = functools.cache(peers.installed_version)
        self.of_workers: dict[str, str] = {}

    def recall(self, table: Table | None) -> None:
        if table and not self._is_local:
            self.of_workers = json.loads(table.attributes.get(self.ATTRIBUTE, "{}"))

    def expected(self, peer: str) -> str | None:
        return self.of_workers.get(peer) or self._installed(peer)

    def learn(self, method: str, version: str) -> bool:
        """Take note of the version with which a worker ran a method, and say whether that is news."""
        peer = peers.BY_METHOD[provenance.family(method)]
        if self._is_local or version == self.expected(peer):
            return False
        self.of_workers = {name: known for name, known in self.of_workers.items() if name != peer}
        if version != self._installed(peer):
            self.of_workers[peer] = version
        return True
