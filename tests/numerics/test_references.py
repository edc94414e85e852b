"""The catalogue against closed forms and values from separate programs. docs/validation.md lists them."""

import numpy as np
import pytest
import shapely
from scipy.linalg import solve_triangular

import bench
from bench import methods, problems
from bench.analysis import gci
from bench.problems.discretising import discretise

SQUARE_METHODS = [("jacobi", None), ("gauss_seidel", None), ("sor", 1.5), ("sor", 1.9)]
SQUARE_METHODS += [("sor_redblack", 1.5), ("sor_redblack", 1.9), ("chebyshev", None)]
SQUARE = {
    (6, 6): ([120, 62, 30, 181, 27, 180, 19], 9.4376e-5),
    (32, 32): ([3064, 1542, 513, 192, 541, 182, 101], 3.4367e-6),
    (64, 64): ([11418, 5729, 1915, 248, 2054, 264, 201], 8.6052e-7),
    (48, 20): ([3995, 2008, 668, 192, 709, 181, 115], 5.1631e-6),
}
ANNULUS = {
    16: [0.0791, 0.0340, 0.0223, 0.0194],
    32: [0.0687, 0.0212, 0.0089, 0.0058],
    64: [0.0663, 0.0179, 0.0054, 0.0023],
    128: [0.0658, 0.0171, 0.0045, 0.0014],
}
MIXED_PLATE = {
    11: [693.7868, 716.0750, 744.2196],
    21: [345.8155, 367.2304, 394.8126],
    51: [210.4117, 231.8383, 259.6480],
    101: [177.5251, 199.0408, 227.0175],
    201: [163.3967, 184.9734, 213.0513],
}
POISEUILLE = {"square": 0.883271, "circle": 1, "semicircle": 4 - 32 / np.pi**2}
POISEUILLE |= {"circle_bar": 0.51372, "astroid": 0.72265, "birdhouse": 0.58757}
CYLINDER = {
    "fixed": [(0.534714, 0.115597), (0.058891, 0.371364), (0.011020, 0.521064)],
    "insulated": [(0.534891, 0.139337), (0.059879, 0.5), (0.013208, 0.822008)],
}


def solved(problem, M, N=None, method="multigrid", **options):
    result = bench.solve(problem, method, M, N, **{"tolerance": 1e-11, **options})
    assert result.status == "converged", result.message
    return result


def best_omega(problem, method, M, N, omegas, tolerance=1e-8):
    counts = [bench.solve(problem, method, M, N, omega, tolerance).iterations for omega in omegas]
    return round(omegas[np.nanargmin(counts)], 4), np.nanmin(counts)


@pytest.mark.parametrize("grid", SQUARE)
def test_square_laplace(grid):
    counts, error = SQUARE[grid]
    assert [
        bench.solve("square_laplace", method, *grid, omega).iterations for method, omega in SQUARE_METHODS
    ] == counts
    assert solved("square_laplace", *grid, tolerance=1e-13).error_max == pytest.approx(error, rel=1e-4)


def test_classroom():
    results = [bench.solve("square_laplace", "sor", 6, omega=omega) for omega in (1.1, 1.25, 1.35, 1.45, 2.1)]
    assert [result.iterations for result in results[:4]] == [50, 33, 21, 26]
    assert results[4].status == "diverged"
    slow, over = (np.diff(results[k].probes.values, axis=0) for k in (0, 3))
    assert slow.shape == (50, 3)
    assert (slow >= 0).all() and (over < -1e-6).any()


@pytest.mark.parametrize(("method", "best"), [("sor", [1.82, 1.90, 1.95]), ("sor_redblack", [1.83, 1.91, 1.96])])
def test_best_omega_on_the_square(method, best):
    omegas = np.arange(178, 199) / 100
    assert [best_omega("square_laplace", method, M, M, omegas)[0] for M in (32, 64, 128)] == best
    assert bench.solve("square_laplace", method, 64).omega_used == pytest.approx(2 / (1 + np.sin(np.pi / 64)))


