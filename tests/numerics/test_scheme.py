"""The scheme, and what is read from it, at thin walls, jumps in k and periodic seams."""

import dataclasses

import numpy as np
import pytest
import shapely
from shapely import LineString, box

import bench
from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    Mapped,
    Materials,
    Periodic,
    PointSources,
    Polar,
    Problem,
    Rectangle,
    Split,
)
from bench.problems.boundary import Condition, FluxCoefficients
from tests.numerics.test_walls import disc, solve

LEFT_TO_RIGHT = {"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Flux(0)}


def energy(result, k=1):
    return result.integral(k * np.sum(np.square(result.gradient()), 0))


@pytest.mark.parametrize("height", [0.5, 0.25, 0.4137])
def test_the_gradient_on_each_face_of_an_electrode(height):
    domain = Rectangle(bodies={"plate": LineString([(0, height), (1, height)])})
    result = solve(domain, 12, 16, boundary={"x": Flux(0), "y": Dirichlet(0), "plate": Dirichlet(1)})
    below, above, upwards = 1 / height, -1 / (1 - height), result.gradient()[1]
    for gap in (1e-6, 0.02, 0.09):
        assert result.at(0.37, [height - gap, height + gap], field=upwards) == pytest.approx([below, above])
    assert abs(result.at(0.5, height, field=upwards)) in (pytest.approx(below), pytest.approx(-above))
    assert energy(result) == pytest.approx(below - above)


def test_the_faces_of_a_slit_that_is_one_cell_wide():
    domain = Rectangle(inside=box(0, 0, 1, 1) - box(0, 0.5, 1, 0.5625))
    result = solve(domain, 12, 16, boundary={"x": Flux(0), "y": Dirichlet(0), "wall": Dirichlet(1)})
    assert result.gradient()[1][5, 8:10] == pytest.approx([2, -1 / 0.4375])


def test_an_electrode_along_the_diagonals_of_the_cells():
    def exact(x, y):
        return 1 - np.where(y > x, y - x, 3 * (x - y))

    domain = Rectangle(bodies={"plate": LineString([(0, 0), (1, 1)])})
    result = solve(domain, 64, boundary={"x": Dirichlet(exact), "y": Dirichlet(exact), "plate": Dirichlet(1)})
    x, y = 0.507 + np.array([0, 0.002, -0.002]), 0.507
    assert result.at(x, y) == pytest.approx(exact(x, y))
    assert result.at(x[1:], y, field=result.gradient()[1]) == pytest.approx([3, -1])
    assert result.integral() == pytest.approx(1 / 3) and energy(result) == pytest.approx(10, rel=3e-3)


@pytest.mark.parametrize("edge", [0.5, 0.4137])
@pytest.mark.parametrize("form", ["materials", "function", "cells"])
@pytest.mark.parametrize("walled", [False, True])
def test_nothing_reaches_across_a_jump_in_k(form, edge, walled):
    k = {
        "materials": Materials(1, [(box(edge, 0, 1, 1), 50)]),
        "function": lambda x, y: np.where(x < edge, 1, 50),
        "cells": Cells(np.where(np.arange(10_000) < round(10_000 * edge), 1, 50)[:, None], ((0, 1), (0, 1))),
    }[form]
    domain, height = (Rectangle(inside=box(0, 0, 1, 0.77)), 0.77) if walled else (Rectangle(), 1)
    result = solve(domain, 16, 9, k=k, boundary=LEFT_TO_RIGHT | dict.fromkeys(domain.walls, Flux(0)))
    flow = 1 / (edge + (1 - edge) / 50)
    x = edge + np.array([-0.04, -1e-6, 1e-6, 0.04])
    at_nodes = k(*np.meshgrid(result.u.x, result.u.y, indexing="ij"))
    slope = result.gradient()[0]
    assert (slope * at_nodes)[:, :7] == pytest.approx(flow)
    for y in (0.3, 0.76):
        assert result.at(x, y) == pytest.approx(flow * np.where(x < edge, x, edge + (x - edge) / 50), rel=1e-6)
        assert result.at(x, y, field=slope) == pytest.approx([flow, flow, flow / 50, flow / 50], rel=1e-6)
    mean = flow * (edge - edge**2 / 2 + (1 - edge) ** 2 / 100)
    assert result.integral() == pytest.approx(height * mean, rel=1e-3 if walled else 1e-6)
    # Next to a wall, a field has no values on the nodes beyond it, which costs O(h²).
    assert energy(result, at_nodes) == pytest.approx(height * flow, rel=1e-2 if walled else 1e-6)


@pytest.mark.parametrize("cells", [0.3, 1.2, 1.8, 2.6])
@pytest.mark.parametrize("start", [0.503, 0.525])
def test_an_integral_of_the_gradient_over_a_layer_is_right_or_flagged(cells, start):
    k = Materials(1, [(box(start, 0, start + cells / 32, 1), 0.01)])
    result = solve(M=32, N=5, k=k, boundary=LEFT_TO_RIGHT)
    flow, holds_a_node = 1 / (1 + 99 * cells / 32), start + cells / 32 > 17 / 32
    assert result.integral(result.values) > 0 and not result.unresolved
    slope = result.gradient()[0]
    within = result.at(start + cells / 64, 0.5, field=slope)
    if holds_a_node:
        assert (result.integral(slope), within) == pytest.approx((1, 100 * flow)) and not result.unresolved
        assert energy(result, k(*np.meshgrid(result.u.x, result.u.y, indexing="ij"))) == pytest.approx(flow)
    else:
        result.integral(slope)
        assert np.isnan(within) and result.unresolved and "the gradient within a layer" in result.message


@pytest.mark.parametrize("M", [32, 45, 128])
def test_steps_in_the_data_between_nodes_are_not_moved(M):
    def strip(along):
        return 1.0 * ((along > 0.4965) & (along < 0.562))

    for top in (Split(Dirichlet(0), 0.4965, Dirichlet(1), 0.562, Dirichlet(0)), Dirichlet(lambda x, y: strip(x))):
        result = solve(M=M, N=9, boundary={"x": Flux(0), "y_min": Dirichlet(0), "y_max": top})
        assert result.flux("y_max") == pytest.approx(0.0655, rel=1e-6)
    boundary = {"x": Flux(0), "y_min": Dirichlet(0), "y_max": Flux(0)}
    heated = solve(M=5, N=M, source=lambda x, y: -strip(y), boundary=boundary)
    assert heated.flux("y_min") == pytest.approx(-0.0655, rel=1e-6)
    assert heated.at(0.5, 1) == pytest.approx(0.0655 * (0.4965 + 0.562) / 2, rel=4 / M**2)
    cooled = solve(M=5, N=M, k=1e6, c=lambda x, y: strip(y), boundary=boundary | {"y_min": Dirichlet(1)})
    assert cooled.flux("y_min") == pytest.approx(0.0655, rel=1e-4)


@pytest.mark.parametrize("M", [16, 64])
@pytest.mark.parametrize("rise", [-0.25, 0.25])
def test_a_line_through_a_node_on_the_seam_keeps_its_length(M, rise):
    line = LineString([(-0.25, 0.5 - rise), (0.25, 0.5 + rise)])
    result = solve(Rectangle(bodies={"a": line}), M, boundary={"x": Periodic(), "y": Dirichlet(0), "a": Flux(1)})
    assert (result.flux("a"), -result.flux("y")) == pytest.approx((2 * line.length,) * 2, rel=1e-5)


def test_the_flux_is_continuous_through_single_cells():
    layers = 10 ** np.random.default_rng(1).uniform(-2, 2, 12)
    result = solve(M=12, N=4, k=Cells(layers[:, None]), boundary=LEFT_TO_RIGHT)
    k = Cells(layers[:, None], ((0, 1), (0, 1)))(result.u.x.values, 0.5)
    assert result.gradient()[0][:, 2] * k == pytest.approx(1 / np.mean(1 / layers))


@pytest.mark.parametrize("M", [32, 75, 256])
def test_the_two_sides_of_a_contact_resistance(M):
    k = Materials(340, [(box(0.05, 0, 0.05 + 1e-6, 1), 0.005)])
    boundary = {"x_min": Dirichlet(1200), "x_max": Dirichlet(350), "y": Flux(0)}
    result = solve(Rectangle((0, 0.1)), M, 4, k=k, boundary=boundary)
    slope = 850 / (0.1 - 1e-6 + 340 * 1e-6 / 0.005)
    assert result.at([0.0499, 0.0502], 0.5) == pytest.approx([1200 - 0.0499 * slope, 350 + 0.0498 * slope])
    assert result.at(0.0499, 0.5) == pytest.approx(947.53, abs=0.01)
    assert result.integral() == pytest.approx(77.5, rel=1e-5) and not result.unresolved


@pytest.mark.parametrize("height", [0.5, 0.503])
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("form", ["materials", "function"])
def test_an_insulated_line_parts_two_materials_and_two_conditions(height, upper, form):
    k = Materials(400, [(box(0, height, 1, 1), 0.04)])
    parts = (Flux(0), height, Dirichlet(1))
    result = solve(
        Rectangle(bodies={"fence": LineString([(0, height), (1, height)])}),
        64,
        k=k if form == "materials" else lambda x, y: k(x, y),
        boundary=LEFT_TO_RIGHT | {"x_max": Split(*parts[:: 1 if upper else -1]), "fence": Flux(0)},
    )
    share = 1 - height if upper else height
    assert result.flux("x_max") == pytest.approx(share * (0.04 if upper else 400), rel=1e-5)
    assert energy(result) == pytest.approx(share, rel=1e-5) and not result.unresolved


@pytest.mark.parametrize("above", [np.greater, np.greater_equal])
def test_data_that_jump_where_an_insulated_line_ends(above):
    boundary = LEFT_TO_RIGHT | {"x_max": Dirichlet(lambda x, y: 1.0 * above(y, 0.5)), "fence": Flux(0)}
    result = solve(Rectangle(bodies={"fence": LineString([(0, 0.5), (1, 0.5)])}), boundary=boundary)
    assert energy(result) == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("inner", [10, 1e4, 1e-4])
def test_an_inclusion_on_a_sheared_map(inner):
    sheared = Mapped((0, 1), (0, 1), lambda xi, eta: xi + eta, lambda xi, eta: eta)
    boundary = {"xi_min": Dirichlet(0), "xi_max": Dirichlet(1), "eta": Flux(0)}
    coarse, fine = (
        solve(sheared, M, method="multigrid", k=Materials(1, [(disc(0.5, 0.5, 0.3), inner)]), boundary=boundary)
        for M in (64, 256)
    )
    assert coarse.values.min() >= 0 and coarse.values.max() <= 1
    assert coarse.flux("xi_max") == pytest.approx(fine.flux("xi_max"), rel=0.04)


@pytest.mark.parametrize("condition", [Dirichlet(1), Flux(1), Convective(3, 1)])
@pytest.mark.parametrize("width", [0.25, 0.21, 1e-3])
@pytest.mark.parametrize("place", ["starts on it", "ends on it", "across it"])
def test_a_body_at_a_periodic_seam_is_as_anywhere_else(condition, width, place):
    left = {"starts on it": 0, "ends on it": 1 - width, "across it": -width / 3}[place]

    def shifted(by):
        bodies = {"a": box(left + by, 0.31, left + by + width, 0.51), "b": disc(0.5 + by, 0.75, 0.12)}
        boundary = {"x": Periodic(), "y": Dirichlet(0), "a": condition, "b": Dirichlet(-2)}
        return solve(Rectangle(bodies=bodies), 32, 27, boundary=boundary)

    cells = -8 if place == "ends on it" else 8
    at_seam, inside = shifted(0), shifted(cells / 32)
    np.testing.assert_allclose(np.roll(at_seam.values, cells, 0), inside.values, atol=1e-6)
    assert (at_seam.flux("a"), at_seam.integral()) == pytest.approx((inside.flux("a"), inside.integral()), rel=1e-6)
    if isinstance(condition, Flux):
        assert at_seam.flux("a") == pytest.approx(2 * (width + 0.2))


@pytest.mark.parametrize("turn", [0, -1, 2 * np.pi])
def test_a_sector_across_the_start_of_the_circle(turn):
    k = Materials(1, [(box(0.2, turn - 0.3, 1, turn + 0.3), 50)])
    result = solve(Polar((0.2, 1)), 128, 64, k=k, boundary={"r_min": Dirichlet(0), "r_max": Dirichlet(1)})
    assert result.flux("r_max") == pytest.approx(22.171, abs=2e-3) and result.message == ""


def test_the_flux_at_a_curved_wall_in_a_wind_is_second_order():
    domain = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.95), bodies={"core": disc(0, 0, 0.3)})
    wind = (lambda x, y: 3 * x / (x * x + y * y), lambda x, y: 3 * y / (x * x + y * y))
    inner = 6 * np.pi / ((0.95 / 0.3) ** 3 - 1)
    for M in (64, 128, 256):
        result = solve(domain, M, wind=wind, boundary={"core": Dirichlet(1), "wall": Dirichlet(0)})
        assert result.flux("core") == pytest.approx(inner, rel=40 / M**2)
        assert result.flux("wall") == pytest.approx(-inner - 6 * np.pi, rel=40 / M**2)


