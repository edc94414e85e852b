"""The direct solves within a black-box cycle: of the coarsest level, and of the nodes along interfaces.

Both factorise in double precision with SciPy, once. Each `solve` then reads a level's fields from the block and writes
its u there, through arrays of offsets (see `layout`). The operator comes as couplings, which are minus the off-diagonal
entries of A, and row sums (see `records`).
"""

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from kernels.multigrid.blackbox.layout import Level, node_offsets
from kernels.multigrid.blackbox.records import operator_planes
from kernels.neighbours import OFFSETS

_DIAGONAL_JUMP = 4
"""A node is at an interface if a neighbour's diagonal is more than this many times its own. The value is tuned."""
_WEAK_COUPLING = 100
"""So is a node whose diagonal is more than this many times one of its four main couplings. This too is tuned."""
_DIAGONAL_SHIFT = 1e-10
"""The relative increase of the diagonal that keeps the interface matrix regular, even if it is all of a singular A."""


def _banded_numbering(level: Level) -> np.ndarray:
    """Return a number for each node, as (rows, columns), that gives the matrix a narrow band.

    Nodes are numbered across the shorter side first. Periodic columns are taken from both ends in turn, as 0, n - 1,
    1, n - 2, ..., which puts neighbouring columns at most two apart.
    """
    m, n = level.rows, level.columns
    i = np.arange(m)[:, None]
    j = np.arange(n)
    if level.periodic:
        column_rank = np.minimum(2 * j, 2 * (n - j) - 1)
        bandwidth_by_columns = 2 * m
    else:
        column_rank = j
        bandwidth_by_columns = m
    if n <= bandwidth_by_columns:
        return i * n + column_rank
    return i + column_rank * m


def _banded_matrix(planes: np.ndarray, number: np.ndarray, singular: bool) -> tuple[np.ndarray, int]:
    """Return A in the storage of LAPACK's dgbtrf, and the number of its diagonals on each side of the main one.

    `planes` is from `operator_planes`, and `number` gives each node's row of the matrix.
    """
    m, n = number.shape
    couplings = planes[:-1]
    diagonal = planes.sum(0)
    if singular:
        # This fixes the free constant: a consistent system is still solved, with u = 0 at that node.
        diagonal.flat[diagonal.argmax()] *= 2
    diagonal[~planes.any(0)] = 1  # nodes that are no unknowns

    offsets = np.array(OFFSETS[: len(couplings)])[:, :, None, None]
    neighbour_i = (np.arange(m)[:, None] + offsets[:, 0]) % m
    neighbour_j = (np.arange(n) + offsets[:, 1]) % n
    # A coupling of zero is put on the diagonal, where it does not widen the band.
    neighbour_number = np.where(couplings != 0, number[neighbour_i, neighbour_j], number)
    bandwidth = int(np.abs(neighbour_number - number).max())

    # LAPACK keeps entry (row, column) at [2·bandwidth + row - column, column], in column-major order.
    height = 3 * bandwidth + 1
    matrix_columns = np.concatenate([neighbour_number, [number]])
    values = np.concatenate([-couplings, [diagonal]])
    positions = matrix_columns * (height - 1) + 2 * bandwidth + number
    storage = np.bincount(positions.ravel(), values.ravel(), m * n * height)
    return storage.reshape(m * n, height).T, bandwidth


