"""The parts of grid cells that a wall with given values leaves, for integrals and interpolation."""

from dataclasses import dataclass

import numpy as np

from bench.problems.geometry.arms import Cut

_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))  # anticlockwise
_FORWARD, _BACKWARD = (1, 3, 0, 2), (0, 2, 1, 3)  # the arms along each edge, from its two ends


@dataclass(frozen=True)
class Chords:
    """`whole` flags the uncut cells. `pieces` maps a cut cell to its polygons, in grid steps.

    A polygon's vertices are nodes of the region and points on the wall; each row holds a vertex, then the
    node whose arm it ends. The wall is taken as straight within a cell, which costs O(h²) in all.
    """

    whole: np.ndarray
    pieces: dict[tuple[int, int], list[np.ndarray]]


def divide(region: Cut) -> Chords:
    m, n = (size - 1 for size in region.interior.shape)

    def at_corner(array: np.ndarray, k: int) -> np.ndarray:
        i, j = _CORNERS[k % 4]
        return array[i : i + m, j : j + n]

    present = np.array([at_corner(region.interior | region.on_wall, k) for k in range(4)])
    anchored = np.array([at_corner(region.interior, k) for k in range(4)])
    forward = [at_corner(region.arms(_FORWARD[k]), k) for k in range(4)]
    backward = [at_corner(region.arms(_BACKWARD[k]), k + 1) for k in range(4)]
    joined = np.array([present[k] & present[(k + 1) % 4] & (forward[k] == 1) for k in range(4)])
    # A body of no thickness may run along a diagonal, from one corner on the wall to the opposite one.
    halved = [joined.all(0) & ~anchored[k] & anchored[k + 1] & ~anchored[k + 2] & anchored[k - 1] for k in (0, 1)]
    whole = joined.all(0) & anchored.any(0) & ~halved[0] & ~halved[1]

    def point(i: int, j: int, k: int, towards: int, t: float) -> tuple[float, ...]:
        (a, b), (c, d) = _CORNERS[k], _CORNERS[towards % 4]
        return i + a + t * (c - a), j + b + t * (d - b), i + a, j + b

    sure, doubtful = [], []
    for first, cells in enumerate(halved):
        for i, j in np.argwhere(cells).tolist():
            for start in (first, first + 2):
                triangle = [point(i, j, k % 4, k, 0) for k in range(start, start + 3)]
                sure.append(((i, j), np.array(triangle, float)))
    for i, j in np.argwhere(present.any(0) & ~whole & ~halved[0] & ~halved[1]).tolist():
        links, closed = joined[:, i, j].tolist(), joined[:, i, j].all()
        # Each unbroken stretch of the cell's perimeter, closed by a chord, is one piece.
        for first in [0] if closed else [k for k in range(4) if present[k, i, j] and not links[k - 1]]:
            stretch = [first]
            while len(stretch) < 4 and links[stretch[-1]]:
                stretch.append((stretch[-1] + 1) % 4)
            last, before = stretch[-1], (first - 1) % 4
            polygon = [point(i, j, k, k, 0) for k in stretch]
            if forward[last][i, j] < 1:
                polygon.append(point(i, j, last, last + 1, forward[last][i, j]))
            if backward[before][i, j] < 1:
                polygon.append(point(i, j, first, before, backward[before][i, j]))
            if len(polygon) >= 3:
                piece = ((i, j), np.array(polygon, float))
                sure.append(piece) if anchored[stretch, i, j].any() else doubtful.append(piece)
    if doubtful:  # all of such a piece's corners are on the wall, so it may lie on either side
        centres = np.array([polygon[:, :2].mean(0) for _, polygon in doubtful]).T
        kept = region.contains(*centres)
        sure += [piece for piece, keep in zip(doubtful, kept, strict=True) if keep]
    pieces: dict[tuple[int, int], list[np.ndarray]] = {}
    for cell, vertices in sure:
        pieces.setdefault(cell, []).append(vertices)
    return Chords(whole, pieces)


def quadrature(cells: Chords) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (weights of all nodes, vertices of the pieces, their weights), in cell areas."""
    weights = np.zeros(np.add(cells.whole.shape, 1))
    for i, j in _CORNERS:
        weights[i : i + len(cells.whole), j : j + cells.whole.shape[1]] += cells.whole / 4
    fans = [p[[0, k, k + 1]] for pieces in cells.pieces.values() for p in pieces for k in range(1, len(p) - 1)]
    triangles = np.array(fans).reshape(-1, 3, 4)
    areas = np.linalg.det(triangles[:, 1:, :2] - triangles[:, :1, :2]) / 2
    return weights, triangles.reshape(-1, 4), np.repeat(areas / 3, 3)
