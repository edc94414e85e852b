"""A problem's grid, and its walls as that grid sees them.

`Grid` sorts the walls into Dirichlet walls, for `arms`, and flux walls, for `apertures`. It then answers the questions
that involve both kinds, such as which nodes have values and which links are unbroken. The package's docstring defines
the words used here.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Condition
from bench.problems.combinations import has_zeros
from bench.problems.data import sample
from bench.problems.domains import Axis, Pair
from bench.problems.geometry import arms
from bench.problems.geometry.conventions import ABOVE, REGION_WALL, Shape
from bench.problems.lattice import Lattice
from bench.problems.periodic import with_periodic_copies
from bench.problems.problem import Problem
from bench.problems.shapes import contains

if TYPE_CHECKING:
    from shapely import Geometry

    from bench.problems.geometry.apertures import Apertures, BoundarySegments

_Position = TypeVar("_Position", float, np.ndarray)

_ON_FLUX_WALL = 1e-5
_LEAST_AREA_ON_WALL = 0.01
"""A node within `_ON_FLUX_WALL` steps of the region is in it, if more than this fraction of its cell is open.

That takes in a node on a flux body of no thickness, which `outlines` has made into a very thin polygon.
"""
_JUST_INSIDE = 1e-6
"""The steps into the region from a boundary segment at which it is tested against the Dirichlet walls."""
_JUST_OUTSIDE = 2.0**-23
"""The steps out of the region from a boundary segment at which to look for the body that it bounds.

