"""Data that come in pieces: `Materials` given by shapes, `Cells` given by an array, and the entries of a `Tensor`.

`Materials` and `Cells` can be called like any other function of the two coordinates. But they also know where they
jump, so that the scheme can integrate them exactly, where it has to probe a plain function for its jumps.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError, brief, real
from bench.problems.data import REAL_KINDS, Datum, check_datum, sample
from bench.problems.files import reading
from bench.problems.files.contents import Extent, NoData, Origin, check_size
from bench.problems.shapes import check_shape, edges

if TYPE_CHECKING:
    from shapely import Geometry

NOT_DIGESTED = {"fingerprint": "never"}
"""Marks a field that is left out of a problem's digest, so that a change to it outdates no stored results."""


class Breaks(NamedTuple):
    """The places at which a datum may jump along some parallel lines.

    The lines are numbered, and several of the coordinates that were asked about may share a number: `of_query` holds
    the line of each. `line` and `position` have one entry for each break, in no particular order: the line that it
    is on, and its coordinate along that line.
    """

    of_query: np.ndarray
    line: np.ndarray
    position: np.ndarray


class Piecewise:
    """A datum that knows where it jumps, and so can be integrated exactly."""

    def __call__(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        raise NotImplementedError

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        """Return the breaks on the lines that run along `direction`, at the values `across` of the other coordinate."""
        raise NotImplementedError


def ragged_indices(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vectorise the double loop `for owner, count in enumerate(counts): for offset in range(count)`.

    Return the owners and the offsets. For counts of [2, 0, 3], they are [0, 0, 2, 2, 2] and [0, 1, 0, 1, 2].
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    starts = np.cumsum(counts) - counts
    return owner, np.arange(len(owner)) - starts[owner]


@dataclass(frozen=True, eq=False)
class Materials(Piecewise):
    """A `default` value, and (geometry, value) `parts` of which later ones lie on top.

    Each value is itself a datum: a number, a function, `Cells` or further `Materials`.
    """

    default: Datum
    parts: Sequence[tuple["Geometry", Datum]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", _checked_parts(self.parts))
        for number, value in enumerate(self.values):
            what = f"Materials: the value of entry {number}" if number else "Materials: the default"
            if isinstance(value, Tensor):
                raise InputError(f"{what} is a Tensor; turn it inside out, as Tensor(Materials(...), Materials(...))")
            check_datum(what, value)

    @property
    def values(self) -> list[Datum]:
        """The default, and then the value of each part. So messages count the parts from 1."""
        return [self.default, *(value for _, value in self.parts)]

    def __call__(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        import shapely

        a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
        shape = a.shape
        a, b = a.ravel(), b.ravel()
        values = np.empty(len(a))
        if not len(a):
            return values.reshape(shape)
        a_min, a_max = a.min(), a.max()
        b_min, b_max = b.min(), b.max()

        # From the top down, each part takes the points that are still free. Bounding boxes spare most of the tests.
        is_free = np.ones(len(a), bool)
        for geometry, value in reversed(self.parts):
            left, bottom, right, top = geometry.bounds
            if left <= a_max and bottom <= b_max and right >= a_min and top >= b_min:
                near = np.flatnonzero(is_free & (a >= left) & (a <= right) & (b >= bottom) & (b <= top))
                shapely.prepare(geometry)
                inside = near[shapely.intersects_xy(geometry, a[near], b[near])]
                values[inside] = sample("a material's value", value, a[inside], b[inside])
                is_free[inside] = False
        values[is_free] = sample("the default material", self.default, a[is_free], b[is_free])
        return values.reshape(shape)

    @cached_property
    def _edges(self) -> np.ndarray:
        """The edges of all the parts, indexed as [edge, end, coordinate]."""
        no_edges = np.zeros((0, 2, 2))
        return np.concatenate([no_edges, *(edges(geometry)[0] for geometry, _ in self.parts)])

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        """Return where the lines cross the parts' edges, and the breaks of any value that is piecewise itself.

        Those that are hidden under another part are included, so the datum need not jump at every one.
        """
        lines, of_query = np.unique(across, return_inverse=True)
        found = [self._crossings(direction, lines)]
        for value in self.values:
            if isinstance(value, Piecewise):
                found.append(_by_query(value.breaks(direction, lines)))
        line, position = map(np.concatenate, zip(*found, strict=True))
        return Breaks(of_query, line, position)

    def _crossings(self, direction: int, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the line and the position of each crossing of an edge with one of the sorted `lines`."""
        along = self._edges[..., direction]
        across = self._edges[..., 1 - direction]

        # Each edge crosses the lines from `first` up to, but not including, `stop`.
        first = np.searchsorted(lines, np.minimum(across[:, 0], across[:, 1]), "left")
        stop = np.searchsorted(lines, np.maximum(across[:, 0], across[:, 1]), "right")
        is_parallel = across[:, 0] == across[:, 1]
        edge, offset = ragged_indices(np.where(is_parallel, 0, stop - first))
        line = first[edge] + offset

        along_start, along_end = along[edge].T
        across_start, across_end = across[edge].T
        position = along_start + (along_end - along_start) * (lines[line] - across_start) / (across_end - across_start)
        return line, position

    def visible(self) -> list[tuple["Geometry", Datum]]:
        """Return the parts, with whatever lies on top of each one cut out of it."""
        import shapely

        geometries = np.array([geometry for geometry, _ in self.parts], object)
        tree = shapely.STRtree(geometries)
        visible = []
        for index, (geometry, value) in enumerate(self.parts):
            on_top = [other for other in tree.query(geometry, "intersects") if other > index]
            if on_top:
                geometry = geometry - shapely.union_all(geometries[on_top])
            visible.append((geometry, value))
        return visible


def _checked_parts(given: object) -> tuple[tuple["Geometry", Datum], ...]:
    """Return the parts of `Materials` as a tuple of pairs, with their geometries checked. They may come as a dict."""
    entries: list[object]
    if isinstance(given, Mapping):
        entries = list(given.items())
    elif np.iterable(given):
        entries = list(given)
    else:
        entries = [given]

    parts = []
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, tuple | list) or len(entry) != 2:
            raise InputError(f"Materials: entry {number} is no pair; give a list such as [(geometry, value), ...]")
        check_shape(f"Materials: the geometry of entry {number}", entry[0], lines=False)
        parts.append(tuple(entry))
    return tuple(parts)


def _by_query(breaks: Breaks) -> tuple[np.ndarray, np.ndarray]:
    """Return the query and the position of each break. It is repeated for every query that shares its line."""
    order = np.argsort(breaks.line, kind="stable")
    sorted_lines = breaks.line[order]
    first = np.searchsorted(sorted_lines, breaks.of_query, "left")
    stop = np.searchsorted(sorted_lines, breaks.of_query, "right")
    query, offset = ragged_indices(stop - first)
    return query, breaks.position[order[first[query] + offset]]


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Piecewise):
    """A datum that is constant on each cell of an array: `values[i, j]` has i along the first coordinate.

    These cells have nothing to do with the grid's. `extent` is the box that they cover, as
    ((low, high), (low, high)), and by default the domain's box.

    The other fields are not for users to give. `Cells.read` fills in the `origin` in a file, for messages, and the
    cells for which that file has `no_data`. A problem fills in its domain's `box`, through `placed`.
    """

    values: np.ndarray
    extent: Extent | None = None
    origin: Origin | None = field(default=None, kw_only=True, metadata=NOT_DIGESTED)
    box: Extent | None = field(default=None, kw_only=True, metadata=NOT_DIGESTED)
    no_data: NoData | None = field(default=None, kw_only=True, metadata=NOT_DIGESTED)

    if TYPE_CHECKING:
        # This tells type checkers that the constructor also takes nested lists, which `__post_init__` converts.
        def __init__(
            self,
            values: ArrayLike,
            extent: ArrayLike | None = None,
            *,
            origin: Origin | None = None,
            box: Extent | None = None,
            no_data: NoData | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", _checked_values(self.values))
        self.require("Cells", np.isfinite(self.values), "fill the gap with a number")
        if self.extent is not None:
            object.__setattr__(self, "extent", checked_extent("Cells", self.extent))

    def __repr__(self) -> str:
        m, n = self.values.shape
        return f"Cells({m} × {n}, from {self.values.min():g} to {self.values.max():g})"

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        extent: ArrayLike | None = None,
        *,
        decimal: str | None = None,
        skip_rows: int | None = None,
        skip_columns: int | None = None,
    ) -> "Cells":
        """Read a text table, a raster or an image, laid out as it looks, or a .npy file, indexed as `values` is.

        An ASCII raster has its own extent, unless one is given. Cells with no data become 0, with a warning.
        `decimal`, `skip_rows` and `skip_columns` settle a table that could be read in two ways. See docs/files.md.
        """
        contents = reading.read(path, decimal, skip_rows, skip_columns)
        if extent is None:
            extent = contents.extent
        cells = cls(contents.values, extent, origin=contents.origin, no_data=contents.no_data)
        if contents.warning:
            warnings.warn(contents.warning, stacklevel=2)
        return cells

    def translate(self, table: Mapping[float, float]) -> "Cells":
        """Return these cells with each value, such as a grey level, replaced by its entry in a table.

        Cells with no data stay 0, unless the table has an entry for their marker.
        """
        pairs = sorted(
            (real("a key of the table", key), real(f"the entry for {key}", value)) for key, value in table.items()
        )
        keys, entries = np.array(pairs).reshape(-1, 2).T
        has_data = np.ones(self.values.shape, bool) if self.no_data is None else ~self.no_data.mask
        known = np.isin(self.values, keys) | ~has_data
        self.require("Cells", known, "add that value to the table, or save the drawing without smoothing")

        values = np.zeros(self.values.shape)
        values[has_data] = entries[np.searchsorted(keys, self.values[has_data])]
        if self.no_data is not None and self.no_data.marker in table:
            values[self.no_data.mask] = table[self.no_data.marker]
            return replace(self, values=values, no_data=None)
        return replace(self, values=values)

    def require(self, what: str, good: np.ndarray, remedy: str) -> None:
        """Refuse the first cell at which the mask `good` is false, by its place in the file if it came from one."""
        if good.all():
            return
        if self.origin:
            # A file lists its rows from the top, where j is greatest.
            row, i = np.argwhere(~good.T[::-1])[0]
            j = good.shape[1] - 1 - row
            place = f"row {self.origin.rows[row]}, column {self.origin.columns[i]} of {self.origin.path}"
        else:
            i, j = np.argwhere(~good)[0]
            place = f"values[{i}, {j}] (row {i}, column {j}, counted from 0)"
        raise InputError(f"{what} is {self.values[i, j]:g} at {place}; {remedy}")

    def borders(self, direction: int) -> np.ndarray:
        """Return the coordinates at which the cells begin and end along a direction: one more than there are cells."""
        ranges = self.extent or self.box
        if ranges is None:
            raise InputError("these Cells have no place yet; give them an extent, or use them as a problem's datum")
        low, high = ranges[direction]
        return np.linspace(low, high, self.values.shape[direction] + 1)

    def index(self, direction: int, at: ArrayLike) -> np.ndarray:
        """Return the index of the cell that holds each coordinate. Beyond the extent, it is that of the nearest."""
        borders = self.borders(direction)
        count = self.values.shape[direction]
        cells_per_unit = count / (borders[-1] - borders[0])
        return np.clip((np.asarray(at) - borders[0]) * cells_per_unit, 0, count - 1).astype(int)

    def __call__(self, a: ArrayLike, b: ArrayLike) -> np.ndarray:
        return self.values[self.index(0, a), self.index(1, b)]

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        """Return the borders between cells that differ. All the queries within one row of cells share a line."""
        rows, of_query = np.unique(self.index(1 - direction, across), return_inverse=True)
        on_lines = np.moveaxis(self.values, direction, 1)[rows]
        line, cell = np.nonzero(on_lines[:, 1:] != on_lines[:, :-1])
        return Breaks(of_query, line, self.borders(direction)[cell + 1])


def _checked_values(given: np.ndarray) -> np.ndarray:
    """Return the values of `Cells` as a read-only 2-D array of floats. Masked values become NaN."""
    try:
        values = np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else np.asarray(given)
    except ValueError:
        raise InputError("Cells: the rows have different lengths; give a 2-D array of numbers") from None
    if values.ndim != 2 or not values.size or values.dtype.kind not in REAL_KINDS:
        hint = "; for a file, use Cells.read" if values.ndim == 0 else ""
        raise InputError(
            f"Cells: the values are {values.dtype} of shape {values.shape}; give a 2-D array of numbers{hint}"
        )
    check_size("Cells", *values.shape)
    if values.flags.writeable or values.dtype != float:
        # It is copied, so that a later change to the caller's array does not change the problem.
        values = np.array(values, float, order="C")
        values.flags.writeable = False
    return values


def checked_extent(what: str, given: Any) -> Extent:
    if np.shape(np.array(given, dtype=object)) == (2, 2):
        a_low, a_high, b_low, b_high = (real(f"{what}: extent", end) for ends in given for end in ends)
        if a_low < a_high and b_low < b_high:
            return (a_low, a_high), (b_low, b_high)
    raise InputError(f"{what}: extent is {brief(given)}; give ((low, high), (low, high))")


@dataclass(frozen=True)
class Tensor:
    """An anisotropic, symmetric k: the matrix [[xx, xy], [xy, yy]]. Each entry is a datum."""

    xx: Datum
    yy: Datum
    xy: Datum = 0.0

    @property
    def skewed(self) -> bool:
        """Whether xy may differ from 0, so that the equation has a mixed derivative."""
        return callable(self.xy) or self.xy != 0


@overload
def placed(datum: Datum, box: Extent) -> Datum: ...
@overload
def placed(datum: Tensor, box: Extent) -> Tensor: ...
def placed(datum: Datum | Tensor, box: Extent) -> Datum | Tensor:
    """Return a datum in which all `Cells`, however deeply nested, know the domain's box: their default extent."""
    if isinstance(datum, Cells):
        return replace(datum, box=box)
    if isinstance(datum, Tensor):
        return Tensor(placed(datum.xx, box), placed(datum.yy, box), placed(datum.xy, box))
    if isinstance(datum, Materials) and any(isinstance(value, Piecewise) for value in datum.values):
        default = placed(datum.default, box)
        return Materials(default, [(geometry, placed(value, box)) for geometry, value in datum.parts])
    return datum
