"""The conductivity of links that any number of layers may cross, however thin those are.

`conductivity` uses this near the jumps of `Materials` and `Cells`, and for a function near the places that
`flag_thin_layers` finds. Each link has two candidates for its k::

                  face
                   |
    node o---------+---------o node       series:   the harmonic mean along the link
                   |                      parallel: the arithmetic mean over the face

The series mean is exact for layers that lie across the link, and the parallel mean for layers that run along it.
"""

from collections.abc import Sequence

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.domains import Axes
from bench.problems.geometry.grid import Grid
from bench.problems.geometry.segments import CHUNK, Segments, has_hidden_layer, mean
from bench.problems.media import Cells, Piecewise
from bench.problems.scheme.indexing import UPPER_NEIGHBOUR

_INSET = 1e-9
"""k is read this many steps short of the end of a link or a face, since a material may end right there."""
_EQUAL_MEANS = 1e-12
"""A series and a parallel mean that differ by less than this share differ only by rounding."""
_SAME_LAYERS = 1e-6
"""Two parallel lines cross the same layers if their means differ by less than this share."""
_SURROUNDING_OFFSETS = np.array([-2.7213, -0.9071, 0.9071, 2.7213])
"""The steps from a link's middle, in each direction, at which its surroundings are sampled.

They are symmetric, so that a mirrored problem has the mirrored answer. They avoid round numbers, where jumps often lie.
"""
_BLEND_START = 0.4
_BLEND_WIDTH = 0.2
"""`_mean_for_slanted_layers` blends two means over the middle fifth of the range between them. That is a choice."""
_NEAR_LAYER = 5
"""The width in nodes of the square that is flagged round a thin layer: two nodes each way."""


def layered_conductivity(
    datum: Datum, axes: Axes, links: Segments, face_low: np.ndarray, face_high: np.ndarray
) -> np.ndarray:
    """Return k for links whose faces run from the coordinate `face_low` to `face_high`.

    Parts in which k is zero are left out of the means. A link gets NaN if that leaves nothing of it or of its face.
    """
    link_inset = _INSET * axes[links.direction].step
    face_inset = _INSET * axes[1 - links.direction].step
    links, faces = links_and_faces(axes, links, face_low, face_high)
    k = following_cells(datum, axes, links, faces) if isinstance(datum, Cells) else None
    if k is not None:
        return k

    series, link_is_uniform = mean(datum, axes, links, harmonic=True)
    parallel, face_is_uniform = mean(datum, axes, faces)
    series = np.where(np.isnan(series), parallel, series)
    parallel = np.where(np.isnan(parallel), series, parallel)
    k = series.copy()
    undecided = np.abs(series - parallel) > _EQUAL_MEANS * series

    # Layers run along a link if k is constant on it, and the face looks the same when moved to either of its ends.
    link_ends = (links.low + link_inset, links.high - link_inset)
    layers_along = _same_at_both_ends(datum, axes, faces, links.at, link_ends, undecided & link_is_uniform)
    k[layers_along] = parallel[layers_along]
    undecided[layers_along] = False

    # Layers lie across a link if the same holds with link and face exchanged. There, k is the series mean already.
    face_ends = (face_low + face_inset, face_high - face_inset)
    layers_across = _same_at_both_ends(datum, axes, links, faces.at, face_ends, undecided & face_is_uniform)
    undecided[layers_across] = False

    if undecided.any():
        surroundings = _surrounding_k(datum, axes, links.where(undecided))
        k[undecided] = _mean_for_slanted_layers(series[undecided], parallel[undecided], surroundings)
    return k


def links_and_faces(
    axes: Axes, links: Segments, face_low: np.ndarray, face_high: np.ndarray
) -> tuple[Segments, Segments]:
    """Return links and their faces as k is read on them. A link along a side of the box moves just inside it."""
    inset = _INSET * axes[1 - links.direction].step
    faces = Segments(1 - links.direction, (links.low + links.high) / 2, face_low, face_high)
    return links._replace(at=np.clip(links.at, face_low + inset, face_high - inset)), faces


def following_cells(cells: Cells, axes: Axes, links: Segments, faces: Segments) -> np.ndarray | None:
    """Return k for links that each lie within one of the `Cells`, or whose faces do. Return None for any others.

    These are the usual cases, of a grid that follows the cells, and they need no search for layers.
    """
    if _each_within_one_cell(cells, axes, links):
        return mean(cells, axes, faces).values
    if _each_within_one_cell(cells, axes, faces):
        return mean(cells, axes, links, harmonic=True).values
    return None


def _each_within_one_cell(cells: Cells, axes: Axes, segments: Segments) -> bool:
    """Say whether it is sure that no segment crosses a border between two of the `Cells`."""
    axis = axes[segments.direction]
    if axis.periodic:
        return False
    inset = _INSET * axis.step
    first_cell = cells.index(segments.direction, segments.low + inset)
    last_cell = cells.index(segments.direction, segments.high - inset)
    return bool((first_cell == last_cell).all())


