"""The conductivity of links: layers add in series along a link, and in parallel across it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bench.problems.data import Datum, require, sample, straddle
from bench.problems.geometry.segments import CHUNK, Segments, hide_layers, mean, wrapped
from bench.problems.media import Cells, Materials, Piecewise, Tensor
from bench.problems.scheme.mesh import Mesh
from bench.problems.shapes import is_geometry, solid

if TYPE_CHECKING:
    from bench.problems.geometry.apertures import Apertures

_INSET = 1e-9
_SHORT_OF_WALL = 2e-7
"""A partly open face is taken as so many steps narrower, since its middle is known only in single precision."""
_ROUND = np.array([-2.7213, -0.9071, 0.9071, 2.7213])
"""Steps from a link's middle at which its surroundings are sampled: alike both ways, and off any round number."""


def entry(mesh: Mesh, direction: int) -> tuple[str, Datum]:
    """Return the name and datum of the conductivity along a coordinate."""
    k = mesh.problem.k
    return (("k's xx", k.xx), ("k's yy", k.yy))[direction] if isinstance(k, Tensor) else ("k", k)


def sample_k(mesh: Mesh, direction: int, a: Any, b: Any, where: np.ndarray | None = None) -> np.ndarray:
    what, datum = entry(mesh, direction)
    k = sample(what, datum, a, b, where)
    require(what, k > 0 if where is None else (k > 0) | ~where, k, a, b, "make it positive")
    return k


def _within_walls(mesh: Mesh, datum: Piecewise) -> Piecewise:
    """Make k zero beyond the walls, where it must not count."""
    import shapely

    from bench.problems.geometry import outlines

    domain, beyond = mesh.domain, [solid((mesh.domain.bodies or {}).values())]
    if domain.inside is not None:
        inside = (
            domain.inside
            if is_geometry(domain.inside)
            else outlines.in_units(outlines.of_region(domain.inside, mesh.axes), mesh.axes)
        )
        (left, right), (bottom, top) = domain.ranges
        beyond.append(shapely.box(left, bottom, right, top) - shapely.make_valid(inside))
    parts = [(shape, 0.0) for shape in beyond if shape.area > 0]
    return Materials(datum, parts) if parts else datum


def _surroundings(datum: Datum, mesh: Mesh, links: Segments) -> np.ndarray:
    """Return the geometric mean of k within three cells of each link."""
    d, middle = links.direction, (links.low + links.high) / 2
    along, across = (
        np.clip(axis.wrap(at[:, None] + axis.step * offsets), axis.low, axis.high)
        for axis, at, offsets in (
            (mesh.axes[d], middle, _ROUND.repeat(4)),
            (mesh.axes[1 - d], links.at, np.tile(_ROUND, 4)),
        )
    )
    values = np.broadcast_to(sample("k", datum, *links.points(along, across), strict=False), along.shape)
    counted = values > 0
    return np.exp(np.log(np.where(counted, values, 1)).sum(1) / np.maximum(counted.sum(1), 1))


