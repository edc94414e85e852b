"""Bodies, conditions on walls, tensors and wind, against manufactured solutions and closed forms."""

import numpy as np
import pytest
import shapely
from shapely import LineString, Point, box

import bench
from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    InputError,
    Materials,
    Neumann,
    Periodic,
    PointSources,
    Polar,
    Problem,
    Rectangle,
    Robin,
    Split,
    Tensor,
)  # fmt: skip

SIZES = np.array([24, 33, 48, 67, 96, 133, 192])
ACROSS = {"x_min": Dirichlet(1), "x_max": Dirichlet(0), "y": Flux(0)}


def disc(x, y, radius):
    return Point(x, y).buffer(radius, 1024)


def solve_on(grids, domain=None, method="direct", **data):
    """Solve on each (M, N). The grids share one problem, so that its functions are searched for features once."""
    problem = Problem("mine", domain or Rectangle(), **data)
    results = [bench.solve(problem, method, M, N, tolerance=1e-11) for M, N in grids]
    for result in results:
        assert result.status == "converged", result.message
    return results


def solve(domain=None, M=32, N=None, method="direct", **data):
    return solve_on([(M, N)], domain, method, **data)[0]


def order(errors):
    return -np.polyfit(np.log(SIZES), np.log(errors), 1)[0]


def u(x, y):
    return np.exp(0.6 * x) * np.sin(1.3 * y + 0.4) + x * y


def du(x, y):
    return 0.6 * (u(x, y) - x * y) + y, 1.3 * np.exp(0.6 * x) * np.cos(1.3 * y + 0.4) + x


def manufactured(k=(1, 1, 0), wind=(0, 0), radial=False):
    """Return the source and the flux of `u`, for a constant tensor (xx, yy, xy)."""

    def flux(x, y):
        return k[0] * du(x, y)[0] + k[2] * du(x, y)[1], k[2] * du(x, y)[0] + k[1] * du(x, y)[1]

    def source(x, y, h=1e-5):
        spread = (flux(x + h, y)[0] - flux(x - h, y)[0] + flux(x, y + h)[1] - flux(x, y - h)[1]) / (2 * h)
        blown = sum((w(x, y) if callable(w) else w) * slope for w, slope in zip(wind, du(x, y), strict=True))
        return spread - blown + (flux(x, y)[0] / x if radial else 0)

    return source, flux


