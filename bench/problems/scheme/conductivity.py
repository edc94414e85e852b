"""Work out the conductivity k of each link, for `transport` and `mixed_derivative`.

Materials that follow one another along a link conduct in series, so they take the harmonic mean. Those that lie side
by side across its face conduct in parallel, so they take the arithmetic mean. How these are found depends on k:

- A number needs no mean.
- A function is sampled at the link's middle. Where three samples along the link or across its face suggest a jump,
  the jump is located by bisection, and its two sides are averaged. Most formulas need no such search:
  see `geometry.gentle`.
- `Materials` and `Cells` know where they jump. `plain_links` finds k away from the jumps, and the other links go to
  `layered_media`, which takes any number of layers. So do the links near which a function has a layer that is too thin
  for three samples.
"""

from typing import TYPE_CHECKING, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bench.problems.data import Datum, mean_across_jumps, require, sample
from bench.problems.domains import in_coordinate_order
from bench.problems.geometry.gentle import flag_gentle_nodes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.segments import CHUNK, Segments, wrapped
from bench.problems.media import Materials, Piecewise, Tensor
from bench.problems.scheme.indexing import Points
from bench.problems.scheme.layered_media import flag_thin_layers, layered_conductivity
from bench.problems.scheme.links import interval_middles
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.plain_links import plain_conductivity
from bench.problems.shapes import is_geometry, union_of_polygons

if TYPE_CHECKING:
    from bench.problems.geometry.apertures import Apertures

_SHORT_OF_WALL = 2e-7
"""A partly open face is taken as this many steps narrower, since its middle is known only in single precision."""


class NamedDatum(NamedTuple):
    """A datum, and the name by which error messages call it."""

    name: str
    datum: Datum


def k_along(mesh: Mesh, direction: int) -> NamedDatum:
    """Return the conductivity along a coordinate: a tensor's diagonal entry, or else k itself."""
    k = mesh.problem.k
    if not isinstance(k, Tensor):
        return NamedDatum("k", k)
    return NamedDatum("k's yy", k.yy) if direction else NamedDatum("k's xx", k.xx)


def sample_k(mesh: Mesh, direction: int, points: Points, where: np.ndarray | None = None) -> np.ndarray:
    """Return the conductivity along a coordinate at some points, and refuse one that is not positive.

    A function is evaluated only at the points that `where` flags, and gives zero at the others.
    """
    name, datum = k_along(mesh, direction)
    k = sample(name, datum, *points, where)
    is_valid = k > 0 if where is None else (k > 0) | ~where
    require(name, is_valid, k, *points, "make it positive")
    return k


class _Survey(NamedTuple):
    """What a grid shows of k as a whole. The flags cover all (M + 1, N + 1) nodes, and are None if none is set."""

    k_by_direction: list[Datum]
    gentle_by_direction: list[np.ndarray | None]
    near_thin_layer: np.ndarray | None


_surveys: WeakKeyDictionary[Grid, _Survey] = WeakKeyDictionary()
"""The survey of each grid that is still in use. The equations and the fluxes both need it."""


def _survey(mesh: Mesh) -> _Survey:
    if mesh.grid in _surveys:
        return _surveys[mesh.grid]

    def along(direction: int) -> tuple[Datum, np.ndarray | None]:
        k = _zero_beyond_walls(mesh, k_along(mesh, direction).datum)
        if callable(k) and not isinstance(k, Piecewise):
            return k, flag_gentle_nodes(k, mesh.axes)
        return k, None

    first = along(0)
    second = along(1) if isinstance(mesh.problem.k, Tensor) else first
    k_by_direction = [first[0], second[0]]
    gentle_by_direction = [first[1], second[1]]
    near_thin_layer = flag_thin_layers(mesh.grid, k_by_direction, gentle_by_direction)
    _surveys[mesh.grid] = _Survey(k_by_direction, gentle_by_direction, near_thin_layer)
    return _surveys[mesh.grid]


