"""The scheme on a graded grid, against manufactured solutions and closed forms. M and N differ throughout."""

import numpy as np
import pytest
import shapely
from shapely import LineString, box
from shapely.affinity import rotate

import bench
from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    Materials,
    Neumann,
    Oblique,
    Periodic,
    PointSources,
    Problem,
    Rectangle,
    Robin,
    Split,
    Tensor,
    graded,
)
from bench.methods.base import METHODS
from bench.problems.discretising import discretise
from bench.refining.steps import solve_exactly
from benchmarks.known_limits import LEFT_TO_RIGHT
from benchmarks.turned_limits import disc

CENTRE, RADIUS = 0.55 + 0.4j, 0.2
HOLE = {"hole": disc(CENTRE, RADIUS)}


def u(x, y):
    return np.exp(x) * np.sin(2 * y + 0.3)


def u_x(x, y):
    return u(x, y)


def u_y(x, y):
    return 2 * np.exp(x) * np.cos(2 * y + 0.3)


def into_hole(x, y):
    """The derivative along the normal that points out of the region."""
    return -(u_x(x, y) * (x - CENTRE.real) + u_y(x, y) * (y - CENTRE.imag)) / RADIUS


def k(x, y):
    return 2 + x * y


def source(x, y):
    return -3 * k(x, y) * u(x, y) + y * u_x(x, y) + x * u_y(x, y)


def manufactured(hole=None, domain=Rectangle, **changes):
    sides = changes.pop("sides", {})
    boundary = dict.fromkeys(Rectangle().sides, Dirichlet(u)) | {"hole": hole or Dirichlet(u)} | sides
    return Problem("made", domain(bodies=HOLE), boundary=boundary, exact=u, **{"k": k, "source": source} | changes)


def skewed_source(x, y):
    return 2 * u(x, y) - 4 * 3 * u(x, y) + 2 * 0.9 * u_y(x, y)


