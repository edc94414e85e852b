"""Bring a table of an earlier format up to the present one. The store itself changes when it is next written."""

import re

import numpy as np

from bench import peers, provenance
from bench.revisions import UP_TO_FORMAT_2
from bench.schema import BUILT_IN, FORMAT_VERSION, KEPT, VARIABLES, shift_name, size_name, stored_name
from bench.status import CODES, Status
from bench.store.coordinates import of_built_ins
from bench.store.table import Table, blank, is_finished

_FIRST_BUILT_INS = ({"code": "9b57ca8e08d7bd1b"}, {"code": "04bafd28e76281b9"})
"""How format 1 defined every built-in method: one without ω, and one with it."""
_TIMEOUT_MESSAGE = re.compile(r"the timeout of (\d[\d.e+-]*) s passed")


def blank_as_stored(table: Table, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return an empty array to read into. In an earlier format, a quantity may bear the name of a later variable."""
    return blank(stored_name(name) if name in table.quantities else name, shape)


def _add_variables(table: Table) -> None:
    """Move quantities out of the way of the newer variables, and add those as blanks."""
    renamed = {name: stored_name(name) for name in table.quantities}
    table.set("quantities", sorted(renamed.values()))
    renamed |= {shift_name(old): shift_name(new) for old, new in renamed.items()}
    table.arrays = {renamed.get(name, name): array for name, array in table.arrays.items()}
    sizes = [size_name(item) for item in KEPT if f"{item}_record" in table.arrays]
    for name in (*VARIABLES, *map(shift_name, table.quantities), *sizes):
        table.arrays.setdefault(name, blank(name, table.shape))


def _mark_built_ins(table: Table) -> None:
    definitions = table.get("definitions")
    for label, definition in definitions["method"].items():
        if definition in _FIRST_BUILT_INS:
            definitions["method"][label] = BUILT_IN
    table.set("definitions", definitions)


def _add_revisions(table: Table) -> None:
    """Infer each result's revision. Of a peer's version, only that of the latest submission is known."""
    arrays = table.arrays
    unmarked = is_finished(arrays["status"]) & (arrays["revision"] == "")
    # A store that was converted to format 2 still holds results of format 1, which lack `unresolved`.
    of_format_1 = ~np.isnan(arrays["iterations_run"]) & np.isnan(arrays["unresolved"])
    of_format_1 |= table.attributes["format_version"] == 1
    versions = table.get("versions")
    for label, definition in table.get("definitions")["method"].items():
        if label not in table.axes["method"]:
            continue
        place = table.of("method", label)
        peer = peers.BY_METHOD.get(provenance.family(label), "")
        for cells, entries in ((of_format_1, ()), (~of_format_1, UP_TO_FORMAT_2)):
            origin = provenance.of_method(label, definition == BUILT_IN, versions.get(peer.lower()), entries)
            arrays["revision"][place][unmarked[place] & cells[place]] = str(origin)


def _add_time_limits(table: Table) -> None:
    """Read from its message the timeout that each task ran into."""
    for cell in map(tuple, np.argwhere(table.arrays["status"] == CODES[Status.TIMEOUT])):
        if match := _TIMEOUT_MESSAGE.search(table.arrays["message"][cell]):
            table.arrays["time_limit"][cell] = float(match[1])


def migrate(table: Table) -> None:
    """Give a table what its format lacks. Doing so twice does no harm."""
    version = table.attributes["format_version"]
    if version == FORMAT_VERSION:
        return
    if version == 1:
        table.set("parameters", of_built_ins(table.axes))
    _add_variables(table)
    _mark_built_ins(table)
    _add_revisions(table)
    _add_time_limits(table)
