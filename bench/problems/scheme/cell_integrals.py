"""Integrate a datum, such as the source or c, over the cell of each node.

The integral is the cell's volume times the datum's mean there. For `Materials` and `Cells` that mean comes from the
areas that their parts cover, and is exact for constant parts. For a function it is the value at the cell's centre (the
midpoint rule), unless the function jumps in the cell, where `jump_means` averages it.

The argument `what` is always the name by which error messages call the datum.
"""

from typing import TYPE_CHECKING

import numpy as np

from bench.problems.data import Datum, is_zero, sample
from bench.problems.features.sampled import function_jumps
from bench.problems.geometry import coverage
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials, Piecewise
from bench.problems.scheme.indexing import compact
from bench.problems.scheme.jump_means import cell_means
from bench.problems.scheme.mesh import Mesh

if TYPE_CHECKING:
    from shapely import Geometry

    from bench.problems.geometry.apertures import Apertures

_LEAST_AREA = 1e-13
"""A covered area of less than this share of a cell is rounding error, and has no centroid."""
_MANTISSA_BITS = 42
"""The means of piecewise data are rounded to this many of a double's 53 bits, to clear them of rounding error."""
_TINY = 1e-300
"""The least sum by which weights are divided, so that weights that are all zero stay zero."""


def integrate_over_cells(mesh: Mesh, what: str, datum: Datum) -> np.ndarray:
    """Return a datum's integral over what belongs to each node, relative to `Mesh.cell_size`.

    The array broadcasts to the mesh's shape. Only the entries of nodes that have equations mean anything.
    """
    if is_zero(datum):
        return np.zeros((1, 1))
    volumes = mesh.cell_volumes()
    if isinstance(datum, Piecewise):
        means = _piecewise_means(mesh.grid, what, datum)[mesh.box]
    else:
        means = _sampled_means(mesh, what, datum)
    integrals = compact(means) * volumes
    if mesh.cut_cells is not None and len(mesh.cut_cells.pieces.area):
        _reassign_pieces(integrals, volumes, mesh.grid, mesh.cut_cells, what, datum)
    return integrals


def node_volumes(mesh: Mesh) -> np.ndarray:
    """Return the volume that belongs to each node. It differs from `Mesh.cell_volumes` where a wall divides a cell."""
    return integrate_over_cells(mesh, "volume", 1.0)


def _sampled_means(mesh: Mesh, what: str, datum: Datum) -> np.ndarray:
    """Return the mean of a number or a function over each cell. A function is asked only where it is needed."""
    needed = mesh.active
    if mesh.cut_cells is not None:
        is_open = mesh.cut_cells.area > 0
        needed = is_open if needed is None else is_open & needed

    # The whole mesh has points on Dirichlet sides and walls, where a source need not be finite. It counts as 0 there.
    means = sample(what, datum, *mesh.cell_centres(), needed, strict=not mesh.whole)
    if mesh.whole:
        means = np.nan_to_num(means, posinf=0, neginf=0)
    if not callable(datum) or not function_jumps(mesh.grid, datum):
        return means

    means_at_jumps = cell_means(mesh.grid, datum)[mesh.box]
    has_jump = np.isfinite(means_at_jumps)
    if needed is not None:
        has_jump &= needed
    return np.where(has_jump, means_at_jumps, means)


def _piecewise_means(grid: Grid, what: str, datum: Piecewise) -> np.ndarray:
    """Return the mean of a piecewise datum over the part of each cell that is in the region, in the grid's shape."""
    integrals = np.zeros(grid.shape)
    volumes = np.zeros(grid.shape)
    _add_integral(integrals, grid, what, datum, grid.region)
    _add_integral(volumes, grid, what, 1.0, grid.region)
    means = integrals / np.where(volumes > 0, volumes, np.inf)

    # Rounding error must not make a uniform datum look as if it varied, which would cost the kernels' fast path.
    mantissa, exponent = np.frexp(means)
    scale = 2.0**_MANTISSA_BITS
    return np.ldexp(np.rint(mantissa * scale) / scale, exponent)


def _add_integral(integrals: np.ndarray, grid: Grid, what: str, datum: Datum, polygon: "Geometry") -> None:
    """Add a datum's integral over a polygon, given in steps, to the `integrals` of the cells that it covers."""
    if polygon.area == 0 or is_zero(datum):
        return
    if isinstance(datum, Materials):
        _add_materials(integrals, grid, what, datum, polygon)
    else:
        _add_by_centroids(integrals, grid, what, datum, polygon)