class Conductivity:
    """A function that returns k on a mesh's links."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._k_by_direction, self._gentle_by_direction, self._near_thin_layer = _survey(mesh)

    @property
    def has_thin_layers(self) -> bool:
        """Whether k is a function in which a layer thinner than a cell was found."""
        return self._near_thin_layer is not None

    def near_sides(self, direction: int) -> np.ndarray:
        """Return k on the lattice of links along a direction, but only where a link touches an outermost node.

        The other links get 1. The mesh must be whole, and have no cut cells.
        """
        axis = self._mesh.axes[direction]
        middles = interval_middles(axis)
        lines = self._mesh.points[1 - direction].ravel()

        def on_part(intervals: slice, chosen_lines: slice) -> np.ndarray:
            along = np.expand_dims(middles[intervals], 1 - direction)
            across = np.expand_dims(lines[chosen_lines], direction)
            return self(direction, in_coordinate_order(direction, along, across), axis.step)

        if not callable(self._k_by_direction[direction]):
            return on_part(slice(0, 1), slice(0, 1))
        k = np.ones(in_coordinate_order(direction, len(middles), len(lines)))
        # Before a seam, the last node lies between the last two links, so both are taken.
        everything = slice(None)
        parts = [(slice(0, 1), everything), (slice(-2, None), everything)]
        parts += [(everything, slice(0, 1)), (everything, slice(-1, None))]
        for part in parts:
            k[in_coordinate_order(direction, *part)] = on_part(*part)
        return k

    def __call__(
        self,
        direction: int,
        points: Points,
        length: np.ndarray | float,
        used: np.ndarray | None = None,
        face_share: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return k for some links along a direction, in an array that broadcasts to the shape of `points`.

        Args:
            direction: The coordinate along which the links run.
            points: Their middles. These are a 2-D lattice for the links between nodes, as `links.link_midpoints`
                returns it, and flat arrays for the arms that end on Dirichlet walls.
            length: Their length, in units of that coordinate.
            used: Flags the links that are wanted, unless all are. The k of any other has no meaning.
            face_share: The open share of each link's face, if there are cut cells.
        """
        datum = self._k_by_direction[direction]
        if not callable(datum):
            return sample_k(self._mesh, direction, points, used)

        shape = np.broadcast_shapes(np.shape(points[0]), np.shape(points[1]))
        is_layered = np.ones(shape, bool) if used is None else np.broadcast_to(used, shape)
        if isinstance(datum, Piecewise) and len(shape) == 1:
            k = np.zeros(shape)
        elif isinstance(datum, Piecewise):
            k, is_layered = self._on_plain_links(datum, direction, points, is_layered)
        else:
            k = self._from_function(direction, points, length, used, face_share)
            if self._near_thin_layer is None:
                return k
            is_layered = is_layered & self._near_thin_layer[self._nearest_nodes(points)]
        if not is_layered.any():
            return k
        k = k if k.flags.writeable else k.copy()
        self._fill_layered(k, is_layered, direction, points, length, face_share)
        return self._without_gaps(k, is_layered, direction, points)

    def _on_plain_links(
        self, datum: Piecewise, direction: int, points: Points, used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return k on a lattice of links where it is easy to find, and zero elsewhere. Flag the links that remain."""
        mesh = self._mesh
        wanted = used
        lines = points[1 - direction]
        if mesh.grid.apertures is not None:  # The middle of a face that is partly open lies off its grid line.
            wanted = used & (mesh.grid.apertures.faces[direction] == 1)
            lines = mesh.points[1 - direction]
        k = plain_conductivity(datum, mesh.axes, direction, points[direction].ravel(), lines.ravel(), wanted)
        is_plain = wanted & (k > 0)
        k[~is_plain] = 0
        return k, used & ~is_plain

    def _nearest_nodes(self, points: Points) -> tuple[np.ndarray, ...]:
        pairs = zip(points, self._mesh.axes, strict=True)
        return tuple(np.rint((at - axis.low) / axis.step).astype(int) for at, axis in pairs)

    def _from_function(
        self,
        direction: int,
        points: Points,
        length: np.ndarray | float,
        used: np.ndarray | None,
        face_share: np.ndarray | None,
    ) -> np.ndarray:
        """Return a function's samples at the links' middles, corrected for one jump along each link and one across.

        What k does beyond a wall must not count, so a link or a face that may reach there is not searched for jumps.
        """
        mesh = self._mesh
        sampled = sample_k(mesh, direction, points, used)
        are_arms = np.ndim(points[0]) == 1
        if are_arms:
            return _series_mean(mesh, direction, points, length, sampled)

        is_gentle = self._gentle_by_direction[direction]
        if is_gentle is None:
            series = _series_mean(mesh, direction, points, length, sampled)
            parallel = _parallel_mean(mesh, direction, points, sampled)
        else:
            if is_gentle.all():
                return sampled
            # A link and its face lie within a step of either of the link's nodes.
            is_rough = ~is_gentle[self._nearest_nodes(points)]
            a, b = (np.broadcast_to(at, sampled.shape)[is_rough] for at in points)
            series = sampled.copy()
            parallel = sampled.copy()
            series[is_rough] = _series_mean(mesh, direction, (a, b), length, sampled[is_rough])
            parallel[is_rough] = _parallel_mean(mesh, direction, (a, b), sampled[is_rough])
        if used is None:
            return _combined(sampled, series, parallel)

        link_is_inside = used
        if mesh.grid.apertures is not None:
            link_is_inside = used & self._ends_are_inside(direction, mesh.grid.apertures)
        # A face reaches halfway to the parallel links on either side, so those must be inside too.
        across = 1 - direction
        face_is_inside = link_is_inside & np.roll(link_is_inside, 1, across) & np.roll(link_is_inside, -1, across)
        if face_share is not None:  # a face that is not whole may have a thin wall in it, with other media beyond
            face_is_inside &= face_share >= 1
        parallel = np.where(face_is_inside, parallel, sampled)
        return np.where(link_is_inside, _combined(sampled, series, parallel), sampled)

    def _ends_are_inside(self, direction: int, apertures: "Apertures") -> np.ndarray:
        """Flag the links whose two ends are in the region, once moved across to the middle of the open face."""
        import shapely

        face_share = apertures.faces[direction]
        rows, columns = face_share.shape
        # Links between two nodes of the region are inside. Only the others with open faces need a geometric test.
        is_inside = self._mesh.grid.links[direction][:rows, :columns].copy()
        is_doubtful = (face_share > 0) & ~is_inside
        starts = np.argwhere(is_doubtful).astype(float)
        starts[:, 1 - direction] += apertures.face_centre[direction][is_doubtful]
        ends = starts.copy()
        ends[:, direction] += 1
        region = apertures.tiled
        is_inside[is_doubtful] = shapely.intersects_xy(region, starts) & shapely.intersects_xy(region, ends)
        return is_inside

    def _fill_layered(
        self,
        k: np.ndarray,
        is_layered: np.ndarray,
        direction: int,
        points: Points,
        length: np.ndarray | float,
        face_share: np.ndarray | None,
    ) -> None:
        """Write `layered_conductivity` into `k` for the flagged links, a chunk at a time to bound the memory."""
        axes = self._mesh.axes
        datum = self._k_by_direction[direction]
        # The links are taken line by line, so that a chunk holds few lines on which the jumps must be found.
        flat_links = np.flatnonzero(is_layered if direction else is_layered.T)
        for first in range(0, len(flat_links), CHUNK):
            chunk = np.unravel_index(flat_links[first : first + CHUNK], k.shape, order="C" if direction else "F")
            middle = np.broadcast_to(points[direction], k.shape)[chunk]
            across = np.broadcast_to(points[1 - direction], k.shape)[chunk]
            half_length = np.broadcast_to(length, k.shape)[chunk] / 2
            links = Segments(direction, across, middle - half_length, middle + half_length)

            face_width: np.ndarray | float = 1
            if face_share is not None:
                face_width = np.where(face_share[chunk] == 1, 1, face_share[chunk] - _SHORT_OF_WALL)
            face_low, face_high = axes[1 - direction].around(across, face_width)
            k[chunk] = layered_conductivity(datum, axes, links, face_low, face_high)

    def _without_gaps(self, k: np.ndarray, is_layered: np.ndarray, direction: int, points: Points) -> np.ndarray:
        """Deal with the links that are NaN because k is positive nowhere on them or on their faces.

        If nothing is cut out of the box, that is an error in k. Otherwise such a link passes through a mere sliver of
        the region, and it takes the least positive k of all the links.
        """
        mesh = self._mesh
        if not mesh.domain.walls and not mesh.grid.has_zero_conductivity:
            name = k_along(mesh, direction).name
            is_valid = ~is_layered | (k > 0)
            if not is_valid.all():
                require(name, is_valid, np.nan_to_num(k), *points, "make it positive")
        is_gap = np.isnan(k)
        if is_gap.any():
            k[is_gap] = np.nanmin(k, where=k > 0, initial=np.inf)
        return k


def _zero_beyond_walls(mesh: Mesh, k: Datum) -> Datum:
    """Return a piecewise k with zeros outside the region, which its means then pass over. Any other k is unchanged."""
    domain = mesh.domain
    if not domain.walls or not isinstance(k, Piecewise):
        return k

    import shapely

    from bench.problems.geometry import outlines

    outside = [union_of_polygons((domain.bodies or {}).values())]
    if domain.inside is not None:
        if is_geometry(domain.inside):
            region = domain.inside
        else:  # a predicate, whose outline must be traced
            region = outlines.in_units(outlines.of_region(domain.inside, mesh.axes), mesh.axes)
        (left, right), (bottom, top) = domain.ranges
        outside.append(shapely.box(left, bottom, right, top) - shapely.make_valid(region))
    zeros = [(shape, 0.0) for shape in outside if shape.area > 0]
    return Materials(k, zeros) if zeros else k


def _series_mean(
    mesh: Mesh, direction: int, points: Points, length: np.ndarray | float, sampled: np.ndarray
) -> np.ndarray:
    """Return the harmonic mean of k along each link on which it jumps, and `sampled` on the others."""
    along = points[direction]
    across = points[1 - direction]
    starts = in_coordinate_order(direction, along - length / 2, across)
    ends = in_coordinate_order(direction, along + length / 2, across)
    return mean_across_jumps("k", k_along(mesh, direction).datum, starts, ends, sampled, harmonic=True)


def _parallel_mean(mesh: Mesh, direction: int, points: Points, sampled: np.ndarray) -> np.ndarray:
    """Return the arithmetic mean of k over each link's face on which it jumps, and `sampled` on the others."""
    face_low, face_high = mesh.axes[1 - direction].around(points[1 - direction])
    starts = in_coordinate_order(direction, points[direction], face_low)
    ends = in_coordinate_order(direction, points[direction], face_high)
    return mean_across_jumps("k", wrapped(k_along(mesh, direction).datum, mesh.axes), starts, ends, sampled)


def _combined(sampled: np.ndarray, series: np.ndarray, parallel: np.ndarray) -> np.ndarray:
    """Return whichever mean found a jump. If both did, the interface is slanted, and they take their geometric mean."""
    no_jump_along = series == sampled
    no_jump_across = (parallel == sampled) | (parallel <= 0)
    with_jump_across = np.where(no_jump_along, parallel, np.sqrt(np.abs(series * parallel)))
    return np.where(no_jump_across, series, with_jump_across)