@pytest.mark.parametrize("M", ANNULUS)
def test_annulus_errors(M):
    assert [round(solved("annulus", M, N).error_mean, 4) for N in (16, 32, 64, 128)] == ANNULUS[M]


@pytest.mark.parametrize(
    ("M", "low", "high"), [(16, 1.85, 1.885), (32, 1.915, 1.93), (48, 1.94, 1.955), (64, 1.955, 1.965)]
)
def test_annulus_best_omega(M, low, high):
    for N in (16, 32, 64):
        assert low <= best_omega("annulus", "sor", M, N, np.arange(1.8, 1.98, 0.005))[0] <= high


def test_a_loose_tolerance_lowers_the_annulus_best_omega():
    """Sweeps excite the slowest mode only faintly, so 1e-4 is met before it matters. A plain loop agrees."""
    system = discretise(problems.annulus(), 32, 32)
    matrix, diagonal = system.matrix.toarray(), system.matrix.diagonal()
    for omega, count in ((1.76, 45), (1.92, 99)):
        lower, u, sweeps = np.tril(matrix, -1) + np.diag(diagonal / omega), np.zeros(len(diagonal)), 0
        while np.linalg.norm((r := system.rhs - matrix @ u) / diagonal) > 1e-4 * np.linalg.norm(system.rhs / diagonal):
            u, sweeps = u + solve_triangular(lower, r, lower=True), sweeps + 1
        assert bench.solve("annulus", "sor", 32, omega=omega, tolerance=1e-4).iterations == sweeps == count


def test_red_black_leaves_the_annulus_slowest_mode_alone():
    omegas = np.arange(1.9, 1.98, 0.005)
    assert best_omega("annulus", "sor_redblack", 64, 64, omegas) == (1.93, 257)
    assert best_omega("annulus", "sor", 64, 64, omegas) == (1.96, 434)
    assert bench.solve("annulus", "sor_redblack", 64, omega=1.965).iterations == 519


def test_swapping_the_loops_gives_the_same_iterates():
    plain, swapped = (bench.solve("annulus", methods.sor(order=order), 16, 24, 1.8) for order in ("ij", "ji"))
    np.testing.assert_array_equal(plain.values, swapped.values)


@pytest.mark.parametrize(("p", "order"), [(2, 2), (0.5, 2), (1.5, 2)])
def test_annulus_laplace(p, order):
    coarse, fine = (solved(problems.annulus_laplace(p=p), M) for M in (128, 256))
    assert fine.error_mean < 2e-4
    assert np.log2(coarse.error_mean / fine.error_mean) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("M", MIXED_PLATE)
def test_mixed_plate(M):
    found = [solved(problems.mixed_plate(source), M).mean_square for source in ("stated", "zero", "published")]
    assert found == pytest.approx(MIXED_PLATE[M], abs=1e-4)


@pytest.mark.parametrize(("M", "count"), [(11, 540), (21, 1806), (51, 11161), (101, 47246)])
def test_mixed_plate_iterations(M, count):
    options = {"method": "gauss_seidel", "criterion": "relative_update", "tolerance": 1e-10}
    assert solved("mixed_plate(source=published)", M, **options).iterations == pytest.approx(count, rel=1e-4)


@pytest.mark.parametrize("name", ["quadratic", "channel"])
def test_exact_to_round_off(name):
    assert solved(name, 19, 30, "direct").error_max < 1e-11


@pytest.mark.parametrize("shape", POISEUILLE)
@pytest.mark.slow
def test_poiseuille(shape):
    limit = POISEUILLE[shape]
    margin = 2e-4 if shape in ("square", "circle", "semicircle") else 0.005 * limit
    assert solved(problems.pipe(shape), 200).poiseuille == pytest.approx(limit, abs=margin)
    ladder = [solved(problems.pipe(shape), M).poiseuille for M in (480, 240, 120)]
    assert gci([1, 2, 4], ladder).extrapolated == pytest.approx(limit, abs=1e-4)