@pytest.mark.parametrize("excess", [0.03, 0.001])
@pytest.mark.parametrize("sealed", [False, True])
def test_a_pocket_must_balance_as_a_whole_region_must(excess, sealed):
    k = Materials(1, [(disc(0.5, 0.5, 0.3), 0), (disc(0.5, 0.5, 0.2), 1)]) if sealed else 1
    sources = PointSources([(0.4, 0.5, 1 + excess), (0.6, 0.5, -1)])
    problem = Problem("p", Rectangle(), k=k, source=sources, boundary=LEFT_TO_RIGHT if sealed else Flux(0))
    result = bench.solve(problem, M=48)
    assert result.status == "error" and "inconsistent" in result.message


@pytest.mark.parametrize("M", [16, 48])
def test_a_pocket_that_only_the_grid_puts_out_of_balance_is_solved(M):
    def source(x, y):
        return (np.hypot(x - 0.5, y - 0.5) < 0.25) * ((x - 0.5) ** 2 + (y - 0.5) ** 2 - 0.02)

    k = Materials(1, [(disc(0.5, 0.5, 0.3), 0), (disc(0.5, 0.5, 0.2), 1)])
    assert "u has mean zero there" in solve(M=M, k=k, source=source, boundary=LEFT_TO_RIGHT).message


