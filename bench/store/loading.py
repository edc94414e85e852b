"""Read a store into a `Table`: one consistent view, checked for damage, and converted to the present format.

A reader takes no lock, so a driver may be writing meanwhile. Two rules make that safe. `status` is read first, and
the writer writes it last, so the values of every cell that it calls finished are in place. And if the generation has
changed by the end, files may have been removed midway, so the reading starts again.
"""

import json

import numpy as np

from bench.errors import InputError, describe
from bench.schema import CHECKSUM, DIMENSIONS, INTEGRITY, OMEGA_AXIS, SAMPLES
from bench.status import CODES, Status
from bench.store import manifest
from bench.store.chunks import Block, Chunk, ChunkReader, blocks
from bench.store.coordinates import Label
from bench.store.files import Files
from bench.store.integrity import checksums
from bench.store.manifest import Root, UnreadableStore
from bench.store.migration import blank_as_stored, migrate
from bench.store.paths import METADATA, SPARE_ROOT
from bench.store.records import broken_records, kept_items
from bench.store.table import PENDING, Table, is_finished, label_keys

_MOST_ATTEMPTS = 8
"""How often to read a store whose generation keeps changing, before giving up."""
_FILLED_IF_CONVERGED = (
    "iterations",
    "time",
    "iterations_run",
    "time_run",
    "setup_time",
    "residual",
    "threads",
    "host",
    "cpu",
    SAMPLES,
)
"""The arrays in which every converged task has a value."""


