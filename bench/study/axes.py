"""Turn what a user gives for an axis of a `Study` into its labels, and refuse what is not valid.

Each axis takes one value or an iterable of them. Numbers come back sorted and without repeats. Problems and methods
keep their order.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sized
from typing import TypeGuard, TypeVar

import numpy as np

from bench import machine
from bench.changes.fingerprint import fingerprint
from bench.errors import InputError, canonical, real, whole
from bench.methods.base import Method
from bench.problems.problem import Problem
from bench.registry import Registry
from bench.schema import check_cells

AxisValues = object
"""One value, or any iterable of values. It comes from a user, so its type is checked when it is read."""
_Item = TypeVar("_Item", Problem, Method)

_LONGEST_AXIS = 10**7
"""The most values that are read for an axis. An iterator that has more is taken to be endless."""
_FEWEST_INTERVALS = 2
"""The smallest M or N, which leaves one line of nodes inside the grid."""
_LABEL_DIGITS = 12
"""Float labels are rounded to this many significant digits, so that `.sel(omega=1.9)` finds what `np.arange` made."""


def holds_several(given: AxisValues) -> TypeGuard[Iterable[object]]:
    """Say whether something is a collection of an axis's values. A text, a mapping or a 0-d array is one value."""
    if isinstance(given, str | bytes | Mapping):
        return False
    return isinstance(given, Iterable) and getattr(given, "ndim", 1) != 0


def _values(axis: str, given: AxisValues) -> list[object]:
    """Return an axis's values as a list. Refuse an axis that is empty, endless, or too long for the memory."""
    if not holds_several(given):
        return [given]
    if isinstance(given, Sized):
        check_cells(len(given), 0, machine.memory())
    values = list(itertools.islice(given, _LONGEST_AXIS + 1))
    if not 0 < len(values) <= _LONGEST_AXIS:
        fault = "never ends" if values else "is empty"
        raise InputError(f"the axis {axis} {fault}; give it from 1 to {_LONGEST_AXIS:,} values")
    return values


def _flatten_sweeps(entries: Iterable[object]) -> list[object]:
    """Replace each list among the entries, as `bench.sweep` returns one, by its items."""
    flat = []
    for entry in entries:
        if isinstance(entry, list):
            flat.extend(entry)
        else:
            flat.append(entry)
    return flat


def items_by_label(registry: Registry[_Item], given: AxisValues) -> dict[str, _Item]:
    """Return the problems or the methods of an axis. `registry` resolves names and labels to built-ins.

    An item may be given twice, but two different items may not have the same name.
    """
    if isinstance(given, list | tuple):
        given = _flatten_sweeps(given)
    unique: dict[str, _Item] = {}
    for value in _values(registry.kind, given):
        item = registry.resolve(value)
        # Plain names ignore letter case and hyphens. In a label with parameters, those may be all that differs.
        key = item.name if "(" in item.name else canonical(item.name)
        first = unique.setdefault(key, item)
        if first is not item and fingerprint(first) != fingerprint(item):
            has_component = getattr(item, "component", None) is not None
            remedy = (
                "give each function its own name, or use bench.sweep" if has_component else "give each its own name"
            )
            raise InputError(f'two different {registry.kind}s are named "{item.name}"; {remedy}')
    return {item.name: item for item in unique.values()}


def _positive_float(axis: str, value: object) -> float:
    if isinstance(value, float) and 0 < value < math.inf:
        return value  # The usual case needs none of the slower checks.
    if isinstance(value, np.float32):
        value = float(str(value))  # A single-precision 1.9 is to be labelled 1.9, and not 1.89999997616.
    return real(axis, value, above=0)


def float_labels(axis: str, given: AxisValues) -> list[float]:
    """Return the labels of the axis "omega" or "tolerance"."""
    labels = {float(f"{_positive_float(axis, value):.{_LABEL_DIGITS}g}") for value in _values(axis, given)}
    return sorted(labels)


def size_labels(axis: str, given: AxisValues) -> list[int]:
    """Return the labels of the axis "M" or "N"."""
    return sorted({whole(axis, value, _FEWEST_INTERVALS) for value in _values(axis, given)})


def grid_pairs(grids: AxisValues) -> list[tuple[int, int]]:
    """Return the (M, N) pairs of a study's `grids`, in the order given."""
    return [_grid_pair(pair) for pair in _values("grids", grids)]


def _grid_pair(pair: object) -> tuple[int, int]:
    if np.array(pair, dtype=object).shape != (2,):
        raise InputError(f"grids holds {pair!r}; give a list of pairs, such as [(32, 64), (64, 128)]")
    M, N = pair[0], pair[1]  # type: ignore[index]
    return whole("M", M, _FEWEST_INTERVALS), whole("N", N, _FEWEST_INTERVALS)
