"""Read a store into a table: one consistent view, checked for damage, in the present format."""

import json
from typing import Any

import numpy as np

from bench.errors import InputError, describe
from bench.schema import CHECKSUM, DIMENSIONS, INTEGRITY, SAMPLES
from bench.status import CODES, Status
from bench.store import manifest
from bench.store.chunks import Block, Chunks, blocks
from bench.store.files import Files
from bench.store.integrity import broken_records, checksums
from bench.store.manifest import ROOT, SPARE_ROOT, Illegible, Root
from bench.store.migration import blank_as_stored, migrate
from bench.store.table import PENDING, Table, is_finished, keys

_NEVER_BLANK = ("iterations", "time", "iterations_run", "time_run", "setup_time", "residual", "threads", "host", "cpu")
"""What every converged task has. Format 1 has no checksums, and in growing it wrote no array that was blank."""


class _Reading:
    """One attempt to read the version of a store that `root` describes."""

    def __init__(self, files: Files, root: Root) -> None:
        self._files, self._root, self._chunks = files, root, Chunks(files, root.content)
        self.table = Table({}, {}, dict(root.attributes))
        self._coordinates = self.table.attributes.pop("coordinates", "").split()
        self._first_format = root.attributes["format_version"] == 1
        self._faults = self.table.damage.faults = [root.fault] * bool(root.fault)

    def _line(self, name: str) -> list[Any] | None:
        [(_, values, fault)] = self._chunks.read(name)
        self._faults += [fault] * bool(fault)
        return None if values is None else values.tolist()

    def _read_axes(self) -> None:
        spare = {} if self._first_format else json.loads(self._chunks.root[INTEGRITY].attrs["axes"])
        for name in DIMENSIONS:
            labels = self._line(name)
            if labels is None and not spare:
                raise Illegible(self._files.location, self._faults[-1])
            if spare and labels is not None and keys(labels) != keys(spare[name]):
                self._faults.append(f"the labels of {name} are another version's")
            self.table.axes[name] = spare.get(name) or labels or []
        for name in self._coordinates:
            self._line(name)

    def _array(self, name: str, wanted: list[Block] | None) -> tuple[np.ndarray, list[tuple[Block, str]]]:
        array, gaps = blank_as_stored(self.table, name, self._chunks.root[name].shape), []
        for block, values, fault in self._chunks.read(name, wanted):
            if values is None:
                gaps.append((block, fault))
            else:
                array[block] = values
        return array, gaps

    def _may_be_missing(self, name: str, status: np.ndarray, fault: str) -> bool:
        if not self._first_format or self.table.attributes["generation"] == 1 or not fault.endswith("missing"):
            return False
        return name not in (*_NEVER_BLANK, SAMPLES) or not (status == CODES[Status.CONVERGED]).any()

    def _read_arrays(self) -> np.ndarray:
        """Fill in the arrays, and flag the cells whose results are lost."""
        table = self.table
        # The writer commits status last, so whatever it calls finished is there by the time that it is read.
        status, blind = self._array("status", None)
        table.arrays["status"], done, lost = status, is_finished(status), np.zeros(table.shape, bool)
        wanted = [block for block in blocks(table.shape, self._chunks.root["status"].chunks) if done[block].any()]
        self._faults += [fault for _, fault in blind]
        for name in (name for name in table.get("arrays") if name != "status"):
            table.arrays[name], gaps = self._array(name, wanted)
            for block, fault in gaps:
                if not self._may_be_missing(name, status[block], fault):
                    self._faults.append(fault)
                    lost[block] |= self._first_format
        if not self._first_format:
            stored, gaps = self._array(CHECKSUM, wanted)
            self._faults += [fault for _, fault in gaps]
            for block in wanted:
                lost[block] = checksums({name: a[block] for name, a in table.arrays.items()}) != stored[block]
            if (lost & done).any() and not self._faults:
                self._faults.append("some values do not match their checksums")
        lost &= done
        for block, values, _ in self._chunks.read("host", [block for block, _ in blind]):
            lost[block] = True if values is None else values != ""
        return lost

    def _check_metadata(self) -> None:
        """Each array's own metadata are written between the root's and their spare copy."""
        if self._files.get(SPARE_ROOT) == self._root.content:
            for name in json.loads(self._root.content)["consolidated_metadata"]["metadata"]:
                if not (self._files.get(f"{name}/{ROOT}") or b"").rstrip().endswith(b"}"):
                    self._faults.append(f"{name}/{ROOT} is missing or cut short")

    def read(self) -> Table:
        table = self.table
        self._read_axes()
        lost = self._read_arrays()
        self._check_metadata()
        migrate(table)
        status, fixed = table.arrays["status"], ~table.takes_omega
        for fault, cells in broken_records(self._files, table.arrays, is_finished(status) & ~lost):
            self._faults.append(fault)
            lost |= cells
        lost[:, fixed] = lost[:, fixed].any(4, keepdims=True)
        table.damage.lost, status[lost] = table.count(lost), PENDING
        # A crash may have saved only some of the chunks over which a result without ω is repeated.
        status[:, fixed] = np.where((status[:, fixed] == PENDING).any(4, keepdims=True), PENDING, status[:, fixed])
        table.clear(status == PENDING, PENDING)
        return table


def read(files: Files) -> Table:
    """Read a store, even while it is being written. Lost results are pending, and `damage` tells of them."""
    for _ in range(8):
        root = manifest.existing(files)
        try:
            outcome: Table | InputError = _Reading(files, root).read()
        except InputError as error:
            outcome = error
        except OSError as error:
            outcome = InputError(f"{files.location}: cannot read the store ({error}); check its place and your access")
        except (KeyError, ValueError, TypeError, IndexError) as error:
            outcome = InputError(
                f"{files.location}: the store's metadata are damaged ({describe(error)}); copy it again"
            )
        if manifest.existing(files).attributes["generation"] == root.attributes["generation"]:
            if isinstance(outcome, InputError):
                raise outcome
            return outcome
    raise InputError(f"{files.location}: the store keeps changing its layout; try again")


def read_whole(files: Files) -> Table:
    table = read(files)
    if table.damage:
        raise InputError(f"{files.location}: {table.damage}; copy it again, or submit the study to mend it")
    return table
