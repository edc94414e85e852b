"""Integrals of a datum over the nodes' cells."""

from typing import Any

import numpy as np

from bench.problems.data import Datum, sample
from bench.problems.features.sampled import jumps
from bench.problems.geometry import coverage
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials, Piecewise
from bench.problems.scheme.mesh import Mesh, compact
from bench.problems.scheme.steps import cell_means


def _add(total: np.ndarray, grid: Grid, what: str, datum: Datum, shape: Any) -> None:
    """Add the integral over a polygon, in steps, to the cells that it covers. It is exact for constant pieces."""
    import shapely

    from bench.problems.geometry.outlines import in_steps

    if shape.area == 0 or (not callable(datum) and datum == 0):
        return
    if isinstance(datum, Materials):
        parts = [(in_steps(part, grid.axes, rounded=False), value) for part, value in datum.visible()]
        shapely.prepare(shape)
        for part, value in parts:
            _add(total, grid, what, value, part if shape.covers(part) else shape & part)
        if callable(datum.default) or datum.default != 0:
            _add(total, grid, what, datum.default, shape - shapely.union_all([part for part, _ in parts]))
        return
    borders, nodes = [], []
    for d, axis in enumerate(grid.axes):
        ends = np.arange(np.floor(shape.bounds[d] + 0.5), np.floor(shape.bounds[d + 2] + 0.5) + 2) - 0.5
        inner = (datum.borders(d) - axis.low) / axis.step if isinstance(datum, Cells) else np.zeros(0)
        borders.append(np.union1d(ends, inner[(inner > ends[0]) & (inner < ends[-1])]))
        nodes.append(np.floor(borders[d][:-1] + 0.5).astype(int) % axis.count)
    lattice = (borders[0], borders[1])
    covered = coverage.Coverage(coverage.fragments(shape, lattice), lattice)
    area = covered.area()
    i, j = np.nonzero(area > 1e-13)
    middles = (
        borders[d][at] + np.clip(covered.moment(d)[i, j] / area[i, j], 0, np.diff(borders[d])[at])
        for d, at in enumerate((i, j))
    )
    a, b = grid.place(*middles)
    weights = area[i, j] * (a if grid.domain.coordinates[0] == "r" else 1)
    np.add.at(total, (nodes[0][i], nodes[1][j]), weights * sample(what, datum, a, b))


def _means(grid: Grid, what: str, datum: Piecewise) -> np.ndarray:
    total, volume = np.zeros((2, *grid.shape))
    _add(total, grid, what, datum, grid.region)
    _add(volume, grid, what, 1.0, grid.region)
    means = total / np.where(volume > 0, volume, np.inf)
    # Rounding must not make a uniform datum look as if it varied, which would cost the fast path.
    mantissa, exponent = np.frexp(means)
    return np.ldexp(np.rint(mantissa * 2.0**42) / 2.0**42, exponent)


def integrated(mesh: Mesh, what: str, datum: Datum) -> np.ndarray:
    """Return a datum's integral over what belongs to each node, per whole cell."""
    if not callable(datum) and datum == 0:
        return np.zeros((1, 1))
    cells, volume = mesh.cells, mesh.volume()
    where = mesh.active if cells is None else cells.area > 0
    if cells is not None and mesh.active is not None:
        where = where & mesh.active
    if isinstance(datum, Piecewise):
        values = _means(mesh.grid, what, datum)[mesh.box]
    else:  # the whole mesh has points on the sides and walls, where a source need not be finite
        values = np.nan_to_num(sample(what, datum, *mesh.centres(), where, strict=not mesh.whole), posinf=0, neginf=0)
        if callable(datum) and jumps(mesh.grid, datum):
            means = cell_means(mesh.grid, datum)[mesh.box]
            values = np.where(np.isfinite(means) & (True if where is None else where), means, values)
    total = compact(values) * volume
    if cells is not None and len(cells.pieces.area):
        _share_out(mesh, what, datum, total, volume)
    return total


def _share_out(mesh: Mesh, what: str, datum: Datum, total: np.ndarray, volume: np.ndarray) -> None:
    """Give each piece of a divided cell its own part of the integral, so that none crosses a barrier."""
    assert mesh.cells is not None
    pieces = mesh.cells.pieces
    cell, group = tuple(pieces.cell.T), np.unique(pieces.cell, axis=0, return_inverse=True)[1].ravel()

    def shared(weights: np.ndarray) -> np.ndarray:
        return weights / np.maximum(np.bincount(group, weights), 1e-300)[group]

    values = np.nan_to_num(sample(what, datum, *mesh.grid.place(*mesh.grid.wrap(pieces.point).T), strict=False))
    parts = values * volume[cell] * shared(pieces.area)
    if isinstance(datum, Piecewise):  # the cell's integral is exact, and is kept
        missing = total[cell] - np.bincount(group, parts)[group]
        parts += missing * np.where(
            np.bincount(group, np.abs(parts))[group] > 0, shared(np.abs(parts)), shared(pieces.area)
        )
    total[cell], kept = 0, pieces.owner[:, 0] >= 0
    np.add.at(total, tuple(pieces.owner[kept].T), parts[kept])