MANUFACTURED = {
    "Dirichlet": manufactured(),
    "Neumann": manufactured(Neumann(into_hole), sides={"x_max": Neumann(u_x)}),
    "Flux": manufactured(Flux(lambda x, y: k(x, y) * into_hole(x, y))),
    "Robin": manufactured(Robin(3, 2, lambda x, y: 3 * u(x, y) + 2 * into_hole(x, y))),
    "Convective": manufactured(Convective(5, lambda x, y: u(x, y) + k(x, y) * into_hole(x, y) / 5)),
    "Oblique": manufactured(sides={"y_max": Oblique(0.7, lambda x, y: u_y(x, y) + 0.7 * u_x(x, y))}),
    "Oblique below": manufactured(sides={"x_min": Oblique(-0.4, lambda x, y: -u_x(x, y) - 0.4 * u_y(x, y))}),
    "Split": manufactured(sides={"y_min": Split(Dirichlet(u), 0.37, Neumann(lambda x, y: -u_y(x, y)))}),
    "reaction": manufactured(c=lambda x, y: 5 + x, source=lambda x, y: source(x, y) - (5 + x) * u(x, y)),
    "wind": manufactured(
        wind=(lambda x, y: 9 * y, -4), source=lambda x, y: source(x, y) - 9 * y * u_x(x, y) + 4 * u_y(x, y)
    ),
    "Tensor": manufactured(
        k=Tensor(2, 3, 0.9), source=skewed_source, sides={"x_max": Neumann(u_x), "y_max": Neumann(u_y)}
    ),
    "Tensor and wind": manufactured(
        k=Tensor(2, 3, 0.9), wind=(0, 8), source=lambda x, y: skewed_source(x, y) - 8 * u_y(x, y)
    ),
    "no held value": manufactured(
        Neumann(into_hole),
        sides={
            "x_min": Neumann(lambda x, y: -u_x(x, y)),
            "x_max": Neumann(u_x),
            "y_min": Neumann(lambda x, y: -u_y(x, y)),
            "y_max": Neumann(u_y),
        },
    ),
    "Axisymmetric": Problem(
        "ring",
        Axisymmetric(bodies=HOLE),
        source=lambda r, z: (4 + r**2) * np.exp(z),
        boundary=Dirichlet(lambda r, z: r**2 * np.exp(z)),
        exact=lambda r, z: r**2 * np.exp(z),
    ),
    "periodic": Problem(
        "seam",
        Rectangle(bodies={"hole": disc(0.05 + 0.4j, 0.2), "block": box(0.8, 0.75, 1, 0.9)}),
        source=lambda x, y: (1 - 4 * np.pi**2) * np.sin(2 * np.pi * x + 1) * np.exp(y),
        boundary=dict.fromkeys(["y", "hole", "block"], Dirichlet(lambda x, y: np.sin(2 * np.pi * x + 1) * np.exp(y)))
        | {"x": Periodic()},
        exact=lambda x, y: np.sin(2 * np.pi * x + 1) * np.exp(y),
    ),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_each_condition_and_term_is_of_second_order(name):
    problem = graded(MANUFACTURED[name])
    coarse, fine = solve_exactly(problem, 30, 24), solve_exactly(problem, 120, 96)
    assert fine.error_max < 3e-3 and not fine.unresolved
    assert np.log(coarse.error_l2 / fine.error_l2) / np.log(4) > 1.8


@pytest.mark.parametrize("contrast", [1e-9, 0.1, 1e3, 1e9])
def test_a_round_interface_is_of_second_order_at_any_contrast(contrast):
    def exact(x, y):
        z = x + 1j * y - CENTRE
        outside = z + (1 - contrast) / (1 + contrast) * RADIUS**2 / z
        return (
            np.exp(0.4j) * np.where(abs(z) < RADIUS, 2 * z / (1 + contrast), z + (outside - z) * np.exp(-0.8j))
        ).real

    medium = Materials(1, [(HOLE["hole"], contrast)])
    problem = graded(Problem("round", Rectangle(), k=medium, boundary=Dirichlet(exact), exact=exact))
    coarse, fine = solve_exactly(problem, 30, 24), solve_exactly(problem, 120, 96)
    assert np.log(coarse.error_max / fine.error_max) / np.log(4) > 1.7 and fine.error_max < 2e-4


@pytest.fixture(scope="module")
def solved():
    return solve_exactly(graded(MANUFACTURED["Convective"]), 96, 80)


def test_values_are_those_where_the_lines_cross(solved):
    x, y = np.meshgrid(solved.u.x, solved.u.y, indexing="ij")
    assert (np.isnan(solved.values) == (abs(x + 1j * y - CENTRE) < RADIUS)).all()
    assert np.nanmax(abs(solved.values - u(x, y))) < 2e-4
    along_x, along_y = solved.gradient()
    assert np.nanmax(np.hypot(along_x - u_x(x, y), along_y - u_y(x, y))) < 0.01
    assert (np.isnan(along_x) == np.isnan(solved.values)).all()


def test_points_integrals_and_fluxes(solved):
    wall = shapely.get_coordinates(HOLE["hole"])[::25].T
    assert solved.at(*wall) == pytest.approx(u(*wall), abs=2e-4)
    assert solved.at(*wall, solved.gradient()[1]) == pytest.approx(u_y(*wall), abs=0.01)
    assert solved.at(0.13, 0.77) == pytest.approx(u(0.13, 0.77), abs=1e-4) and np.isnan(solved.at(0.55, 0.4))
    assert solved.area == pytest.approx(1 - np.pi * RADIUS**2, rel=1e-6)
    in_hole = np.pi * RADIUS**2 * CENTRE.real
    assert solved.integral(solved.u.x + 0 * solved.u) == pytest.approx(0.5 - in_hole, rel=1e-5)

    at, weights = np.polynomial.legendre.leggauss(20)
    at = (at + 1) / 2
    assert solved.flux("x_max") == pytest.approx(weights @ (k(1, at) * u_x(1, at)) / 2, rel=5e-4)
    assert solved.flux("y_min") == pytest.approx(-weights @ (k(at, 0) * u_y(at, 0)) / 2, rel=2e-4)
    rim = CENTRE + RADIUS * np.exp(2j * np.pi * np.arange(50) / 50)
    through_rim = 2 * np.pi * RADIUS * np.mean(k(rim.real, rim.imag) * into_hole(rim.real, rim.imag))
    assert solved.flux("hole") == pytest.approx(through_rim, rel=1e-3)


def test_the_energy_of_a_field_that_jumps_equals_the_flux():
    medium = Materials(1, [(rotate(box(0.2, 0.3, 0.7, 0.6), 20), 30), (box(0.8, 0, 0.9, 1), 0.2)])
    result = solve_exactly(graded(Problem("block", Rectangle(), k=medium, boundary=LEFT_TO_RIGHT)), 130, 110)
    energy = medium(result.u.x.values[:, None], result.u.y.values) * np.hypot(*result.gradient()) ** 2
    assert result.integral(energy) == pytest.approx(result.flux("x_max"), rel=3e-3)


def test_the_flux_through_a_periodic_side():
    result = solve_exactly(graded(MANUFACTURED["periodic"]), 128, 120)
    heights = np.array([0, 0.4 - np.sqrt(0.0375), 0.4 + np.sqrt(0.0375), 0.75, 0.9, 1])
    through = 2 * np.pi * np.cos(1) * np.diff(np.exp(heights))[::2].sum()
    assert (result.flux("x_max"), result.flux("x_min")) == pytest.approx((through, -through), rel=2e-3)


def test_a_curved_slit_lets_nothing_through_and_seals_a_pocket():
    ring = disc(CENTRE, RADIUS).exterior
    sealed, cut = (
        solve_exactly(
            graded(Problem("ring", Rectangle(bodies={"b": body}), boundary=LEFT_TO_RIGHT | {"b": Flux(0)})), 70, 60
        )
        for body in (LineString(ring), HOLE["hole"])
    )
    assert sealed.flux("x_max") == pytest.approx(cut.flux("x_max"), rel=1e-4)
    assert "pocket" in sealed.message and sealed.at(0.55, 0.4) == 0


def test_nothing_flows_where_insulators_touch_in_a_point():
    problem = Problem("pinch", Rectangle(), k=Cells([[0, 1], [1, 0]]), boundary=LEFT_TO_RIGHT)
    assert solve_exactly(graded(problem), 24, 20).flux("x_max") == pytest.approx(0, abs=1e-12)


def test_many_pixels_in_series_and_with_holes():
    layers = np.random.default_rng(1).uniform(1, 50, (50, 1))
    rows = np.random.default_rng(2).uniform(1, 2, 60) * (np.arange(60) % 7 > 0)
    result = solve_exactly(
        graded(Problem("pixels", Rectangle(), k=Cells(layers * rows), boundary=LEFT_TO_RIGHT)), 100, 120
    )
    assert result.flux("x_max") == pytest.approx(rows.mean() / (1 / layers).mean(), rel=1e-10)
    assert result.at(0.02, 0.03) == pytest.approx(1 / layers[0, 0] / (1 / layers).sum(), rel=1e-9)
    assert np.isnan(result.at(0.5, 0.008))


def test_a_point_source_on_a_body_of_revolution_and_in_the_plane():
    def free_space(r, z):
        return 1 / (4 * np.pi * np.hypot(r, z - 0.4))

    charge = Problem("charge", Axisymmetric(), source=PointSources([(0, 0.4, -1)]), boundary=Dirichlet(free_space))
    assert solve_exactly(graded(charge), 80, 100).at(0.2, 0.5) == pytest.approx(free_space(0.2, 0.5), rel=1e-3)
    assert bench.refine("line_charge").value["potential"] == pytest.approx(0.070137, rel=1e-3)


AWKWARD = {
    "slit": Problem(
        "slit", Rectangle(bodies={"b": LineString([(0.3, 0.2), (0.6, 0.75)])}), boundary=LEFT_TO_RIGHT | {"b": Flux(0)}
    ),
    "bent baffle": Problem(
        "baffle",
        Rectangle(bodies={"b": LineString([(0.7, 0.7), (0.3, 0.7), (0.3, 0.3)])}),
        boundary=LEFT_TO_RIGHT | {"b": Flux(0)},
    ),
    "layer": Problem(
        "layer", Rectangle(), k=Materials(1, [(rotate(box(0.2, 0.5, 0.8, 0.501), 33), 1e3)]), boundary=LEFT_TO_RIGHT
    ),
    "chequers": Problem(
        "chequers",
        Rectangle(),
        k=Cells(np.where(np.random.default_rng(0).random((8, 8)) < 0.5, 1e4, 1)),
        boundary=LEFT_TO_RIGHT,
    ),
    "flat": bench.problems.motz(),
    "glazing": bench.problems.double_glazing(),
    "anisotropy": bench.problems.rotated_anisotropy(),
    "seam": MANUFACTURED["periodic"],
    "no held value": MANUFACTURED["no held value"],
}


@pytest.mark.parametrize("name", AWKWARD)
def test_multigrid_takes_at_most_twenty_iterations(name):
    result = bench.solve(graded(AWKWARD[name]), "multigrid", 150, 128)
    assert result.status == "converged" and result.iterations <= 20


@pytest.mark.parametrize("method", [*METHODS.factories, "cg(preconditioner=multigrid)", "multigrid(smoother=line)"])
@pytest.mark.slow
def test_every_method_solves_a_graded_grid_or_is_skipped(method):
    problem = graded(MANUFACTURED["Robin"])
    result = bench.solve(problem, method, 18, 14, tolerance=1e-10)
    if method == "fft" or "not installed" in result.message:
        assert result.status == "skipped"
        return
    system = discretise(problem, 18, 14)
    if method in ("adi", "sip"):  # They are defined for five points, and a curve on a graded grid takes nine.
        assert system.stencil.nine_point and result.status == "skipped" and "diagonal neighbours" in result.message
        return
    expected = system.on_grid(system.stencil.field(np.linalg.solve(system.matrix.toarray(), system.rhs)))
    assert result.status == "converged" and result.values == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_a_users_method_gets_the_true_places_and_histories_work():
    seen = {}

    @bench.method
    def dense(system):
        seen["error"] = abs(np.linalg.solve(system.matrix.toarray(), system.rhs) - u(*system.coordinates)).max()
        return np.linalg.solve(system.matrix.toarray(), system.rhs), 1

    problem = graded(MANUFACTURED["Flux"])
    assert bench.solve(problem, dense, 30, 24).status == "converged" and seen["error"] < 3e-3
    result = bench.solve(problem, "multigrid", 30, 24)
    assert result.history[-1] <= 1e-8 and result.probes[-1, 0] == pytest.approx(u(0.5, 0.75), abs=2e-3)


def test_the_field_within_a_sphere_is_uniform_right_up_to_the_axis():
    def outside(r, z):
        return z * (1 + 0.7 / 2.3 * 0.48**3 / np.hypot(r, z) ** 3)

    k = Materials(1, [(disc(0, 0.48), 0.3)])
    result = solve_exactly(
        graded(Problem("sphere", Axisymmetric((0, 1), (-1, 1)), boundary=Dirichlet(outside), k=k)), 64, 120
    )
    along_r, along_z = result.gradient()
    is_within = np.hypot(*np.meshgrid(result.u.r, result.u.z, indexing="ij")) < 0.479
    assert np.hypot(along_r, along_z - 3 / 2.3)[is_within].max() < 0.003


def test_the_gradient_across_very_thin_cells_is_not_swamped():
    """The points crowd the lines until cells on the sides and the hole are 10,000 times as long as they are wide."""
    result = solve_exactly(graded(MANUFACTURED["Convective"], toward=[(0, 0.9), (1e-5, 0.9), (0.5, 0.05)]), 200, 200)
    x, y = np.meshgrid(result.u.x, result.u.y, indexing="ij")
    along_x, along_y = result.gradient()
    assert np.nanmax(np.hypot(along_x - u_x(x, y), along_y - u_y(x, y))) < 0.03