def condition(kind, normal, flux):
    def along(field):
        return lambda x, y: sum(n * part for n, part in zip(normal(x, y), field(x, y), strict=True))

    return {
        "dirichlet": Dirichlet(u),
        "neumann": Neumann(along(du)),
        "robin": Robin(3, 2, lambda x, y: 3 * u(x, y) + 2 * along(du)(x, y)),
        "flux": Flux(along(flux)),
        "convective": Convective(7, lambda x, y: u(x, y) + along(flux)(x, y) / 7),
    }[kind]


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "flux", "convective"])
@pytest.mark.parametrize("shape", ["body", "region", "predicate", "ring", "windy"])
@pytest.mark.slow
def test_each_condition_on_a_wall_is_second_order(shape, kind):
    sign, radius = (1, 0.41) if shape in ("region", "predicate") else (-1, 0.23)
    wind = (lambda x, y: 3 * y, -2) if shape == "windy" else (0, 0)
    source, flux = manufactured((2.5, 2.5, 0), wind, radial=shape == "ring")
    wall = condition(kind, lambda x, y: (sign * (x - 1.47) / radius, sign * (y - 0.52) / radius), flux)
    curve = (lambda x, y: np.hypot(x - 1.47, y - 0.52) < radius) if shape == "predicate" else disc(1.47, 0.52, radius)
    if sign > 0:
        domain, boundary = Rectangle((1, 2), inside=curve), {"wall": wall}
    else:
        domain = (Axisymmetric if shape == "ring" else Rectangle)((1, 2), bodies={"rod": curve})
        boundary = dict.fromkeys(domain.coordinates, Dirichlet(u)) | {"rod": wall}
    data = {"k": 2.5, "c": 4, "source": lambda x, y: source(x, y) - 4 * u(x, y), "boundary": boundary, "exact": u}
    results = solve_on([(M, 5 * M // 4) for M in SIZES], domain, wind=wind if shape == "windy" else None, **data)
    assert order([result.error_l2 for result in results]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin", "flux", "convective", "body"])
@pytest.mark.parametrize(
    ("k", "wind"), [((2, 0.5, 0), None), ((2, 1, 0.8), None), ((1, 1, 0), (4, lambda x, y: -3 * x))]
)
@pytest.mark.slow
def test_tensors_and_wind_are_second_order(k, wind, kind):
    source, flux = manufactured(k, wind or (0, 0))
    domain, boundary = Rectangle(bodies={"rod": disc(0.47, 0.52, 0.23)}), Dirichlet(u)
    if kind != "body":
        sides = {
            "x_max": condition(kind, lambda x, y: (1, 0), flux),
            "y_min": condition(kind, lambda x, y: (0, -1), flux),
        }
        domain, boundary = Rectangle(), {"x_min": Dirichlet(u), "y_max": Dirichlet(u), **sides}
    data = {"k": Tensor(*k), "wind": wind, "source": source, "boundary": boundary, "exact": u}
    results = solve_on([(M, 3 * M // 2) for M in SIZES], domain, **data)
    assert order([result.error_l2 for result in results]) == pytest.approx(2, abs=0.15)
    y = np.linspace(0, 1, 2001)
    assert results[-1].flux("x_min") == pytest.approx(-np.trapezoid(flux(0, y)[0], y), abs=3e-4)


def test_potential_flow_past_an_insulated_circle():
    def exact(x, y):
        return x * (1 + 0.25 / (x**2 + y**2))

    domain = Rectangle((-2, 2), (-2, 2), bodies={"rod": disc(0, 0, 0.5)})
    boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "rod": Neumann(0)}
    results = solve_on([(2 * M, 2 * M) for M in SIZES], domain, "multigrid", boundary=boundary, exact=exact)
    assert order([result.error_l2 for result in results]) == pytest.approx(2, abs=0.15)
    fine = results[-1]
    assert fine.at(0, 0.5, field=np.hypot(*fine.gradient())) == pytest.approx(2, abs=0.02)
    assert fine.at(0.3, 0.4) == pytest.approx(0.6, abs=3e-4) and np.isnan(fine.at(0.2, 0.2))
    assert fine.area == pytest.approx(16 - np.pi / 4, rel=1e-6)
    assert (np.isfinite(fine.gradient()[0]) == np.isfinite(fine.values)).all()


@pytest.mark.parametrize("source", [0, -3])
def test_the_flux_between_concentric_circles(source):
    domain = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.9), bodies={"core": disc(0, 0, 0.3)})
    exact = 5 * np.pi * (1 + source * 0.72 / 10) / np.log(3) - source * np.pi * 0.09
    data = {"k": 2.5, "source": source, "boundary": {"wall": Dirichlet(0), "core": Dirichlet(1)}}
    results = solve_on([(M, M + 3) for M in SIZES], domain, **data)
    assert order([abs(result.flux("core") - exact) for result in results]) > 1.85
    assert results[0].flux("core") + results[0].flux("wall") == pytest.approx(source * np.pi * 0.72, abs=1e-5)


@pytest.mark.parametrize("h", [3, 300, 1e9])
def test_a_cooled_pipe_at_any_biot_number(h):
    domain = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.9), bodies={"core": disc(0, 0, 0.3)})
    result = solve(domain, 101, boundary={"wall": Convective(h, 0), "core": Dirichlet(1)})
    assert -result.flux("wall") == pytest.approx(2 * np.pi / (np.log(3) + 1 / (0.9 * h)), rel=1.5e-3)


@pytest.mark.parametrize("wall", [Dirichlet(0), Convective(2, 0)])
def test_a_heated_sphere(wall):
    result = solve(
        Axisymmetric((0, 1.1), (-1.2, 1.1), inside=disc(0, 0, 1) & box(0, -1, 1, 1)), 64, 128, source=-6, boundary=wall
    )
    assert result.at(0, 0) == pytest.approx(1 + isinstance(wall, Convective), abs=5e-4)
    assert result.flux("wall") == pytest.approx(-8 * np.pi, rel=1e-6) and result.area == pytest.approx(
        4 * np.pi / 3, rel=5e-4
    )


@pytest.mark.parametrize(
    "domain",
    [
        Rectangle(
            (0, 2), bodies={"a": box(0.3, 0.2, 0.77, 0.5), "b": box(0.77, 0.3, 1.2, 0.6), "c": disc(1.6, 1, 0.3)}
        ),
        Rectangle(
            (0, 2),
            bodies={
                "a": box(0.25, 0.25, 0.75, 0.5),
                "b": box(0.75, 0.5, 1.25, 0.75),
                "c": LineString([(1.5, 0.1), (1.8, 0.8)]),
            },
        ),
        Rectangle(
            (0, 2),
            bodies={
                "a": box(0.53125 + 1e-9, 0.25 - 1e-12, 1, 0.53125 - 1e-7),
                "b": disc(1.5, 0.5, 0.25),
                "c": disc(1.875, 0.5, 0.125),
            },
        ),
        Axisymmetric((0, 2), bodies={"a": disc(0, 0.5, 0.2), "b": box(0.7, 0.3, 1.2, 0.6), "c": disc(1.3, 0.6, 0.2)}),
        Axisymmetric((0.5, 2)),
        Polar((0, 2), (0, 2)),
    ],
    ids=["touching", "on nodes", "slivers", "axisymmetric", "tube", "sector"],
)
@pytest.mark.parametrize("held", [False, True])
def test_the_fluxes_balance_the_sources(domain, held):
    first, second = domain.coordinates
    boundary = {
        f"{first}_max": Convective(3, 1),
        f"{second}_min": Split(Flux(2), 0.83, Dirichlet(2)),
        f"{second}_max": Robin(1, 2, 3),
    }
    boundary |= {} if domain.has_axis else {f"{first}_min": Neumann(1)}
    boundary |= dict(zip(domain.walls, (Flux(3), Dirichlet(4) if held else Neumann(0), Convective(5, 0)), strict=False))
    result = solve(domain, 32, 16, k=1.5, source=-2, boundary=boundary)
    solid = shapely.union_all([body for body in domain.walls.values() if body.area])
    left = box(*np.transpose(domain.ranges).ravel()) - solid
    volume = left.area * {"x": 1, "z": 2 * np.pi * left.centroid.x, "theta": left.centroid.x}[second.replace("y", "x")]
    assert sum(map(result.flux, boundary)) == pytest.approx(-2 * volume, rel=1e-6)
    assert np.nanmin(result.values) > 0 and np.nanmax(result.values) < 9
    if type(domain) is Rectangle:
        exposed = domain.bodies["a"].boundary - domain.bodies["b"]
        assert result.flux("a") == pytest.approx(3 * exposed.length, rel=1e-7)


@pytest.mark.parametrize(
    "barrier", [LineString([(0.5, 0), (0.5, 1)]), LineString([(0.21, 0), (0.83, 1)]), box(0.503, 0, 0.504, 1)]
)
def test_an_insulated_barrier_of_any_thickness_seals(barrier):
    for data in ({"domain": Rectangle(bodies={"fence": barrier}), "boundary": ACROSS | {"fence": Flux(0)}},
                 {"k": Materials(1, [(barrier.buffer(1e-6), 0)]), "boundary": ACROSS}):  # fmt: skip
        result = solve(M=20, N=17, **data)
        assert abs(result.flux("x_min")) < 1e-10 and not result.unresolved
        x = barrier.centroid.x
        assert result.at([x - 0.002, x + 0.002], 0.5) == pytest.approx([1, 0], abs=1e-9)


def test_thin_electrodes():
    plates = {"plus": LineString([(0.02, 0.02), (0.02, 0.08)]), "minus": LineString([(0.08, 0.02), (0.08, 0.08)])}
    boundary = {"x": Dirichlet(0), "y": Dirichlet(0), "plus": Dirichlet(1), "minus": Dirichlet(-1)}
    for M in (200, 203):
        result = solve(Rectangle((0, 0.1), (0, 0.1), bodies=plates), M, method="multigrid", boundary=boundary)
        assert result.at(0.03, 0.05) == pytest.approx(0.651, abs=1e-3)
        assert result.flux("plus") == pytest.approx(-result.flux("minus"), rel=1e-8)
    drawn = box(0, 0, 0.1, 0.1) - shapely.union_all(list(plates.values()))
    wall = Dirichlet(lambda x, y: np.sign(0.05 - x))
    with pytest.raises(InputError, match="bodies="):
        solve(
            Rectangle((0, 0.1), (0, 0.1), inside=drawn), boundary={"x": Dirichlet(0), "y": Dirichlet(0), "wall": wall}
        )


@pytest.mark.parametrize("method", ["direct", "multigrid", "sor", "cg", "pyamg"])
def test_a_sealed_pocket_is_singular_and_reported(method):
    k = Materials(1, [(disc(0.5, 0.5, 0.3), 0), (disc(0.5, 0.5, 0.2), 1)])
    still = solve(method=method, k=k, boundary=ACROSS, start=5)
    assert "pocket" in still.message and "singular" in still.message and still.at(0.5, 0.5) == 0
    stirred = solve(method=method, k=k, boundary=ACROSS, source=PointSources([(0.4, 0.5, 1), (0.6, 0.5, -1)]))
    assert stirred.at(0.45, 0.5) == pytest.approx(-stirred.at(0.55, 0.5)) and stirred.at(0.45, 0.5) < -0.1
    assert stirred.flux("x_min") == pytest.approx(still.flux("x_min"))
    heated = bench.solve(Problem("p", Rectangle(), k=k, source=-1, boundary=ACROSS), method, 32)
    assert heated.status == "error" and "inconsistent" in heated.message and "pocket" in heated.message


@pytest.mark.parametrize("method", ["direct", "multigrid", "sor", "cg"])
def test_a_region_with_only_fluxes_is_singular(method):
    domain = Rectangle((-1, 1), (-1, 1), inside=disc(0, 0, 0.8))
    result = solve(domain, 64, method=method, source=4, boundary=Flux(1.6), exact=lambda x, y: x**2 + y**2)
    assert result.error_max < 1e-3 and abs(result.integral()) < 1e-12


def test_a_periodic_cell_of_a_lattice_of_holes():
    def conductance(y):
        holes = shapely.union_all([disc(0.5, y + shift, 0.25) for shift in (-1, 0, 1)])
        return solve(Rectangle(bodies={"hole": holes}), 64, boundary=ACROSS | {"y": Periodic(), "hole": Flux(0)}).flux(
            "x_min"
        )

    share = np.pi / 16  # Rayleigh's series for a square lattice
    assert conductance(0.5) == pytest.approx(1 - 2 * share / (1 + share - 0.3058 * share**4), rel=5e-4)
    assert conductance(0.125) == pytest.approx(conductance(0.5), rel=1e-7)


@pytest.mark.parametrize("M", [2, 5, 40])
@pytest.mark.parametrize("k", [0.05, 1e-6])
def test_wind_never_overshoots(M, k):
    def exact(x, y):
        return (np.exp((x - 1) / k) - np.exp(-1 / k)) / -np.expm1(-1 / k)

    boundary = {"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Neumann(0)}
    for method in ("direct", "multigrid", "sor"):
        result = solve(M=M, N=4, method=method, k=k, wind=(1, 0), boundary=boundary, exact=exact)
        assert result.error_max < 1e-9 and result.flux("x_max") == pytest.approx(-1 / np.expm1(-1 / k), rel=1e-8)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"k": Tensor(1, 1, 2)}, "positive definite"),
        ({"domain": Polar(), "k": Tensor(1, 2)}, "Tensor is not supported on a Polar"),
        ({"domain": Polar(), "k": Cells([[0, 1]])}, "k = 0 cannot cut a Polar"),
        (
            {"domain": Rectangle(inside=disc(0.5, 0.5, 0.4)), "k": Tensor(1, 1, 0.5), "boundary": Flux(0)},
            'Flux on the wall "wall"',
        ),
        ({"domain": Rectangle(bodies={"x_min": disc(0.5, 0.5, 0.1)})}, "names no side"),
        ({"domain": Rectangle(bodies={"dot": Point(0.5, 0.5)})}, "give a polygon or a line"),
        ({"domain": Rectangle(bodies={"strip": LineString([(0.2, 0), (0.6, 0)])})}, "Split"),
        ({"domain": Rectangle(bodies={"rod": disc(0.5, 0.5, 0.1)}), "boundary": ACROSS}, "no condition for rod"),
        ({"boundary": ACROSS | {"y": Split(Flux(0), 1.5, Flux(1))}}, "between 0 and 1"),
        ({"boundary": Convective(-1, 0)}, "h on x_min is -1"),
        ({"wind": 3}, "two components"),
        ({"k": Materials(1, [(box(0, 0, 1, 1), -2)])}, "entry 1 is -2"),
        ({"k": Cells([[1, 2]], ((0, 0.5), (0, 1)))}, "without a value"),
        ({"k": Materials(0)}, "nothing is left"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(data, words):
    with pytest.raises(InputError, match=words):
        solve(**{"boundary": Dirichlet(0), **data})


def test_a_quantity_may_be_called_flux():
    result = solve(boundary=ACROSS, quantities={"flux": lambda result: result.flux("x_min")})
    assert result.flux == pytest.approx(1) and result.flux("x_max") == pytest.approx(-1)
