"""Cut the outlines wherever their condition changes, so that each has one condition, whose data do not jump."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from bench.problems.data import Datum, takes_arrays
from bench.problems.graded.outlines import Outline
from bench.problems.graded.pieces import known_edges, varying_pieces
from bench.problems.graded.scales import Scales
from bench.problems.graded.scanning import Extremes, PathScan, Peaks
from bench.problems.graded.zones import Zones
from bench.problems.shapes import LINES, POINTS, parts


class ConditionPeaks(NamedTuple):
    """The peaks of a datum of the condition on an outline. Their positions are lengths along it."""

    outline: Outline
    peaks: Peaks


def with_plain_conditions(
    outlines: list[Outline], zones: Zones, scales: Scales
) -> tuple[list[Outline], list[ConditionPeaks]]:
    """Return the outlines with a vertex at each change of a `Split`, and at each jump in a condition's data.

    The search for those jumps also finds the data's peaks.
    """
    outlines = [part for outline in outlines for part in split_into_stretches(outline, scales)]
    cuts = [[np.zeros(0)] for _ in outlines]
    # All Dirichlet values are judged by one scale, and any other datum by its own, on all the outlines that have it.
    scans: dict[int | None, list[tuple[int, PathScan]]] = {}
    held_values: list[float] = []
    for index, outline in enumerate(outlines):
        for datum in outline.condition.data.values() if outline.condition else ():
            cuts[index].append(_meetings_with_edges(outline, datum, scales))
            for function in varying_pieces(datum):
                scan = PathScan(
                    function, outline.at, outline.length, takes_arrays(function, zones.problem.domain.ranges)
                )
                scans.setdefault(None if outline.is_dirichlet else id(function), []).append((index, scan))
            if outline.is_dirichlet and not callable(datum):
                held_values.append(datum)

    peaks = []
    for key, alike in scans.items():
        extremes = Extremes.of(np.array(held_values if key is None else [], float), *(scan.values for _, scan in alike))
        for index, scan in alike:
            jumps, found = scan.search(extremes)
            cuts[index].append(jumps)
            peaks.append(ConditionPeaks(outlines[index], found))
    outlines = [
        part for outline, arcs in zip(outlines, cuts, strict=True) for part in outline.cut(np.concatenate(arcs), scales)
    ]
    return [part for outline in outlines for part in _across_seam(outline, outlines, zones, scales)], peaks


def _cut_side(outline: Outline, coordinates: np.ndarray, scales: Scales) -> Iterator[tuple[Outline, float]]:
    """Cut an outline on a side at these coordinates along it. Yield each part, with the coordinate of its middle."""
    assert outline.side is not None
    along = 1 - outline.side // 2
    start, end = outline.points[[0, -1], along]
    for part in outline.cut((coordinates - start) * np.sign(end - start), scales):
        yield part, float(part.points[[0, -1], along].mean())


def split_into_stretches(outline: Outline, scales: Scales) -> Iterator[Outline]:
    if outline.condition is None or not outline.condition.is_split:
        yield outline
        return
    stretches = outline.condition.stretches()
    changes = np.array([stretch.low for stretch in stretches[1:]])
    for part, middle in _cut_side(outline, changes, scales):
        yield replace(part, condition=stretches[np.searchsorted(changes, middle)].condition)


def _meetings_with_edges(outline: Outline, datum: Datum, scales: Scales) -> np.ndarray:
    """Return the lengths along an outline at which it passes from one part of `Materials` or `Cells` to another."""
    edges = np.array(list(known_edges(datum)), object)
    if not len(edges):
        return np.zeros(0)
    line = shapely.linestrings(outline.points)
    shared = shapely.intersection(line, edges, grid_size=scales.quantum)
    # Where an edge runs along the outline, only the ends of that part count.
    runs = shapely.line_merge(shapely.multilinestrings([run for each in shared for run in parts(each, LINES)]))
    points = [point for each in shared for point in parts(each, POINTS)] + [shapely.boundary(runs)]
    return shapely.line_locate_point(line, shapely.points(shapely.get_coordinates(points)))


def _across_seam(outline: Outline, outlines: list[Outline], zones: Zones, scales: Scales) -> Iterator[Outline]:
    """Give an outline on a periodic side the vertices of the opposite side, and the zone that lies beyond the seam.

    If that zone is cut out, the outline is really a face of its wall.
    """
    if not outline.is_periodic:
        yield outline
        return
    assert outline.side is not None
    direction, end = divmod(outline.side, 2)
    opposite = zones.problem.domain.ranges[direction][1 - end]
    ends = np.concatenate([other.points[[0, -1]] for other in outlines])
    on_opposite_side = np.abs(ends[:, direction] - opposite) <= scales.tolerance
    for part, middle in _cut_side(outline, ends[on_opposite_side, 1 - direction], scales):
        beyond = np.full((1, 2), middle)
        beyond[0, direction] = opposite
        zone = int(zones.at(beyond)[0])
        if zones.in_region[zone]:
            yield replace(part, right=zone)
        else:
            wall = zones[zone].wall
            yield replace(part, right=zone, name=wall, condition=zones.problem.sides.get(wall or ""))