def _same_at_both_ends(
    datum: Datum,
    axes: Axes,
    segments: Segments,
    split_at: np.ndarray,
    positions: tuple[np.ndarray, np.ndarray],
    candidates: np.ndarray,
) -> np.ndarray:
    """Return the indices of the flagged segments that cross the same layers when moved sideways to both `positions`.

    Each segment is cut in two at `split_at`, and the means over each part are compared.
    """
    chosen = np.flatnonzero(candidates)
    for half in (segments._replace(high=split_at), segments._replace(low=split_at)):
        if not len(chosen):
            break
        at_first, _ = mean(datum, axes, half._replace(at=positions[0]).where(chosen))
        at_last, _ = mean(datum, axes, half._replace(at=positions[1]).where(chosen))
        chosen = chosen[np.isclose(at_first, at_last, rtol=_SAME_LAYERS, atol=0, equal_nan=True)]
    return chosen


def _mean_for_slanted_layers(series: np.ndarray, parallel: np.ndarray, surroundings: np.ndarray) -> np.ndarray:
    """Choose between the two means where neither is exact, by taking the one that differs from the surroundings.

    The lesser mean keeps a thin barrier in a good conductor sealed. The greater keeps a thin vein in a poor conductor
    connected. Where the surroundings lie about halfway between the two, they are blended geometrically.
    """
    lesser = np.minimum(series, parallel)
    greater = np.maximum(series, parallel)
    # On a logarithmic scale, this is 0 where the surroundings equal the lesser mean, and 1 at the greater.
    position = np.log(surroundings / lesser) / np.log(greater / lesser)
    weight_of_lesser = np.clip((position - _BLEND_START) / _BLEND_WIDTH, 0, 1)
    return greater * (lesser / greater) ** weight_of_lesser


def _surrounding_k(datum: Datum, axes: Axes, links: Segments) -> np.ndarray:
    """Return the geometric mean of the positive values of k on 4 × 4 points within three steps of each link."""

    def sample_positions(direction: int, centres: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        axis = axes[direction]
        return np.clip(axis.wrap(centres[:, None] + axis.step * offsets), axis.low, axis.high)

    count = len(_SURROUNDING_OFFSETS)
    along = sample_positions(links.direction, (links.low + links.high) / 2, np.repeat(_SURROUNDING_OFFSETS, count))
    across = sample_positions(1 - links.direction, links.at, np.tile(_SURROUNDING_OFFSETS, count))
    values = np.broadcast_to(sample("k", datum, *links.points(along, across), strict=False), along.shape)
    is_positive = values > 0
    sum_of_logs = np.log(np.where(is_positive, values, 1)).sum(axis=1)
    return np.exp(sum_of_logs / np.maximum(is_positive.sum(axis=1), 1))


def flag_thin_layers(
    grid: Grid, k_by_direction: Sequence[Datum], gentle_by_direction: Sequence[np.ndarray | None]
) -> np.ndarray | None:
    """Flag the nodes near which a function k has a layer thinner than a cell. Return None if there are none.

    The flags cover all (M + 1, N + 1) nodes, with a periodic seam twice. Numbers and piecewise data are not searched.
    Nor are the links from the nodes at which k is known to be gentle, if there are any.
    """
    searched = [d for d, k in enumerate(k_by_direction) if callable(k) and not isinstance(k, Piecewise)]
    if not searched:
        return None
    flags = np.zeros([axis.intervals + 1 for axis in grid.axes], bool)
    for direction in searched:
        _flag_links_with_layers(flags, grid, k_by_direction[direction], direction, gentle_by_direction[direction])
    if not flags.any():
        return None

    from scipy.ndimage import maximum_filter

    return maximum_filter(flags, _NEAR_LAYER)


def _flag_links_with_layers(
    flags: np.ndarray, grid: Grid, k: Datum, direction: int, is_gentle: np.ndarray | None
) -> None:
    """Set `flags` at the lower node of each link along a direction that lies in the region and crosses a thin layer."""
    axis = grid.axes[direction]
    across_axis = grid.axes[1 - direction]

    # These arrays are turned so that their indices are (interval along the direction, grid line).
    turned_flags = np.moveaxis(flags, direction, 0)
    present = np.ones(grid.shape, bool) if grid.in_region is None else grid.in_region
    in_region = np.moveaxis(grid.repeat_seam(present), direction, 0)
    is_inside = in_region[:-1] & in_region[1:]
    if grid.cut is not None:
        is_inside &= np.moveaxis(grid.cut.is_whole(UPPER_NEIGHBOUR[direction]), direction, 0)[:-1]
    if is_gentle is not None:
        is_inside &= ~np.moveaxis(is_gentle, direction, 0)[:-1]
    if not is_inside.any():
        return

    chunk_count = 1 + is_inside.size // CHUNK
    for chunk_lines in np.array_split(np.arange(is_inside.shape[1]), chunk_count):
        interval, place_in_chunk = np.nonzero(is_inside[:, chunk_lines])
        line = chunk_lines[place_in_chunk]
        low = axis.low + axis.step * interval
        links = Segments(direction, across_axis.low + across_axis.step * line, low, low + axis.step)
        has_layer = has_hidden_layer(k, grid.axes, links)
        turned_flags[interval[has_layer], line[has_layer]] = True
