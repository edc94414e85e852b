"""Convert a table that was read from a store of format 1 or 2 to the present format.

Only the table in memory changes. It keeps its old `format_version`, which makes the next command that writes to the
store begin a new generation, in the present format. docs/store.md lists what the earlier formats lack.
"""

import re

import numpy as np

from bench import peers, provenance
from bench.revisions import UP_TO_FORMAT_2
from bench.schema import BUILT_IN, FORMAT_VERSION, VARIABLES, iteration_error_name, size_name, stored_name
from bench.status import CODES, Status
from bench.store.coordinates import parameters_from_labels
from bench.store.records import kept_items
from bench.store.table import Table, blank, is_finished

_FORMAT_1_BUILT_INS = ({"code": "9b57ca8e08d7bd1b"}, {"code": "04bafd28e76281b9"})
"""The definitions that format 1 gave to all built-in methods: one for those without ω, and one for those with it."""
_TIMEOUT_MESSAGE = re.compile(r"the timeout of (\d[\d.e+-]*) s passed")


def blank_as_stored(table: Table, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return a blank array into which to read the stored array `name`, before the table is migrated.

    In an earlier format, a quantity may bear the name of a later variable of another type, such as `revision`.
    """
    if name in table.quantities:
        name = stored_name(name)
    return blank(name, shape)


def _rename_clashing_quantities(table: Table) -> None:
    """Rename the quantities that bear the name of a later variable, together with their iteration errors."""
    new_names = {name: stored_name(name) for name in table.quantities}
    table.set("quantities", sorted(new_names.values()))
    new_names |= {iteration_error_name(old): iteration_error_name(new) for old, new in new_names.items()}
    table.arrays = {new_names.get(name, name): array for name, array in table.arrays.items()}


def _add_missing_arrays(table: Table) -> None:
    shifts = [iteration_error_name(name) for name in table.quantities]
    sizes = [size_name(item) for item in kept_items(table)]
    for name in (*VARIABLES, *shifts, *sizes):
        if name not in table.arrays:
            table.arrays[name] = blank(name, table.shape)


def _mark_built_in_methods(table: Table) -> None:
    definitions = table.get("definitions")
    for label, definition in definitions["method"].items():
        if definition in _FORMAT_1_BUILT_INS:
            definitions["method"][label] = BUILT_IN
    table.set("definitions", definitions)


def _infer_revisions(table: Table) -> None:
    """Fill in each result's `revision` from the format under which it was computed.

    A peer's version is taken to be that of the store's latest submission, since no other was kept.
    """
    arrays = table.arrays
    lacks_revision = is_finished(arrays["status"]) & (arrays["revision"] == "")
    if table.attributes["format_version"] == 1:
        of_format_1 = np.ones(table.shape, bool)
    else:
        # A store that was converted to format 2 may still hold results of format 1. Those lack `unresolved`.
        of_format_1 = ~np.isnan(arrays["iterations_run"]) & np.isnan(arrays["unresolved"])

    versions = table.get("versions")
    for label, definition in table.get("definitions")["method"].items():
        if label not in table.axes["method"]:
            continue
        is_built_in = definition == BUILT_IN
        peer = peers.BY_METHOD.get(provenance.family(label), "")
        peer_version = versions.get(peer.lower())
        at_format_1 = provenance.of_method(label, is_built_in, peer_version, entries=())
        at_format_2 = provenance.of_method(label, is_built_in, peer_version, entries=UP_TO_FORMAT_2)

        method = table.index_of("method", label)
        revisions = arrays["revision"][method]  # a view
        revisions[lacks_revision[method] & of_format_1[method]] = str(at_format_1)
        revisions[lacks_revision[method] & ~of_format_1[method]] = str(at_format_2)


def _infer_time_limits(table: Table) -> None:
    """Fill in the `time_limit` of each task that timed out, from its message."""
    timed_out = table.arrays["status"] == CODES[Status.TIMEOUT]
    for cell in map(tuple, np.argwhere(timed_out)):
        match = _TIMEOUT_MESSAGE.search(table.arrays["message"][cell])
        if match:
            table.arrays["time_limit"][cell] = float(match[1])


def migrate(table: Table) -> None:
    """Give a table, in place, all that its format lacks. Doing so twice does no harm."""
    version = table.attributes["format_version"]
    if version == FORMAT_VERSION:
        return
    if version == 1:
        table.set("parameters", parameters_from_labels(table.axes))
    _rename_clashing_quantities(table)
    _add_missing_arrays(table)
    _mark_built_in_methods(table)
    _infer_revisions(table)
    _infer_time_limits(table)