def _add_materials(integrals: np.ndarray, grid: Grid, what: str, materials: Materials, polygon: "Geometry") -> None:
    """Integrate each material over its own part of a polygon, and the default over the rest."""
    import shapely

    from bench.problems.geometry.outlines import in_steps

    parts = [(in_steps(shape, grid.axes, rounded=False), value) for shape, value in materials.visible()]
    shapely.prepare(polygon)
    for shape, value in parts:
        overlap = shape if polygon.covers(shape) else polygon & shape
        _add_integral(integrals, grid, what, value, overlap)
    if not is_zero(materials.default):
        rest = polygon - shapely.union_all([shape for shape, _ in parts])
        _add_integral(integrals, grid, what, materials.default, rest)


def _add_by_centroids(integrals: np.ndarray, grid: Grid, what: str, datum: Datum, polygon: "Geometry") -> None:
    """Cut a polygon along a lattice, and add each fragment's volume times the datum's value at its centroid."""
    lattice = (_lattice_borders(grid, datum, polygon, 0), _lattice_borders(grid, datum, polygon, 1))
    covered = coverage.Coverage(coverage.fragments(polygon, lattice), lattice)
    lattice_areas = covered.area()
    fragments = np.nonzero(lattice_areas > _LEAST_AREA)
    areas = lattice_areas[fragments]

    def centroids(direction: int) -> np.ndarray:
        borders = lattice[direction]
        interval = fragments[direction]
        # Moments are about the lower corner of each of the lattice's rectangles.
        offset = np.clip(covered.moment(direction)[fragments] / areas, 0, np.diff(borders)[interval])
        return borders[interval] + offset

    def nodes(direction: int) -> np.ndarray:
        node_of_interval = np.floor(lattice[direction][:-1] + 0.5).astype(int) % grid.axes[direction].count
        return node_of_interval[fragments[direction]]

    a, b = grid.coordinates_at(centroids(0), centroids(1))
    volumes = areas * a if grid.domain.coordinates[0] == "r" else areas
    np.add.at(integrals, (nodes(0), nodes(1)), volumes * sample(what, datum, a, b))


def _lattice_borders(grid: Grid, datum: Datum, polygon: "Geometry", direction: int) -> np.ndarray:
    """Return, in steps, the borders along a direction of the nodes' cells that a polygon spans.

    For `Cells`, their own borders are added, so that the datum is constant between any two.
    """
    first_node = np.floor(polygon.bounds[direction] + 0.5)
    last_node = np.floor(polygon.bounds[direction + 2] + 0.5)
    borders = np.arange(first_node, last_node + 2) - 0.5
    if not isinstance(datum, Cells):
        return borders
    axis = grid.axes[direction]
    data_borders = (datum.borders(direction) - axis.low) / axis.step
    return np.union1d(borders, data_borders[(data_borders > borders[0]) & (data_borders < borders[-1])])


def _reassign_pieces(
    integrals: np.ndarray, volumes: np.ndarray, grid: Grid, cut_cells: "Apertures", what: str, datum: Datum
) -> None:
    """Move the integrals of cells that a thin wall divides to the nodes that own their pieces, in place.

    A node keeps one piece of such a cell, and the others belong to neighbours on their own side of the wall. Each piece
    is integrated by itself, so that no part of a source crosses the wall.
    """
    pieces = cut_cells.pieces
    cell_of_piece = tuple(pieces.cell.T)
    _, group = np.unique(pieces.cell, axis=0, return_inverse=True)
    group = group.ravel()

    def sum_over_cell(values: np.ndarray) -> np.ndarray:
        """Return, for each piece, the sum of a value over all the pieces of its cell."""
        return np.bincount(group, values)[group]

    def share_of_cell(weights: np.ndarray) -> np.ndarray:
        return weights / np.maximum(sum_over_cell(weights), _TINY)

    points = grid.coordinates_at(*grid.wrap(pieces.point).T)
    values = np.nan_to_num(sample(what, datum, *points, strict=False))
    piece_integrals = values * volumes[cell_of_piece] * share_of_cell(pieces.area)
    if isinstance(datum, Piecewise):
        # The cell's integral is exact, so the pieces must add up to it. They share what is missing in proportion to
        # their own integrals, or to their areas if those are all zero.
        missing = integrals[cell_of_piece] - sum_over_cell(piece_integrals)
        sizes = np.abs(piece_integrals)
        shares = np.where(sum_over_cell(sizes) > 0, share_of_cell(sizes), share_of_cell(pieces.area))
        piece_integrals += missing * shares

    integrals[cell_of_piece] = 0
    has_owner = pieces.owner[:, 0] >= 0
    np.add.at(integrals, tuple(pieces.owner[has_owner].T), piece_integrals[has_owner])
