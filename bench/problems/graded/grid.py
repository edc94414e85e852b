"""One graded grid: its lines, its elements, and the edges of its region."""

from functools import cached_property

import numpy as np
import shapely

from bench.errors import InputError
from bench.problems.graded import media
from bench.problems.graded.chains import make_chains
from bench.problems.graded.crossings import nearest_line
from bench.problems.graded.elements import Elements, Rectangles, Triangles
from bench.problems.graded.layout import Layout
from bench.problems.graded.triangulation import NO_TRIANGLE, Triangulation
from bench.problems.lattice import Lattice
from bench.problems.polygons import as_rows


class GradedGrid(Lattice):
    """A problem's layout at M × N intervals.

    Arrays over the nodes are flat here, and hold a periodic seam twice. `as_field` and `flat` convert them.

    Attributes:
        chains, triangulation: Where the nodes have moved to, and the triangles between them.
        is_active: Flags the triangles that are in the region. It has an entry at the end for `NO_TRIANGLE`.
        rectangles, triangles: The elements of the region.
    """

    def __init__(self, layout: Layout, M: int, N: int) -> None:
        super().__init__(layout.problem, (layout.spacings[0].lines(M), layout.spacings[1].lines(N)))
        self._check_lines(layout)
        self.layout = layout
        self.node_count = (M + 1) * (N + 1)
        self.is_radial = self.domain.coordinates[0] == "r"
        self.chains = make_chains(layout.curves, self.lines, layout.scales.tolerance)
        self.triangulation = Triangulation(layout, self.lines, self.chains)
        self.is_active = np.append(layout.zones.in_region[self.triangulation.zone], False)
        self._drop_pinches()
        self._drop_pixels_of_zero_k()

        mesh = self.triangulation
        is_whole = np.repeat(mesh.is_whole, 2)
        cells = np.flatnonzero(self.is_active[:-1:2] & mesh.is_whole)
        self.rectangles = Rectangles(2 * cells, mesh.corners(cells), mesh.positions, self.is_radial)
        halves = np.flatnonzero(self.is_active[:-1] & ~is_whole)
        self.triangles = Triangles(halves, mesh.vertices(halves), mesh.positions, self.is_radial)
        if not self.is_active[:-1].all():
            self._flag_region()

    def _check_lines(self, layout: Layout) -> None:
        for name, lines in zip(self.domain.coordinates, self.lines, strict=True):
            steps = np.diff(lines)
            if not (steps > 0).all():
                raise InputError(
                    f"two of the {len(lines)} grid lines fall together at {name} = {lines[steps.argmin()]:g}; use "
                    "fewer intervals, a milder stretch, or a box that is nearer to the origin"
                )

    @property
    def elements(self) -> list[Elements]:
        return [each for each in (self.rectangles, self.triangles) if len(each.triangles)]

    @cached_property
    def barriers(self) -> tuple[np.ndarray, np.ndarray]:
        """The two nodes of each edge across which u is not smooth: the chords, and the borders of pixels."""
        mesh = self.triangulation
        start, end = [mesh.chords.start], [mesh.chords.end]
        nodes = np.arange(self.node_count).reshape(len(self.lines[0]), -1)
        middles = [(lines[:-1] + lines[1:]) / 2 for lines in self.lines]
        for name, cells in self.layout.pixels:
            if name in self.problem.conductivities:
                k = cells(middles[0][:, None], middles[1])
                changes_along_a = k[1:] != k[:-1]
                changes_along_b = k[:, 1:] != k[:, :-1]
                start += [nodes[1:-1, :-1][changes_along_a], nodes[:-1, 1:-1][changes_along_b]]
                end += [nodes[1:-1, 1:][changes_along_a], nodes[1:, 1:-1][changes_along_b]]
        return np.concatenate(start), np.concatenate(end)

    @cached_property
    def is_on_barrier(self) -> np.ndarray:
        """Flags the nodes that are on an outline, or on a border between pixels of k."""
        flags = self.chains.on_outline.copy()
        flags[np.concatenate(self.barriers)] = True
        return flags

    def as_field(self, flat: np.ndarray) -> np.ndarray:
        """Turn an array over the nodes into a field, by dropping the second copy of a seam."""
        return self.drop_repeated_seam(flat.reshape(*flat.shape[:-1], len(self.lines[0]), len(self.lines[1])))

    def flat(self, field: np.ndarray) -> np.ndarray:
        return self.repeat_seam(field).ravel()

    def summed(self, flat: np.ndarray) -> np.ndarray:
        """Turn an array over the nodes into a field, by adding up the two copies of a seam."""
        array = flat.reshape(*flat.shape[:-1], len(self.lines[0]), len(self.lines[1]))
        if any(self.periodic):
            array = array.copy()
        if self.periodic[0]:
            array[..., 0, :] += array[..., -1, :]
        if self.periodic[1]:
            array[..., 0] += array[..., -1]
        return self.drop_repeated_seam(array)

    def nearest_node(self, points: np.ndarray) -> np.ndarray:
        """Return the node whose lines are nearest to each row of `points`."""
        i, j = (nearest_line(lines, at) for lines, at in zip(self.lines, points.T, strict=True))
        return i * len(self.lines[1]) + j

    def _drop_pinches(self) -> None:
        """Leave out the elements round each pinch, whose node would let a flux through. They are the smallest."""
        pinches = np.array([vertex.point for vertex in self.layout.vertices if vertex.is_pinch])
        if not len(pinches):
            return
        is_pinch = np.zeros(self.node_count, bool)
        is_pinch[self.nearest_node(pinches)] = True
        is_pinch = self.flat(self.as_field(is_pinch))
        mesh = self.triangulation
        triangles = np.add.outer(2 * np.flatnonzero(mesh.cells_at(is_pinch)), [0, 1]).ravel()
        touches = is_pinch[mesh.vertices(triangles)].any(axis=0) | mesh.is_whole[triangles // 2]
        self.is_active[triangles[touches]] = False

    def _drop_pixels_of_zero_k(self) -> None:
        if self.layout.has_zero_pixels:
            triangles = np.flatnonzero(self.is_active)
            self.is_active[triangles] = self.conductivity(triangles, self.centres(triangles)).xx > 0

    def centres(self, triangles: np.ndarray) -> np.ndarray:
        """Return, as rows, the centre of the element to which each triangle belongs."""
        mesh = self.triangulation
        of_cells = mesh.positions[mesh.corners(triangles // 2)].mean(axis=0)
        of_triangles = mesh.positions[mesh.vertices(triangles)].mean(axis=0)
        return as_rows(np.where(mesh.is_whole[triangles // 2], of_cells, of_triangles))

    def conductivity(self, triangles: np.ndarray, points: np.ndarray) -> media.Conductivity:
        """Return k at some points, each in the zone of a triangle."""
        assert NO_TRIANGLE not in triangles
        return media.conductivity(self.layout.zones, self.triangulation.zone[triangles], points)

    def _flag_region(self) -> None:
        """Set `has_value`, which goes by where the nodes have moved to, and `in_region`, by where they came from."""
        has_value = np.zeros(self.node_count, bool)
        for elements in self.elements:
            has_value[elements.nodes] = True
        self.has_value = self.summed(has_value)
        in_region = has_value.copy()
        moved = np.flatnonzero(has_value & self.triangulation.has_moved)
        if len(moved):
            in_region[moved] = shapely.intersects_xy(self.layout.zones.region, *self.home(moved).T)
        self.in_region = self.summed(in_region)

    def home(self, nodes: np.ndarray) -> np.ndarray:
        """Return, as rows, the points at which the lines of some nodes cross."""
        i, j = np.divmod(nodes, len(self.lines[1]))
        return np.stack([self.lines[0][i], self.lines[1][j]], axis=-1)
