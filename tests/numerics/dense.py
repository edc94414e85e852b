"""Each classical method as a plain dense splitting, written from its definition, for comparing the kernels with."""

import numpy as np


def equations(stencil):
    """Return the dense A, f, and the unknowns' (i, j)."""
    return stencil.matrix().toarray(), (stencil.rhs * stencil.diagonal)[stencil.unknown], np.argwhere(stencil.unknown)


def block_sor(A, f, x, blocks, omega):
    x = x.copy()
    for block in blocks:
        x[block] += omega * np.linalg.solve(A[np.ix_(block, block)], (f - A @ x)[block])
    return x


def ssor_matrix(A, omega):
    D = np.diag(np.diag(A))
    return (D / omega + np.tril(A, -1)) @ np.linalg.inv(D / omega) @ (D / omega + np.triu(A, 1)) / (2 - omega)


def incomplete_lu(A, modified):
    """Return L·U, by row-wise elimination that keeps A's pattern."""
    size = len(A)
    factors = A.copy()
    for i in range(size):
        for k in np.flatnonzero(A[i, :i]):
            factors[i, k] /= factors[k, k]
            for j in k + 1 + np.flatnonzero(A[k, k + 1 :]):
                if A[i, j] != 0:
                    factors[i, j] -= factors[i, k] * factors[k, j]
                elif modified:
                    factors[i, i] -= factors[i, k] * factors[k, j]
    return (np.tril(factors, -1) + np.eye(size)) @ np.triu(factors)


def stone(A, nodes, alpha, pole=False):
    """Return L·U by Stone's recurrences, in the compass form of the books. Seams and a pole's links are left out."""
    number = {tuple(node): k for k, node in enumerate(nodes) if not (pole and k == 0)}
    L = np.diag(np.diag(A))
    U = np.eye(len(A))

    def entry(matrix, row, column):
        return matrix[number[row], number[column]] if row in number and column in number else 0.0

    for (i, j), k in number.items():
        here, west, south, east, north = (i, j), (i - 1, j), (i, j - 1), (i + 1, j), (i, j + 1)
        north_of_west, east_of_south = entry(U, west, (i - 1, j + 1)), entry(U, south, (i + 1, j - 1))
        l_west = entry(A, here, west) / (1 + alpha * north_of_west)
        l_south = entry(A, here, south) / (1 + alpha * east_of_south)
        L[k, k] += alpha * (l_west * north_of_west + l_south * east_of_south)
        L[k, k] -= l_west * entry(U, west, here) + l_south * entry(U, south, here)
        for other, value in ((west, l_west), (south, l_south)):
            if other in number:
                L[k, number[other]] = value
        for other, cancelled in ((north, l_west * north_of_west), (east, l_south * east_of_south)):
            if other in number:
                U[k, number[other]] = (entry(A, here, other) - alpha * cancelled) / L[k, k]
    return L @ U


def peaceman_rachford(H, V, W, f, x, parameters):
    for rho in parameters:
        x = np.linalg.solve(rho * W + H, (rho * W - V) @ x + f)
        x = np.linalg.solve(rho * W + V, (rho * W - H) @ x + f)
    return x


def preconditioned_cg(A, f, x, M, count):
    r = f - A @ x
    z = np.linalg.solve(M, r)
    p = z
    for _ in range(count):
        alpha = r @ z / (p @ A @ p)
        x, r_new = x + alpha * p, r - alpha * A @ p
        z_new = np.linalg.solve(M, r_new)
        p = z_new + r_new @ z_new / (r @ z) * p
        r, z = r_new, z_new
    return x
