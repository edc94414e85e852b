"""The shortcuts of the discretisation give what the long way round gives."""

import math

import numba
import numpy as np
import pytest
import shapely

import bench
from bench import Cells, Dirichlet, Flux, Materials, Periodic, Problem, Rectangle
from bench.problems import data
from bench.problems.domains import Axis
from bench.problems.enclosures import Enclosure, enclose, is_formula
from bench.problems.geometry import interfaces, segments
from bench.problems.geometry.gentle import flag_gentle_nodes
from bench.problems.scheme import conductivity, fluxes, jump_means, mesh


def in_place(x, y):
    total = 2 * x
    same = total
    total += 1
    return same * y


FORMULAS = [
    lambda x, y: 2 + np.cos(5 * x + 3 * y**2),
    lambda x, y: np.sin(x * y) - x * x / (3 + y),
    lambda x, y: np.exp(-((x - 0.3) ** 2) / 0.1) * np.tanh(4 * y) + np.arctan(x - y),
    lambda x, y: np.sqrt(np.hypot(x, y)) + np.log(abs(x)) + 2.0**y,
    lambda x, y: x**3 - y**-2 + abs(x) ** 1.5 + abs(x) ** y,
    lambda x, y: np.cosh(2 * x) - np.sinh(y) + np.square(x - y),
    lambda x, y: np.where((x > 0.2) & ~(y <= -0.3) | (x + y < -1), 5 + x, np.maximum(x, y)),
    lambda x, y: np.clip(3 * x, -1, y + 2) + np.minimum(x, -y) + 7 * (x >= y),
    in_place,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_formula_stays_within_its_bounds_and_its_slope(formula):
    rng = np.random.default_rng(0)
    low = rng.uniform(-2, 2, (2, 2000))
    high = low + 10 ** rng.uniform(-3, 0.5, low.shape)
    bounds = enclose(formula, Enclosure(low[0], high[0], 1), Enclosure(low[1], high[1], 1))
    assert (bounds.slope < np.inf).mean() > 0.5
    for direction in (0, 1):
        points = np.repeat(rng.uniform(low, high)[:, None], 50, axis=1)
        points[direction] = np.linspace(low[direction], high[direction])
        values = formula(*points)
        rounding = 1e-12 * (1 + np.abs(values).max(0))
        assert not (values < bounds.low - rounding).any() and not (values > bounds.high + rounding).any()
        assert not (
            np.abs(np.diff(values, axis=0)) > bounds.slope * np.diff(points[direction], axis=0) + rounding
        ).any()


def by_mask(x, y):
    values = np.ones(x.shape)
    values[x > y] = 2
    return values


@pytest.mark.parametrize(
    "function",
    [
        by_mask,
        lambda x, y: math.sin(x),
        lambda x, y: 1 if x > y else 2,
        lambda x, y: max(x, y),
        lambda x, y: np.floor(x),
        lambda x, y: x - np.mean(x),
        lambda x, y: np.add.accumulate(x),
        lambda x, y: np.linalg.norm([x, y], axis=0),
        lambda x, y: np.exp(1j * x).real,
        np.vectorize(lambda x, y: x + y),
        numba.njit(lambda x, y: x + y),
    ],
)
def test_other_functions_are_not_taken_for_formulas(function):
    assert not is_formula(function)


def added_in_place(x, y):
    total = 2 * x
    total += y
    return total


@pytest.mark.parametrize("function", [*FORMULAS, by_mask, added_in_place, lambda x, y: x, lambda x, y: 3])
def test_a_lattice_gives_the_values_of_its_points(function):
    x, y = np.linspace(0.1, 1, 130)[:, None], np.linspace(0.2, 2, 90)[None, :]
    where = x < y
    expected = np.broadcast_to(function(*map(np.array, np.broadcast_arrays(x, y))), where.shape)
    np.testing.assert_allclose(data.sample("f", function, x, y), expected, rtol=1e-14)
    np.testing.assert_allclose(data.sample("f", function, x, y, where), expected * where, rtol=1e-14)


def test_a_formula_is_refused_only_where_it_is_needed():
    x, y = np.linspace(-1, 1, 130)[:, None], np.linspace(0, 2, 90)[None, :]
    assert np.isfinite(data.sample("f", lambda x, y: np.sqrt(x) + y, x, y, x > 0)).all()
    with pytest.raises(bench.InputError, match=r"f is NaN at \(-1, 0\)"):
        data.sample("f", lambda x, y: np.sqrt(x) + y, x, y)


AXES = (Axis(0, 1, 200, periodic=False), Axis(0, 1, 150, periodic=False))


@pytest.mark.parametrize(
    "k", [lambda x, y: 1 + 9 * np.exp(-(((x - 0.5025) / 1e-9) ** 2)), lambda x, y: 1.0 + (x > 0.5025)]
)
def test_no_layer_is_too_thin_for_the_bounds(k):
    is_gentle = flag_gentle_nodes(k, AXES)
    assert not is_gentle[100:102].any() and is_gentle[:90].all() and is_gentle[110:].all()


def test_a_function_that_treats_arrays_apart_is_sampled():
    assert flag_gentle_nodes(lambda x, y: 1.0 + (x > y) if isinstance(x, np.ndarray) else 1.0, AXES) is None


DISC = shapely.Point(0.47, 0.52).buffer(0.27)
PIXELS = np.exp(np.random.default_rng(0).normal(size=(20, 35)))
MEDIA = {
    "smooth": lambda x, y: 2 + np.cos(x + y**2),
    "step": lambda x, y: np.where(x + 0.3 * y > 0.613, 50 + y, 1.0),
    "layer": lambda x, y: 1 + x + 100 * np.exp(-(((y - 0.4031) / 0.0007) ** 2)),
    "ripple": lambda x, y: 2 + np.sin(900 * x) * (y > 0.5),
    "on the lines": Materials(2, [(shapely.box(0.25, 0.2, 0.75, 0.6), 30), (shapely.box(0, 0.6, 0.5, 1), 0.01)]),
    "thin": Materials(1, [(shapely.LineString([(0.1, 0.2), (0.8, 0.7)]).buffer(0.002), 1e-4)]),
    "hole": Materials(lambda x, y: 1 + x * y, [(shapely.Point(0.2, 0.8).buffer(0.1), 0), (DISC, 7)]),
    "nested": Materials(Cells(PIXELS), [(DISC, Materials(3, [(shapely.box(0, 0, 0.5, 0.5), 0.1)]))]),
    "followed": Cells(PIXELS),
    "not followed": Cells(PIXELS[:13, :11]),
    "fine": Cells(np.tile(PIXELS, (7, 3))),
}
UPWARDS = {"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)}
ROD = Rectangle(bodies={"rod": shapely.Point(0.7, 0.3).buffer(0.13)})
SETTINGS = {
    "box": (Rectangle(), UPWARDS),
    "seam": (Rectangle(), UPWARDS | {"x": Periodic()}),
    "Dirichlet wall": (ROD, UPWARDS | {"rod": Dirichlet(2)}),
    "flux wall": (ROD, UPWARDS | {"rod": Flux(1)}),
}


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("medium", MEDIA)
def test_screening_the_links_changes_no_coefficient_and_no_interface(medium, setting, monkeypatch):
    def discretised():
        domain, boundary = SETTINGS[setting]
        system = bench.system(Problem("p", domain, k=MEDIA[medium], boundary=boundary), 40, 35)
        return system.stencil.couplings, system.stencil.diagonal, interfaces.Interfaces(system.grid).jump_fractions

    quick = discretised()
    monkeypatch.setattr(conductivity, "flag_gentle_nodes", lambda k, axes: None)
    monkeypatch.setattr(conductivity, "plain_conductivity", lambda *given: np.full(given[-1].shape, np.nan))
    monkeypatch.setattr(interfaces.Interfaces, "_may_jump", lambda self, _: np.ones(self._grid.shape, bool))
    for found, expected in zip(quick, discretised(), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("harmonic", [False, True])
@pytest.mark.parametrize("direction", [0, 1])
def test_the_mean_of_cells_is_that_between_their_breaks(direction, harmonic):
    rng = np.random.default_rng(1)
    cells = Cells(rng.choice([0, 1, 1, 5.5], (300, 170)), extent=((0.1, 0.9), (0, 1)))
    low = np.r_[rng.uniform(0, 0.98, 500), cells.borders(direction)[:100]]
    given = segments.Segments(direction, rng.random(600), low, low + rng.choice([1e-13, 0.001, 0.02], 600))
    found = segments.mean(cells, AXES, given, harmonic)
    expected = segments.mean(Materials(cells), AXES, given, harmonic)
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-12)
    np.testing.assert_array_equal(found.is_uniform, expected.is_uniform)


@pytest.mark.parametrize("sides", [{}, {"x": Periodic()}, {"x": Dirichlet(lambda x, y: y * y)}])
@pytest.mark.parametrize("medium", [name for name in MEDIA if name != "hole"])
def test_the_fluxes_need_only_the_nodes_on_the_sides(medium, sides, monkeypatch):
    problem = Problem("p", Rectangle(), k=MEDIA[medium], boundary=UPWARDS | sides, source=1, wind=(2, lambda x, y: x))
    grid = bench.system(problem, 40, 35).grid
    u = np.random.default_rng(0).random(grid.shape)
    quick = fluxes.Fluxes(grid)(u)
    monkeypatch.setattr(fluxes, "Mesh", lambda grid, whole, sides_only: mesh.Mesh(grid, whole))
    monkeypatch.setattr(fluxes.Fluxes, "_windows_to_balance", lambda self: [tuple(map(slice, (0, 0), u.shape))])
    assert quick == pytest.approx(fluxes.Fluxes(grid)(u), rel=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_the_interior_is_that_of_testing_every_node(seed):
    rng = np.random.default_rng(seed)
    # The corners lie on a lattice of half steps, so that many edges run along grid lines, or through nodes.
    triangles = shapely.polygons(rng.integers(-4, 53, (5, 3, 2)) / (48, 40))
    region = shapely.union_all(triangles[shapely.area(triangles) > 0]) | shapely.box(0, 0, 0.5, 0.25)
    cut = bench.system(Problem("p", Rectangle(inside=region), boundary=Dirichlet(0), source=1), 24, 20).grid.cut
    np.testing.assert_array_equal(cut.interior, cut.contains(*np.indices((25, 21))) & ~cut.on_wall)


@pytest.mark.parametrize("height", [1, 1e-3, 3e-5])
def test_a_jump_on_a_smooth_crest_is_found(height):
    positions = np.linspace(0.001, 0.999, 400)

    def value_at(t, chosen):
        return 1 - 1e-4 * (t - 0.5) ** 2 + height * (t > positions[chosen])

    jumps = data.find_jumps(value_at)
    assert len(jumps.segment) > 100
    assert jumps.position == pytest.approx(positions[jumps.segment], abs=1e-8)
    assert not len(data.find_jumps(lambda t, chosen: 1 - (t - positions[chosen]) ** 2).segment)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize(
    "source",
    [lambda x, y: 1.0 * (np.hypot(x - 0.1, y - 0.5) < 0.2), lambda x, y: np.where(x > y, np.sin(9 * y), x - 0.3)],
)
def test_screening_the_cells_changes_no_load(source, setting, monkeypatch):
    domain, boundary = SETTINGS[setting]
    problem = Problem("p", domain, source=source, boundary=boundary)
    quick = bench.system(problem, 40, 35).rhs
    monkeypatch.setattr(jump_means, "flag_continuous_nodes", lambda function, axes: None)
    np.testing.assert_array_equal(quick, bench.system(problem, 40, 35).rhs)
