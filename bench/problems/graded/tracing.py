"""Search each function of a problem over the whole box, so that it can be treated like a datum with outlines.

The function is sampled on a raster, and along a few much finer lines. Its jumps are located on the raster's links by
bisection, and `polylines` joins them into curves. A predicate for the region is a function that jumps from 0 to 1.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from bench.problems.data import Datum, takes_arrays
from bench.problems.domains import in_coordinate_order
from bench.problems.graded.pieces import pieces_at, varying_pieces
from bench.problems.graded.polylines import RasterJumps, false_chords, join
from bench.problems.graded.scanning import (
    Extremes,
    Peaks,
    Probe,
    find_peaks,
    jumps_between,
    may_jump,
    probe_of,
    sample_positions,
)
from bench.problems.media import Cells, Materials
from bench.problems.polygons import as_rows
from bench.problems.problem import Problem
from bench.problems.shapes import is_geometry, within_walls


class _Resolution(NamedTuple):
    """The intervals along each side of the raster, and along each fine line."""

    raster: int
    fine: int


_VECTORISED = _Resolution(raster=512, fine=8192)
_POINT_BY_POINT = _Resolution(raster=128, fine=512)
"""A function that takes only scalars is slow, and gets fewer samples."""
_FINE_LINES = 14
"""This many fine lines run each way, and one more along each side."""
_SIDE_LINE_DEPTH = 0.2
"""That one is this many of the raster's spacings from the side. Any nearer, a curve that touches would seem a layer."""
_MOST_JUMPS = 100_000
"""A function that seems to jump on more of the raster's links than this is like noise, and is not traced."""
_ON_TRACE = 0.25
"""A jump on a fine line must lie within this many of the raster's spacings of a traced curve."""


class Trace(NamedTuple):
    """What was found in one function, which messages call by the datum's `name`."""

    name: str
    function: Datum
    lines: Geometry
    """The curves along which it jumps."""
    missed: np.ndarray
    """Rows of points at which those curves are not true to it, since a feature is too small to be traced."""
    peaks: list[tuple[int, Peaks]]
    """Its peaks, with the direction along which they were found."""

    def is_used_by(self, pieces: dict[str, Datum] | None) -> bool:
        return pieces is not None and any(piece is self.function for piece in pieces.values())


class _Lines(NamedTuple):
    """Parallel lines along a direction, and a function's `values` on them, indexed as [line, position along it]."""

    direction: int
    along: np.ndarray
    across: np.ndarray
    values: np.ndarray


class _LineScan(NamedTuple):
    """The jumps on parallel lines, each with its line, its interval along that line, and its point. Also the peaks."""

    line: np.ndarray
    interval: np.ndarray
    points: np.ndarray
    peaks: Peaks


def trace_problem(problem: Problem) -> list[Trace]:
    """Search the region's predicate, if it has one, and each function in the problem's `data`."""
    return [_trace(problem, name, function, probe) for name, function, probe in _functions(problem)]


def _functions(problem: Problem) -> Iterator[tuple[str, Datum, Probe]]:
    inside = problem.domain.inside
    if inside is not None and not is_geometry(inside):
        yield "the region", inside, probe_of(inside)
    seen = set()
    for name, datum in problem.data.items():
        for function in varying_pieces(datum):
            if not isinstance(function, Cells) and id(function) not in seen:
                seen.add(id(function))
                yield name, function, probe_of(function, name in problem.conductivities, _use_of(problem, function))


def _use_of(problem: Problem, function: Datum) -> Callable[[np.ndarray], np.ndarray]:
    """Return the test of whether a function is in use at some points. Elsewhere it may have any value."""
    data = [datum for datum in problem.data.values() if any(piece is function for piece in varying_pieces(datum))]

    def is_used(points: np.ndarray) -> np.ndarray:
        used = within_walls(problem.domain.walls, *points.T)
        if all(isinstance(datum, Materials) for datum in data):
            # Comparing arrays of objects tests each for equality, which for a function is identity.
            wanted = np.empty(1, object)
            wanted.fill(function)
            used &= np.any([pieces_at(datum, points) == wanted for datum in data], axis=0)
        return used

    return is_used


