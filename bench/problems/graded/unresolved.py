"""Name whatever a graded grid fails to follow, so that no verdict rests on that grid.

A ladder of grids shows any error that shrinks from one to the next. What must be named is what all coarse grids miss
alike: an outline that no chain follows, a layer that its triangles distort, or a peak between the samples.
"""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.layout import Layout
from bench.problems.graded.triangulation import NO_TRIANGLE
from bench.problems.media import Materials
from bench.problems.polygons import cross, place
from bench.problems.shapes import POLYGONS, is_geometry, parts

_MOST_NAMED = 2
"""A result's message names at most this many features."""
_NEAR_VERTEX = 0.1
"""An outline need not be followed within this share of the shortest outline at one of its vertices.

No grid can follow two curves right into a cusp. But what it misses there shrinks with the cells, so a ladder shows it.
"""
_LONGEST_ARC = 1.05
"""A curve may be this many times as long as its chord. So a circle needs six chords."""
_LARGEST_TURN = np.radians(75)
"""It may turn by this much along its chord. A tiny fillet adds hardly anything to its length."""
_FEWEST_CHORDS_OF_LOOP = 3
_LEAST_THICKNESS = 0.5
"""A triangle that spans a layer must be at least this many times as thick as its curve bulges from its chord."""
_WAVE_SHARE = 1 / 6
"""The slowest variation of u along an outline is taken to be over this share of its length."""
_THINNEST_PART = 4
"""A shape whose mean thickness is below this many quanta may vanish when its vertices are rounded."""


class _Fault(NamedTuple):
    """Points, as x + iy, at which the grid fails in one way, and the outline at each."""

    sentence: str
    points: np.ndarray
    outlines: np.ndarray


def has_lines_for_all_vertices(grid: GradedGrid) -> bool:
    return all(
        count >= spacing.stretch_count for count, spacing in zip(grid.intervals, grid.layout.spacings, strict=True)
    )


def missed_features(grid: GradedGrid) -> list[str]:
    """Return a sentence for each of the first few features that this grid is too coarse for."""
    # These are generators, so a later search runs only if the earlier ones have found too little.
    sentences = chain(lasting_misses(grid.layout), _missed_pixels(grid), _missed_outlines(grid), _missed_peaks(grid))
    return list(islice(sentences, _MOST_NAMED))


def lasting_misses(layout: Layout) -> Iterator[str]:
    """Yield a sentence for each feature that the layout itself has missed, so that no grid can resolve it."""
    yield from _lost_shapes(layout)
    for trace in layout.zones.traces:
        if len(trace.missed):
            at = place(complex(*trace.missed[0]))
            yield f"a part of {trace.name} at {at} is too fine to trace, and so unresolved unless given as a shape"


def _lost_shapes(layout: Layout) -> Iterator[str]:
    problem = layout.problem
    shapes = [shape for shape in problem.domain.walls.values() if is_geometry(shape)]
    materials = [datum for datum in problem.data.values() if isinstance(datum, Materials)]
    while materials:
        shapes += [shape for shape, _ in materials[0].parts]
        materials = materials[1:] + [value for value in materials[0].values if isinstance(value, Materials)]
    # A sliver among larger polygons is left over from cutting shapes up, so only a whole shape counts.
    for shape in shapes:
        polygons = parts(shape, POLYGONS)
        thickness = 2 * shapely.area(polygons) / shapely.length(polygons)
        if len(polygons) and thickness.max() < _THINNEST_PART * layout.scales.quantum:
            at = place(complex(*polygons[0].centroid.coords[0]))
            yield f"the shape at {at} is under 1e-10 of the box thick, and so unresolved on any grid"
            return


def _missed_pixels(grid: GradedGrid) -> Iterator[str]:
    for name, cells in grid.layout.pixels:
        counts = [spacing.stretch_count for spacing in grid.layout.spacings]
        for direction in (0, 1):
            if grid.intervals[direction] < counts[direction] and len(grid.layout.pixel_borders(cells, direction)):
                yield f"the pixels of {name} need at least {counts[0]} × {counts[1]} intervals, and so are unresolved"
                return


def _missed_peaks(grid: GradedGrid) -> Iterator[str]:
    for focus in grid.layout.foci:
        if focus.peak_of:
            lines = grid.lines[focus.direction]
            first, last = np.searchsorted(lines[1:-1], [focus.low, focus.high])
            if np.diff(lines[first : last + 2]).max() > focus.width:
                at = f"{grid.domain.coordinates[focus.direction]} = {(focus.low + focus.high) / 2:.4g}"
                yield f"{focus.peak_of} changes within less than a cell at {at}, and so is unresolved"
                return


def _missed_outlines(grid: GradedGrid) -> Iterator[str]:
    for fault in chain(_unfollowed(grid), _distorted_layers(grid)):
        if len(fault.points):
            counts = ~_near_own_vertex(grid.layout, fault.points, fault.outlines)
            if counts.any():
                yield fault.sentence.format(place(fault.points[counts][0]))
                return