class _TableReader:
    """One attempt to read the generation of a store that `root` describes."""

    def __init__(self, files: Files, root: Root) -> None:
        self._files = files
        self._root = root
        self._chunks = ChunkReader(files, root.content)
        self._table = Table({}, {}, dict(root.attributes))
        # This attribute is there for xarray. A table derives its coordinates, and the writer lists them afresh.
        self._extra_coordinates = self._table.attributes.pop("coordinates", "").split()
        self._is_format_1 = root.attributes["format_version"] == 1
        """That format has no checksums, and no spare copies."""
        self._faults = self._table.damage.faults
        if root.fault:
            self._faults.append(root.fault)

    def read(self) -> Table:
        table = self._table
        self._read_axes()
        lost = self._read_arrays()
        self._check_array_metadata()
        migrate(table)
        lost |= self._check_records(is_finished(table.arrays["status"]) & ~lost)
        self._reset_incomplete_tasks(lost)
        return table

    def _read_coordinate(self, name: str) -> list[Label] | None:
        """Return a coordinate's labels, which are one chunk. If that cannot be read, note it and return None."""
        [chunk] = self._chunks.read(name)
        if chunk.values is None:
            self._faults.append(chunk.fault)
            return None
        return chunk.values.tolist()

    def _read_axes(self) -> None:
        """Fill in the labels, and check the files of all coordinates.

        The spare labels are preferred. They are within the root metadata, so they surely are this generation's.
        """
        spare_axes = {}
        if not self._is_format_1:
            spare_axes = json.loads(str(self._chunks.group[INTEGRITY].attrs["axes"]))
        for name in DIMENSIONS:
            labels = self._read_coordinate(name)
            if labels is None:
                if not spare_axes:
                    raise UnreadableStore(self._files.location, self._faults[-1])
            elif spare_axes and label_keys(labels) != label_keys(spare_axes[name]):
                self._faults.append(f"the labels of {name} are another version's")
            self._table.axes[name] = spare_axes.get(name) or labels or []
        for name in self._extra_coordinates:
            self._read_coordinate(name)

    def _read_array(self, name: str, wanted: list[Block] | None) -> tuple[np.ndarray, list[Chunk]]:
        """Return an array that is blank outside the `wanted` blocks, and the chunks that could not be read."""
        array = blank_as_stored(self._table, name, self._chunks.array(name).shape)
        bad_chunks = []
        for chunk in self._chunks.read(name, wanted):
            if chunk.values is None:
                bad_chunks.append(chunk)
            else:
                array[chunk.block] = chunk.values
        return array, bad_chunks

    def _read_arrays(self) -> np.ndarray:
        """Fill in the table's arrays, and flag the cells whose results are lost."""
        table = self._table
        status, bad_status_chunks = self._read_array("status", wanted=None)
        table.arrays["status"] = status
        self._faults.extend(chunk.fault for chunk in bad_status_chunks)

        # The other arrays need not have a chunk where no task has finished.
        finished = is_finished(status)
        every_block = blocks(table.shape, self._chunks.array("status").chunks)
        wanted = [block for block in every_block if finished[block].any()]
        in_bad_chunk = self._read_other_arrays(wanted)

        # A cell that was blank in a bad chunk has lost nothing, but only a checksum can show that.
        lost = in_bad_chunk if self._is_format_1 else self._compare_checksums(wanted, finished)
        lost &= finished

        # A cell whose status is lost reads as pending. It held a result if it names the host that ran it.
        for chunk in self._chunks.read("host", [bad.block for bad in bad_status_chunks]):
            if chunk.values is None:
                lost[chunk.block] = True
            else:
                lost[chunk.block] = chunk.values != ""
        return lost

    def _read_other_arrays(self, wanted: list[Block]) -> np.ndarray:
        """Fill in these blocks of all arrays but `status`, and flag the cells that lie in a damaged chunk of any."""
        table = self._table
        in_bad_chunk = np.zeros(table.shape, bool)
        for name in table.get("arrays"):
            if name == "status":
                continue
            table.arrays[name], bad_chunks = self._read_array(name, wanted)
            for chunk in bad_chunks:
                if not self._may_never_have_been_written(name, chunk):
                    self._faults.append(chunk.fault)
                    in_bad_chunk[chunk.block] = True
        return in_bad_chunk

    def _may_never_have_been_written(self, name: str, chunk: Chunk) -> bool:
        """Say whether a bad chunk may be no damage. When a store of format 1 grew, blank arrays were not written."""
        if not self._is_format_1 or self._table.attributes["generation"] == 1 or not chunk.is_missing:
            return False
        if name not in _FILLED_IF_CONVERGED:
            return True
        converged = self._table.arrays["status"][chunk.block] == CODES[Status.CONVERGED]
        return not converged.any()

    def _compare_checksums(self, wanted: list[Block], finished: np.ndarray) -> np.ndarray:
        """Flag the cells of these blocks whose values do not give the stored checksum. Only `finished` ones must."""
        stored, bad_chunks = self._read_array(CHECKSUM, wanted)
        self._faults.extend(chunk.fault for chunk in bad_chunks)
        mismatched = np.zeros(self._table.shape, bool)
        for block in wanted:
            values = {name: array[block] for name, array in self._table.arrays.items()}
            mismatched[block] = checksums(values) != stored[block]
        # Any fault that has been found already is a better explanation.
        if (mismatched & finished).any() and not self._faults:
            self._faults.append("some values do not match their checksums")
        return mismatched

    def _check_array_metadata(self) -> None:
        """Note each array or group whose own metadata file is missing or cut short.

        These files are written after the root metadata and before the spare copy. So they need only be complete if
        the two are equal.
        """
        if self._files.get(SPARE_ROOT) != self._root.content:
            return
        for name in json.loads(self._root.content)["consolidated_metadata"]["metadata"]:
            key = f"{name}/{METADATA}"
            content = self._files.get(key) or b""
            if not content.rstrip().endswith(b"}"):
                self._faults.append(f"{key} is missing or cut short")

    def _check_records(self, cells: np.ndarray) -> np.ndarray:
        """Flag those of the flagged cells whose history or solution is incomplete."""
        lost = np.zeros(self._table.shape, bool)
        for item in kept_items(self._table):
            broken = broken_records(self._files, self._table, item, cells)
            if broken.any():
                self._faults.append(f"files under {item}/ are missing or cut short")
                lost |= broken
        return lost

    def _reset_incomplete_tasks(self, lost: np.ndarray) -> None:
        """Count the lost results, make their tasks pending, and blank all that is pending.

        The result of a method without ω is repeated along that axis, perhaps over several chunks. Damage may have hit
        only some of those, or a crash may have come between them. Such a task is pending if any of its cells is.
        """
        table = self._table
        status = table.arrays["status"]
        without_omega = ~table.takes_omega
        lost[:, without_omega] = lost[:, without_omega].any(axis=OMEGA_AXIS, keepdims=True)
        table.damage.lost = table.count(lost)

        pending = lost | (status == PENDING)
        pending[:, without_omega] = pending[:, without_omega].any(axis=OMEGA_AXIS, keepdims=True)
        table.clear(pending, PENDING)


def _try_to_read(files: Files, root: Root) -> Table | InputError:
    """Read one generation. An error is returned and not raised, since a change of generation may have caused it."""
    try:
        return _TableReader(files, root).read()
    except InputError as error:
        return error
    except OSError as error:
        return InputError(f"{files.location}: cannot read the store ({error}); check its place and your access")
    except (KeyError, ValueError, TypeError, IndexError) as error:
        return InputError(f"{files.location}: the store's metadata are damaged ({describe(error)}); copy it again")


def read(files: Files) -> Table:
    """Read a store, even a damaged one. The tasks whose results are lost are pending, and `damage` tells of them."""
    for _ in range(_MOST_ATTEMPTS):
        root = manifest.existing(files)
        outcome = _try_to_read(files, root)
        if manifest.existing(files).attributes["generation"] != root.attributes["generation"]:
            continue
        if isinstance(outcome, InputError):
            raise outcome
        return outcome
    raise InputError(f"{files.location}: the store keeps changing its layout; try again")


def read_undamaged(files: Files) -> Table:
    """Read a store, and refuse it if it is damaged."""
    table = read(files)
    if table.damage:
        raise InputError(f"{files.location}: {table.damage}; copy it again, or submit the study to mend it")
    return table
