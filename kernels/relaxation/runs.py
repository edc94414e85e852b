"""Cut a layout's lines into runs: stretches of nodes that one loop of `sweeps` can update.

All nodes of a run have the same offsets in memory to their neighbours. The ends of a periodic line become runs of
their own, with offsets that reach across the seam, so no ghost copies are needed. A run also has a kind, so the
regular interior of a cut region loads no coefficients, and is as fast as a square. A row through a hole, for example:

    nodes    o o o o o o o o o o o o o o x x . . . . . . . . . . . . . x x x o o o o o o o o o o o o o
    runs     |-------- UNIFORM --------| |-|          no run           |---| |------- UNIFORM -------|
                                       VARYING                        VARYING

Here "o" are nodes with equal couplings, "x" are nodes by a wall, each with its own, and "." are no unknowns.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.neighbours import EAST, OFFSETS
from kernels.relaxation.layouts import IndexMap, SweepLayout, position
from kernels.stencil import Stencil

# The fields of a run, which is one row of `SweepPlan.runs`.
START = 0  # the position of its first node
LENGTH = 1  # its number of nodes
KIND = 2
COLUMN = 3  # its first column in `SweepPlan.couplings`
NEIGHBOUR = 4  # field NEIGHBOUR + k is the offset from a node's position to that of its k-th neighbour

# The kinds of run.
UNIFORM = 0  # all its nodes share one column of couplings
VARYING = 1  # each node has the next column
SERIAL = 2  # like VARYING, but each node needs the one before, so it is not vectorised
POLE = 3  # it stands for the pole, and has no other field

# The rows of `SweepPlan.pole`.
POLE_COPIES = 0  # the positions of row 0, which repeats the pole's value
POLE_NEIGHBOURS = 1  # the positions of row 1

_SHORTEST_UNIFORM = 12
"""A shorter stretch of equal nodes is not worth a run of its own, and joins a varying one. The value is tuned."""
_SPARE_COLUMNS = 8
"""Spare room at the end of the table of couplings."""


class SweepPlan(NamedTuple):
    """All that the kernels need to know of a stencil and its layout. The arrays may end in unused room."""

    first_runs: np.ndarray
    """The runs of line k are those from `first_runs[k]` up to, but without, `first_runs[k + 1]`."""
    runs: np.ndarray
    """A row for each run, with the fields above."""
    couplings: np.ndarray
    """A table with a row for each neighbour. If there is a pole, its n couplings come first, in row 0."""
    pole: np.ndarray
    """(2, n), with the rows above, or (2, 0) if there is no pole."""


class _Geometry(NamedTuple):
    """The stencil's shape, the step in the grid along a line, and whether each direction is periodic."""

    m: int
    n: int
    di: int
    dj: int
    wrap_i: bool
    wrap_j: bool


def plan_sweep(stencil: Stencil, layout: SweepLayout, pole_last: bool) -> SweepPlan:
    """Return the runs of one sweep. The pole, if there is one, is updated first, or last if `pole_last`."""
    m, n = stencil.shape
    neighbours = len(stencil.couplings)
    line_count = len(layout.lines)
    per_node = stencil.per_node or layout.serial

    # Allow for a few runs in each line, which a seam may cut at both ends, and for the pole.
    most_runs = 4 * line_count + 1
    if per_node:
        # Each long stretch of equal nodes may add its own run, and a varying one after it.
        most_runs += 2 * m * n // _SHORTEST_UNIFORM
    node_columns = m * n if per_node else m
    plan = SweepPlan(
        first_runs=np.empty(line_count + 1, np.int64),
        runs=np.empty((most_runs, NEIGHBOUR + neighbours), np.int64),
        couplings=np.empty((neighbours, n + node_columns + _SPARE_COLUMNS)),
        pole=np.empty((2, n if stencil.pole else 0), np.int64),
    )
    geometry = _Geometry(m, n, *layout.step, *stencil.periodic)
    _fill_plan(
        stencil.couplings,
        stencil.diagonal,
        geometry,
        layout.index_map,
        layout.lines,
        per_node,
        layout.serial,
        pole_last,
        plan,
    )
    return plan


def there_and_back(plan: SweepPlan) -> SweepPlan:
    """Return the plan of a sweep that is followed by its reverse. It has twice the lines."""
    first_runs = plan.first_runs
    runs = plan.runs[: first_runs[-1]]

    # The kernels go through a run in one direction only. So on the way back, each node of a serial run is a run.
    is_serial = runs[:, KIND] == SERIAL
    pieces = np.where(is_serial, runs[:, LENGTH], 1)
    first_pieces = np.r_[0, np.cumsum(pieces)]
    back = np.repeat(runs, pieces, axis=0)
    place_in_run = np.arange(len(back)) - np.repeat(first_pieces[:-1], pieces)
    back[:, START] += place_in_run
    back[:, COLUMN] += place_in_run
    back[np.repeat(is_serial, pieces), LENGTH] = 1

    ends_of_lines_back = len(runs) + len(back) - first_pieces[first_runs[-2::-1]]
    return plan._replace(first_runs=np.r_[first_runs, ends_of_lines_back], runs=np.concatenate([runs, back[::-1]]))


@helper
def _neighbour_offset(index_map: IndexMap, geometry: _Geometry, i: int, j: int, k: int) -> int:
    """Return how far the k-th neighbour of node (i, j) lies from it in memory, across a periodic seam if need be."""
    step_i, step_j = OFFSETS[k]
    other_i = i + step_i
    other_j = j + step_j
    if geometry.wrap_i and not 0 <= other_i < geometry.m:
        other_i -= step_i * geometry.m
    if geometry.wrap_j and not 0 <= other_j < geometry.n:
        other_j -= step_j * geometry.n
    return position(index_map, other_i, other_j) - position(index_map, i, j)


