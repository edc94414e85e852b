"""The point smoothers of textbook multigrid, in a table by name.

A smoother is a function that is set up once on each level, and returns the sweep to use there. To add one, write such
a function, enter it in `SMOOTHERS`, and offer its name in `bench/methods/multilevel.py`.

The other hierarchies do not use this table. Most have their smoothing fused into their kernels.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kernels.jit import kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_JACOBI_WEIGHT = 0.8
"""The weight that best damps the high frequencies of the five-point Laplacian."""


class SparseLevel(NamedTuple):
    """What a smoother is told of one level. The three vectors have an entry for each unknown."""

    matrix: "csr_matrix"  # A, not scaled
    diagonal: np.ndarray  # A's diagonal
    i: np.ndarray  # the unknown's row on this level's grid
    j: np.ndarray  # and its column


Sweep = Callable[[np.ndarray, np.ndarray], None]
"""Takes the vectors u and f, and makes one sweep for Au = f, changing u in place."""
Smoother = Callable[[SparseLevel], Sweep]
"""Sets itself up on a level, and returns the sweep for that level."""


def red_black(level: SparseLevel) -> Sweep:
    """Gauss-Seidel on the nodes with even i + j, and then on the others, each colour in the order of the unknowns."""
    colours = (level.i + level.j) % 2
    return in_order(level.matrix, level.diagonal, np.argsort(colours, kind="stable"))


def gauss_seidel(level: SparseLevel) -> Sweep:
    """Gauss-Seidel in the order of the unknowns, which is row by row."""
    return in_order(level.matrix, level.diagonal, np.arange(len(level.diagonal)))


def jacobi(level: SparseLevel) -> Sweep:
    """Weighted Jacobi."""

    def sweep(u: np.ndarray, f: np.ndarray) -> None:
        u += _JACOBI_WEIGHT * (f - level.matrix @ u) / level.diagonal

    return sweep


SMOOTHERS: dict[str, Smoother] = {
    "redblack": red_black,
    "gauss_seidel": gauss_seidel,
    "jacobi": jacobi,
}


def smoother_named(name: str) -> Smoother:
    """Look a smoother up in `SMOOTHERS`. An unknown name is a ValueError."""
    if name not in SMOOTHERS:
        raise ValueError(f'unknown point smoother "{name}"; the choices are: {", ".join(SMOOTHERS)}')
    return SMOOTHERS[name]


def in_order(matrix: "csr_matrix", diagonal: np.ndarray, order: np.ndarray) -> Sweep:
    """Return the sweep of Gauss-Seidel that visits the unknowns listed in `order`."""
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
