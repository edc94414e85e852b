"""Ruge and Stüben's interpolation, by which each fine node is a weighted sum of the coarse nodes on which it depends.

It comes from the fine node's own equation, for an error that is smooth. A weakly coupled neighbour is taken to equal
the node itself. A strongly coupled fine one is taken to be the mean of the coarse nodes that the two share.
"""

import numpy as np
from scipy.sparse import csr_matrix

from kernels.jit import kernel
from kernels.multigrid.algebraic.splitting import COARSE


def prolongation(matrix: csr_matrix, is_strong: np.ndarray, kinds: np.ndarray) -> csr_matrix:
    """Return the (nodes, coarse nodes) matrix. The arguments are a level's matrix, and what `split` made of it."""
    size = matrix.shape[0]
    coarse_numbers = (np.cumsum(kinds == COARSE) - 1).astype(np.int32)
    starts = np.zeros(size + 1, np.int32)
    columns = np.empty(matrix.nnz, np.int32)
    weights = np.empty(matrix.nnz)
    places = np.full(size, -1, np.int32)
    _interpolate(matrix.indptr, matrix.indices, matrix.data, is_strong, kinds, places, starts, columns, weights)
    count = starts[-1]
    return csr_matrix((weights[:count].copy(), coarse_numbers[columns[:count]], starts), (size, coarse_numbers[-1] + 1))


@kernel
def _interpolate(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    is_strong: np.ndarray,
    kinds: np.ndarray,
    places: np.ndarray,
    out_starts: np.ndarray,
    out_columns: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the prolongation as CSR, with the fine level's numbers for its columns.

    `places` is scratch: it holds each coarse node's index in `weights`, as of the last row in which it appeared.
    """
    end = 0
    for row in range(len(kinds)):
        first = end
        if kinds[row] == COARSE:
            out_columns[end] = row
            weights[end] = 1.0
            end += 1
            out_starts[row + 1] = end
            continue

        for k in range(starts[row], starts[row + 1]):
            if is_strong[k] and kinds[columns[k]] == COARSE:
                places[columns[k]] = end
                out_columns[end] = columns[k]
                weights[end] = values[k]
                end += 1

        diagonal = 0.0
        for k in range(starts[row], starts[row + 1]):
            neighbour = columns[k]
            if places[neighbour] >= first:
                continue
            shared = 0.0
            if is_strong[k]:
                for entry in range(starts[neighbour], starts[neighbour + 1]):
                    if places[columns[entry]] >= first and values[entry] < 0:
                        shared += values[entry]
            if shared == 0:
                diagonal += values[k]
                continue
            for entry in range(starts[neighbour], starts[neighbour + 1]):
                if places[columns[entry]] >= first and values[entry] < 0:
                    weights[places[columns[entry]]] += values[k] * (values[entry] / shared)

        # In an indefinite operator, the diagonal may not outweigh the rest. The weights then add up to one instead.
        total = 0.0
        for k in range(first, end):
            total -= weights[k]
        diagonal = max(diagonal, total)
        for k in range(first, end):
            weights[k] /= -diagonal
        out_starts[row + 1] = end