def _points(direction: int, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*in_coordinate_order(direction, along, across)), axis=-1)


def _scan_lines(probe: Probe, lines: _Lines, extremes: Extremes) -> _LineScan:
    direction, along, across, values = lines
    line, interval = np.nonzero(may_jump(values, along, extremes))
    start = _points(direction, along[interval], across[line])
    end = _points(direction, along[interval + 1], across[line])
    found, points = jumps_between(probe, start, end)
    has_jump = np.zeros((len(across), len(along) - 1), bool)
    has_jump[line[found], interval[found]] = True
    peaks = find_peaks(values, along, has_jump, extremes, lambda line, at: probe(_points(direction, at, across[line])))
    return _LineScan(line[found], interval[found], points, peaks)


def _trace(problem: Problem, name: str, function: Datum, probe: Probe) -> Trace:
    ranges = problem.domain.ranges
    resolution = _VECTORISED if takes_arrays(function, ranges) else _POINT_BY_POINT

    raster = [sample_positions(*ranges[direction], resolution.raster, direction) for direction in (0, 1)]
    values = probe(_points(0, raster[0][:, None], raster[1]))
    fine_lines = []
    for direction in (0, 1):
        along = sample_positions(*ranges[direction], resolution.fine, direction)
        across = sample_positions(*ranges[1 - direction], _FINE_LINES, 1 - direction)
        across[[0, -1]] += np.array([1, -1]) * _SIDE_LINE_DEPTH * np.ptp(ranges[1 - direction]) / resolution.raster
        fine_lines.append(_Lines(direction, along, across, probe(_points(direction, along, across[:, None]))))
    extremes = Extremes.of(values, *(lines.values for lines in fine_lines))
    fine_scans = [_scan_lines(probe, lines, extremes) for lines in fine_lines]

    a, b = (_with_lines_in_layers(raster[direction], fine_scans[direction], direction) for direction in (0, 1))
    if (len(a), len(b)) != values.shape:
        values = probe(_points(0, a[:, None], b))
    along_a = _scan_lines(probe, _Lines(0, a, b, values.T), extremes)
    along_b = _scan_lines(probe, _Lines(1, b, a, values), extremes)
    spacing = float(np.ptp(ranges, axis=1).max()) / resolution.raster
    paths = []
    if 0 < len(along_a.points) + len(along_b.points) <= _MOST_JUMPS:
        jumps = [RasterJumps(scan.line, scan.interval, scan.points) for scan in (along_a, along_b)]
        paths = join(jumps[0], jumps[1], probe, spacing, ranges)

    lines = shapely.MultiLineString([as_rows(path) for path in paths])
    shapely.prepare(lines)
    seen = np.concatenate([scan.points for scan in fine_scans])
    untraced = seen[~shapely.dwithin(lines, shapely.points(seen), _ON_TRACE * spacing)]
    missed = np.concatenate([untraced, *(false_chords(path, probe, spacing) for path in paths)])
    peaks = [
        (direction, scan.peaks) for scans in (fine_scans, (along_a, along_b)) for direction, scan in enumerate(scans)
    ]
    return Trace(name, function, lines, missed, peaks)


def _with_lines_in_layers(raster: np.ndarray, fine: _LineScan, direction: int) -> np.ndarray:
    """Add a line to the raster within each layer that the fine lines cross, and that would fall between two others."""
    at = fine.points[:, direction]
    interval = np.searchsorted(raster, at)
    is_thin = (np.diff(fine.line) == 0) & (np.diff(interval) == 0)
    middles = ((at[:-1] + at[1:]) / 2)[is_thin]
    # Each fine line gives nearly the same middle for a flat layer, and one is enough.
    _, first = np.unique(interval[1:][is_thin], return_index=True)
    return np.union1d(raster, middles[first])
