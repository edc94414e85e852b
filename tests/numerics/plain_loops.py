"""Random stencils, and slow plain-loop versions of the kernels, against which the tests compare them."""

import itertools

import numpy as np

from kernels.neighbours import OFFSETS
from kernels.stencil import Stencil

KINDS = ["constant", "rows", "rows_periodic", "nodes", "holes", "patches", "wrap_i", "wrap_j", "torus", "pole", "nine"]
KINDS += ["nine_periodic"]


def random_stencil(kind, m, n, seed=0):
    """Return a diagonally dominant operator with unequal couplings, and a start."""
    rng = np.random.default_rng(seed)
    periodic = (kind in ("wrap_i", "torus"), kind in ("rows_periodic", "wrap_j", "torus", "pole", "nine_periodic"))
    shape = {"constant": (1, 1), "rows": (m, 1), "rows_periodic": (m, 1), "pole": (m, 1)}.get(kind, (m, n))
    couplings = rng.uniform(0.2, 1, (8 if "nine" in kind else 4, *shape))
    couplings *= 0.98 / couplings.sum(0)
    diagonal, rhs, start = rng.uniform(1, 2, shape), rng.normal(size=(m, n)), rng.normal(size=(m, n))
    if kind == "pole":
        couplings[:, 0] = np.array([0, 0.9 / n, 0, 0])[:, None]
        rhs[0], start[0] = rhs[0, 0], start[0, 0]
    known = np.zeros((m, n), bool)
    if kind == "holes":
        known = rng.random((m, n)) < 0.2
    if kind == "patches":  # long stretches that are uniform, or empty
        couplings[:, m // 5 :, n // 6 :] = couplings[:, -1:, -1:].copy()
        known[: m // 2, n // 2 :] = True
    if shape == (m, n):
        diagonal[known] = rhs[known] = start[known] = 0
        for k, i, j in itertools.product(range(len(couplings)), range(m), range(n)):
            other = neighbour(i, j, k, (m, n), periodic)
            if known[i, j] or other is None or known[other]:
                couplings[k, i, j] = 0
    return Stencil(couplings, diagonal, rhs, periodic, pole=kind == "pole"), start


def neighbour(i, j, k, shape, periodic):
    place = []
    for index, step, size, wraps in zip((i, j), OFFSETS[k], shape, periodic, strict=True):
        if not wraps and not 0 <= index + step < size:
            return None
        place.append((index + step) % size)
    return tuple(place)


def node_residual(stencil, u, i, j):
    a = np.broadcast_to(stencil.couplings, (len(stencil.couplings), *u.shape))
    if stencil.pole and i == 0:
        return stencil.rhs[0, 0] + a[1, 0] @ u[1] - u[0, 0]
    others = (neighbour(i, j, k, u.shape, stencil.periodic) for k in range(len(a)))
    return stencil.rhs[i, j] + sum(a[k, i, j] * u[other] for k, other in enumerate(others) if other) - u[i, j]


def unknowns(stencil):
    return [(i, j) for i, j in np.ndindex(stencil.shape) if not (stencil.pole and i == 0 and j > 0)]


def residual_norm(stencil, u):
    return np.linalg.norm([node_residual(stencil, u, i, j) for i, j in unknowns(stencil)])


def relax(stencil, u, nodes, omega, source=None):
    """Update `nodes` of u in turn, reading from `source` (for Jacobi) or from u itself."""
    for i, j in nodes:
        change = omega * node_residual(stencil, u if source is None else source, i, j)
        u[i, slice(None) if stencil.pole and i == 0 else j] += change


def lexicographic(stencil, directions=(1, 1), swapped=False):
    def rank(node):
        if stencil.pole and node[0] == 0:
            return (-directions[0] * np.inf,)
        return (directions[0] * node[0], directions[1] * node[1])[:: -1 if swapped else 1]

    return sorted(unknowns(stencil), key=rank)


def colour(stencil, which):
    """Return a colour's nodes, row by row. The pole goes with the first."""
    return [(i, j) for i, j in unknowns(stencil) if (i + j) % 2 == which]
