"""Find the pockets of a region, and make their equations solvable.

A *pocket* is a connected part of the region in which nothing sets the level of u: walls with a given flux, or k = 0,
seal it off from every Dirichlet value, and it has no diagonal term. So it is a small pure Neumann problem. Its u is
fixed only up to a constant, and exists only if its loads add up to zero.

`assembly` calls this whenever there may be any. Afterwards `singular.check_pockets` judges whether the imbalance
that was removed is small enough, and `System` shifts the solution to mean zero in each pocket.
"""

from typing import NamedTuple

import numpy as np

from bench.problems.scheme.block import Block
from kernels.neighbours import EAST, NORTH, NORTH_EAST, OFFSETS, SOUTH_EAST

_LEAST_VOLUME = 1e-12
"""Each node counts as at least this share of a cell, so that no pocket has a volume of zero to divide by."""


class Pockets(NamedTuple):
    """The parts of a region in which u is fixed only up to a constant.

    Attributes:
        labels: For each node of the grid, the number of its pocket, from 1, or 0 if it is in none. It is None if there
            are no pockets.
        singular: Whether the whole region is one such part. That counts as no pocket, and is left to singular.py.
        note: The message for the user if the pockets' data balance.
        error_message: The message if they do not.
        imbalance: The largest |Σ load| / Σ |load| of any pocket.
    """

    labels: np.ndarray | None = None
    singular: bool = False
    note: str = ""
    error_message: str = ""
    imbalance: float = 0.0


def regularise_pockets(
    block: Block, couplings: np.ndarray, diagonal: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray
) -> Pockets:
    """Give each pocket's equations exactly one solution, by changing `diagonal`, `row_sum` and `rhs` in place.

    The arrays have an entry for each node. The Dirichlet values have been eliminated from them, but they have not yet
    been divided by the diagonal. A node that needs no solving gets an infinite diagonal, and `assembly` then drops it.
    """
    assert block.active is not None
    labels = _label_connected_parts(block.active, couplings)
    # Links to Dirichlet values have passed into the row sums, so a part is a pocket if all of those are zero.
    is_pocket = np.bincount(labels[block.active], row_sum[block.active] != 0, labels.max() + 1) == 0
    is_pocket[0] = False
    if not is_pocket.any():
        return Pockets()
    part_count = len(is_pocket) - 1
    if part_count == 1 and block.active.sum() > 1:  # a lone node has no diagonal, and so is treated as a pocket
        return Pockets(singular=True)

    labels = np.where(is_pocket, np.cumsum(is_pocket), 0)[labels]
    in_pocket = labels > 0
    pocket_of_node = labels[in_pocket] - 1
    net_load = np.bincount(pocket_of_node, rhs[in_pocket])
    gross_load = np.bincount(pocket_of_node, np.abs(rhs[in_pocket]))

    # A uniform source in each pocket cancels its net load.
    volumes = np.maximum(block.volumes()[in_pocket], _LEAST_VOLUME)
    rhs[in_pocket] -= volumes * (net_load / np.bincount(pocket_of_node, volumes))[pocket_of_node]

    # One node of each pocket, its anchor, is linked to the value zero. The loads balance, so nothing flows through
    # that link, and it only sets the level.
    anchors = _nodes_of_largest_diagonal(diagonal, in_pocket, pocket_of_node)
    anchor_diagonal = diagonal[*anchors.T]
    link_to_zero = np.where(anchor_diagonal > 0, anchor_diagonal, 1)
    row_sum[*anchors.T] = link_to_zero
    diagonal[*anchors.T] = anchor_diagonal + link_to_zero

    # In a pocket with no load, u is zero. Its nodes are dropped, provided that there are unknowns outside the pockets.
    if (block.active & ~in_pocket).any():
        diagonal[in_pocket] = np.where(gross_load[pocket_of_node] > 0, diagonal[in_pocket], np.inf)
    return _describe(block, labels, anchors, net_load, gross_load)


def _label_connected_parts(active: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """Number from 1 the sets of unknowns that links join. Nodes that are no unknowns get 0."""
    from scipy import ndimage
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    # In an image of twice the resolution, node (i, j) is pixel (2i, 2j), and its links are the pixels beside that.
    m, n = active.shape
    image = np.zeros((2 * m, 2 * n), bool)
    image[::2, ::2] = active
    image[1::2, ::2] = couplings[EAST] * active != 0
    image[::2, 1::2] = couplings[NORTH] * active != 0
    labels, count = ndimage.label(image)

    # The image's last row and column hold the links across periodic seams, which join parts to those in the first.
    before_seam = np.concatenate([labels[-1], labels[:, -1]])
    after_seam = np.concatenate([labels[0], labels[:, 0]])
    joins = [np.array([before_seam, after_seam])]
    # So may the links to the corners of a nine-point stencil.
    for neighbour in (SOUTH_EAST, NORTH_EAST) if len(couplings) == len(OFFSETS) else ():
        beside = np.roll(labels[::2, ::2], np.negative(OFFSETS[neighbour]), (0, 1))
        joins.append(np.array([labels[::2, ::2], beside])[:, couplings[neighbour] != 0])
    first, second = np.concatenate(joins, axis=1)
    is_joined = (first > 0) & (second > 0) & (first != second)
    if not is_joined.any():
        return labels[::2, ::2]
    pairs = (first[is_joined], second[is_joined])
    graph = coo_matrix((np.ones(is_joined.sum()), pairs), shape=(count + 1, count + 1))
    _, merged_label = connected_components(graph, directed=False)
    return merged_label[labels[::2, ::2]]


def _nodes_of_largest_diagonal(diagonal: np.ndarray, in_pocket: np.ndarray, pocket_of_node: np.ndarray) -> np.ndarray:
    """Return a row (i, j) for each pocket. `pocket_of_node` has an entry for each node that `in_pocket` flags."""
    order = np.lexsort((-diagonal[in_pocket], pocket_of_node))  # by pocket, and within each by falling diagonal
    is_first_of_pocket = np.diff(pocket_of_node[order], prepend=-1) > 0
    return np.argwhere(in_pocket)[order[is_first_of_pocket]]


def _describe(
    block: Block, labels: np.ndarray, anchors: np.ndarray, net_load: np.ndarray, gross_load: np.ndarray
) -> Pockets:
    """Return the pockets with their messages, which give the place of the one that is furthest out of balance."""
    # With wind, the true balance weighs the nodes unequally, so only a pocket with no load at all counts as balanced.
    unbalanced_load = np.abs(net_load) if block.problem.wind is None else gross_load
    imbalances = unbalanced_load / np.where(gross_load > 0, gross_load, np.inf)
    worst = int(imbalances.argmax())

    i, j = anchors[worst]
    place = f"({block.points[0][i, 0]:.4g}, {block.points[1][0, j]:.4g})"
    count = len(anchors)
    subject = f"{count} pockets, one at {place}, are" if count > 1 else f"the pocket at {place} is"
    opening = f"{subject} sealed off from every held value, and so singular: "
    inconsistency = (
        f"a net flux of {net_load[worst] * block.cell_size:.3g} goes in there with no way out, so the data are "
        "inconsistent; hold a value in the pocket, cool its wall, or remove its source"
    )
    on_grid = np.zeros(block.grid.shape, np.int32)
    on_grid[block.box] = labels
    return Pockets(
        labels=on_grid,
        note=opening + "u has mean zero there",
        error_message=opening + inconsistency,
        imbalance=imbalances[worst],
    )
