"""Where a graded grid puts its lines and nodes, and what it refuses or flags."""

import re
from dataclasses import replace

import numpy as np
import pytest
import shapely
from shapely import LineString, box
from shapely.affinity import rotate

import bench
from bench import Cells, Dirichlet, Flux, InputError, Materials, Periodic, Problem, Rectangle, Split, graded, problems
from bench.problems.discretising import discretise
from bench.problems.graded.layout import layout_of
from benchmarks.hard_cases import hard_cases
from benchmarks.known_limits import LEFT_TO_RIGHT
from benchmarks.turned_limits import disc

MICROSTRIP = graded(hard_cases()["microstrip"].problem)


def plate(**arguments):
    return graded(Problem("plate", arguments.pop("domain", Rectangle()), **{"boundary": LEFT_TO_RIGHT} | arguments))


def test_lines_pass_through_the_corners_and_crowd_toward_them():
    x, y = discretise(MICROSTRIP, 45, 37).grid.lines
    assert (len(x), len(y)) == (46, 38)
    assert {0, 63.5, 190.5, 2000} <= set(x) and {0, 127, 162, 2000} <= set(y)
    assert np.diff(x)[x[:-1] == 190.5] < np.diff(x)[-1] / 100


@pytest.mark.parametrize("M, N", [(16, 12), (21, 32), (48, 27)])
def test_doubling_splits_each_interval(M, N):
    coarse, fine = (discretise(MICROSTRIP, factor * M, factor * N).grid.lines for factor in (1, 2))
    for few, many in zip(coarse, fine, strict=True):
        assert many[::2] == pytest.approx(few, abs=1e-9)


def test_toward_adds_a_graded_point_and_stretch_sets_the_lines():
    problem = graded("square_laplace", toward=[(0.3, 0.7)], stretch={"y": lambda t: t * (1 + t) / 2})
    x, y = discretise(problem, 40, 10).grid.lines
    assert problem.name == "graded(square_laplace)" and 0.3 in x and 0.7 in y
    assert np.diff(x).min() < 1e-3
    assert y == pytest.approx([t * (1 + t) / 2 for t in np.linspace(0, 1, 11)], abs=0.03)

    result = bench.solve(graded("square_laplace", stretch={"x": lambda t: float(t) ** 2}), "direct", 12, 9)
    assert result.u.x.values == pytest.approx(np.linspace(0, 1, 13) ** 2, abs=1e-15)


def exponent_at(problem, point):
    [vertex] = [each for each in layout_of(problem).vertices if np.allclose(each.point, point)]
    return vertex.exponent


def test_the_exponents_of_vertices_match_closed_forms():
    assert exponent_at(graded("l_shape"), (0, 0)) == pytest.approx(2 / 3, rel=0.005)
    assert exponent_at(graded("motz"), (0, 0)) == pytest.approx(1 / 2, rel=0.005)
    assert exponent_at(graded("kellogg"), (0, 0)) == pytest.approx(0.1, rel=0.005)
    blade = Rectangle(bodies={"blade": LineString([(0.2, 0.3), (0.6, 0.7)])})
    held = plate(domain=blade, boundary=LEFT_TO_RIGHT | {"blade": Dirichlet(2)})
    assert exponent_at(held, (0.6, 0.7)) == pytest.approx(1 / 2, rel=0.005)


def random_shapes(rng):
    shapes = []
    for kind in rng.integers(3, size=4):
        centre, size = complex(*rng.uniform(0.1, 0.9, 2)), rng.uniform(0.08, 0.25)
        square = box(centre.real - size, centre.imag - size / 2, centre.real + size, centre.imag + size / 2)
        shapes.append([disc(centre, size).simplify(1e-4), square, rotate(square, rng.uniform(0, 90))][kind])
    return shapes


