"""The smoothers of textbook multigrid, in a table by name.

A smoother is a function that is set up once on each level, and returns the sweep to use there. A user's has the same
form. To add one of ours, write such a function, enter it in `SMOOTHERS`, give its symbol in `kernels.fourier.cycles`,
and offer its name in `bench/methods/multilevel.py`.

The other hierarchies do not use this table. Most have their smoothing fused into their kernels.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kernels.jit import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

JACOBI_WEIGHT = 0.8
"""The weight that best damps the high frequencies of the five-point Laplacian."""


class SparseLevel(NamedTuple):
    """What a smoother is told of one level. The next coarser level has the nodes whose indices are both even."""

    matrix: "csr_matrix"  # A, not scaled
    indices: np.ndarray  # (2, unknowns): each unknown's row and column on this level's grid


Sweep = Callable[[np.ndarray, np.ndarray], None]
"""Takes the vectors u and f, and makes one sweep for Au = f, changing u in place."""
Smoother = Callable[[SparseLevel], Sweep]
"""Sets itself up on a level, and returns the sweep for that level."""


def red_black(level: SparseLevel, weight: float = 1.0) -> Sweep:
    """Gauss-Seidel on the nodes with even i + j, and then on the others, each colour in the order of the unknowns."""
    colours = level.indices.sum(0) % 2
    return in_order(level.matrix, level.matrix.diagonal() / weight, np.argsort(colours, kind="stable"))


def gauss_seidel(level: SparseLevel, weight: float = 1.0) -> Sweep:
    """Gauss-Seidel in the order of the unknowns, which is row by row."""
    return in_order(level.matrix, level.matrix.diagonal() / weight, np.arange(level.matrix.shape[0]))


def jacobi(level: SparseLevel, weight: float = JACOBI_WEIGHT) -> Sweep:
    """Weighted Jacobi."""
    diagonal = level.matrix.diagonal()

    def sweep(u: np.ndarray, f: np.ndarray) -> None:
        u += weight * (f - level.matrix @ u) / diagonal

    return sweep


def zebra_lines(level: SparseLevel, weight: float = 1.0) -> Sweep:
    """Solve the even rows of the grid exactly, and then the odd ones."""
    from scipy.sparse.linalg import splu

    row_of = level.indices[0]
    within_rows = level.matrix.tocoo(copy=True)
    within_rows.data[row_of[within_rows.row] != row_of[within_rows.col]] = 0
    within_rows.eliminate_zeros()
    colours = []
    for parity in (0, 1):
        unknowns = np.flatnonzero(row_of % 2 == parity)
        if len(unknowns):
            blocks = within_rows.tocsr()[unknowns][:, unknowns].tocsc()
            colours.append((unknowns, level.matrix[unknowns], splu(blocks, permc_spec="NATURAL")))

    def sweep(u: np.ndarray, f: np.ndarray) -> None:
        for unknowns, equations, factors in colours:
            u[unknowns] += weight * factors.solve(f[unknowns] - equations @ u)

    return sweep


SMOOTHERS: dict[str, Callable[..., Sweep]] = {
    "line": zebra_lines,
    "redblack": red_black,
    "gauss_seidel": gauss_seidel,
    "jacobi": jacobi,
}
"""Each takes a level, and optionally a `weight` by which to multiply its corrections."""


def smoother_named(name: str, weight: float | None = None) -> Smoother:
    """Look a smoother up in `SMOOTHERS`, and give it a weight in place of its own."""
    return SMOOTHERS[name] if weight is None else partial(SMOOTHERS[name], weight=weight)


def in_order(matrix: "csr_matrix", diagonal: np.ndarray, order: np.ndarray) -> Sweep:
    """Return the sweep of Gauss-Seidel that visits the unknowns listed in `order`, and divides by `diagonal`."""
    return partial(_gauss_seidel_sweep, matrix.indptr, matrix.indices, matrix.data, diagonal, order)


@kernel
def _gauss_seidel_sweep(
    row_starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    order: np.ndarray,
    u: np.ndarray,
    f: np.ndarray,
) -> None:
    """Solve each equation of Au = f in `order` for its own unknown, in place. The first three arrays are A, as CSR."""
    for row in order:
        residual = f[row]
        for k in range(row_starts[row], row_starts[row + 1]):
            residual -= values[k] * u[columns[k]]
        u[row] += residual / diagonal[row]
