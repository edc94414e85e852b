"""Work out the flux of a solution through each side and wall of a graded grid, from the scheme's own balance.

The flux through a wall with a flux condition is the sum of its terms. The terms of a fixed node do not add up to zero,
and what is missing has come in through its Dirichlet edges. Likewise, what is missing at one copy of a node on a
periodic seam has come in through that side. So the fluxes balance the source exactly, and are of second order.
"""

import numpy as np

from bench.problems.graded.equations import GradedBlock
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.walls import Wall, conductivity_on
from bench.problems.polygons import as_rows, cross
from kernels.neighbours import OFFSETS


def net_inflow(block: GradedBlock, grid: GradedGrid, u: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return what the links and the diagonal term bring into some nodes. The load is left out, so it is linear in u."""
    own = u[nodes]
    inflow = -block.diagonal_term[nodes] * own
    for links, (di, dj) in zip(block.links, OFFSETS, strict=False):
        # A link to beyond the box is zero, so it does not matter which node stands in.
        neighbours = u.take(nodes + di * len(grid.lines[1]) + dj, mode="clip")
        inflow += links[nodes] * (neighbours - own)
    return inflow


def fluxes(
    block: GradedBlock, grid: GradedGrid, u: np.ndarray, remainder: np.ndarray | None = None
) -> dict[str, float]:
    """Return ∫ n·k∇u over each side and wall, by its name. `u` is an array over the nodes, with no NaN.

    `remainder` holds the digits of the solution that did not fit into `u`. In a good conductor they may be all there
    is to the differences between neighbours.
    """
    parts = [u] if remainder is None else [u, remainder]
    totals = dict.fromkeys(grid.problem.sides, 0.0)
    for wall, diagonal_term, load, slope_link in block.exchanges:
        inflow = load
        for part in parts:
            ends = part[wall.nodes]
            inflow = inflow - diagonal_term * ends + slope_link * (ends[0] - ends[1])
        totals[wall.name] += inflow.sum()

    held = [wall for wall in block.walls if wall.condition.is_dirichlet]
    seams = [wall for wall in block.walls if wall.condition.is_periodic]
    if seams:
        through = _reactions(block, grid, parts, held + seams, joins_seams=False)
        for direction in (0, 1):
            low, high = grid.domain.sides[2 * direction : 2 * direction + 2]
            if grid.periodic[direction]:
                totals[low] = (through.get(low, 0) - through.get(high, 0)) / 2
                totals[high] = -totals[low]
    for name, flux in _reactions(block, grid, parts, held, joins_seams=True).items():
        totals[name] += flux
    return {name: float(total) * block.cell_size for name, total in totals.items()}


def _reactions(
    block: GradedBlock, grid: GradedGrid, parts: list[np.ndarray], walls: list[Wall], joins_seams: bool
) -> dict[str, float]:
    """Return what must come in through each of some walls, by name, for their nodes to balance.

    Where two walls share a node, each first gets the flux that the gradient beside it gives. Only the rest is divided
    between them, by area.
    """
    if not walls:
        return {}
    names = list(dict.fromkeys(wall.name for wall in walls))
    owner = np.concatenate([np.full(wall.nodes.size, names.index(wall.name)) for wall in walls])
    areas = np.concatenate([wall.areas.ravel() for wall in walls]) + np.finfo(float).tiny  # An area on the axis is 0.
    same_node = np.arange(grid.node_count)
    if joins_seams and any(grid.periodic):
        same_node = grid.flat(grid.as_field(same_node))
    nodes, node_of_end = np.unique(
        same_node[np.concatenate([wall.nodes.ravel() for wall in walls])], return_inverse=True
    )

    copies = np.flatnonzero(np.isin(same_node, nodes)) if joins_seams and any(grid.periodic) else nodes
    inflow = block.load[copies] + sum(net_inflow(block, grid, part, copies) for part in parts)
    missing = -np.bincount(np.searchsorted(nodes, same_node[copies]), inflow, len(nodes))

    some_owner = np.zeros(len(nodes), int)
    some_owner[node_of_end] = owner
    is_shared = (np.bincount(node_of_end, owner != some_owner[node_of_end]) > 0)[node_of_end]
    direct = np.zeros(len(owner))
    first = 0
    for wall in walls:
        own = slice(first, first + wall.nodes.size)
        if is_shared[own].any():
            direct[own] = is_shared[own] * (wall.areas * _flux_density(wall, grid, parts)).ravel()
        first = own.stop
    rest = missing - np.bincount(node_of_end, direct)
    by_end = direct + rest[node_of_end] * areas / np.bincount(node_of_end, areas)[node_of_end]
    return dict(zip(names, np.bincount(owner, by_end), strict=True))


def _flux_density(wall: Wall, grid: GradedGrid, parts: list[np.ndarray]) -> np.ndarray:
    """Return n·k∇u at each end of each edge, from the triangle beside it, or the corner of a rectangle."""
    mesh = grid.triangulation
    start, end = wall.nodes
    third = mesh.vertices(wall.triangles).sum(axis=0) - start - end
    # In a whole cell, each end has its own neighbour straight across the cell.
    columns = len(grid.lines[1])
    di = end // columns - start // columns
    dj = end % columns - start % columns
    is_whole = mesh.is_whole[wall.triangles // 2]
    inner = np.where(is_whole, wall.nodes - dj * columns + di, third)

    along = mesh.positions[end] - mesh.positions[start]
    inward = mesh.positions[inner] - mesh.positions[wall.nodes]
    change_along = sum(part[end] - part[start] for part in parts)
    change_inward = sum(part[inner] - part[wall.nodes] for part in parts)
    area = cross(along, inward)
    gradient = as_rows(1j * (along * change_inward - inward * change_along) / np.where(area > 0, area, np.inf))
    k = conductivity_on(wall, grid)
    n_x, n_y = wall.normals.T
    return (k.xx * n_x + k.xy * n_y) * gradient[..., 0] + (k.xy * n_x + k.yy * n_y) * gradient[..., 1]
