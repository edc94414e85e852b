"""The Galerkin coarse operator RAP of black-box multigrid, one coarse row at a time, on a band (see `band`).

Every coarse node's stencil is the same sum of products of nearby coefficients and weights. `galerkin_recipe` works out
that formula once, in Python, as a table. A small kernel then evaluates the table for a whole row, so that each factor
is a half row of the band, with one entry for each coarse column. It does so in two steps: first AP at the four fine
nodes of each cell (see `records`), and then R times that.

The band holds -A, so the off-diagonal entries come out as couplings. The diagonal is not computed. It follows from the
coarse row sum, which would cancel if it were added up from the entries. With the deficits d = 1 - P·1 it is instead

    RAP·1 = R(row_sum - A·d).

The results go to the band's products, of which each plane is a half row:

    0        1 to 9                           10 onwards
    | ones   | 8 coarse couplings, row sum    | AP, odd fine row | AP, even fine row | AP, the odd row before |

Coarse row I restricts from fine rows 2I - 1 to 2I + 1. The first of those is the odd row of coarse row I - 1, so its
part of AP is carried over and not computed again.
"""

import functools
import itertools
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from kernels.jit import helper
from kernels.multigrid.blackbox.band import Band
from kernels.multigrid.blackbox.records import ABOVE, ABOVE_LEFT, COARSE_NEIGHBOURS, LEFT
from kernels.neighbours import OFFSETS
from kernels.simd import WIDE, fma, load, splat16, store

_ONES_PLANE = 0
FIRST_COARSE_PLANE = 1
_FIRST_AP_PLANE = FIRST_COARSE_PLANE + COARSE_NEIGHBOURS + 1

FACTOR_TABLES = 3
_IN_ROW_ZERO, _PER_ROW, _IN_CURRENT_ROW = range(FACTOR_TABLES)
"""The rows of `factor_offsets`: where each factor is for coarse row 0, how far it moves a row, and where it is now."""


class _Part(IntEnum):
    """The parts of a band, in the order of the tuples in `prepare_products`."""

    OPERATOR = 0
    DEFICITS = 1
    INTERPOLATION = 2
    RESTRICTION = 3
    PRODUCTS = 4


class _Factor(NamedTuple):
    """A half row of the band, relative to the current coarse row."""

    part: _Part
    row: int  # in fine rows for the operator and the deficits, and in coarse rows for weights
    plane: int
    parity: int = 0  # which half, for the operator and the deficits
    shift: int = 0  # entry J of the factor is entry J + shift of the half row


_CoarseNode = tuple[int, int]
"""A coarse node, relative to that of the current cell."""
_Terms = list[tuple[_Factor, _Factor]]
"""A sum of products of two factors."""


class _ApEntry(NamedTuple):
    """The entry of AP in the row of the cell's fine node (i, j) and the column of `coarse_node`."""

    i: int
    j: int
    coarse_node: _CoarseNode | None  # None stands for the sum of the row


class GalerkinRecipe(NamedTuple):
    """Sums of products of half rows. Sum k adds terms starts[k] to starts[k + 1] - 1, and goes to plane targets[k]."""

    factors: np.ndarray  # rows 2·term and 2·term + 1 hold the fields of that term's two `_Factor`s
    starts: np.ndarray
    targets: np.ndarray
    ap_sums: int  # this many sums come first and make AP; the rest make the coarse row
    odd_row_sums: int  # this many of those come first and belong to the odd fine row


_ONES = _Factor(_Part.PRODUCTS, 0, _ONES_PLANE)
_FIRST_WEIGHT = {(0, 1): LEFT, (1, 0): ABOVE, (1, 1): ABOVE_LEFT}
"""The plane of a node's weight on its first parent, by the parities of its row and column. The others follow it."""


def _parents(part: _Part, i: int, j: int) -> dict[_CoarseNode, _Factor]:
    """Return the parents of fine node (i, j), each with the node's weight on it in that part of the band."""
    cell_i, row_parity = divmod(i, 2)
    cell_j, column_parity = divmod(j, 2)
    if row_parity == column_parity == 0:
        return {(cell_i, cell_j): _ONES}
    first_plane = _FIRST_WEIGHT[row_parity, column_parity]
    steps = itertools.product(range(1 + row_parity), range(1 + column_parity))
    return {
        (cell_i + di, cell_j + dj): _Factor(part, cell_i, plane, shift=cell_j)
        for plane, (di, dj) in enumerate(steps, first_plane)
    }