def test_a_staircase_wall_is_first_order():
    errors = [abs(solved("pipe(shape=circle, wall=staircase)", M).poiseuille - 1) for M in (101, 808)]
    assert np.log(errors[0] / errors[1]) / np.log(8) == pytest.approx(1, abs=0.15)


def test_pipe_takes_any_geometry():
    triangle = shapely.Polygon([(0, 0), (2e-3, 0), (1e-3, 3**0.5 * 1e-3)])
    assert solved(problems.pipe(triangle), 200).poiseuille == pytest.approx(2 * np.pi * 3**0.5 / 15, abs=2e-4)


@pytest.mark.parametrize("top", CYLINDER)
@pytest.mark.parametrize(("T2", "flux"), [(10, 10), (-10, 0), (0, 10)])
def test_heated_cylinder(top, T2, flux):
    found = solved(problems.heated_cylinder(T2, flux, top), 128, 256).quantities.values()
    assert list(found) == pytest.approx([flux * a + T2 * b for a, b in CYLINDER[top]], abs=3e-4)


@pytest.mark.parametrize(
    ("grid", "speeds"),
    [
        ((200, 50), [-0.054168, 0.046692, 0.066661, 0.046692, -0.027065]),
        ((800, 320), [-0.049905, 0.046967, 0.066818, 0.046967, -0.023556]),
    ],
)
def test_aerofoil(grid, speeds):
    result = solved("aerofoil", *grid)
    assert list(result.quantities.values()) == pytest.approx(speeds, abs=1e-6)
    assert result.integral() == pytest.approx(0, abs=1e-12)


def test_aerofoil_fitted_unbounded_and_lopsided():
    fitted = solved("aerofoil(fitted=True)", 800, 320)
    assert [fitted.surface_u_250, fitted.surface_u_500] == pytest.approx([0.0480, 0.0654], abs=1e-4)
    thin = solved(problems.aerofoil(tau=1e-3, q=10, s=11, r=10), 840, 400)
    assert thin.surface_u_500 == pytest.approx(4e-3 / np.pi, rel=4e-3)
    lopsided = solved("aerofoil(q=1, s=4)", 200, 50)
    assert abs(lopsided.defect) == pytest.approx(4e-7, rel=0.15)
    assert "uniform source" in lopsided.message


def green(x0, y0, x=0.75, y=0.75):
    n = np.arange(1, 100) * np.pi
    return np.sum(2 * np.sin(n * x) * np.sin(n * x0) * np.sinh(n * y0) * np.sinh(n * (1 - y)) / (n * np.sinh(n)))


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        ("line_charge", green(0.5, 0.5)),
        ("line_charge(x0=0.31, y0=0.4, q=-2)", -2 * green(0.31, 0.4)),
        ("dipole", green(0.625, 0.5) - green(0.375, 0.5)),
    ],
)
def test_charges(problem, expected):
    assert solved(problem, 200, 148).potential == pytest.approx(expected, rel=2e-4)


def test_cylinder_flow():
    coarse, fine = (solved("cylinder_flow", M) for M in (101, 202))
    assert np.log2(coarse.error_l2 / fine.error_l2) == pytest.approx(2, abs=0.1)
    x, y = 0.9, 0.7
    exact = np.conj(1 - 0.25 / (x + 1j * y) ** 2)
    assert [fine.at(x, y, part) for part in fine.velocity] == pytest.approx([exact.real, exact.imag], abs=3e-4)


@pytest.mark.parametrize(
    ("name", "x", "low", "high", "flow"), [("channel_block", 2, 0.5, 1, 1), ("channel_narrowing", 3.5, -0.5, 0.5, 2)]
)
def test_channels_carry_their_flow(name, x, low, high, flow):
    result, y = solved(name, 160, 80), np.linspace(low, high, 41)
    assert np.trapezoid(result.at(x, y, result.velocity[0]), y) == pytest.approx(flow, rel=2e-3)
    np.testing.assert_allclose(result.values, -result.values[:, ::-1], atol=1e-9)
