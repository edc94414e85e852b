"""Cut a layout's lines into runs: stretches of nodes that one vector loop can update.

A run carries its own offsets to the neighbours, so periodic seams need no ghost copies, and its own
kind, so the regular interior of a cut region runs as fast as a square.
"""

from typing import NamedTuple

import numpy as np

from kernels.jit import helper, inline, kernel
from kernels.relaxation.layouts import Layout, Place, position
from kernels.stencil import EAST, OFFSETS, Stencil

START, LENGTH, KIND, COLUMN, NEIGHBOUR = range(5)  # the fields of a run; one neighbour a coupling
UNIFORM, VARYING, SERIAL, HUB = range(4)
_SHORTEST_UNIFORM = 12


class Program(NamedTuple):
    """One sweep: each line's first run, the runs, their coefficients, and the positions of the hub's row and ring."""

    starts: np.ndarray
    runs: np.ndarray
    table: np.ndarray
    pole: np.ndarray


class _Box(NamedTuple):
    """The stencil's shape, the step along a line, and whether each direction wraps."""

    m: int
    n: int
    di: int
    dj: int
    wrap_i: bool
    wrap_j: bool


def compile_runs(stencil: Stencil, layout: Layout, hub_last: bool) -> Program:
    """Return the runs of one sweep. The hub, if any, goes first or last."""
    m, n = stencil.shape
    points, count = len(stencil.couplings), len(layout.lines)
    per_node = stencil.per_node or layout.serial
    most = 4 * count + 1 + (2 * m * n // _SHORTEST_UNIFORM if per_node else 0)
    starts = np.empty(count + 1, np.int64)
    runs = np.empty((most, NEIGHBOUR + points), np.int64)
    table = np.empty((points, (m * n if per_node else m) + n + 8))
    pole = np.empty((2, n if stencil.pole else 0), np.int64)
    program = Program(starts, runs, table, pole)
    _compile(
        stencil.couplings, stencil.diagonal, _Box(m, n, *layout.step, *stencil.periodic), layout.place, layout.lines,
        per_node, layout.serial, hub_last, program,
    )  # fmt: skip
    return program


@helper
def _offset(place: Place, box: _Box, i: int, j: int, k: int) -> int:
    a, b = i + OFFSETS[k][0], j + OFFSETS[k][1]
    if box.wrap_i and not 0 <= a < box.m:
        a -= OFFSETS[k][0] * box.m
    if box.wrap_j and not 0 <= b < box.n:
        b -= OFFSETS[k][1] * box.n
    return position(place, a, b) - position(place, i, j)


@inline
def _repeats(a: np.ndarray, diagonal: np.ndarray, i: int, j: int, di: int, dj: int, most: int) -> int:
    """Count the nodes from (i, j) on that share its coefficients."""
    for t in range(1, most):
        row, column = np.uint64(i + t * di), np.uint64(j + t * dj)
        same = (diagonal[row, column] > 0) == (diagonal[i, j] > 0)
        for k in range(4):
            same &= a[k, row, column] == a[k, i, j]
        if not same:
            return t
    return most


@kernel
def _compile(
    a: np.ndarray, diagonal: np.ndarray, box: _Box, place: Place, lines: np.ndarray,
    per_node: bool, serial: bool, hub_last: bool, program: Program,
) -> None:  # fmt: skip
    starts, runs, table, pole = program
    di, dj = box.di, box.dj
    points, has_hub = len(a), pole.shape[1] > 0
    for j in range(pole.shape[1]):
        pole[0, j], pole[1, j] = position(place, 0, j), position(place, 1, j)
        table[0, j] = a[EAST, 0, min(j, a.shape[2] - 1)]
    used, count = pole.shape[1], 0
    if not per_node:
        for k in range(points):
            for i in range(a.shape[1]):
                table[k, used + i] = a[k, i, 0]

    for line in range(len(lines)):
        starts[line] = count
        i, j, left = lines[line, 0], lines[line, 1], lines[line, 2]
        if has_hub and line == 0 and not hub_last:
            runs[count, KIND] = HUB
            count += 1
        if has_hub and i == 0:
            i, j, left = i + di, j + dj, left - 1 if di else 0
        while left > 0:
            # Only the two ends of a line can wrap round differently from the rest.
            length = left
            if left > 1 and (box.wrap_i or box.wrap_j):
                for k in range(points):
                    own = _offset(place, box, i, j, k)
                    if own != _offset(place, box, i + di, j + dj, k):
                        length = 1
                    elif own != _offset(place, box, i + (left - 1) * di, j + (left - 1) * dj, k):
                        length = min(length, left - 1)
            kind, column = (SERIAL if serial else VARYING), used
            if not per_node:
                kind = UNIFORM if di == 0 or a.shape[1] == 1 else VARYING
                column += min(i, a.shape[1] - 1)
            elif points == 4:
                same = _repeats(a, diagonal, i, j, di, dj, length)
                if diagonal[i, j] == 0 and (same >= _SHORTEST_UNIFORM or same == length):
                    i, j, left = i + same * di, j + same * dj, left - same
                    continue
                if same >= _SHORTEST_UNIFORM:
                    kind, length = UNIFORM, same
                else:
                    taken = same
                    while taken < length:
                        ahead = min(length - taken, _SHORTEST_UNIFORM)
                        same = _repeats(a, diagonal, i + taken * di, j + taken * dj, di, dj, ahead)
                        if same == _SHORTEST_UNIFORM:
                            break
                        taken += same
                    length = taken
            if per_node:
                for t in range(1 if kind == UNIFORM else length):
                    for k in range(points):
                        table[k, used] = a[k, min(i + t * di, a.shape[1] - 1), min(j + t * dj, a.shape[2] - 1)]
                    used += 1
            runs[count, START], runs[count, LENGTH] = position(place, i, j), length
            runs[count, KIND], runs[count, COLUMN] = kind, column
            for k in range(points):
                runs[count, NEIGHBOUR + k] = _offset(place, box, i, j, k)
            count += 1
            i, j, left = i + length * di, j + length * dj, left - length
    if has_hub and hub_last:
        runs[count, KIND] = HUB
        count += 1
    starts[len(lines)] = count
