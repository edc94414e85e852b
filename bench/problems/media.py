"""Data that come in pieces: materials by shape, cells of an array, and the entries of a tensor."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bench.errors import InputError, real
from bench.problems.data import Datum, check_datum, sample
from bench.problems.domains import Range
from bench.problems.files import reading
from bench.problems.files.contents import NoData, Origin, check_size
from bench.problems.shapes import check_shape, edges

NO_MEANING = {"fingerprint": "never"}


class Breaks(NamedTuple):
    """Where a datum may jump along some lines. `of_query` is the line of each coordinate that was asked about."""

    of_query: np.ndarray
    line: np.ndarray
    position: np.ndarray


class Piecewise:
    """A datum that knows where it jumps, and so can be integrated exactly."""

    def __call__(self, a: Any, b: Any) -> np.ndarray:
        raise NotImplementedError

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        """Return the breaks on the lines along `direction` that lie at these values of the other coordinate."""
        raise NotImplementedError


def repeated(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each index as often as its count, and 0, 1, ... within each index."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


@dataclass(frozen=True, eq=False)
class Materials(Piecewise):
    """A `default` value, and (geometry, value) `parts` of which later ones lie on top."""

    default: Datum
    parts: Sequence[tuple[Any, Datum]] = ()

    def __post_init__(self) -> None:
        parts = list(
            self.parts.items()
            if isinstance(self.parts, Mapping)
            else self.parts
            if np.iterable(self.parts)
            else [self.parts]
        )
        for place, part in enumerate(parts, 1):
            if not isinstance(part, tuple | list) or len(part) != 2:
                raise InputError(f"Materials: entry {place} is no pair; give a list such as [(geometry, value), ...]")
            check_shape(f"Materials: the geometry of entry {place}", part[0], lines=False)
        object.__setattr__(self, "parts", tuple(map(tuple, parts)))
        for place, value in enumerate(self.values):
            what = f"Materials: the value of entry {place}" if place else "Materials: the default"
            if isinstance(value, Tensor):
                raise InputError(f"{what} is a Tensor; turn it inside out, as Tensor(Materials(...), Materials(...))")
            check_datum(what, value)

    @property
    def values(self) -> list[Datum]:
        return [self.default, *(value for _, value in self.parts)]

    def __call__(self, a: Any, b: Any) -> np.ndarray:
        import shapely

        a, b = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
        shape, a, b = a.shape, a.ravel(), b.ravel()
        values, free = np.empty(len(a)), np.ones(len(a), bool)
        spread = (a.min(), b.min(), a.max(), b.max()) if len(a) else (0, 0, 0, 0)
        for geometry, value in reversed(self.parts):
            left, bottom, right, top = geometry.bounds
            if left <= spread[2] and bottom <= spread[3] and right >= spread[0] and top >= spread[1]:
                near = np.flatnonzero(free & (a >= left) & (a <= right) & (b >= bottom) & (b <= top))
                shapely.prepare(geometry)
                near = near[shapely.intersects_xy(geometry, a[near], b[near])]
                values[near], free[near] = sample("a material's value", value, a[near], b[near]), False
        values[free] = sample("the default material", self.default, a[free], b[free])
        return values.reshape(shape)

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2, 2)), *(edges(geometry)[0] for geometry, _ in self.parts)])

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        lines, of_query = np.unique(across, return_inverse=True)
        along, beside = self._edges[..., direction], self._edges[..., 1 - direction]
        first = np.searchsorted(lines, np.minimum(beside[:, 0], beside[:, 1]))
        last = np.searchsorted(lines, np.maximum(beside[:, 0], beside[:, 1]), "right")
        edge, offset = repeated((last - first) * (beside[:, 0] != beside[:, 1]))
        line, (start, end), (low, high) = first[edge] + offset, along[edge].T, beside[edge].T
        found = [(line, start + (end - start) * (lines[line] - low) / (high - low))]
        for inner in (value.breaks(direction, lines) for value in self.values if isinstance(value, Piecewise)):
            order = np.argsort(inner.line, kind="stable")
            first, last = (np.searchsorted(inner.line[order], inner.of_query, side) for side in ("left", "right"))  # type: ignore[call-overload]
            line, offset = repeated(last - first)
            found.append((line, inner.position[order[first[line] + offset]]))
        return Breaks(of_query, *map(np.concatenate, zip(*found, strict=True)))

    def visible(self) -> list[tuple[Any, Datum]]:
        """Return the parts, each less those that lie on it."""
        import shapely

        shapes = np.array([geometry for geometry, _ in self.parts], object)
        tree, seen = shapely.STRtree(shapes), []
        for place, (geometry, value) in enumerate(self.parts):
            above = [other for other in tree.query(geometry, "intersects") if other > place]
            seen.append((geometry - shapely.union_all(shapes[above]) if above else geometry, value))
        return seen


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Piecewise):
    """A datum that is constant on each cell: `values[i, j]` has i along the first coordinate.

    `extent` is ((low, high), (low, high)), by default the domain's box.
    """

    values: Any
    extent: Any = None
    origin: Origin | None = field(default=None, kw_only=True, metadata=NO_MEANING)
    box: Any = field(default=None, kw_only=True, metadata=NO_MEANING)  # the domain's, once in a problem
    no_data: NoData | None = field(default=None, kw_only=True, metadata=NO_MEANING)

    def __post_init__(self) -> None:
        try:
            values = (
                np.ma.filled(self.values.astype(float), np.nan) if np.ma.isMA(self.values) else np.asarray(self.values)
            )
        except ValueError:
            raise InputError("Cells: the rows have different lengths; give a 2-D array of numbers") from None
        if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
            hint = "; for a file, use Cells.read" * (values.ndim == 0)
            raise InputError(
                f"Cells: the values are {values.dtype} of shape {values.shape}; give a 2-D array of numbers{hint}"
            )
        check_size("Cells", *values.shape)
        if values.flags.writeable or values.dtype != float:
            values = np.array(values, float, order="C")  # so that a later change to the caller's array is not ours
            values.flags.writeable = False
        object.__setattr__(self, "values", values)
        self.require("Cells", np.isfinite(values), "fill the gap with a number")
        if self.extent is not None:
            shaped = np.shape(np.array(self.extent, dtype=object)) == (2, 2)
            extent = tuple(tuple(real("Cells: extent", end) for end in pair) for pair in self.extent) if shaped else ()
            if not shaped or any(low >= high for low, high in extent):
                raise InputError(f"Cells: extent is {self.extent!r}; give ((low, high), (low, high))")
            object.__setattr__(self, "extent", extent)

    def __repr__(self) -> str:
        return "Cells({} × {}, from {:g} to {:g})".format(*self.values.shape, self.values.min(), self.values.max())

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        extent: Any = None,
        *,
        decimal: str | None = None,
        skip_rows: int | None = None,
        skip_columns: int | None = None,
    ) -> "Cells":
        """Read a text table, a raster or an image, laid out as it looks, or a .npy file, indexed as `values` is.

        An ASCII raster has its own extent, unless one is given. Cells with no data become 0, with a warning.
        `decimal`, `skip_rows` and `skip_columns` settle a table that could be read in two ways. See docs/files.md.
        """
        found = reading.read(path, decimal, skip_rows, skip_columns)
        cells = cls(
            found.values, found.extent if extent is None else extent, origin=found.origin, no_data=found.no_data
        )
        if found.warning:
            warnings.warn(found.warning, stacklevel=2)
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
        """Refuse the first cell that is not good, by its place in the file if there is one."""
        if good.all():
            return
        if self.origin:
            row, i = np.argwhere(~good.T[::-1])[0]
            j, place = (
                good.shape[1] - 1 - row,
                f"row {self.origin.rows[row]}, column {self.origin.columns[i]} of {self.origin.path}",
            )
        else:
            i, j = np.argwhere(~good)[0]
            place = f"values[{i}, {j}] (row {i}, column {j}, counted from 0)"
        raise InputError(f"{what} is {self.values[i, j]:g} at {place}; {remedy}")

    def borders(self, direction: int) -> np.ndarray:
        """Return the coordinates at which the cells begin and end."""
        ranges = self.extent or self.box
        if ranges is None:
            raise InputError("these Cells have no place yet; give them an extent, or use them as a problem's datum")
        return np.linspace(ranges[direction][0], ranges[direction][1], self.values.shape[direction] + 1)

    def index(self, direction: int, at: Any) -> np.ndarray:
        borders, count = self.borders(direction), self.values.shape[direction]
        return np.clip((np.asarray(at) - borders[0]) * (count / (borders[-1] - borders[0])), 0, count - 1).astype(int)

    def __call__(self, a: Any, b: Any) -> np.ndarray:
        return self.values[self.index(0, a), self.index(1, b)]

    def breaks(self, direction: int, across: np.ndarray) -> Breaks:
        rows, of_query = np.unique(self.index(1 - direction, across), return_inverse=True)
        lines = np.moveaxis(self.values, direction, 1)[rows]
        line, cell = np.nonzero(lines[:, 1:] != lines[:, :-1])
        return Breaks(of_query, line, self.borders(direction)[cell + 1])


@dataclass(frozen=True)
class Tensor:
    """An anisotropic, symmetric k. Each entry is a datum."""

    xx: Datum
    yy: Datum
    xy: Datum = 0.0

    @property
    def skewed(self) -> bool:
        return callable(self.xy) or self.xy != 0


def placed(datum: Any, box: tuple[Range, Range]) -> Any:
    """Return a datum whose cells know the domain's box."""
    if isinstance(datum, Cells):
        return replace(datum, box=box)
    if isinstance(datum, Tensor):
        return Tensor(*(placed(entry, box) for entry in vars(datum).values()))
    if isinstance(datum, Materials) and any(isinstance(value, Piecewise) for value in datum.values):
        return Materials(placed(datum.default, box), [(shape, placed(value, box)) for shape, value in datum.parts])
    return datum
