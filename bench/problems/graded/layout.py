"""`Layout`: all that the graded grids of a problem have in common, whatever their size. It is worked out once."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import shapely

from bench.problems.graded.arcs import straight_edges
from bench.problems.graded.conditions import with_plain_conditions
from bench.problems.graded.curves import Curves
from bench.problems.graded.foci import find_foci, marked_points
from bench.problems.graded.outlines import Outline, find_outlines
from bench.problems.graded.pieces import pixel_changes, varying_pieces
from bench.problems.graded.scales import Scales
from bench.problems.graded.singularity import strongest_singularity
from bench.problems.graded.spacing import Spacing, graded_spacing, spacing_by_hand
from bench.problems.graded.vertices import find_vertices
from bench.problems.graded.zones import Zones
from bench.problems.media import Cells
from bench.problems.periodic import with_periodic_copies
from bench.problems.problem import Problem


class Layout:
    """The geometry of a problem, and the spacing of the grid lines that follows from it.

    Attributes:
        problem: The problem, with whatever overhangs a periodic seam brought round to the other side.
        curves: The `outlines`, as flat arrays.
        pixels: The `Cells` that have too many edges to be outlines, by the name of their datum.
        spacings: The spacing of each coordinate.
    """

    def __init__(self, stated: Problem) -> None:
        # This must be a copy, since the cache of layouts would otherwise keep the stated problem alive.
        self.problem = copy(with_periodic_copies(stated))
        self.scales = Scales.of(stated.domain)
        self.zones = Zones(self.problem, self.scales)
        self.outlines, peaks = with_plain_conditions(find_outlines(self.zones, self.scales), self.zones, self.scales)
        self.curves = Curves(self.outlines)
        self.vertices = find_vertices(self.outlines, self.zones, self.scales)
        self.foci = find_foci(self.zones, self.outlines, self.vertices, peaks, self.scales)
        self.pixels = [
            (name, piece)
            for name, datum in self.problem.data.items()
            for piece in varying_pieces(datum)
            if isinstance(piece, Cells)
        ]
        self.has_zero_pixels = any(
            name in self.problem.conductivities and not cells.values.all() for name, cells in self.pixels
        )
        self.singularity = strongest_singularity(self.problem, self.vertices, self.pixels, self.scales)
        self.spacings = (self._spacing(0), self._spacing(1))

    @cached_property
    def curved_walls(self) -> shapely.Geometry:
        """The outlines that are neither straight nor interfaces, prepared for fast queries."""
        walls = [each for each in self.outlines if each.name is not None or not self.zones.in_region[each.right]]
        lines = shapely.MultiLineString([wall.points for wall in walls if len(wall.points) > 2])
        shapely.prepare(lines)
        return lines

    def _spacing(self, direction: int) -> Spacing:
        assert self.problem.grading is not None
        breaks = self._breaks(direction)
        by_hand = self.problem.grading.stretch[direction]
        if by_hand is not None:
            return spacing_by_hand(f'the stretch of "{self.problem.domain.coordinates[direction]}"', breaks, by_hand)
        foci = [focus for focus in self.foci if focus.direction == direction]
        return graded_spacing(breaks, foci, self.problem.is_periodic(direction), self.scales)

    def pixel_borders(self, cells: Cells, direction: int) -> np.ndarray:
        """Return the coordinates within the box at which some `Cells` change along a direction."""
        low, high = self.problem.domain.ranges[direction]
        borders = cells.borders(direction)[1:-1][pixel_changes(cells, direction).any(axis=1)]
        return borders[(borders > low) & (borders < high)]

    def _breaks(self, direction: int) -> np.ndarray:
        """Return the coordinates that need a grid line, in rising order. They are as the user gave them, unrounded."""
        low, high = self.problem.domain.ranges[direction]
        tolerance = self.scales.tolerance
        exact = [
            [point[direction] for point, _ in marked_points(self.problem)],
            *(self.pixel_borders(cells, direction) for _, cells in self.pixels),
        ]
        rounded = [coordinate for outline in self.outlines for coordinate in _line_coordinates(outline, direction)]
        breaks = np.unique(np.concatenate([rounded, *exact]))
        breaks = breaks[(breaks > low + tolerance) & (breaks < high - tolerance)]
        breaks = breaks[np.diff(breaks, prepend=-np.inf) > tolerance]

        changes = [stretch.low for side in self.problem.sides.values() for stretch in side.stretches()[1:]]
        stated = np.unique(np.concatenate([self.zones.stated_points[:, direction], changes]))
        nearest = stated[np.searchsorted((stated[:-1] + stated[1:]) / 2, breaks)]
        breaks = np.where(np.abs(nearest - breaks) <= self.scales.quantum / 2, nearest, breaks)
        return np.concatenate([[low], breaks, [high]])


def _line_coordinates(outline: Outline, direction: int) -> Iterator[float]:
    """Yield the values of a coordinate at an outline's vertices, and along its long edges on which that is constant."""
    coordinates = outline.points[:, direction]
    if not outline.is_loop:
        yield from coordinates[[0, -1]]
    yield from coordinates[:-1][straight_edges(outline) & (np.diff(coordinates) == 0)]


_layouts: WeakKeyDictionary[Problem, Layout] = WeakKeyDictionary()


def layout_of(problem: Problem) -> Layout:
    """Return the layout of a graded problem. It is kept for as long as the problem is in use."""
    if problem not in _layouts:
        _layouts[problem] = Layout(problem)
    return _layouts[problem]
