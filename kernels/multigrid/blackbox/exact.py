"""Exact solves within a cycle: of the coarsest grid, and of the nodes along interfaces."""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from kernels.multigrid.blackbox.layout import Level, entries, places
from kernels.stencil import OFFSETS


def _numbering(level: Level) -> np.ndarray:
    """Number the nodes for a narrow band: across the shorter side, and round a period from both ends in turn."""
    m, n = level.rows, level.columns
    j = np.arange(n)
    j = np.minimum(2 * j, 2 * (n - j) - 1) if level.periodic else j
    return np.arange(m)[:, None] * n + j if n <= m * (1 + level.periodic) else np.arange(m)[:, None] + j * m


class Coarsest:
    """Banded LU, with pivoting, so that the grid may be indefinite or unsymmetric."""

    def __init__(self, block: np.ndarray, level: Level, index: np.ndarray, singular: bool) -> None:
        m, n, self._block = level.rows, level.columns, block
        number, i, j = _numbering(level), np.arange(m)[:, None], np.arange(n)
        planes, steps = entries(block, level, index).astype(float), np.array(OFFSETS[: level.links])[:, :, None, None]
        others = np.where(planes[:-1] != 0, number[(i + steps[:, 0]) % m, (j + steps[:, 1]) % n], number)
        diagonal = planes.sum(0)
        if singular:
            diagonal.flat[diagonal.argmax()] *= 2  # pins the constant
        diagonal[~planes.any(0)] = 1
        self._width = width = int(np.abs(others - number).max())
        cells = np.concatenate([others, [number]]) * 3 * width + 2 * width + number
        band = np.bincount(cells.ravel(), np.concatenate([-planes[:-1], [diagonal]]).ravel(), m * n * (3 * width + 1))
        self._factors, self._pivots, _ = dgbtrf(band.reshape(m * n, -1).T, width, width, overwrite_ab=True)
        self._source = np.empty(m * n, int)
        self._source[number] = level.rhs + places(level, j)
        j = np.arange(-level.periodic, n + level.periodic)
        self._target, self._order = level.u + places(level, j), number[:, j % n]

    def solve(self) -> None:
        solution = dgbtrs(self._factors, self._width, self._width, self._block[self._source], self._pivots)[0]
        self._block[self._target] = solution[self._order]


class Interfaces:
    """Sparse LU on the nodes near jumps, with the others held.

    A few nodes there may be tied to one another and to no coarse node. Neither relaxing them one by one nor
    interpolating can then move them.
    """

    def __init__(self, block: np.ndarray, level: Level, index: np.ndarray) -> None:
        from scipy import ndimage, sparse
        from scipy.sparse.linalg import splu

        planes, m, n = entries(block, level, index), level.rows, level.columns
        diagonal = planes.sum(0)
        odd = ndimage.maximum_filter(diagonal, 3) > 4 * diagonal
        odd[1:-1, 1:-1] |= (100 * np.abs(planes[:4]).min(0) < diagonal)[1:-1, 1:-1]
        i, j = np.nonzero(ndimage.maximum_filter(odd & (diagonal > 0), 3) & (diagonal > 0))
        number, nodes = np.full((m, n), -1), level.u + places(level, np.arange(n))
        number[i, j] = np.arange(len(i))
        around = tuple(np.array([((i + di) % m, (j + dj) % n) for di, dj in OFFSETS[: level.links]]).swapaxes(0, 1))
        self._block, self._planes, self._shift = block, planes[:, i, j].astype(float), level.rhs - level.u
        self._nodes, self._around = nodes[i, j], nodes[around]
        way, own = np.nonzero((number[around] >= 0) & (self._planes[:-1] != 0))
        links = sparse.coo_matrix((self._planes[way, own], (own, number[around][way, own])), (len(i), len(i)))
        matrix = (
            sparse.diags(self._planes.sum(0) * (1 + 1e-10)) - links
        ).tocsc()  # regular, even if these are all the nodes
        self._lu = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}) if len(i) else None

    def solve(self) -> None:
        if self._lu is not None:
            block, u = self._block, self._block[self._nodes].astype(float)
            inflow = np.einsum("ij,ij->j", self._planes[:-1], block[self._around] - u) - self._planes[-1] * u
            block[self._nodes] = u + self._lu.solve(block[self._nodes + self._shift] + inflow)
