"""Parts of the region that insulated walls, or k = 0, seal off from every held value."""

from typing import NamedTuple

import numpy as np

from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.volumes import integrated


class Pockets(NamedTuple):
    """`labels` numbers the pockets' nodes from 1, on the mesh. `singular` says that the whole region is one.

    `imbalance` is the worst pocket's net load, as a share of its gross. `note` is for pockets that balance, and
    `complaint` for when that imbalance is the data's own.
    """

    labels: np.ndarray | None = None
    singular: bool = False
    note: str = ""
    complaint: str = ""
    imbalance: float = 0.0


def _components(mesh: Mesh, couplings: np.ndarray) -> np.ndarray:
    from scipy import ndimage
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    (m, n), active = mesh.shape, mesh.active
    picture = np.zeros((2 * m, 2 * n), bool)
    picture[::2, ::2] = active
    picture[1::2, ::2], picture[::2, 1::2] = (couplings[way] * active != 0 for way in (1, 3))
    labels, count = ndimage.label(picture)
    pairs = np.concatenate([np.stack([labels[-1], labels[0]]), np.stack([labels[:, -1], labels[:, 0]])], axis=1)
    pairs = pairs[:, (pairs > 0).all(0)]  # links across a periodic seam
    merged = connected_components(
        coo_matrix((np.ones(pairs.shape[1]), tuple(pairs)), (count + 1,) * 2), directed=False
    )[1]
    return merged[labels[::2, ::2]]


def settle(mesh: Mesh, couplings: np.ndarray, diagonal: np.ndarray, row_sum: np.ndarray, rhs: np.ndarray) -> Pockets:
    """Make the pockets' equations regular, in place and before they are scaled. A diagonal of infinity ends a node."""
    assert mesh.active is not None
    labels = _components(mesh, couplings)
    floating = np.bincount(labels[mesh.active], row_sum[mesh.active] != 0, labels.max() + 1) == 0
    floating[0] = False
    if not floating.any() or (len(floating) == 2 and mesh.active.sum() > 1):
        return Pockets(singular=bool(floating.any()))
    labels = (np.cumsum(floating) * floating)[labels]
    within, count = labels > 0, int(floating.sum())
    own, volume = labels[within] - 1, np.maximum(integrated(mesh, "volume", 1.0)[within], 1e-12)
    net, gross = np.bincount(own, rhs[within]), np.bincount(own, np.abs(rhs[within]))
    order = np.lexsort((-diagonal[within], own))
    anchors = np.argwhere(within)[order[np.diff(own[order], prepend=-1) > 0]]
    # With wind, the balance weighs the nodes unequally, so no load at all is taken to balance.
    imbalances = (np.abs(net) if mesh.problem.wind is None else gross) / np.where(gross > 0, gross, np.inf)
    worst = int(imbalances.argmax())
    place = "({:.4g}, {:.4g})".format(*mesh.grid.place(*anchors[worst]))
    note = f"{count} pockets, one at {place}, are" if count > 1 else f"the pocket at {place} is"
    note += " sealed off from every held value, and so singular: "
    complaint = (
        f"a net flux of {net[worst] * mesh.cell_size:.3g} goes in there with no way out, so the data are "
        "inconsistent; hold a value in the pocket, cool its wall, or remove its source"
    )
    rhs[within] -= volume * (net / np.bincount(own, volume))[own]
    tie = np.where(diagonal[*anchors.T] > 0, diagonal[*anchors.T], 1)
    row_sum[*anchors.T], diagonal[*anchors.T] = tie, diagonal[*anchors.T] + tie
    if (mesh.active & ~within).any():  # a pocket without a load is zero, and needs no solving
        diagonal[within] = np.where(gross[own] > 0, diagonal[within], np.inf)
    return Pockets(labels.astype(np.int32), False, note + "u has mean zero there", note + complaint, imbalances[worst])