It is a quarter of the thickness that `outlines` gives to a line, so the point falls within even that.
"""
_BESIDE_LINK = 1e-3
"""The steps to either side of a link at which it is seen whether that runs along a wall, or through a body."""


class Grid(Lattice):
    """The nodes of a problem at M × N equal intervals, and what its walls make of them.

    stated           The problem as the user gave it.
    axes             The two coordinates, divided into steps.
    dirichlet_walls  The shape of each wall on which u is given, by name.
    flux_walls       The shape of each other wall, by name. The parts where k = 0 have no name, and are not here.
    cut              The arms at the Dirichlet walls, or None without such walls.
    apertures        What the flux walls and the parts where k = 0 leave open, or None without either.

    The nodes outside the region that have a value are those beyond a flux wall whose cells reach into the region.
    """

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.stated = problem
        a_range, b_range = problem.domain.ranges
        super().__init__(with_periodic_copies(problem), (np.linspace(*a_range, M + 1), np.linspace(*b_range, N + 1)))

        walls = self.domain.walls
        self.dirichlet_walls = {name: shape for name, shape in walls.items() if self.problem.sides[name].is_dirichlet}
        self.flux_walls = {name: shape for name, shape in walls.items() if name not in self.dirichlet_walls}
        self.has_zero_conductivity = has_zeros(self.problem.k)
        has_cut_cells = bool(self.flux_walls) or self.has_zero_conductivity

        first, second = (
            Axis(*self.domain.ranges[direction], intervals, self.periodic[direction], exact=has_cut_cells)
            for direction, intervals in enumerate((M, N))
        )
        self.axes = (first, second)

        self.cut: arms.Cut | None = None
        self.apertures: Apertures | None = None
        if self.dirichlet_walls:
            self.cut = arms.cut(self.dirichlet_walls, self.axes, self.domain.staircase)
            self.has_value = self.drop_repeated_seam(self.cut.interior | self.cut.on_wall)
            self.in_region = self.has_value
        if has_cut_cells:
            self.apertures = self._flux_apertures()
            with_values = self.apertures.nodes_with_values()
            self.has_value = with_values if self.has_value is None else with_values & self.has_value
            self.in_region = _within_flux_walls(self.has_value, self.apertures)

    # Positions and layouts

    def coordinates_at(self, i: _Position, j: _Position) -> tuple[_Position, _Position]:
        """Convert points from grid steps to the domain's coordinates."""
        first, second = self.axes
        return first.low + first.step * i, second.low + second.step * j

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Bring points that lie beyond a periodic seam back into the box. They are rows (i, j), in steps."""
        return np.where(self.periodic, points % self.intervals, points)

    def neighbours(self, field: np.ndarray, direction: int, side: int, beyond: float) -> np.ndarray:
        """Return a field's value at the node below each node (a `side` of -1), or above it (1), along a direction.

        Where that would be outside the box, the result is `beyond`, unless the direction is periodic.
        """
        shifted = np.roll(field, -side, direction)
        if not self.axes[direction].periodic:
            end = 0 if side < 0 else -1
            np.moveaxis(shifted, direction, 0)[end] = beyond
        return shifted

    def gradient(self, along_a: np.ndarray, along_b: np.ndarray) -> Pair:
        return self.domain.gradient(self.axes, self.a, self.b, along_a, along_b)

    # The region as polygons, in steps

    def _flux_apertures(self) -> "Apertures":
        """Measure what the flux walls and the parts where k = 0 leave of the box."""
        from bench.problems.geometry import outlines
        from bench.problems.geometry.apertures import Apertures

        region = outlines.of_region(self.flux_walls.get(REGION_WALL), self.axes)
        if self.has_zero_conductivity:
            conducting = outlines.conducting(self.problem.k, self.axes)
            region = region & conducting if REGION_WALL in self.flux_walls else conducting
        region = outlines.less(region, self._body_outlines(self.flux_walls).values())
        if self.dirichlet_walls and not region.is_empty:
            region = self._with_junctions(region)
        if region.is_empty:
            raise InputError(
                "nothing is left of the domain; check that the region, the bodies and k = 0 leave some of the box"
            )
        return Apertures(region, self.axes)

    def _with_junctions(self, region: "Geometry") -> "Geometry":
        """Return the same region, with a vertex wherever its boundary meets a Dirichlet wall.

        Each of its boundary segments then lies wholly on one side of that wall.
        """
        from bench.problems.geometry import outlines

        within = self._within_dirichlet_walls
        dirichlet_boundary = within.boundary - outlines.whole_box(self.axes).boundary
        if not region.boundary.intersects(dirichlet_boundary):
            return region
        return outlines.polygons((region & within) | (region - within))

    def _body_outlines(self, walls: Mapping[str, Shape]) -> dict[str, "Geometry"]:
        from bench.problems.geometry import outlines

        return {name: outlines.of_body(shape, self.axes) for name, shape in walls.items() if name != REGION_WALL}

    @cached_property
    def _within_dirichlet_walls(self) -> "Geometry":
        """What the Dirichlet walls alone leave of the box."""
        from bench.problems.geometry import outlines

        inside = outlines.of_region(self.dirichlet_walls.get(REGION_WALL), self.axes)
        return outlines.less(inside, self._body_outlines(self.dirichlet_walls).values())

    @cached_property
    def region(self) -> "Geometry":
        """What the walls of both kinds leave of the box, as polygons in steps."""
        from bench.problems.geometry import outlines

        if self.apertures is None:
            return self._within_dirichlet_walls
        if not self.dirichlet_walls:
            return self.apertures.region
        return outlines.polygons(self.apertures.region & self._within_dirichlet_walls)

    @cached_property
    def tiled_region(self) -> "Geometry":
        """The `region`, continued for some cells past each periodic seam, and prepared for fast queries."""
        import shapely

        from bench.problems.geometry import outlines

        region = outlines.tiled(self.region, self.axes)
        shapely.prepare(region)
        return region

    @cached_property
    def all_apertures(self) -> "Apertures | None":
        """What the walls of both kinds leave open of each cell, for integrals and fluxes. It is None without walls."""
        if not self.dirichlet_walls:
            return self.apertures
        from bench.problems.geometry.apertures import Apertures

        return Apertures(self.region, self.axes)

    # Sides and walls

    def side(self, direction: int, end: int) -> tuple[str, Condition | None]:
        """Return the name and the condition of the box's side at the low (0) or high (1) end of a coordinate.

        The condition is None for a side that takes none, such as the axis r = 0.
        """
        name = self.domain.sides[2 * direction + end]
        return name, self.problem.sides.get(name)

    def wall_values(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the given value of u at points on the Dirichlet walls. The points are in steps."""
        assert self.cut is not None
        nearest_wall = self.cut.nearest(i, j)
        values = np.empty(np.shape(i))
        for wall_index in np.unique(nearest_wall):
            name = self.cut.names[wall_index]
            given = self.problem.sides[name].dirichlet_value
            assert given is not None
            own = nearest_wall == wall_index
            values[own] = sample(f"g on {name}", given, *self.coordinates_at(i[own], j[own]))
        return values

    def beside(self, segments: "BoundarySegments", distance: float) -> np.ndarray:
        """Return the points `distance` steps into the region from the middles of boundary segments, as rows (i, j)."""
        vector = segments.end - segments.start
        # The region is on a segment's left, and (x, y) turned to the left is (-y, x).
        inward = vector[:, ::-1] * (-1, 1) / np.hypot(*vector.T)[:, None]
        return self.wrap((segments.start + segments.end) / 2 + distance * inward)

    def wall_segments(self) -> dict[str, "BoundarySegments"]:
        """Return the boundary segments of each flux wall, by its name.

        Segments that lie beyond a Dirichlet wall are left out. So are the edges of the parts where k = 0, through
        which nothing flows.
        """
        from bench.problems.geometry import outlines

        assert self.apertures is not None
        segments = self.apertures.boundary_segments.on_walls()
        if self.dirichlet_walls:
            just_inside = self.beside(segments, _JUST_INSIDE)
            segments = segments.where(contains(self._within_dirichlet_walls, *just_inside.T))
        if len(self.flux_walls) == 1 and not self.has_zero_conductivity:
            return dict.fromkeys(self.flux_walls, segments)

        # A segment belongs to the body that lies just beyond it. Where bodies overlap, the last one takes it.
        just_outside = self.beside(segments, -_JUST_OUTSIDE)
        unclaimed = np.ones(len(just_outside), bool)
        by_wall = {}
        for name, body in reversed(self._body_outlines(self.flux_walls).items()):
            in_bounds = (just_outside >= body.bounds[:2]).all(1) & (just_outside <= body.bounds[2:]).all(1)
            candidates = np.flatnonzero(unclaimed & in_bounds)
            claimed = candidates[contains(body, *just_outside[candidates].T)]
            by_wall[name] = segments.where(claimed)
            unclaimed[claimed] = False

        if REGION_WALL in self.flux_walls:
            if self.has_zero_conductivity:
                inside = outlines.of_region(self.flux_walls[REGION_WALL], self.axes)
                unclaimed &= ~contains(inside, *just_outside.T)
            by_wall[REGION_WALL] = segments.where(unclaimed)
        return by_wall

    # Links. Each of these is a field of flags for each direction. A link's flag is at the node from which it rises.

    @cached_property
    def links(self) -> list[np.ndarray]:
        """Flag the links that join two nodes of the region, and that no wall crosses or closes."""
        in_region = np.ones(self.shape, bool) if self.in_region is None else self.in_region
        links = []
        for direction in (0, 1):
            unbroken = in_region & self.neighbours(in_region, direction, 1, beyond=False)
            if self.cut is not None:
                unbroken &= self.drop_repeated_seam(self.cut.is_whole(ABOVE[direction]))
            if self.apertures is not None:
                unbroken &= self.apertures.open_towards(ABOVE[direction]) > 0
            links.append(unbroken)
        return links

    @cached_property
    def on_thin_body(self) -> list[np.ndarray]:
        """Flag the nodes on a Dirichlet body of no thickness that have the region to both sides, along the direction.

        The solution has a kink at such a node, with a different slope on each face of the body.
        """
        if self.cut is None or self.in_region is None:
            return [np.zeros(self.shape, bool)] * 2
        interior = self.drop_repeated_seam(self.cut.interior)
        on_wall = self.drop_repeated_seam(self.cut.on_wall)
        flags = []
        for direction, links in enumerate(self.links):
            interior_below = self.neighbours(interior & links, direction, -1, beyond=False)
            interior_above = self.neighbours(interior, direction, 1, beyond=False) & links
            # A thick body that only touches the grid line passes those tests too, but it covers a node beside the line.
            across = 1 - direction
            is_thin = self.neighbours(self.in_region, across, -1, beyond=True)
            is_thin &= self.neighbours(self.in_region, across, 1, beyond=True)
            flags.append(on_wall & interior_below & interior_above & is_thin)
        return flags

    @cached_property
    def through_bodies(self) -> list[np.ndarray]:
        """Flag the links that run from face to face through a Dirichlet body that is exactly one step thick.

        Both ends of such a link are on the wall, so its arms are whole, and `links` takes it for unbroken.
        """
        if self.cut is None or self.domain.staircase:
            return [np.zeros(self.shape, bool)] * 2
        on_wall = self.drop_repeated_seam(self.cut.on_wall)
        unit_vectors = np.eye(2)
        flags = []
        for direction in (0, 1):
            wall_to_wall = on_wall & self.neighbours(on_wall, direction, 1, beyond=False)
            middles = np.argwhere(wall_to_wall) + unit_vectors[direction] / 2
            sideways = _BESIDE_LINK * unit_vectors[1 - direction]
            # A link that runs along a wall has the region on one side of it.
            along_wall = self.cut.contains(*(middles - sideways).T) | self.cut.contains(*(middles + sideways).T)
            through_body = np.zeros(self.shape, bool)
            through_body[wall_to_wall] = ~along_wall
            flags.append(through_body)
        return flags


def _within_flux_walls(has_value: np.ndarray, apertures: "Apertures") -> np.ndarray:
    """Flag those of the `has_value` nodes that are in the region that the apertures measure, or on its boundary."""
    import shapely

    shapely.prepare(apertures.tiled)
    within = has_value.copy()
    in_cut_cell = has_value & (apertures.area < 1)
    within[in_cut_cell] = shapely.intersects_xy(apertures.tiled, *np.nonzero(in_cut_cell))

    maybe_on_wall = in_cut_cell & ~within & (apertures.area > _LEAST_AREA_ON_WALL)
    points = shapely.points(np.argwhere(maybe_on_wall))
    within[maybe_on_wall] = shapely.dwithin(apertures.tiled, points, _ON_FLUX_WALL)
    return within