def _terms_of_ap(neighbours: int) -> dict[_ApEntry, _Terms]:
    """Return the terms of each entry of -AP, and of each row sum of AP, in one cell. Its odd row comes first."""
    row_sum_plane = neighbours
    minus_diagonal_plane = neighbours + 1
    stencil = [*enumerate(OFFSETS[:neighbours]), (minus_diagonal_plane, (0, 0))]
    sums: dict[_ApEntry, _Terms] = {}
    for i, j in ((1, 0), (1, 1), (0, 0), (0, 1)):
        row_sum_terms = [(_Factor(_Part.OPERATOR, i, row_sum_plane, parity=j), _ONES)]
        sums[_ApEntry(i, j, None)] = row_sum_terms
        for plane, (di, dj) in stencil:
            coefficient = _Factor(_Part.OPERATOR, i, plane, parity=j)
            other_i, other_j = i + di, j + dj
            for parent, weight in _parents(_Part.INTERPOLATION, other_i, other_j).items():
                sums.setdefault(_ApEntry(i, j, parent), []).append((coefficient, weight))
            is_coarse_node = other_i % 2 == 0 and other_j % 2 == 0
            if not is_coarse_node:  # a coarse node has no deficit
                deficit = _Factor(_Part.DEFICITS, other_i, 0, parity=other_j % 2, shift=other_j // 2)
                row_sum_terms.append((coefficient, deficit))
    return sums


def _terms_of_coarse_entry(coarse_node: _CoarseNode | None, ap_planes: dict[_ApEntry, int]) -> _Terms:
    """Return the terms of the coupling of coarse node (0, 0) to `coarse_node`, or for None, of its row sum.

    They restrict AP, which is in `ap_planes`, from the nine fine nodes at and round (0, 0).
    """
    terms = []
    for i, j in itertools.product((-1, 0, 1), repeat=2):
        cell_i, row_parity = divmod(i, 2)
        cell_j, column_parity = divmod(j, 2)
        seen_from_cell = None if coarse_node is None else (coarse_node[0] - cell_i, coarse_node[1] - cell_j)
        plane = ap_planes.get(_ApEntry(row_parity, column_parity, seen_from_cell))
        if plane is None:  # AP has no such entry
            continue
        if i < 0:  # the odd row before is kept after all the other planes
            plane += len(ap_planes)
        weight = _parents(_Part.RESTRICTION, i, j)[0, 0]
        terms.append((weight, _Factor(_Part.PRODUCTS, 0, plane, shift=cell_j)))
    return terms


@functools.cache
def galerkin_recipe(neighbours: int) -> GalerkinRecipe:
    """Return the formula of one coarse row, for a fine operator with 4 or 8 neighbours."""
    ap_sums = _terms_of_ap(neighbours)
    ap_planes = {entry: plane for plane, entry in enumerate(ap_sums, _FIRST_AP_PLANE)}
    coarse_sums = [_terms_of_coarse_entry(coarse_node, ap_planes) for coarse_node in (*OFFSETS, None)]
    sums = [*ap_sums.values(), *coarse_sums]
    return GalerkinRecipe(
        factors=np.array([factor for terms in sums for term in terms for factor in term], int),
        starts=np.cumsum([0, *map(len, sums)]),
        targets=np.array([*ap_planes.values(), *range(FIRST_COARSE_PLANE, _FIRST_AP_PLANE)]),
        ap_sums=len(ap_sums),
        odd_row_sums=len([entry for entry in ap_sums if entry.i == 1]),
    )


PRODUCT_PLANES = _FIRST_AP_PLANE + 2 * len(galerkin_recipe(COARSE_NEIGHBOURS).targets)
"""An upper bound on the planes of a band's products."""


@helper
def prepare_products(block: np.ndarray, band: Band, recipe: GalerkinRecipe, factor_offsets: np.ndarray) -> None:
    """Write the plane of ones, and locate each factor in the block. This holds for every band of a level.

    `factor_offsets` is (FACTOR_TABLES, factors), and is to be handed on to `compute_coarse_row`.
    """
    for t in range(-WIDE, band.half - WIDE, WIDE):
        store(block, band.products + _ONES_PLANE * band.half + t, splat16(block, 1))

    # Each tuple has an entry for each `_Part`. The products are in the same place for every row.
    stationary = 0
    starts = (band.operator, band.deficits, band.interpolation, band.restriction, band.products)
    plane_pitches = (band.pitch, band.pitch, band.half, band.half, band.half)
    row_pitches = (band.operator_pitch, band.pitch, band.weights_pitch, band.weights_pitch, stationary)
    coarse_row_pitches = (2 * band.operator_pitch, 2 * band.pitch, band.weights_pitch, band.weights_pitch, stationary)
    for k in range(len(recipe.factors)):
        part = recipe.factors[k, 0]
        row = recipe.factors[k, 1]
        plane = recipe.factors[k, 2]
        parity = recipe.factors[k, 3]
        shift = recipe.factors[k, 4]
        plane_start = starts[part] + row * row_pitches[part] + plane * plane_pitches[part]
        factor_offsets[_IN_ROW_ZERO, k] = plane_start + parity * band.half + shift
        factor_offsets[_PER_ROW, k] = coarse_row_pitches[part]


@helper
def _evaluate_sums(
    block: np.ndarray, band: Band, recipe: GalerkinRecipe, offsets: np.ndarray, first: int, stop: int
) -> None:
    """Write sums `first` to `stop` - 1 of the recipe to their planes. `offsets` says where each factor starts."""
    zero = splat16(block, 0)
    length = band.vectors * WIDE
    for k in range(first, stop):
        target = band.products + recipe.targets[k] * band.half
        first_factor = 2 * recipe.starts[k]
        stop_factor = 2 * recipe.starts[k + 1]
        # Two vectors are summed at once. If their count is odd, the last is padding, and gets zeros.
        for t in range(0, length, 2 * WIDE):
            low = high = zero
            for factor in range(first_factor, stop_factor, 2):
                a = load(offsets, factor, 0) + t
                b = load(offsets, factor + 1, 0) + t
                low = fma(load(block, a, zero), load(block, b, zero), low)
                high = fma(load(block, a + WIDE, zero), load(block, b + WIDE, zero), high)
            store(block, target + t, low)
            store(block, target + t + WIDE, high if t + WIDE < length else zero)


@helper
def compute_coarse_row(
    block: np.ndarray, band: Band, recipe: GalerkinRecipe, factor_offsets: np.ndarray, row: int
) -> None:
    """Write the couplings and row sum of a band's coarse row to the planes from FIRST_COARSE_PLANE on.

    The band must hold its operator, weights and deficits, and `factor_offsets` is from `prepare_products`. Rows must be
    computed in order. Row 0 yields no result, but only the part of AP that row 1 needs.
    """
    zero = splat16(block, 0)
    half = band.half
    coarse_columns = (band.columns + 1) >> 1
    ap_start = band.products + _FIRST_AP_PLANE * half

    in_row_zero = factor_offsets[_IN_ROW_ZERO]
    per_row = factor_offsets[_PER_ROW]
    offsets = factor_offsets[_IN_CURRENT_ROW]
    for k in range(len(offsets)):
        store(offsets, k, load(in_row_zero, k, 0) + row * load(per_row, k, 0))

    stop_ap = recipe.ap_sums if row > 0 else recipe.odd_row_sums
    _evaluate_sums(block, band, recipe, offsets, 0, stop_ap)
    # Coarse column 0 also restricts from fine column -1, but only in an even period. In an odd one, column -1 stands
    # for a coarse column.
    wraps = band.periodic != 0 and (band.columns & 1) == 0
    for plane in range(recipe.ap_sums):
        plane_start = ap_start + plane * half
        last_cell = load(block, plane_start + coarse_columns - 1, 0.0) if wraps else 0.0
        store(block, plane_start - 1, last_cell)

    if row > 0:
        _evaluate_sums(block, band, recipe, offsets, recipe.ap_sums, len(recipe.targets))
    # The entry after the last coarse column has restricted from the last cell, but is no node.
    for plane in range(FIRST_COARSE_PLANE, _FIRST_AP_PLANE):
        store(block, band.products + plane * half + coarse_columns, 0.0)

    # Carry AP of the odd fine row over to the next coarse row, with its cell -1.
    for plane in range(recipe.odd_row_sums):
        plane_start = ap_start + plane * half
        for at in range(plane_start - WIDE, plane_start + band.vectors * WIDE, WIDE):
            store(block, at + recipe.ap_sums * half, load(block, at, zero))