@pytest.mark.parametrize("seed", range(8))
def test_the_elements_cover_each_material_exactly(seed):
    """A chord cuts a sliver off a curve, which the shift of its nodes makes good."""
    body, *parts = random_shapes(np.random.default_rng(seed))
    k = Materials(1, [(part, number + 2) for number, part in enumerate(parts)])
    problem = plate(domain=Rectangle(bodies={"body": body}), k=k, boundary=LEFT_TO_RIGHT | {"body": Flux(0)})
    grid = discretise(problem, 120, 101).grid
    region = box(0, 0, 1, 1) - body
    for shape, value in k.visible():
        area = sum(
            each.volumes.sum(axis=0)[grid.conductivity(each.triangles, each.centres).xx == value].sum()
            for each in grid.elements
        )
        assert area == pytest.approx((shape & region).area, abs=3e-5)


SHAPES = {
    "disc": (lambda x, y: np.hypot(x - 0.4, y - 0.55) < 0.2, disc(0.4 + 0.55j, 0.2)),
    "small disc": (lambda x, y: np.hypot(x - 0.4, y - 0.55) < 0.02, disc(0.4 + 0.55j, 0.02)),
    "corner": (lambda x, y: (x > 0.3) & (y < 0.6), box(0.3, 0, 1, 0.6)),
    "diamond": (
        lambda x, y: abs(x - 0.5) + 2 * abs(y - 0.4) < 0.3,
        shapely.Polygon([(0.2, 0.4), (0.5, 0.25), (0.8, 0.4), (0.5, 0.55)]),
    ),
    "chequers": (lambda x, y: (x > 0.3) ^ (y > 0.6), box(0.3, 0, 1, 0.6) | box(0, 0.6, 0.3, 1)),
    "diagonal": (lambda x, y: y < x, shapely.Polygon([(0, 0), (1, 0), (1, 1)])),
    "diamond that touches": (
        lambda x, y: abs(x - 0.5) + abs(y - 0.5) < 0.5,
        shapely.Polygon([(0, 0.5), (0.5, 0), (1, 0.5), (0.5, 1)]),
    ),
    "thin layer": (lambda x, y: abs(y - 0.3) < 2e-4, box(0, 0.2998, 1, 0.3002)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_function_that_jumps_gives_what_its_shape_does(name):
    inside, shape = SHAPES[name]
    traced, drawn = (
        bench.solve(plate(k=k), "direct", 48, 40)
        for k in (lambda x, y: np.where(inside(x, y), 9, 1), Materials(1, [(shape, 9)]))
    )
    assert not traced.unresolved
    assert traced.flux("x_max") == pytest.approx(drawn.flux("x_max"), rel=2e-5)


def test_a_traced_quarter_circle_ends_in_the_corners_of_the_box():
    layout = layout_of(plate(k=lambda x, y: np.where(np.hypot(x, y) < 1, 9, 1)))
    assert sorted(tuple(vertex.point) for vertex in layout.vertices) == [(0, 0), (0, 1), (1, 0), (1, 1)]


RINGS = Materials(1, [(disc(0.5 + 0.5j, 0.3 + 0.002 * step), 2 + step % 2) for step in (3, 2, 1, 0)])
FLAGGED = {
    "the shape at .* is smaller than a cell|bends within a cell": plate(k=Materials(1, [(disc(0.3 + 0.3j, 1e-8), 9)])),
    "closer together": plate(k=RINGS),
    "far thinner than a cell": plate(k=Materials(1, [(disc(0.5 + 0.5j, 0.30001) - disc(0.5 + 0.5j, 0.3), 1e-3)])),
    "the layer or gap": plate(k=Materials(1, [(rotate(box(0.1, 0.5, 0.9, 0.50001), 30), 1e6)])),
    "pixels of k need at least 80 × 80": plate(k=Cells(np.random.default_rng(0).uniform(1, 2, (80, 80)))),
    "the source changes within": plate(source=lambda x, y: np.sin(400 * x)),
    "too fine to trace": plate(k=lambda x, y: np.where(abs(y - 0.8 * x - 0.1) < 1e-4, 1e3, 1)),
    "a part of k at .* too fine": plate(k=lambda x, y: np.where(np.hypot(abs(x - 0.5) - 0.2, y - 0.5) < 0.2, 9, 1)),
    "so far from the origin": plate(
        domain=Rectangle((1e12, 1e12 + 1)), k=Materials(1, [(box(0, 0, 1e12 + 0.5, 0.5), 9)])
    ),
    r"u goes as r\^0.013": plate(k=Cells([[1e4, 1], [1, 1e4]])),
    "under 1e-10 of the box": plate(k=Materials(1, [(box(0.5, 0, 0.5 + 1e-13, 1), 1e-13)])),
}


@pytest.mark.parametrize("pattern", FLAGGED)
def test_what_the_grid_misses_is_named(pattern):
    system = discretise(FLAGGED[pattern], 36, 32)
    assert system.unresolved and re.search(pattern, system.note), system.note


def test_too_few_lines_for_the_corners_move_a_node_onto_each():
    teeth = np.exp(2j * np.pi * np.arange(60) / 60) * np.tile([0.3, 0.36], 30) + 0.5 + 0.48j
    star = shapely.Polygon(np.column_stack([teeth.real, teeth.imag]))
    result = bench.solve(plate(k=Materials(1, [(star, 3)])), "direct", 28, 56)
    assert result.off_grid and result.status == "converged"
    assert result.flux("x_max") == pytest.approx((2 + star.area) / (2 - star.area), rel=0.02)  # Maxwell's formula


def test_remarks_are_made_as_on_a_uniform_grid():
    domain = Rectangle(bodies={"hidden": box(0.4, 0.4, 0.5, 0.5), "cover": box(0.3, 0.3, 1, 1)})
    boundary = {"x_min": Dirichlet(0), "x_max": Split(Flux(0), 0.5, Dirichlet(1)), "y": Flux(0)}
    problem = Problem("covered", domain, boundary=boundary | {"hidden": Dirichlet(1), "cover": Flux(0)})
    assert discretise(graded(problem), 20, 20).note == discretise(problem, 20, 20).note
    assert "x_max and hidden touch nothing" in discretise(graded(problem), 20, 20).note


@pytest.mark.parametrize(
    "make, pattern",
    [
        (lambda: graded("annulus"), "Polar domain cannot be graded"),
        (lambda: graded(problems.pipe("circle", "staircase")), "staircase"),
        (
            lambda: graded(Problem("m", bench.Mapped((0, 1), (0, 1), np.add, np.subtract), boundary=Dirichlet(0))),
            "Mapped",
        ),
        (lambda: graded("motz", toward=(0, 0)), "give a list of points"),
        (lambda: graded("motz", toward=[(5, 0)]), r"\(5.0, 0.0\) is outside"),
        (lambda: graded("motz", stretch=np.sqrt), "give a dict"),
        (lambda: graded("motz", stretch={"z": np.sqrt}), 'unknown coordinate "z"'),
        (lambda: graded("motz", stretch={"y": 2}), 'stretch of "y" is 2'),
        (lambda: graded("motz", stretch={"y": lambda t: 2 * t}), "is 2 at 1"),
        (lambda: graded("motz", stretch={"y": lambda t: t + np.sin(2 * np.pi * t)}), "does not rise at 0.27"),
        (lambda: bench.solve(plate(k=lambda x, y: x - 0.5), M=8), "make it positive"),
        (lambda: bench.solve(plate(k=Materials(0, [(box(2, 2, 3, 3), 1)])), M=8), "nothing is left"),
        (lambda: replace(graded("motz"), domain=bench.Polar(), boundary={"r": Periodic()}), "cannot be graded"),
    ],
)
def test_bad_input_is_refused_by_name(make, pattern):
    with pytest.raises(InputError, match=pattern):
        make()
