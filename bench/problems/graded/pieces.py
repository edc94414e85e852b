"""Take a datum apart into the pieces between its edges: each is a number, a function, or `Cells` with many edges.

`zones` draws the edges, and asks which piece lies in each of the faces that they enclose.
"""

from collections.abc import Iterator

import numpy as np
import shapely
from shapely import Geometry

from bench.problems.data import Datum
from bench.problems.media import Cells, Materials
from bench.problems.shapes import POLYGONS, parts

_MOST_PIXEL_CORNERS = 2000
"""`Cells` whose edges have more corners than this stay one piece. They get grid lines, but no grading."""


def rings(shape: Geometry) -> np.ndarray:
    """Return the outer and inner rings of a shape's polygons."""
    return shapely.get_rings(parts(shape, POLYGONS))


def pixel_changes(cells: Cells, direction: int) -> np.ndarray:
    """Flag the borders at which the value changes along a direction. The array is indexed as [border, row]."""
    values = np.moveaxis(cells.values, direction, 0)
    return values[1:] != values[:-1]


def _ends_of_runs(cells: Cells, direction: int) -> np.ndarray:
    """Return 1 where a straight edge across a direction starts, and -1 where it ends, indexed as [border, border]."""
    return np.diff(np.pad(pixel_changes(cells, direction), ((0, 0), (1, 1))).view(np.int8), axis=1)


def _has_few_edges(cells: Cells) -> bool:
    along_a, along_b = pixel_changes(cells, 0), pixel_changes(cells, 1).T
    # Edges meet or turn at a corner of four pixels if the value changes there along both directions.
    corners = (along_a[:, :-1] | along_a[:, 1:]) & (along_b[:-1] | along_b[1:])
    on_rim = np.count_nonzero(along_a[:, [0, -1]]) + np.count_nonzero(along_b[[0, -1]])
    return bool(np.count_nonzero(corners) + on_rim <= _MOST_PIXEL_CORNERS)


def _pixel_edges(cells: Cells) -> Iterator[Geometry]:
    for direction in (0, 1):
        border, row = np.nonzero(_ends_of_runs(cells, direction))  # a start is always followed by its end
        # Beyond their extent, the outermost pixels go on, as far as the box.
        rows = cells.borders(1 - direction)
        if cells.box is not None:
            low, high = cells.box[1 - direction]
            rows[0] = min(rows[0], low)
            rows[-1] = max(rows[-1], high)
        ends = np.empty((len(border), 2))
        ends[:, direction] = cells.borders(direction)[border + 1]
        ends[:, 1 - direction] = rows[row]
        yield from shapely.linestrings(ends.reshape(-1, 2, 2))


def known_edges(datum: Datum) -> Iterator[Geometry]:
    """Yield the lines along which `Materials`, and `Cells` with few edges, may jump. Some may be hidden."""
    if isinstance(datum, Materials):
        for shape, _ in datum.parts:
            yield from rings(shape)
        for value in _distinct(datum.values):
            yield from known_edges(value)
    elif isinstance(datum, Cells) and _has_few_edges(datum):
        yield from _pixel_edges(datum)


def _distinct(data: list[Datum]) -> list[Datum]:
    return list({id(datum): datum for datum in data}.values())


def varying_pieces(datum: Datum) -> list[Datum]:
    """Return the pieces that are not numbers, each once."""
    if isinstance(datum, Materials):
        return _distinct([piece for value in _distinct(datum.values) for piece in varying_pieces(value)])
    if isinstance(datum, Cells) and _has_few_edges(datum):
        return []
    return [datum] if callable(datum) else []


def pieces_at(datum: Datum, points: np.ndarray) -> np.ndarray:
    """Return an array of objects: the piece of a datum that lies at each row of `points`."""
    found = np.empty(len(points), object)
    if not len(points):
        return found
    if isinstance(datum, Materials):
        is_free = np.ones(len(points), bool)
        for shape, value in reversed(datum.parts):
            covered = is_free & shapely.intersects_xy(shape, *points.T)
            found[covered] = pieces_at(value, points[covered])
            is_free &= ~covered
        found[is_free] = pieces_at(datum.default, points[is_free])
    elif isinstance(datum, Cells) and _has_few_edges(datum):
        found[:] = datum(*points.T)
    else:
        found.fill(datum if callable(datum) else float(datum))
    return found


def piece_key(piece: Datum) -> tuple[bool, float]:
    """Return a key that is equal for equal numbers, and for the very same function."""
    return (True, id(piece)) if callable(piece) else (False, piece)
