"""The Galerkin product RAP, written out once as sums of products of a band's half rows."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from kernels.jit import helper, not_literal
from kernels.multigrid.blackbox.interpolation import Band
from kernels.multigrid.blackbox.layout import ABOVE, CORNERS, LEFT
from kernels.simd import WIDE, fma, load, store, wide
from kernels.stencil import OFFSETS


class Place(NamedTuple):
    """A half row that a product reads or writes, relative to the coarse row in hand."""

    array: int
    row: int
    plane: int
    odd: int = 0
    shift: int = 0


OPERATOR, DEFICITS, INTERPOLATION, RESTRICTION, SCRATCH = range(5)
_ONES, COARSE = Place(SCRATCH, 0, 0), 1
PRODUCTS = COARSE + 9  # scratch planes: ones, the coarse row's links and leak, then the rows of AP


def _parents(array: int, i: int, j: int) -> list[tuple[tuple[int, int], Place]]:
    """Return the coarse nodes that fine node (i, j) follows, and where its weight on each is."""
    row, shift = i // 2, j // 2
    steps = list(itertools.product(range(1 + i % 2), range(1 + j % 2)))
    first = {(0, 1): LEFT, (1, 0): ABOVE, (1, 1): CORNERS}.get((i % 2, j % 2))
    return [
        ((row + di, shift + dj), _ONES if first is None else Place(array, row, first + k, 0, shift))
        for k, (di, dj) in enumerate(steps)
    ]


class Recipe(NamedTuple):
    """Sums of products of half rows. Sum k is of terms starts[k]..starts[k + 1], and goes to plane targets[k]."""

    terms: np.ndarray  # (2·term + factor, field of a Place)
    starts: np.ndarray
    targets: np.ndarray
    inner: int  # the sums that make AP come first
    carried: int  # and those of its odd row are so many of the first


@functools.cache
def recipe(links: int) -> Recipe:
    """Write out RAP for one coarse row, and R(leak + A·deficits), which is its leak without any cancellation."""
    sums: dict[Any, list[tuple[Place, Place]]] = {}
    for i, j in ((1, 0), (1, 1), (0, 0), (0, 1)):
        sums[i, j, "row_sum"] = [(Place(OPERATOR, i, links, j), _ONES)]
        for plane, (di, dj) in [*enumerate(OFFSETS[:links]), (links + 1, (0, 0))]:
            entry = Place(OPERATOR, i, plane, j)
            for parent, weight in _parents(INTERPOLATION, i + di, j + dj):
                sums.setdefault((i, j, parent), []).append((entry, weight))
            if (i + di) % 2 or (j + dj) % 2:
                sums[i, j, "row_sum"].append((entry, Place(DEFICITS, i + di, 0, (j + dj) % 2, (j + dj) // 2)))
    planes, carried = {key: PRODUCTS + k for k, key in enumerate(sums)}, sum(key[0] for key in sums)
    coarse: list[list[tuple[Place, Place]]] = [[] for _ in range(9)]
    for i, j in itertools.product((-1, 0, 1), repeat=2):
        weight = dict(_parents(RESTRICTION, i, j))[0, 0]
        for terms, to in zip(coarse, [*OFFSETS, None], strict=True):
            key = (i % 2, j % 2, "row_sum" if to is None else (to[0] - i // 2, to[1] - j // 2))
            if key in planes:  # the odd row before is kept after all the others
                terms.append((weight, Place(SCRATCH, 0, planes[key] + len(planes) * (i < 0), 0, j // 2)))
    every = [*sums.values(), *coarse]
    targets = np.array([*planes.values(), *range(COARSE, PRODUCTS)])
    return Recipe(
        np.array([place for terms in every for term in terms for place in term]),
        np.cumsum([0, *map(len, every)]),
        targets,
        len(sums),
        carried,
    )


SCRATCH_PLANES = PRODUCTS + 2 * len(recipe(8).targets)


@helper
def _sums(block: np.ndarray, band: Band, how: Recipe, at: np.ndarray, first: int, last: int) -> None:
    zero, count = wide(block, 0), band.vectors * WIDE
    for k in range(first, last):
        to, start, stop = band.products + how.targets[k] * band.half, 2 * how.starts[k], 2 * how.starts[k + 1]
        for t in range(0, count, 2 * WIDE):  # an odd count runs into the padding
            low = high = zero
            for term in range(start, stop, 2):
                a, b = load(at, term, 0) + t, load(at, term + 1, 0) + t
                low = fma(load(block, a, zero), load(block, b, zero), low)
                high = fma(load(block, a + WIDE, zero), load(block, b + WIDE, zero), high)
            store(block, to + t, low)
            store(block, to + t + WIDE, high if t + WIDE < count else zero)


@helper
def locate(band: Band, how: Recipe, places: np.ndarray) -> None:
    """Write each factor's place in the block for coarse row 0 into places[0], and its step a row into places[1]."""
    starts = (band.operator, band.deficits, band.interpolation, band.restriction, band.products)
    pitches = (band.operator_pitch, band.pitch, band.weights_pitch, band.weights_pitch, not_literal(0))
    for k in range(len(how.terms)):
        array, row, plane, odd, shift = (
            how.terms[k, 0],
            how.terms[k, 1],
            how.terms[k, 2],
            how.terms[k, 3],
            how.terms[k, 4],
        )
        places[0, k] = (
            starts[array] + row * pitches[array] + (plane * (1 + (array == OPERATOR)) + odd) * band.half + shift
        )
        places[1, k] = pitches[array] * (1 + (array < INTERPOLATION))


@helper
def multiply(block: np.ndarray, band: Band, how: Recipe, places: np.ndarray, row: int) -> None:
    """Write a coarse row's links and leak into the planes from COARSE on, in natural order.

    Rows must come in turn, and row 0 only prepares for the next. `places` is (3, factors), from `locate`.
    """
    half, zero, columns = band.half, wide(block, 0), (band.columns + 1) >> 1
    products = band.products + PRODUCTS * half
    for k in range(places.shape[1]):
        store(places, 2 * places.shape[1] + k, load(places, k, 0) + row * load(places, places.shape[1] + k, 0))
    _sums(block, band, how, places[2], not_literal(0), how.inner if row else how.carried)
    for plane in range(how.inner):
        store(
            block,
            products + plane * half - 1,
            load(block, products + plane * half + columns - 1, 0.0) if band.periodic and not band.columns & 1 else 0.0,
        )
    if row:
        _sums(block, band, how, places[2], how.inner, len(how.targets))
    for plane in range(COARSE, PRODUCTS):
        store(block, band.products + plane * half + columns, 0.0)
    for plane in range(how.carried):
        for t in range(products + plane * half - WIDE, products + plane * half + band.vectors * WIDE, WIDE):
            store(block, t + how.inner * half, load(block, t, zero))
