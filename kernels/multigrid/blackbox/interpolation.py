"""Interpolation weights from the operator, on a band of rows."""

from typing import Any, NamedTuple

import numpy as np

from kernels.jit import helper, inline
from kernels.multigrid.blackbox.layout import ABOVE, BELOW, CORNERS, LEFT, RIGHT, WEIGHTS, beside, wrap
from kernels.simd import WIDE, Lanes, fma, load, store, where_positive, wide
from kernels.stencil import EAST, NORTH, OFFSETS, OPPOSITE, SOUTH, WEST


class Band(NamedTuple):
    """A few rows of a grid, unpacked into planes in the layout of its fields, less any vectors that only repeat.

    A row of `operator` has a plane for each link, one for the leak, and one for minus the diagonal. A coarse row
    of weights has a half row for each weight. `deficits` is a field of what each node's weights lack of one.
    """

    columns: int
    periodic: int
    links: int
    vectors: int
    half: int
    pitch: int
    operator: int
    operator_pitch: int
    deficits: int
    interpolation: int
    restriction: int
    weights_pitch: int
    products: int


@inline
def _link(block: np.ndarray, band: Band, at: int, odd: int, way: int, turned: float) -> Lanes:
    """Return a link, mixed by the share `turned` with the one that comes back along it."""
    like = wide(block, 0)
    if way >= band.links:
        return like
    own = load(block, at + way * band.pitch, like)
    if turned == 0:
        return own
    di, dj = OFFSETS[way]
    other = at + di * band.operator_pitch + (beside(band, odd) + (dj > 0) if dj else 0)
    return fma(turned, load(block, other + OPPOSITE[way] * band.pitch, like) - own, own)


@inline
def _between(block: np.ndarray, band: Band, at: int, odd: int, steps: tuple[int, int], ways: Any, turned: float) -> Any:
    """Return the weights of nodes on their two parents, and what those lack of one.

    The stencil is summed across the line through the parents. A leak that the parents have too goes across that line,
    or is a reaction, and so must not bend it.
    """
    like, row_sum, pivot = wide(block, 0), band.links * band.pitch, (band.links + 1) * band.pitch
    first = second = like
    for k in range(3):
        first = first + _link(block, band, at, odd, ways[0][k], turned)
        second = second + _link(block, band, at, odd, ways[1][k], turned)
    first = where_positive(like - load(block, at + steps[0] + pivot, like), where_positive(first, first))
    second = where_positive(like - load(block, at + steps[1] + pivot, like), where_positive(second, second))
    links = first + second
    shared = fma(
        first / links,
        load(block, at + steps[0] + row_sum, like),
        second / links * load(block, at + steps[1] + row_sum, like),
    )
    excess = load(block, at + row_sum, like) - shared
    excess = where_positive(excess, excess)
    scale = where_positive(links, 1.0 / (links + excess))
    return first * scale, second * scale, fma(excess, scale, 1.0 - where_positive(links, wide(block, 1)))


@helper
def _weigh_edges(block: np.ndarray, band: Band, weights: int, turned: float, rows: int) -> None:
    """Write the weights of the nodes between two parents, and what those lack of one."""
    half = band.half
    for row in range(rows):
        for t in range(0, band.vectors * WIDE, WIDE):
            at, to = band.operator + 2 * row * band.operator_pitch + t, weights + row * band.weights_pitch + t
            field = band.deficits + 2 * row * band.pitch + t
            left, right, lack = _between(
                block, band, at + half, 1, (-half, 1 - half), ((SOUTH, 4, 5), (NORTH, 6, 7)), turned
            )
            store(block, to + LEFT * half, left)
            store(block, to + RIGHT * half, right)
            store(block, field + half, lack)
            steps = (-band.operator_pitch, band.operator_pitch)
            above, below, lack = _between(block, band, at + steps[1], 0, steps, ((WEST, 4, 6), (EAST, 5, 7)), turned)
            store(block, to + ABOVE * half, above)
            store(block, to + BELOW * half, below)
            store(block, field + band.pitch, lack)


@helper
def _weigh_centres(block: np.ndarray, band: Band, weights: int, turned: float, rows: int) -> None:
    """The same for the nodes between four parents, each of which meets its own equation."""
    half, like = band.half, wide(block, 0)
    for row in range(rows):
        for t in range(0, band.vectors * WIDE, WIDE):
            at, to = (
                band.operator + (2 * row + 1) * band.operator_pitch + half + t,
                weights + row * band.weights_pitch + t,
            )
            field = band.deficits + (2 * row + 1) * band.pitch + t
            west, east = _link(block, band, at, 1, WEST, turned), _link(block, band, at, 1, EAST, turned)
            south, north = _link(block, band, at, 1, SOUTH, turned), _link(block, band, at, 1, NORTH, turned)
            lack = load(block, at + band.links * band.pitch, like)
            diagonal = lack + (west + east) + (south + north)
            for way in range(4, band.links):
                diagonal = diagonal + _link(block, band, at, 1, way, turned)
            lack = fma(west, load(block, field - band.pitch + half, like), lack)
            lack = fma(east, load(block, field + band.pitch + half, like), lack)
            lack = fma(south, load(block, field, like), fma(north, load(block, field + 1, like), lack))
            scale = where_positive(diagonal, 1.0 / diagonal)
            store(block, field + half, lack * scale)
            for below in range(2):
                for right in range(2):
                    weight = _link(block, band, at, 1, 4 + below + 2 * right, turned)
                    weight = fma(
                        east if below else west,
                        load(block, to + below * band.weights_pitch + (LEFT + right) * half, like),
                        weight,
                    )
                    weight = fma(
                        north if right else south, load(block, to + (ABOVE + below) * half + right, like), weight
                    )
                    store(block, to + (CORNERS + 2 * below + right) * half, weight * scale)


@helper
def _wrap_weights(block: np.ndarray, band: Band, weights: int, rows: int) -> None:
    """Give columns -1 and n their weights. With an odd period they are coarse columns, which follow themselves."""
    half, end = band.half, band.columns >> 1
    for row in range(rows):
        at = weights + row * band.weights_pitch
        wrap(block, band, band.deficits + 2 * row * band.pitch)
        wrap(block, band, band.deficits + (2 * row + 1) * band.pitch)
        for plane in range(WEIGHTS):
            own = at + plane * half
            if not band.columns & 1:
                block[own - 1], block[own + end] = block[own + end - 1], block[own]
            elif plane < ABOVE:
                block[own - 1], block[own + end] = plane == LEFT, plane == RIGHT
            elif plane >= CORNERS:
                parent, right = at + (ABOVE + (plane - CORNERS) // 2) * half, plane & 1
                block[own - 1], block[own + end] = block[parent + end] * (1 - right), block[parent] * right


@helper
def weigh(block: np.ndarray, band: Band, weights: int, turned: float, rows: int) -> None:
    """Write the weights of so many coarse rows, and of the even row after them, and their deficits."""
    _weigh_edges(block, band, weights, turned, rows + 1)
    _wrap_weights(block, band, weights, (rows + 1) * band.periodic)
    _weigh_centres(block, band, weights, turned, rows)
    _wrap_weights(block, band, weights, rows * band.periodic)