@inline
def _count_equal_offsets(index_map: IndexMap, geometry: _Geometry, neighbours: int, i: int, j: int, left: int) -> int:
    """Count the nodes from (i, j) on that share its offsets, of the `left` ≥ 2 that remain of a periodic line.

    Only the two ends of a line can wrap round differently from the rest, so only they are compared.
    """
    di, dj = geometry.di, geometry.dj
    last_i = i + (left - 1) * di
    last_j = j + (left - 1) * dj
    count = left
    for k in range(neighbours):
        offset = _neighbour_offset(index_map, geometry, i, j, k)
        if offset != _neighbour_offset(index_map, geometry, i + di, j + dj, k):
            count = 1
        elif offset != _neighbour_offset(index_map, geometry, last_i, last_j, k):
            count = min(count, left - 1)
    return count


@inline
def _count_equal_nodes(couplings: np.ndarray, diagonal: np.ndarray, i: int, j: int, di: int, dj: int, most: int) -> int:
    """Count the nodes from (i, j) on, up to `most`, that have its four couplings, and are unknowns just if it is."""
    for t in range(1, most):
        row = np.uint64(i + t * di)
        column = np.uint64(j + t * dj)
        equal = (diagonal[row, column] > 0) == (diagonal[i, j] > 0)
        for k in range(4):
            equal &= couplings[k, row, column] == couplings[k, i, j]
        if not equal:
            return t
    return most


@inline
def _count_varying_nodes(
    couplings: np.ndarray, diagonal: np.ndarray, i: int, j: int, di: int, dj: int, known: int, most: int
) -> int:
    """Count the nodes from (i, j) on, up to `most`, before a stretch of equal nodes that is worth its own run.

    The first `known` nodes have been looked at already.
    """
    count = known
    while count < most:
        ahead = min(most - count, _SHORTEST_UNIFORM)
        equal = _count_equal_nodes(couplings, diagonal, i + count * di, j + count * dj, di, dj, ahead)
        if equal == _SHORTEST_UNIFORM:
            break
        count += equal
    return count


@kernel
def _fill_plan(
    couplings: np.ndarray,
    diagonal: np.ndarray,
    geometry: _Geometry,
    index_map: IndexMap,
    lines: np.ndarray,
    per_node: bool,
    serial: bool,
    pole_last: bool,
    plan: SweepPlan,
) -> None:
    """Fill the arrays of `plan`, from the arrays of a stencil and of its layout.

    With `per_node`, each run gets columns of its own in the table of couplings. Otherwise the table has one column for
    each row of the stencil's couplings, and the runs share them.
    """
    first_runs, runs, table, pole = plan
    di, dj = geometry.di, geometry.dj
    neighbours = len(couplings)
    # Indices into `couplings` are clamped to these, since an axis on which they do not vary has only index 0.
    last_row = couplings.shape[1] - 1
    last_column = couplings.shape[2] - 1

    has_pole = pole.shape[1] > 0
    for j in range(pole.shape[1]):
        pole[POLE_COPIES, j] = position(index_map, 0, j)
        pole[POLE_NEIGHBOURS, j] = position(index_map, 1, j)
        table[0, j] = couplings[EAST, 0, min(j, last_column)]
    next_column = pole.shape[1]
    if not per_node:
        for k in range(neighbours):
            for i in range(last_row + 1):
                table[k, next_column + i] = couplings[k, i, 0]

    run = 0
    for line in range(len(lines)):
        first_runs[line] = run
        if has_pole and line == 0 and not pole_last:
            runs[run, KIND] = POLE
            run += 1

        # (i, j) is the first of the line's nodes that is in no run yet, and `left` counts those nodes.
        i = lines[line, 0]
        j = lines[line, 1]
        left = lines[line, 2]
        if has_pole and i == 0:
            # Row 0 belongs to the pole's run. That is all of a line along the row, or one node of a line across it.
            left = 0 if di == 0 else left - 1
            i += di
            j += dj

        while left > 0:
            length = left
            if left > 1 and (geometry.wrap_i or geometry.wrap_j):
                length = _count_equal_offsets(index_map, geometry, neighbours, i, j, left)

            kind = SERIAL if serial else VARYING
            column = next_column
            is_needed = True
            if not per_node:
                column += min(i, last_row)
                if di == 0 or last_row == 0:
                    kind = UNIFORM
            elif neighbours == 4:
                equal = _count_equal_nodes(couplings, diagonal, i, j, di, dj, length)
                if diagonal[i, j] == 0 and (equal >= _SHORTEST_UNIFORM or equal == length):
                    # These nodes are no unknowns. A few of those amid a varying run do no harm, as they stay zero.
                    is_needed = False
                    length = equal
                elif equal >= _SHORTEST_UNIFORM:
                    kind = UNIFORM
                    length = equal
                else:
                    length = _count_varying_nodes(couplings, diagonal, i, j, di, dj, equal, length)

            if is_needed:
                if per_node:
                    own_columns = 1 if kind == UNIFORM else length
                    for t in range(own_columns):
                        node_i = min(i + t * di, last_row)
                        node_j = min(j + t * dj, last_column)
                        for k in range(neighbours):
                            table[k, next_column] = couplings[k, node_i, node_j]
                        next_column += 1
                runs[run, START] = position(index_map, i, j)
                runs[run, LENGTH] = length
                runs[run, KIND] = kind
                runs[run, COLUMN] = column
                for k in range(neighbours):
                    runs[run, NEIGHBOUR + k] = _neighbour_offset(index_map, geometry, i, j, k)
                run += 1
            i += length * di
            j += length * dj
            left -= length

    if has_pole and pole_last:
        runs[run, KIND] = POLE
        run += 1
    first_runs[len(lines)] = run
