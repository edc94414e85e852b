"""The one relaxation kernel, which Jacobi, Gauss-Seidel, SOR, red-black and Chebyshev all run on.

`u` and `g` (the scaled rhs) are in a layout's order. Jacobi keeps two iterates in `u`, `flip` apart;
for the in-place methods `flip` is zero.
"""

import numpy as np

from kernels.jit import helper, inline, kernel, not_literal
from kernels.relaxation.runs import COLUMN, HUB, KIND, LENGTH, NEIGHBOUR, SERIAL, START, UNIFORM, Program
from kernels.simd import LANES, Lanes, fma, keep_loops_rolled, load, splat, store, total
from kernels.threads import ThreadGroup, Tile, barrier, tile


@inline
def _five(old: Lanes, weights: tuple[Lanes, ...], offsets: tuple[int, ...], u: np.ndarray, at: int) -> Lanes:
    r = fma(weights[0], load(u, at + offsets[0], old), -0.0 - old)  # unlike 0.0 - old, it fuses into the fma
    r = fma(weights[1], load(u, at + offsets[1], old), r)
    r = fma(weights[2], load(u, at + offsets[2], old), r)
    return fma(weights[3], load(u, at + offsets[3], old), r)


@inline
def _four(like: Lanes, table: np.ndarray, column: int) -> tuple[Lanes, ...]:
    pitch = table.shape[1]
    return (
        load(table, column, like),
        load(table, column + pitch, like),
        load(table, column + 2 * pitch, like),
        load(table, column + 3 * pitch, like),
    )


@inline
def _varying(
    old: Lanes,
    table: np.ndarray,
    column: int,
    runs: np.ndarray,
    run: int,
    offsets: tuple[int, ...],
    u: np.ndarray,
    at: int,
) -> Lanes:
    r = _five(old, _four(old, table, column), offsets, u, at)
    if len(table) == 8:
        for k in range(4, 8):
            r = fma(load(table, column + k * table.shape[1], old), load(u, at + runs[run, NEIGHBOUR + k], old), r)
    return r


@inline
def _visit(
    program: Program,
    first: int,
    last: int,
    g: np.ndarray,
    u: np.ndarray,
    source: int,
    target: int,
    omega: float,
    write: bool,
) -> float:
    """Relax runs first..last, or with `write` off return the sum of their squared residuals."""
    runs, table, pole = program.runs, program.table, program.pole
    squares, wide = 0.0, splat(0.0)
    for signed in range(first, last):
        run = max(signed, 0)  # a visibly non-negative index drops Numba's wrap-around check
        kind = runs[run, KIND]
        if kind == HUB:
            centre = load(u, source + pole[0, 0], 0.0)
            r = -centre
            for j in range(pole.shape[1]):
                r += table[0, j] * load(u, source + pole[1, j], 0.0)
            r += load(g, pole[0, 0], 0.0)
            squares += r * r
            for j in range(pole.shape[1] if write else 0):
                store(u, target + pole[0, j], fma(omega, r, centre))
            continue
        start, length, column = runs[run, START], runs[run, LENGTH], runs[run, COLUMN]
        offsets = (runs[run, NEIGHBOUR], runs[run, NEIGHBOUR + 1], runs[run, NEIGHBOUR + 2], runs[run, NEIGHBOUR + 3])
        read, put, done = source + start, target + start, 0
        if length >= LANES and kind != SERIAL:
            # A ragged end is finished by one overlapping vector, from the values saved here.
            end, done = length - LANES, length // LANES * LANES
            saved = load(u, read + end, wide)
            if kind == UNIFORM:
                weights = _four(0.0, table, column)
                for t in range(0, end if write else done, LANES):
                    old = load(u, read + t, wide)
                    v = _five(old, weights, offsets, u, read + t) + load(g, start + t, wide)
                    if write:
                        store(u, put + t, fma(omega, v, old))
                    else:
                        wide = fma(v, v, wide)
                v = _five(saved, weights, offsets, u, read + end)
            else:
                for t in range(0, end if write else done, LANES):
                    old = load(u, read + t, wide)
                    v = _varying(old, table, column + t, runs, run, offsets, u, read + t) + load(g, start + t, wide)
                    if write:
                        store(u, put + t, fma(omega, v, old))
                    else:
                        wide = fma(v, v, wide)
                v = _varying(saved, table, column + end, runs, run, offsets, u, read + end)
            if write:
                store(u, put + end, fma(omega, v + load(g, start + end, wide), saved))
                continue
        step = 0 if kind == UNIFORM else 1
        for t in range(done, length):
            centre = load(u, read + t, 0.0)
            r = _varying(centre, table, column + step * t, runs, run, offsets, u, read + t) + load(g, start + t, 0.0)
            if write:
                store(u, put + t, fma(omega, r, centre))
            else:
                squares += r * r
    return 0.0 if write else squares + total(wide)