def _layered(datum: Datum, mesh: Mesh, links: Segments, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return k for links whose faces run from `low` to `high`, from its means along and across them.

    Where the layers are parallel to an axis, one of the two is exact. Otherwise the lesser seals a thin barrier
    and the greater connects a thin vein, so the choice goes to whichever differs from the surroundings.
    """
    axes, d = mesh.axes, links.direction
    side, end = _INSET * axes[1 - d].step, _INSET * axes[d].step
    links = links._replace(at=np.clip(links.at, low + side, high - side))
    faces = Segments(1 - d, (links.low + links.high) / 2, low, high)
    if isinstance(datum, Cells):  # the usual cases, of a grid that follows the cells, need no search for layers
        for single, other in ((links, faces), (faces, links)):
            step = _INSET * axes[single.direction].step
            if (
                datum.index(single.direction, single.low + step) == datum.index(single.direction, single.high - step)
            ).all() and not axes[single.direction].periodic:
                return mean(datum, axes, other, harmonic=other is links)[0]
    (series, even_along), (parallel, even_across) = mean(datum, axes, links, harmonic=True), mean(datum, axes, faces)
    series, parallel = np.where(np.isnan(series), parallel, series), np.where(np.isnan(parallel), series, parallel)
    k, open_ = series.copy(), np.abs(series - parallel) > 1e-12 * series
    for even, lines, ends, middle, exact in (
        (even_along, faces, (links.low + end, links.high - end), links.at, parallel),
        (even_across, links, (low + side, high - side), faces.at, series),
    ):
        chosen = np.flatnonzero(open_ & even)
        for half in (lines._replace(high=middle), lines._replace(low=middle)):  # layers look alike from both ends
            if len(chosen):
                first, last = (mean(datum, axes, half._replace(at=at).where(chosen))[0] for at in ends)
                chosen = chosen[np.isclose(first, last, 1e-6, 0, equal_nan=True)]
        k[chosen], open_[chosen] = exact[chosen], False
    if open_.any():
        lesser, greater = np.minimum(series, parallel)[open_], np.maximum(series, parallel)[open_]
        standing = np.log(_surroundings(datum, mesh, links.where(open_)) / lesser) / np.log(greater / lesser)
        k[open_] = greater * (lesser / greater) ** np.clip((standing - 0.4) / 0.2, 0, 1)
    return k


def _by_three_points(
    mesh: Mesh, d: int, points: Any, length: Any, k: np.ndarray, across: np.ndarray | bool
) -> np.ndarray:
    """Correct a function's samples for single jumps. Faces count only where `across`."""
    datum, start, end = entry(mesh, d)[1], list(points), list(points)
    start[d], end[d] = points[d] - length / 2, points[d] + length / 2
    series = straddle("k", datum, (start[0], start[1]), (end[0], end[1]), k, harmonic=True)
    if across is False:
        return series
    start, end = list(points), list(points)
    start[1 - d], end[1 - d] = mesh.axes[1 - d].around(points[1 - d])
    parallel = np.where(across, straddle("k", wrapped(datum, mesh.axes), (start[0], start[1]), (end[0], end[1]), k), k)
    both = np.where(series == k, parallel, np.sqrt(np.abs(series * parallel)))
    return np.where((parallel == k) | (parallel <= 0), series, both)


class Conductivity:
    """Works out k for a mesh's links."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._data = [entry(mesh, d)[1] for d in (0, 1)]
        if mesh.domain.walls:
            self._data = [_within_walls(mesh, k) if isinstance(k, Piecewise) else k for k in self._data]
        self._hidden = (
            self._find_layers() if any(callable(k) and not isinstance(k, Piecewise) for k in self._data) else None
        )

    @property
    def has_thin_layers(self) -> bool:
        return self._hidden is not None

    def _find_layers(self) -> np.ndarray | None:
        """Flag the nodes near which a function has a layer thinner than a cell, if there are any."""
        grid = self._mesh.grid
        inner = np.ones(grid.shape, bool) if grid.present is None else grid.present
        inner, flags = grid.closed(inner), np.zeros([axis.intervals + 1 for axis in grid.axes], bool)
        for d, datum in enumerate(self._data):
            nodes = np.moveaxis(inner, d, 0)
            usable = (
                nodes[:-1] & nodes[1:] & (grid.cut is None or np.moveaxis(grid.cut.arms(2 * d + 1), d, 0)[:-1] == 1)
            )
            for lines in (
                np.array_split(np.arange(usable.shape[1]), 1 + usable.size // CHUNK)
                if callable(datum) and not isinstance(datum, Piecewise)
                else ()
            ):
                step, line = np.nonzero(usable[:, lines])
                low, at = (
                    grid.axes[d].low + grid.axes[d].step * step,
                    grid.axes[1 - d].low + grid.axes[1 - d].step * lines[line],
                )
                found = hide_layers(datum, grid.axes, Segments(d, at, low, low + grid.axes[d].step))
                np.moveaxis(flags, d, 0)[step[found], lines[line[found]]] = True
        if not flags.any():
            return None
        from scipy.ndimage import maximum_filter

        return maximum_filter(flags, 5)

    def __call__(
        self, d: int, points: Any, length: Any, used: np.ndarray | None = None, width: Any = None
    ) -> np.ndarray:
        """Return k for the links along d that are centred on `points`: a lattice of them, or a list.

        `width` is the open share of their faces, if walls with a flux may cover some.
        """
        mesh, datum = self._mesh, self._data[d]
        shape = np.broadcast_shapes(*map(np.shape, points))
        chosen = np.ones(shape, bool) if used is None else np.broadcast_to(used, shape)
        if isinstance(datum, Piecewise):
            k = np.zeros(shape)
        else:
            k = sample_k(mesh, d, points[0], points[1], used)
            if not callable(datum):
                return k
            k = self._smooth(d, points, length, k, used, width)
            if self._hidden is None:
                return k
            near = (
                np.rint((at - axis.low) / axis.step).astype(int) for at, axis in zip(points, mesh.axes, strict=True)
            )
            chosen = chosen & self._hidden[tuple(near)]
        flat = np.flatnonzero(chosen if d else chosen.T)  # so that a chunk holds few lines
        for first in range(0, len(flat), CHUNK):
            index = np.unravel_index(flat[first : first + CHUNK], shape, "C" if d else "F")
            middle, at, span = (np.broadcast_to(part, shape)[index] for part in (points[d], points[1 - d], length))
            steps = 1 if width is None else np.where(width[index] == 1, 1, width[index] - _SHORT_OF_WALL)
            low, high = mesh.axes[1 - d].around(at, steps)
            k[index] = _layered(datum, mesh, Segments(d, at, middle - span / 2, middle + span / 2), low, high)
        return self._completed(d, k, points, chosen)

    def _smooth(
        self, d: int, points: Any, length: Any, k: np.ndarray, used: np.ndarray | None, width: np.ndarray | None
    ) -> np.ndarray:
        """What k does beyond a wall must not count, so links and faces that reach there are left as sampled."""
        grid = self._mesh.grid
        if np.ndim(points[0]) == 1 or used is None:
            return _by_three_points(self._mesh, d, points, length, k, used is None and np.ndim(points[0]) == 2)
        if grid.apertures is not None:
            used = used & self._within_region(d, grid.apertures)
        across = used & np.roll(used, 1, 1 - d) & np.roll(used, -1, 1 - d)
        if width is not None:  # a thin wall runs along a face that is not whole, with other media beyond it
            across &= width >= 1
        return np.where(used, _by_three_points(self._mesh, d, points, length, k, across), k)

    def _within_region(self, d: int, apertures: "Apertures") -> np.ndarray:
        """Flag the links along d whose two ends, level with the middle of the open face, are in the region."""
        import shapely

        faces = apertures.faces[d]
        within = self._mesh.grid.links[d][: faces.shape[0], : faces.shape[1]].copy()
        doubtful = (faces > 0) & ~within
        starts = np.argwhere(doubtful).astype(float)
        starts[:, 1 - d] += apertures.face_centre[d][doubtful]
        ends = starts + (np.arange(2) == d)
        within[doubtful] = shapely.intersects_xy(apertures.tiled, starts) & shapely.intersects_xy(apertures.tiled, ends)
        return within

    def _completed(self, d: int, k: np.ndarray, points: Any, chosen: np.ndarray) -> np.ndarray:
        """Refuse a k that is nowhere positive on a link, unless that is a sliver of a wall."""
        if not self._mesh.domain.walls and not self._mesh.grid.has_zero_conductivity:
            require(
                entry(self._mesh, d)[0], ~chosen | (k > 0), np.nan_to_num(k), points[0], points[1], "make it positive"
            )
        return np.where(np.isnan(k), np.nanmin(k, where=k > 0, initial=np.inf), k)