def test_each_flux_of_a_tube_and_of_a_sector_by_itself():
    """The fluxes are made to add up, so their sum would prove nothing."""
    cooled = {"r_min": Dirichlet(2), "r_max": Convective(3, 1)}
    # u = -r²/2 + a·ln r + b solves ∇²u = -2.
    a = np.linalg.solve([[np.log(0.5), 1], [0.5 + 3 * np.log(2), 3]], [2.125, 11])[0]
    for domain, turn in ((Axisymmetric((0.5, 2), (0, 1)), 2 * np.pi), (Polar((0.5, 2), (0, 2)), 2)):
        for M in (32, 128):
            result = solve(domain, M, 5, source=-2, boundary=cooled | {domain.coordinates[1]: Flux(0)})
            assert result.flux("r_min") == pytest.approx(turn * (0.25 - a), rel=3 / M**2)
            assert result.flux("r_max") == pytest.approx(turn * (a - 4), rel=3 / M**2)


@pytest.mark.parametrize("radial", [False, True])
def test_each_flux_of_a_region_with_held_walls_by_itself(radial):
    def exact(x, y):
        return x * x + 3 * x * y + y**3

    def source(x, y):
        return 2 + 6 * y + radial * (2 * x + 3 * y) / x

    rod = disc(1.43, 0.56, 0.2)
    domain = (Axisymmetric if radial else Rectangle)((1, 2), bodies={"rod": rod})
    first = domain.coordinates[0]
    # Round the rod and along a side, by the trapezoidal rule on the exact slopes.
    angle, y = np.arange(720) * np.pi / 360, np.linspace(0, 1, 2001)
    a, b = 1.43 + 0.2 * np.cos(angle), 0.56 + 0.2 * np.sin(angle)
    outward = (2 * a + 3 * b) * np.cos(angle) + (3 * a + 3 * b * b) * np.sin(angle)
    through_rod = -0.4 * np.pi * np.mean(outward * (2 * np.pi * a if radial else 1))
    through_side = np.trapezoid(4 + 3 * y, y) * (4 * np.pi if radial else 1)
    for M in (48, 192):
        result = solve(domain, M, M + 5, source=source, boundary=Dirichlet(exact))
        assert result.flux("rod") == pytest.approx(through_rod, rel=8 / M**2)
        assert result.flux(f"{first}_max") == pytest.approx(through_side, rel=8 / M**2)


@dataclasses.dataclass(frozen=True)
class Film(Condition):
    """A thin film of this resistance, with u = beyond on its far face."""

    resistance: float
    beyond: float = 0.0

    depends_on_u = True

    def flux_coefficients(self, surface):
        conductance = 1 / surface.sample("resistance", self.resistance)
        return FluxCoefficients(conductance, conductance * surface.sample("beyond", self.beyond))


@pytest.mark.parametrize("place", ["side", "split", "wall"])
def test_a_new_condition_needs_only_its_own_class(place):
    film, domain = Film(0.25, beyond=3), Rectangle()
    boundary = {
        "x_min": Dirichlet(0),
        "x_max": bench.Split(film, 0.3, film) if place == "split" else film,
        "y": Flux(0),
    }
    if place == "wall":
        domain = Rectangle((0, 1.23), bodies={"rest": shapely.box(1, -1, 2, 2)})
        boundary |= {"x_max": Flux(0), "rest": film}
    result = bench.solve(Problem("filmed", domain, k=2, boundary=boundary), "direct", 12, 7)
    assert -result.flux("x_min") == pytest.approx(3 / (0.25 + 1 / 2))
