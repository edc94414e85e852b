"""A problem's grid, and its walls as that grid sees them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Condition
from bench.problems.combinations import has_zeros
from bench.problems.data import sample
from bench.problems.domains import Axis
from bench.problems.geometry import arms
from bench.problems.periodic import wrapped_round
from bench.problems.problem import Problem
from bench.problems.shapes import contains

if TYPE_CHECKING:
    from shapely import Geometry

    from bench.problems.geometry.apertures import Apertures, BoundarySegments

_BESIDE = 1e-3
"""The steps to either side of a link at which it is seen whether that runs along a wall or through a body."""


class Grid:
    """The nodes of a problem at M × N intervals. Fields have `shape`.

    `cut` holds the walls on which u is given, and `apertures` those with a flux, where k = 0 among them. Each is
    None without such walls. `known` flags the nodes that have values, and `present` those in the region.
    `problem` is the `stated` one, with whatever overhangs a periodic seam brought round.
    """

    def __init__(self, problem: Problem, M: int, N: int) -> None:
        self.stated = problem
        self.problem = problem = wrapped_round(problem)
        self.domain = problem.domain
        walls = self.domain.walls
        self.dirichlet_walls = {name: shape for name, shape in walls.items() if problem.sides[name].is_dirichlet}
        self.flux_walls = {name: shape for name, shape in walls.items() if name not in self.dirichlet_walls}
        self.has_zero_conductivity = has_zeros(problem.k)
        opened = bool(self.flux_walls) or self.has_zero_conductivity
        first, second = (
            Axis(*self.domain.ranges[d], intervals, problem.is_periodic(d), opened)
            for d, intervals in enumerate((M, N))
        )
        self.axes, self.shape = (first, second), (first.count, second.count)
        self.a, self.b = first.nodes()[:, None], second.nodes()[None, :]
        self.cut = arms.cut(self.dirichlet_walls, self.axes, self.domain.staircase) if self.dirichlet_walls else None
        self.known = self.present = None if self.cut is None else self.once(self.cut.interior | self.cut.on_wall)
        self.apertures = self._open() if opened else None

    def _open(self) -> "Apertures":
        import shapely

        from bench.problems.geometry import outlines
        from bench.problems.geometry.apertures import Apertures

        region = outlines.of_region(self.flux_walls.get("wall"), self.axes)
        if self.has_zero_conductivity:
            conducting = outlines.conducting(self.problem.k, self.axes)
            region = region & conducting if "wall" in self.flux_walls else conducting
        region = outlines.less(region, self._bodies(self.flux_walls).values())
        if (
            self.dirichlet_walls
            and not region.is_empty
            and region.boundary.intersects(self._unheld.boundary - outlines.whole_box(self.axes).boundary)
        ):
            region = outlines.polygons((region & self._unheld) | (region - self._unheld))  # a vertex at each junction
        if region.is_empty:
            raise InputError(
                "nothing is left of the domain; check that the region, the bodies and k = 0 leave some of the box"
            )
        apertures = Apertures(region, self.axes)
        self.known = apertures.with_values() & (True if self.known is None else self.known)
        self.present = self.known.copy()
        doubtful = self.known & (apertures.area < 1)
        shapely.prepare(apertures.tiled)
        self.present[doubtful] = shapely.intersects_xy(apertures.tiled, *np.nonzero(doubtful))
        doubtful &= ~self.present & (apertures.area > 0.01)
        self.present[doubtful] = shapely.dwithin(apertures.tiled, shapely.points(np.argwhere(doubtful)), 1e-5)
        return apertures

    def _bodies(self, walls: dict[str, Any]) -> dict[str, Any]:
        from bench.problems.geometry import outlines

        return {name: outlines.of_body(shape, self.axes) for name, shape in walls.items() if name != "wall"}

    @cached_property
    def _unheld(self) -> Any:
        """What the walls with given values leave of the box, in steps."""
        from bench.problems.geometry import outlines

        return outlines.less(
            outlines.of_region(self.dirichlet_walls.get("wall"), self.axes), self._bodies(self.dirichlet_walls).values()
        )

    @cached_property
    def region(self) -> Any:
        """What all the walls leave of the box, as polygons in steps."""
        from bench.problems.geometry import outlines

        if self.apertures is None:
            return self._unheld
        return (
            outlines.polygons(self.apertures.region & self._unheld) if self.dirichlet_walls else self.apertures.region
        )

    @cached_property
    def tiled_region(self) -> "Geometry":
        """The same, continued for some cells past each periodic seam."""
        import shapely

        from bench.problems.geometry import outlines

        region = outlines.tiled(self.region, self.axes)
        shapely.prepare(region)
        return region

    @cached_property
    def all_apertures(self) -> "Apertures | None":
        """What all the walls leave of each cell."""
        if not self.dirichlet_walls:
            return self.apertures
        from bench.problems.geometry.apertures import Apertures

        return Apertures(self.region, self.axes)

    def wall_segments(self) -> dict[str, "BoundarySegments"]:
        """Return the bits of each wall with a flux. Those of parts where k = 0 are left out."""
        assert self.apertures is not None
        rim, wall_segments = self.apertures.boundary_segments.where(self.apertures.boundary_segments.side < 0), {}
        if self.dirichlet_walls:
            rim = rim.where(contains(self._unheld, *self.beside(rim, 1e-6).T))
        if len(self.flux_walls) == 1 and not self.has_zero_conductivity:
            return dict.fromkeys(self.flux_walls, rim)
        beyond, free = self.beside(rim, -(2.0**-23)), np.ones(len(rim.side), bool)
        for name, body in reversed(self._bodies(self.flux_walls).items()):
            near = np.flatnonzero(free & (beyond >= body.bounds[:2]).all(1) & (beyond <= body.bounds[2:]).all(1))
            near = near[contains(body, *beyond[near].T)]
            wall_segments[name], free[near] = rim.where(near), False
        if "wall" in self.flux_walls:
            from bench.problems.geometry import outlines

            if self.has_zero_conductivity:
                free &= ~contains(outlines.of_region(self.flux_walls["wall"], self.axes), *beyond.T)
            wall_segments["wall"] = rim.where(free)
        return wall_segments

    def neighbours(self, field: np.ndarray, direction: int, side: int, beyond: float) -> np.ndarray:
        """Return each node's neighbour below (a side of -1) or above (1), and `beyond` past a closed side."""
        moved = np.roll(field, -side, direction)
        if not self.axes[direction].periodic:
            np.moveaxis(moved, direction, 0)[0 if side < 0 else -1] = beyond
        return moved

    @cached_property
    def links(self) -> list[np.ndarray]:
        """Flag, for each direction, the nodes of the region that reach the next one with no wall between."""
        present = np.ones(self.shape, bool) if self.present is None else self.present
        links = [present & self.neighbours(present, d, 1, False) for d in (0, 1)]
        for d, flags in enumerate(links):
            if self.cut is not None:
                flags &= self.once(self.cut.arms(2 * d + 1)) == 1
            if self.apertures is not None:
                flags &= self.apertures.open_towards(2 * d + 1) > 0
        return links

    @cached_property
    def two_faced(self) -> list[np.ndarray]:
        """Flag, for each direction, the nodes on a Dirichlet body of no thickness, with the region to both sides."""
        if self.cut is None or self.present is None:
            return [np.zeros(self.shape, bool)] * 2
        interior, flags = self.once(self.cut.interior), []
        for d, links in enumerate(self.links):
            below = self.neighbours(interior & links, d, -1, False)
            above = self.neighbours(interior, d, 1, False) & links
            # A thick body that only touches the line has some of itself next to the node.
            is_thin = self.neighbours(self.present, 1 - d, -1, True) & self.neighbours(self.present, 1 - d, 1, True)
            flags.append(self.once(self.cut.on_wall) & below & above & is_thin)
        return flags

    @cached_property
    def through_bodies(self) -> list[np.ndarray]:
        """Flag the links from face to face of a Dirichlet body that is exactly one cell thick."""
        if self.cut is None or self.domain.staircase:
            return [np.zeros(self.shape, bool)] * 2
        on_wall, flags = self.once(self.cut.on_wall), []
        for d, along in enumerate(np.eye(2)):
            solid = on_wall & self.neighbours(on_wall, d, 1, False)
            middles = np.argwhere(solid) + along / 2
            beside = [self.cut.contains(*(middles + side * along[::-1]).T) for side in (-_BESIDE, _BESIDE)]
            solid[solid] = ~(beside[0] | beside[1])
            flags.append(solid)
        return flags

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Bring points that lie beyond a periodic seam back into the box. They are rows (i, j), in steps."""
        periodic = [axis.periodic for axis in self.axes]
        return np.where(periodic, points % [axis.intervals for axis in self.axes], points)

    def beside(self, rim: "BoundarySegments", distance: float) -> np.ndarray:
        """Return the points this many steps into the region from the middles of a rim's bits."""
        run = rim.end - rim.start
        inward = run[:, ::-1] * (-1, 1) / np.hypot(*run.T)[:, None]
        return self.wrap((rim.start + rim.end) / 2 + distance * inward)

    def side(self, direction: int, end: int) -> tuple[str, Condition | None]:
        name = self.domain.sides[2 * direction + end]
        return name, self.problem.sides.get(name)

    def once(self, array: np.ndarray) -> np.ndarray:
        """Drop the second copy of a periodic seam."""
        return array[..., : self.shape[0], : self.shape[1]]

    def closed(self, field: np.ndarray) -> np.ndarray:
        """Repeat a periodic seam, to give all (M + 1, N + 1) nodes."""
        pads = [(0, int(axis.periodic)) for axis in self.axes]
        return np.pad(field, pads, mode="wrap") if any(axis.periodic for axis in self.axes) else field

    def place(self, i: Any, j: Any) -> tuple[Any, Any]:
        """Return the coordinates of points given in grid steps."""
        return self.axes[0].low + self.axes[0].step * i, self.axes[1].low + self.axes[1].step * j

    def on_wall(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return the given values at points on the walls, in grid steps."""
        assert self.cut is not None
        owner, values = self.cut.nearest(i, j), np.empty(np.shape(i))
        for place in np.unique(owner):
            name, own = self.cut.names[place], owner == place
            wall: Any = self.problem.sides[name]
            values[own] = sample(f"g on {name}", wall.g, *self.place(i[own], j[own]))
        return values

    @cached_property
    def probes(self) -> np.ndarray:
        """The points whose history is kept: the problem's own, or three down the middle."""
        given = self.problem.probes
        middle = [self.place(self.axes[0].intervals / 2, self.axes[1].intervals * t) for t in (0.75, 0.5, 0.25)]
        return np.array(middle if given is None else given, float)
