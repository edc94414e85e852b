"""Black-box multigrid against a dense twin, and on the operators that it is for."""

import numpy as np
import pytest
import shapely

import bench
from bench import Cells, Dirichlet, Flux, Materials, Periodic, Polar, Problem, Rectangle, Tensor, problems
from kernels.multigrid.blackbox.flexible_cg import InnerProducts, choose_step
from kernels.multigrid.blackbox.grids import Settings
from kernels.multigrid.blackbox.hierarchy import BlackBoxHierarchy
from kernels.neighbours import OFFSETS
from tests.numerics import plain_loops
from tests.numerics.test_multigrid import cycles
from tests.numerics.test_walls import ACROSS, disc


def interpolation(a, row_sum, shape, periodic):
    """Dendy's interpolation for a dense matrix over all nodes of the box."""
    (m, n), columns = shape, (shape[1] + 1) // 2
    p = np.zeros((m, n, (m + 1) // 2 * columns))

    def link(i, j, way):
        other = plain_loops.neighbour(i, j, way, shape, (False, periodic))
        return (0.0, (i, j)) if other is None else (-a[i * n + j, other[0] * n + other[1]], other)

    for i, j in sorted(np.ndindex(shape), key=lambda node: node[0] % 2 + node[1] % 2):
        links = [link(i, j, way) for way in range(8)]
        if i % 2 == j % 2 == 0:
            p[i, j, i // 2 * columns + j // 2] = 1
        elif i % 2 == j % 2:
            p[i, j] = sum(size * p[other] for size, other in links) / (
                sum(size for size, _ in links) + row_sum[i, j] or np.inf
            )
        else:
            d = j % 2
            parents = [links[2 * d + end][1] for end in (0, 1)]
            sides = np.array(
                [
                    sum(size for (size, _), step in zip(links, OFFSETS, strict=True) if step[d] == sign)
                    for sign in (-1, 1)
                ]
            )
            sides = np.maximum(sides, 0) * [a[row * n + column].any() for row, column in parents]
            if sides.any():
                excess = max(row_sum[i, j] - sides @ [row_sum[parent] for parent in parents] / sides.sum(), 0)
                p[i, j] = sides @ [p[parent] for parent in parents] / (sides.sum() + excess)
    return p.reshape(m * n, -1)


def dense_cycle(a, f, shape, periodic, settings, five):
    def solved(nodes, rhs):
        return np.linalg.solve(a[np.ix_(nodes, nodes)], rhs[nodes])

    u, active, (i, j) = np.zeros(len(f)), a.any(1), np.indices(shape).reshape(2, -1) % 2
    if len(f) <= settings.most_direct_nodes or min(shape) <= 3:
        u[active] = solved(active, f)
        return u

    def smooth():
        colour = j if settings.lines else (i + j) % 2 if five else 2 * i + j
        for nodes in (active & (colour == own) for own in np.unique(colour)):
            r = f - a @ u
            if not settings.lines:
                u[nodes] += r[nodes] / a.diagonal()[nodes]
            for column in np.unique(np.flatnonzero(nodes) % shape[1]) if settings.lines else ():
                line = nodes & (np.arange(len(f)) % shape[1] == column)
                u[line] += solved(line, r)

    row_sum = a.sum(1).reshape(shape)
    p = interpolation((a + a.T) / 2 if settings.convective else a, row_sum, shape, periodic)
    r = interpolation(a.T, row_sum, shape, periodic).T if settings.convective else p.T
    smooth()
    u += (
        p
        @ dense_cycle(r @ a @ p, r @ (f - a @ u), tuple((size + 1) // 2 for size in shape), periodic, settings, False)
        * active
    )
    smooth()
    return u


@pytest.mark.parametrize("kind", ["constant", "rows", "rows_periodic", "nodes", "holes", "patches", "wrap_j", "nine"])
@pytest.mark.parametrize("size", [(21, 13), (6, 38), (5, 290)])
@pytest.mark.parametrize("options", [{}, {"lines": True}, {"convective": True}], ids=["points", "lines", "convective"])
def test_a_cycle_matches_its_dense_twin(kind, size, options):
    stencil, start = plain_loops.random_stencil(kind, *size)
    settings, known = Settings(30, accelerated=False, **options), stencil.unknown.ravel()
    a, u = np.zeros((start.size, start.size)), start.ravel()
    a[np.ix_(known, known)] = stencil.matrix().toarray()
    f = (stencil.rhs * stencil.diagonal).ravel() - a @ u
    expected = u + dense_cycle(a, f, size, stencil.periodic[1], settings, not stencil.nine_point)
    grids = BlackBoxHierarchy(stencil, settings, 1)
    grids.load(stencil.rhs, start)
    norm = grids.iterate()
    np.testing.assert_allclose(grids.solution().ravel(), expected, atol=2e-5 * np.abs(expected).max())
    assert norm == pytest.approx(plain_loops.residual_norm(stencil, grids.solution()), rel=1e-10)


def test_a_cg_step_leaves_the_least_energy_in_the_error():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(7, 7))
    a = root @ root.T + np.eye(7)
    z, p, error = rng.normal(size=(3, 7))
    r = a @ error
    products = InnerProducts(z @ a @ z, p @ a @ z, z @ r, p @ r)

    to_energy_norm = np.linalg.cholesky(a).T
    best, *_ = np.linalg.lstsq(to_energy_norm @ np.c_[z, p], to_energy_norm @ error, rcond=None)
    step = best[0] * z + best[1] * p
    assert choose_step(products, p @ a @ p) == pytest.approx((*best, step @ a @ step))

    restarted = choose_step(products, 0.0)
    assert (restarted.alpha, restarted.alpha_beta) == pytest.approx((z @ r / (z @ a @ z), 0))


def cracks(k):
    rng = np.random.default_rng(0)
    starts, angles = rng.uniform(0, 1, (40, 2)), rng.uniform(0, 6.3, 40)
    lines = [
        shapely.LineString([at, at + 0.3 * np.array([np.cos(angle), np.sin(angle)])])
        for at, angle in zip(starts, angles, strict=True)
    ]
    return Materials(1, [(line.buffer(0.004), k) for line in lines])


HARD = {
    "two_phase": problems.random_medium("two_phase"),
    "veins": Problem("veins", Rectangle(), k=cracks(1e6), boundary=ACROSS),
    "barriers": Problem("barriers", Rectangle(), k=cracks(1e-6), boundary=ACROSS),
    "pores": Problem("pores", Rectangle(), k=Cells(problems.random_medium("two_phase").k.values < 2), boundary=ACROSS),
    "insulated": Problem(
        "insulated", Rectangle(bodies={"rod": disc(0.5, 0.5, 0.2)}), boundary=ACROSS | {"rod": Flux(0)}
    ),
    "across": Problem("across", Rectangle(), k=Tensor(1e-3, 1), source=-1, boundary=ACROSS),
    "ring": Problem("ring", Rectangle(), source=np.hypot, boundary={"x": Periodic(), "y": Dirichlet(0)}),
    "eddy": Problem("eddy", Polar(), k=0.02, wind=(0, lambda r, t: r), boundary=Dirichlet(lambda r, t: np.cos(t))),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_operators(name):
    assert max(cycles(HARD[name], *grid) for grid in [(256, 256), (307, 401)]) <= 20


@pytest.mark.parametrize("c", [-25, -144])
def test_mildly_indefinite_operators(c):
    def exact(x, y):
        return np.cos(np.sqrt(-c) * x)

    wave = Problem("wave", Rectangle(), c=c, boundary=Dirichlet(exact), exact=exact)
    results = [bench.solve(wave, M=M) for M in (32, 127, 254)]
    assert all(result.iterations <= 12 for result in results)
    assert results[1].error_max / results[2].error_max == pytest.approx(4, rel=0.1)
    relaxed = bench.solve(wave, "sor", 32)
    assert relaxed.status == "diverged" and '"direct"' in relaxed.message


def test_past_its_reach_the_message_points_to_direct():
    wave = Problem("wave", Rectangle(), c=-4e4, source=np.hypot, boundary=Dirichlet(0))
    result = bench.solve(wave, M=300, max_iterations=20)
    assert result.status != "converged" and '"direct"' in result.message


@pytest.mark.parametrize("wind", [(1, 0), (-3, 2), (lambda x, y: 0.5 - y, lambda x, y: x - 0.5)])
@pytest.mark.parametrize("k", [1, 0.01, 1e-4])
def test_automatic_omega_and_multigrid_are_safe_in_a_wind(wind, k):
    problem = Problem("windy", Rectangle(), k=k, wind=wind, source=-1, boundary=Dirichlet(0))
    plain = bench.solve(problem, "gauss_seidel", 40, 33)
    for method in ("sor", "sor_redblack", "chebyshev", "multigrid"):
        result = bench.solve(problem, method, 40, 33)
        assert result.status == "converged" and result.iterations <= max(2 * plain.iterations, 100), method
        assert k < 1 or result.iterations < plain.iterations / 5