def _near_own_vertex(layout: Layout, points: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Flag the points that are near a vertex of their outline, but not right on it."""
    reach = np.zeros((len(layout.outlines), 2))
    for vertex in layout.vertices:
        shortest = min(ray.outline.length for ray in vertex.rays)
        for ray in vertex.rays:
            reach[ray.number, int(not ray.is_start)] = _NEAR_VERTEX * shortest
    curves = layout.curves
    ends = np.column_stack([curves.points[curves.first], curves.points[curves.last]])
    distances = np.abs(points[:, None] - ends[outlines])
    return ((distances < reach[outlines]) & (distances > 2 * layout.scales.tolerance)).any(axis=1)


def _unfollowed(grid: GradedGrid) -> Iterator[_Fault]:
    curves = grid.layout.curves
    mesh = grid.triangulation
    chords = mesh.chords
    feet = grid.chains.feet

    too_close = "edges at {} lie closer together than the cells can part them, and so are unresolved"
    yield _Fault(too_close, *grid.chains.misfits)
    yield _Fault(too_close, feet[mesh.broken.start], mesh.broken.outline)
    middles = (feet[chords.start] + feet[chords.end]) / 2
    edges = np.minimum(chords.start, chords.end) * grid.node_count + np.maximum(chords.start, chords.end)
    _, edge_of_chord, uses = np.unique(edges, return_inverse=True, return_counts=True)
    is_shared = uses[edge_of_chord] > 1
    yield _Fault(too_close, middles[is_shared], chords.outline[is_shared])

    too_small = "the shape at {} is smaller than a cell, and so unresolved"
    counts = np.bincount(chords.outline, minlength=len(curves.length))
    bare = np.flatnonzero(counts < np.where(curves.is_loop, _FEWEST_CHORDS_OF_LOOP, 1))
    yield _Fault(too_small, curves.points[curves.first[bare]], bare)

    slack = 4 * grid.layout.scales.tolerance
    is_cut_short = chords.length > _LONGEST_ARC * np.abs(feet[chords.end] - feet[chords.start]) + slack
    curved = np.flatnonzero((chords.bulge != 0) & (chords.length > 2 * slack))
    arcs = (chords.arc[curved] + slack, chords.arc[curved] + chords.length[curved] - slack)
    is_cut_short[curved] |= curves.turn(*(curves.wrap(arc, chords.outline[curved]) for arc in arcs)) > _LARGEST_TURN
    too_tight = "the curve at {} bends within a cell, and so is unresolved"
    yield _Fault(too_tight, middles[is_cut_short], chords.outline[is_cut_short])


def _distorted_layers(grid: GradedGrid) -> Iterator[_Fault]:
    """Examine the triangles that reach from a chord right across a layer, to a node on its other face."""
    mesh = grid.triangulation
    curves = grid.layout.curves
    chords = mesh.chords
    outline_of_node = np.full(grid.node_count, -1)
    outline_of_node[chords.start] = outline_of_node[chords.end] = chords.outline
    following = np.full(grid.node_count, -1)
    following[chords.start] = chords.end
    is_dirichlet = np.array([outline.is_dirichlet for outline in grid.layout.outlines])

    for triangles, opposite, sign in ((mesh.left, mesh.right, 1), (mesh.right, mesh.left, -1)):
        own = np.flatnonzero(grid.is_active[triangles] & ~mesh.is_whole[triangles // 2])
        start, end = chords.start[own], chords.end[own]
        apex = mesh.vertices(triangles[own]).sum(axis=0) - start - end
        spans = (outline_of_node[apex] >= 0) & (following[apex] != start) & (following[end] != apex)
        if not spans.any():
            continue
        own, start, end, apex = own[spans], start[spans], end[spans], apex[spans]
        outlines = chords.outline[own]
        along = mesh.positions[end] - mesh.positions[start]
        length = np.maximum(np.abs(along), grid.layout.scales.quantum)
        thickness = sign * cross(along, mesh.positions[apex] - mesh.positions[start]) / length
        sentence = "the layer or gap at {} is far thinner than a cell, and so unresolved"
        middles = mesh.positions[start] + along / 2

        sagitta = 1.5 * np.abs(chords.bulge[own]) / length
        is_crossed = thickness <= _LEAST_THICKNESS * sagitta
        yield _Fault(sentence, middles[is_crossed], outlines[is_crossed])

        # The nodes of the two faces are staggered. So a layer that conducts well across itself ties each node to the
        # straight line between two others, and resists any bend of u along it, as a stiff beam would.
        k = _conductivities(grid, triangles[own])
        wave = _WAVE_SHARE * curves.length[outlines]
        bending = k * (length / wave) ** 4 / 64
        stretching = thickness * (_conductivities(grid, opposite[own]) / wave + k * thickness / wave**2)
        is_free = ~is_dirichlet[outlines] & ~is_dirichlet[outline_of_node[apex]]
        is_flat = thickness < length * _WAVE_SHARE
        is_locked = is_free & is_flat & (bending > stretching)
        yield _Fault(sentence, middles[is_locked], outlines[is_locked])


def _conductivities(grid: GradedGrid, triangles: np.ndarray) -> np.ndarray:
    """Return the greater diagonal entry of k in some triangles, or 0 in those outside the region."""
    is_active = grid.is_active[triangles] & (triangles != NO_TRIANGLE)
    k = grid.conductivity(triangles[is_active], grid.centres(triangles[is_active]))
    values = np.zeros(len(triangles))
    values[is_active] = np.maximum(k.xx, k.yy)
    return values