@helper
def _measure(program: Program, row: int, passes: int, g: np.ndarray, u: np.ndarray, source: int) -> float:
    keep_loops_rolled()
    starts = program.starts
    return _visit(program, starts[row * passes], starts[(row + 1) * passes], g, u, source, source, 0.0, False)


@helper
def _sweep(
    program: Program, g: np.ndarray, u: np.ndarray, flip: int, iteration: int, omegas: np.ndarray, share: Tile,
    lag: int, stride: int, hot: int, squares: np.ndarray,
) -> None:  # fmt: skip
    """Make len(omegas) sweeps over a tile in one trip through memory, each stage `lag` rows behind the last.

    `omegas` is (sweeps, passes). If `stride` is positive, each sweep is followed by a stage that adds
    the squared residual of every stride-th row, `hot` among them, to `squares[sweep]`.
    """
    keep_loops_rolled()
    starts = program.starts
    sweeps, passes = omegas.shape
    low, high, low_slope, high_slope = share
    depth = sweeps * (passes + (stride > 0))
    for front in range(low, high + (depth - 1) * (lag + high_slope)):
        row, first, last = front, low, high
        for t in range(sweeps):
            source = ((iteration + t) & 1) * flip
            for part in range(passes):
                if first <= row < last:
                    line = np.uint64(row * passes + part)
                    runs = starts[line], starts[line + np.uint64(1)]
                    _visit(program, runs[0], runs[1], g, u, source, flip - source, omegas[t, part], True)
                row, first, last = row - lag, first + low_slope, last + high_slope
            if stride > 0:
                if (row - hot) & (stride - 1) == 0 and first <= row < last:
                    squares[t] += _measure(program, row, passes, g, u, flip - source)
                row, first, last = row - lag, first + low_slope, last + high_slope


@kernel
def sweep_blocks(
    program: Program, g: np.ndarray, u: np.ndarray, flip: int, iteration: int, omegas: np.ndarray, block: int,
    stride: int, hot: int, group: ThreadGroup, squares: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """Make len(omegas) sweeps, `block` to each trip through memory, sampling residuals as `_sweep` does.

    Then write each row's squared residual into `rows`.
    """
    count, passes = len(rows), omegas.shape[1]
    for first in range(0, len(omegas), block):
        part = omegas[first : first + block]
        for phase in range(2):
            share = tile(group, count, len(part) * (passes + 1), phase)
            _sweep(program, g, u, flip, iteration + first, part, share, not_literal(1), stride, hot, squares[first:])
            barrier(group)
    for row in range(count * group.number // len(group.counts), count * (group.number + 1) // len(group.counts)):
        rows[row] = _measure(program, row, passes, g, u, ((iteration + len(omegas)) & 1) * flip)


@kernel
def sweep_until(
    program: Program, g: np.ndarray, u: np.ndarray, flip: int, iteration: int, omegas: np.ndarray, lag: int,
    goal: float, ceiling: float, hot: int, rows: np.ndarray,
) -> tuple[int, float, int]:  # fmt: skip
    """Sweep until the squared residual is at most `goal`, or passes `ceiling`, or `omegas` runs out.

    Return (sweeps made, squared residual, row with the largest residual). The test is exact yet
    nearly free: a few rows whose residual alone exceeds the goal prove that the whole does.
    """
    count, done, zero = len(rows), 0, not_literal(0)
    while done < len(omegas):
        everything = Tile(zero, count, zero, zero)
        _sweep(program, g, u, flip, iteration + done, omegas[done : done + 1], everything, lag, zero, zero, rows)
        done += 1
        source, part, row = ((iteration + done) & 1) * flip, 0.0, hot
        for _ in range(count):
            part += _measure(program, row, omegas.shape[1], g, u, source)
            if not part <= goal:
                break
            row = row + 1 if row + 1 < count else 0
        if not goal < part < ceiling:
            break
    squares = 0.0
    for row in range(count):
        rows[row] = _measure(program, row, omegas.shape[1], g, u, ((iteration + done) & 1) * flip)
        squares += rows[row]
    for row in range(count):
        if rows[row] > rows[hot]:
            hot = row
    return done, squares, hot