class CoarseSolver:
    """Solves the coarsest level by banded LU. It pivots, so the operator may be indefinite or unsymmetric.

    `index` is the level's operator index, and `singular` says that constants solve the homogeneous equations.
    """

    def __init__(self, block: np.ndarray, level: Level, index: np.ndarray, singular: bool) -> None:
        self._block = block
        number = _banded_numbering(level)
        planes = operator_planes(block, level, index).astype(float)
        matrix, self._bandwidth = _banded_matrix(planes, number, singular)
        self._factors, self._pivots, _ = dgbtrf(matrix, self._bandwidth, self._bandwidth, overwrite_ab=True)

        n = level.columns
        self._rhs_offsets = np.empty(number.size, int)  # in the order of the matrix's rows
        self._rhs_offsets[number] = level.rhs + node_offsets(level, np.arange(n))
        # The solution also goes into the ghost columns, if the level has them.
        columns = np.arange(-1, n + 1) if level.periodic else np.arange(n)
        self._u_offsets = level.u + node_offsets(level, columns)
        self._u_numbers = number[:, columns % n]

    def solve(self) -> None:
        """Set the level's u to the solution for its rhs."""
        rhs = self._block[self._rhs_offsets]
        solution, _ = dgbtrs(self._factors, self._bandwidth, self._bandwidth, rhs, self._pivots)
        self._block[self._u_offsets] = solution[self._u_numbers]


def _near_interfaces(planes: np.ndarray) -> np.ndarray:
    """Flag the unknowns that are at a jump in the coefficients or next to one. `planes` is from `operator_planes`."""
    from scipy import ndimage

    diagonal = planes.sum(0)
    is_unknown = diagonal > 0
    at_interface = ndimage.maximum_filter(diagonal, 3) > _DIAGONAL_JUMP * diagonal
    has_weak_coupling = _WEAK_COUPLING * np.abs(planes[:4]).min(0) < diagonal
    # On the edge of the grid a coupling is missing without any jump.
    at_interface[1:-1, 1:-1] |= has_weak_coupling[1:-1, 1:-1]
    return ndimage.maximum_filter(at_interface & is_unknown, 3) & is_unknown


class InterfaceSolver:
    """Block relaxation: solves for all nodes near jumps in the coefficients at once, by sparse LU, with the rest fixed.

    A few nodes there may be strongly coupled to one another and to no coarse node. Neither relaxing them one by one
    nor interpolation can then reduce their common error. `index` is the level's operator index.
    """

    def __init__(self, block: np.ndarray, level: Level, index: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        m, n = level.rows, level.columns
        planes = operator_planes(block, level, index)
        i, j = np.nonzero(_near_interfaces(planes))
        count = len(i)
        chosen_planes = planes[:, i, j].astype(float)
        neighbour_i = np.array([(i + di) % m for di, _ in OFFSETS[: level.neighbours]])
        neighbour_j = np.array([(j + dj) % n for _, dj in OFFSETS[: level.neighbours]])
        u_offsets = level.u + node_offsets(level, np.arange(n))

        # Each array is (count,) or (neighbours, count).
        self._block = block
        self._couplings = chosen_planes[:-1]
        self._row_sum = chosen_planes[-1]
        self._u_offsets = u_offsets[i, j]
        self._neighbour_offsets = u_offsets[neighbour_i, neighbour_j]
        self._u_to_rhs = level.rhs - level.u

        # The matrix is A, restricted to the chosen nodes. All other nodes have the number -1.
        number = np.full((m, n), -1)
        number[i, j] = np.arange(count)
        neighbour_number = number[neighbour_i, neighbour_j]
        neighbour, node = np.nonzero((neighbour_number >= 0) & (self._couplings != 0))
        positions = (node, neighbour_number[neighbour, node])
        couplings = sparse.coo_matrix((self._couplings[neighbour, node], positions), (count, count))
        diagonal = sparse.diags(chosen_planes.sum(0) * (1 + _DIAGONAL_SHIFT))
        matrix = (diagonal - couplings).tocsc()
        self._factors = None
        if count:
            self._factors = splu(
                matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )

    def solve(self) -> None:
        """Change the level's u at the chosen nodes so that their residuals vanish. Ghost columns are not refreshed."""
        if self._factors is None:
            return
        block = self._block
        u = block[self._u_offsets].astype(float)
        differences = block[self._neighbour_offsets] - u
        minus_Au = np.einsum("ij,ij->j", self._couplings, differences) - self._row_sum * u
        residual = block[self._u_offsets + self._u_to_rhs] + minus_Au
        block[self._u_offsets] = u + self._factors.solve(residual)
