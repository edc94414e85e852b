"""Random problems against a separate assembly, with ghost nodes, and a sparse direct solve."""

import numpy as np
import scipy.sparse
import shapely
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import bench
from bench import Dirichlet, Neumann, Periodic, Polar, Problem, Rectangle, Robin
from bench.methods.base import METHODS
from bench.problems.discretising import discretise

quick = settings(derandomize=True, deadline=None, max_examples=120, database=None)
sizes = st.integers(2, 21)
closed = st.sampled_from(["dirichlet", "neumann", "robin"])
ends = st.tuples(closed, closed) | st.just(("periodic", "periodic"))
methods = st.sampled_from(
    [name for name in METHODS.factories if name != "jacobi"]
    + ["jacobi(weight=0.9)", "cg(preconditioner=multigrid)", "sor(order=j-i)", "multigrid(cycle=W)"]
    + ["multigrid(cycle=F, pre=0, post=2)", "multigrid(smoother=gauss_seidel)"]
)


def source(x, y):
    return np.cos(3 * x + 1) + y


def data(x, y):
    return 1 + np.sin(20 * np.pi * x + 1) - 2 * np.cos(2 * np.pi * y + 2)  # periodic on every box here


def conditions(kinds, names):
    made = {"dirichlet": Dirichlet(data), "neumann": Neumann(data), "robin": Robin(3, 2, data), "periodic": Periodic()}
    return {
        f"{name}_{end}": made[kind]
        for name, pair in zip(names, kinds, strict=True)
        for end, kind in zip(("min", "max"), pair, strict=True)
    }


def by_ghost_nodes(kinds, intervals, lengths, k, c):
    shape = [count + (pair[0] != "periodic") for count, pair in zip(intervals, kinds, strict=True)]
    number, steps = np.arange(np.prod(shape)).reshape(shape), np.divide(lengths, intervals)
    matrix, rhs = scipy.sparse.lil_matrix((number.size, number.size)), np.zeros(number.size)
    for node, row in np.ndenumerate(number):
        point = node * steps
        on = {(d, end): kinds[d][end] for d in (0, 1) for end in (0, 1) if node[d] == end * intervals[d]}
        if "dirichlet" in on.values():
            matrix[row, row], rhs[row] = 1, data(*point)
            continue
        matrix[row, row], rhs[row] = -c, source(*point)
        for d, end in np.ndindex(2, 2):
            weight, other, kind = k / steps[d] ** 2, list(node), on.get((d, end), "periodic")
            other[d] = (node[d] + (2 * end - 1) * (1 if kind == "periodic" else -1)) % shape[d]
            matrix[row, row] -= weight
            matrix[row, number[tuple(other)]] += weight
            if kind != "periodic":
                a, b = (3, 2) if kind == "robin" else (0, 1)
                matrix[row, row] -= weight * 2 * steps[d] * a / b
                rhs[row] -= weight * 2 * steps[d] * data(*point) / b
    return spsolve(matrix.tocsc(), rhs).reshape(shape)


def solved(problem, method, M, N):
    result = bench.solve(problem, method, M, N, tolerance=1e-11)
    assume(result.status != "skipped" and not (method == "hypre_pfmg" and min(M, N) < 5))  # it stalls there
    assert result.status == "converged", result.message
    return result


@quick
@given(st.tuples(ends, ends), sizes, sizes, st.sampled_from([0.3, 1, 2.5]), st.sampled_from([0, 0.7, 40]), methods)
def test_rectangles(kinds, M, N, width, c, method):
    assume(c or {"dirichlet", "robin"} & {*kinds[0], *kinds[1]})
    assume(method != "hypre_pfmg" or "periodic" not in kinds[0])  # on tiny grids it stalls, and says so
    problem = Problem("random", Rectangle((0, width)), boundary=conditions(kinds, "xy"), source=source, k=1.7, c=c)
    expected = by_ghost_nodes(kinds, (M, N), (width, 1), 1.7, c)
    np.testing.assert_allclose(solved(problem, method, M, N).values, expected, atol=1e-6 * np.abs(expected).max())


@quick
@given(st.tuples(ends, ends), sizes, sizes, st.sampled_from(["cut", "disc", "ring"]), st.integers(0, 999), methods)
def test_curved_and_varying(kinds, M, N, shape, seed, method):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.2, 0.8, 3)
    if shape == "cut":
        domain = Rectangle(inside=shapely.box(0, 0, 1, 1) - shapely.Point(a, b).buffer(c / 3))
        boundary = conditions(kinds, "xy") | {"wall": Dirichlet(2)}
    else:
        assume(kinds[0][0] != "periodic")
        domain, boundary = Polar((a * (shape == "ring"), 1), (0, 4 * b)), conditions(kinds, ("r", "theta"))
        if shape == "disc":
            del boundary["r_min"]
    k = (lambda x, y: np.where(x + b * y < 1, 1, 9) + np.sin(5 * y) * c) if seed % 2 else 1
    problem = Problem("random", domain, boundary=boundary, source=source, k=k, c=lambda x, y: 1 + x)
    assume(min(M, N) > 2 or shape != "cut")
    system = discretise(problem, M, N)
    expected = system.on_grid(system.stencil.field(spsolve(system.matrix.tocsc(), system.rhs)))
    np.testing.assert_allclose(solved(problem, method, M, N).values, expected, atol=1e-6 * np.nanmax(np.abs(expected)))
