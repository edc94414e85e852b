"""Find a piecewise k on all the links that are easy, so that `layered_media` need treat only the few others.

A link is easy if no break of k lies on it or on its face. All links are easy on a grid that follows some `Cells`.
The links here are a lattice, as `links.link_midpoints` describes.
"""

import numpy as np

from bench.problems.domains import Axes, in_coordinate_order
from bench.problems.geometry.runs import by_runs
from bench.problems.geometry.segments import Segments, flag_broken
from bench.problems.media import Cells, Materials, Piecewise
from bench.problems.scheme.layered_media import following_cells, links_and_faces
from kernels.bands import bands


def plain_conductivity(
    datum: Piecewise, axes: Axes, direction: int, middles: np.ndarray, lines: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Return k on the easy links along a direction, and NaN on the others. It need not be positive.

    `middles` are the coordinates of the links' middles along that direction, and `lines` those of their grid lines
    across it. Both are flat, and have one entry for each step. A function is evaluated only on the `wanted` links.
    """
    if isinstance(datum, Cells) and not any(axis.periodic for axis in axes):
        k = _on_followed_cells(datum, axes, direction, middles, lines)
        if k is not None:
            return k

    a, b = in_coordinate_order(direction, middles, lines)
    # The links along one direction and their faces are both segments a step long, through the same points.
    is_broken = flag_broken(datum, axes, 0, a, b) | flag_broken(datum, axes, 1, a, b)
    # The outermost lines may lie on a side or a seam, where a face is cut in two.
    np.moveaxis(is_broken, 1 - direction, 0)[[0, -1]] = True

    def unless_broken(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        is_easy = ~is_broken[rows, columns]
        values = np.full(len(rows), np.nan)
        values[is_easy] = datum(a[rows[is_easy]], b[columns[is_easy]])
        return values

    if _is_piecewise_constant(datum):
        return by_runs(is_broken, unless_broken)
    k = np.full(is_broken.shape, np.nan)
    k[wanted] = unless_broken(*np.nonzero(wanted))
    return k


def _on_followed_cells(
    cells: Cells, axes: Axes, direction: int, middles: np.ndarray, lines: np.ndarray
) -> np.ndarray | None:
    """Return k on every link if the grid follows the `Cells`, and otherwise None."""
    a, b = in_coordinate_order(direction, middles, lines)
    half_step = axes[direction].step / 2
    k = np.empty((len(a), len(b)))
    for rows in bands(*k.shape):
        along, across = in_coordinate_order(direction, a[rows, None], b[None, :])
        links = Segments(direction, across, along - half_step, along + half_step)
        in_band = following_cells(cells, axes, *links_and_faces(axes, links, *axes[1 - direction].around(across)))
        if in_band is None:
            return None
        k[rows] = in_band
    return k


def _is_piecewise_constant(datum: object) -> bool:
    if isinstance(datum, Materials):
        return all(map(_is_piecewise_constant, datum.values))
    return isinstance(datum, Cells) or not callable(datum)
