"""Materials and cells, features below the grid's size, and the standard problems."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from shapely import LineString, affinity, box

import bench
from bench import Axisymmetric, Cells, Convective, Dirichlet, Flux, Materials, Neumann, Problem, Rectangle, problems
from tests.answers.test_studies import said
from tests.answers.test_verdicts import solved, verdict
from tests.numerics.test_walls import ACROSS, disc, solve

UPWARDS = {"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)}


@pytest.mark.parametrize("M", [32, 64, 100, 256])
@pytest.mark.parametrize(
    "k", [lambda x, y: np.where((x > 400) & (x < 400.5), 1e-4, 10), Materials(10, [(box(400, 0, 400.5, 1000), 1e-4)])]
)
def test_a_thin_layer_adds_in_series(k, M):
    boundary = {"x_min": Dirichlet(10), "x_max": Dirichlet(0), "y": Neumann(0)}
    result = solve(Rectangle((0, 1000), (0, 1000)), M, 8, k=k, boundary=boundary)
    assert result.flux("x_min") / 1000 == pytest.approx(10 / (99.95 + 5000), rel=1e-6) and result.message == ""


@pytest.mark.parametrize(
    "k",
    [lambda x, y: np.where((y > 0.3) & (y < 0.301), 1e4, 1), Materials(1, [(box(0, 0.3, 1, 0.3 + 1e-7), 1e8 - 9999)])],
)
def test_a_thin_layer_adds_in_parallel(k):
    assert solve(M=12, N=17, k=k, boundary=ACROSS).flux("x_min") == pytest.approx(10.999, rel=1e-6)


@pytest.mark.parametrize("grid", [(7, 5), (24, 24), (37, 50), (96, 48)])
def test_layered_cells_are_exact_on_any_grid(grid):
    layers = 10 ** np.random.default_rng(0).uniform(-4, 4, 24)
    k = Cells(np.tile(layers[:, None], 3))
    assert solve(None, *grid, k=k, boundary=ACROSS).flux("x_max") == pytest.approx(-1 / np.mean(1 / layers), rel=1e-7)
    assert solve(None, *grid, k=k, boundary=UPWARDS).flux("y_min") == pytest.approx(layers.mean(), rel=1e-7)


@pytest.mark.parametrize("angle", [10, 30, 45])
@pytest.mark.parametrize("thickness", [1e-5, 0.004, 0.012, 0.03])
def test_a_slanted_barrier_seals_and_a_slanted_vein_conducts(angle, thickness):
    slab = affinity.rotate(box(0.5 - thickness / 2, -1, 0.5 + thickness / 2, 2), angle * 0.8, (0.5, 0.5))
    length = 1 / np.cos(np.radians(angle * 0.8))
    barrier = solve(M=64, k=Materials(1, [(slab, 1e-5 * thickness)]), boundary=ACROSS).flux("x_min")
    vein = solve(M=64, k=Materials(1, [(slab, 1e5 / thickness)]), boundary=UPWARDS).flux("y_min")
    assert barrier == pytest.approx(1e-5 * length, rel=0.25) and vein == pytest.approx(1e5 / length, rel=0.25)


@pytest.mark.parametrize("inner", [0, 1e-6, 0.1, 10, 1e6])
def test_a_lattice_of_inclusions(inner):
    share, ratio = np.pi / 16, (1 + inner) / (1 - inner)
    rayleigh = 1 - 2 * share / (ratio + share - 0.3058 * share**4 / ratio)
    result = solve(M=128, k=Materials(1, [(disc(0.5, 0.5, 0.25), inner)]), boundary=ACROSS)
    assert result.flux("x_min") == pytest.approx(rayleigh, rel=1e-2 if inner else 2e-4)


def test_an_image_with_pores():
    values = np.ones((8, 4))
    values[2:6, 1:] = 0
    by_cells = solve(M=40, N=30, k=Cells(values), boundary=ACROSS)
    by_body = solve(Rectangle(bodies={"rock": box(0.25, 0.25, 0.75, 1)}), 40, 30, boundary=ACROSS | {"rock": Flux(0)})
    np.testing.assert_allclose(by_cells.values, by_body.values, atol=1e-5)
    rock = problems.random_medium("two_phase").k.values[::2, ::2] < 2
    for M in (50, 128, 200):
        pores = solve(M=M, method="multigrid", k=Cells(rock), boundary=ACROSS)
        assert 0.05 < pores.flux("x_min") == pytest.approx(-pores.flux("x_max"), rel=1e-7)
        assert "pocket" in pores.message and np.nanmin(pores.values) >= -1e-9


@pytest.mark.parametrize(
    "domain", [Rectangle(), Axisymmetric(), Rectangle(bodies={"fence": LineString([(0.31, 0.1), (0.33, 0.9)])})]
)
def test_a_small_heater_keeps_its_power(domain):
    values = np.zeros((1000, 10))
    values[300:302, 4] = -5
    turn = 2 * np.pi * 0.301 if isinstance(domain, Axisymmetric) else 1
    for source in (Materials(0, [(box(0.3, 0.4, 0.302, 0.5), -5)]), Cells(values)):
        boundary = dict.fromkeys(domain.coordinates, Dirichlet(0)) | dict.fromkeys(domain.walls, Flux(0))
        result = solve(domain, 9, 7, source=source, boundary=boundary)
        assert sum(map(result.flux, domain.coordinates)) == pytest.approx(-1e-3 * turn, rel=1e-8)


def test_a_coating_on_a_held_pipe_counts_and_one_on_a_cooled_pipe_is_named():
    domain = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.9), bodies={"core": disc(0, 0, 0.3)})
    k = Materials(1, [(disc(0, 0, 0.301), 1e-3)])
    held = solve(domain, 96, k=k, boundary={"wall": Dirichlet(0), "core": Dirichlet(1)})
    assert held.flux("core") == pytest.approx(2 * np.pi / (np.log(0.9 / 0.301) + 1e3 * np.log(0.301 / 0.3)), rel=0.02)
    assert (
        'a layer on the wall "core"'
        in solve(domain, 96, k=k, boundary={"wall": Dirichlet(0), "core": Convective(9, 1)}).message
    )


@pytest.mark.parametrize(
    "inside", [box(0, 0, 1, 1) - disc(0.5078, 0.5078, 0.004), lambda x, y: np.hypot(x - 0.5078, y - 0.5078) > 0.004]
)
def test_an_unseen_hole_is_named_and_prevents_a_verdict(inside):
    wanted = {"near": lambda result: result.at(0.4, 0.4)}
    plate = Problem("plate", Rectangle(inside=inside), source=-1, boundary=Dirichlet(0), quantities=wanted)
    ds = solved(plate, "multigrid", [16, 32, 64])
    assert not verdict(ds, "near").grid_independent and "unseen" in said(ds) and "is grid independent" not in said(ds)
    fine = bench.solve(plate, M=256)
    assert fine.message == "" and fine.near == pytest.approx(0.050, abs=1e-3)


@pytest.mark.parametrize("M", [16, 32, 64])
@pytest.mark.parametrize("shift", [0, 0.3e-6])
def test_a_narrow_source_is_named(M, shift):
    def heater(x, y):
        return -10 / (2 * np.pi * 4e-14) * np.exp(-((x - 20e-6 - shift) ** 2 + (y - 400e-6 - shift) ** 2) / 8e-14)

    result = solve(Rectangle((0, 40e-6), (0, 800e-6)), M, 20 * M, k=150, source=heater, boundary=Dirichlet(0))
    assert result.unresolved and "the source" in result.message and "unresolved" in result.message


@pytest.mark.parametrize("name", problems.__all__)
def test_no_built_in_problem_is_taken_for_unresolved(name):
    assert not bench.solve(name, M=48, N=40).unresolved


def test_gradients_are_finite_where_a_wall_is_tangent():
    result = bench.solve("pipe(shape=circle)", M=32)
    energy = result.integral(np.sum(np.square(result.gradient()), 0))
    assert energy == pytest.approx(result.integral(), rel=0.01)


def test_a_clipped_region_and_an_interpolator():
    assert "clipped" in solve(Rectangle(inside=disc(0.5, 0.5, 0.6)), source=-1, boundary=Dirichlet(0)).message
    table = RegularGridInterpolator(([0, 1], [0, 1]), [[1, 1], [3, 3]])
    np.testing.assert_allclose(
        solve(k=table, boundary=ACROSS).values, solve(k=lambda x, y: 1 + 2 * x, boundary=ACROSS).values
    )


def orders(problem, measure, sizes=(32, 64, 128)):
    return -np.diff(np.log2([abs(measure(bench.solve(problem, M=M, tolerance=1e-11))) for M in sizes]))


def test_nafems_t4():
    assert bench.solve("nafems_t4", M=240, N=400).temperature == pytest.approx(18.25376, abs=5e-4)


def test_l_shape():
    assert orders("l_shape", lambda result: result.error_max) == pytest.approx(2 / 3, abs=0.03)
    assert orders("l_shape", lambda result: result.at(-0.5, 0.5) - 0.5 ** (1 / 3)) == pytest.approx(4 / 3, abs=0.06)


def test_motz():
    assert orders("motz", lambda result: result.potential - 317.063, (64, 128, 256)) == pytest.approx(1, abs=0.05)


def test_kellogg_is_called_slow():
    ds = solved("kellogg", "multigrid", [16, 32, 64, 128])
    assert verdict(ds, "error_l2").order == pytest.approx(0.3, abs=0.1) and "falls slowly" in said(ds)


def test_wave_front():
    assert orders("wave_front", lambda result: result.error_l2, (128, 256, 512)) == pytest.approx(2, abs=0.15)


def test_rotated_anisotropy():
    assert bench.solve("rotated_anisotropy(epsilon=0.5, angle=0)", M=256).centre == pytest.approx(0.097355, abs=3e-6)


def test_double_glazing():
    result = bench.solve("double_glazing", "direct", 400)
    assert result.centre == pytest.approx(0.25, abs=1e-9)
    assert (result.lower, result.upper) == pytest.approx((0.3640, 0.1719), abs=1.5e-3)


@pytest.mark.parametrize("kind", ["lognormal", "two_phase"])
def test_random_medium(kind):
    problem = problems.random_medium(kind)
    result = bench.solve(problem, "direct", 256)
    assert result.conductivity == pytest.approx(-result.flux("y_max"), rel=1e-5)
    assert 1 / np.mean(1 / problem.k.values) < result.conductivity < problem.k.values.mean()
