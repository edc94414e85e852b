"""Manufactured solutions: every domain and kind of side converges at second order."""

import numpy as np
import pytest
import shapely

import bench
from bench import Axisymmetric, Dirichlet, Mapped, Neumann, Oblique, Periodic, Polar, Problem, Rectangle, Robin

STEP = 1e-4
TURN = 2 * np.pi


def u(x, y):
    return np.exp(0.7 * x) * np.sin(1.3 * y + 0.4) + 0.3 * x * y


def k(x, y):
    return 1.5 + 0.5 * np.sin(x + 2 * y)


def slope(f, dx, dy):
    return lambda x, y: (f(x + STEP * dx, y + STEP * dy) - f(x - STEP * dx, y - STEP * dy)) / (2 * STEP)


def applied(f, k=lambda x, y: 1, c=0):
    """Return ∇·(k∇f) - c·f, by differences far finer than any grid here."""
    across, up = (lambda x, y: k(x, y) * slope(f, 1, 0)(x, y)), (lambda x, y: k(x, y) * slope(f, 0, 1)(x, y))
    return lambda x, y: slope(across, 1, 0)(x, y) + slope(up, 0, 1)(x, y) - c * f(x, y)


def side(kind, f, normal, tangent):
    if kind == "robin":
        return Robin(2, 0.5, lambda a, b: 2 * f(a, b) + 0.5 * normal(a, b))
    if kind == "oblique":
        return Oblique(0.3, lambda a, b: normal(a, b) + 0.3 * tangent(a, b))
    return Dirichlet(f) if kind == "dirichlet" else Neumann(normal)


def box(kinds, f=u, inside=None, conductivity=k, c=0.5, **more):
    steps = {"x_min": (-1, 0), "x_max": (1, 0), "y_min": (0, -1), "y_max": (0, 1)}
    boundary = {
        name: Periodic() if kind == "periodic" else side(kind, f, slope(f, dx, dy), slope(f, abs(dy), abs(dx)))
        for (name, (dx, dy)), kind in zip(steps.items(), kinds.split(), strict=True)
    }
    domain, source = Rectangle((0, 1), (0, 2), inside), applied(f, conductivity, c)
    return Problem("box", domain, boundary=boundary | more, source=source, k=conductivity, c=c, exact=f)


def mapped(domain, place, kinds, conductivity=k, c=0.5):
    """State u on a curvilinear domain, with normals from the map."""

    def on(f):
        return lambda a, b: f(*place(a, b))

    def along(direction, turn):
        def derivative(a, b):
            tangent = slope(lambda p, q: place(p, q)[0] + 1j * place(p, q)[1], direction, 1 - direction)(a, b)
            unit = turn * tangent / abs(tangent)
            return slope(u, unit.real, unit.imag)(*place(a, b))

        return derivative

    names = [f"{name}_{end}" for name in domain.coordinates for end in ("min", "max")]
    boundary = {
        name: side(kind, on(u), along(index // 2, (1j, -1j, -1j, 1j)[index]), along(index // 2, 1))
        for index, (name, kind) in enumerate(zip(names, kinds.split(), strict=True))
        if kind != "-"
    }
    source = on(applied(u, conductivity, c))
    return Problem("mapped", domain, boundary=boundary, source=source, k=on(conductivity), c=c, exact=on(u))


def polar(r, theta, kinds, **options):
    return mapped(Polar(r, theta), lambda r, t: (r * np.cos(t), r * np.sin(t)), kinds, **options)


def skewed(kinds):
    def place(a, b):
        return a + 0.2 * b + 0.05 * np.sin(3 * b), b + 0.15 * a * a

    return mapped(Mapped((0, 1), (0, 1), lambda a, b: place(a, b)[0], lambda a, b: place(a, b)[1]), place, kinds)


def revolved(r, kind):
    def f(r, z):
        return np.cos(2 * r) * np.exp(z / 2)

    boundary = {"r_max": side(kind, f, slope(f, 1, 0), slope(f, 0, 1)), "z_max": Dirichlet(f)}
    boundary |= {"z_min": Neumann(slope(f, 0, -1))} | ({"r_min": Neumann(slope(f, -1, 0))} if r[0] else {})
    return Problem(
        "revolved",
        Axisymmetric(r, (0, 1)),
        boundary=boundary,
        source=lambda r, z: applied(f)(r, z) - 4 * np.sinc(2 * r / np.pi) * np.exp(z / 2),
        exact=f,
    )


def wave(x, y):
    return np.sin(TURN * x + 0.3) * np.cos(np.pi * y + 0.2)


def rippled(x, y):
    return 1.5 + 0.4 * np.cos(TURN * x) * np.sin(np.pi * y)


def layered(x, y):
    return np.where(x < 1 / 3, (x - 1 / 3), (x - 1 / 3) / 50) * np.sin(y) + np.where(x < 1 / 3, 1, 1 / 50) * np.sin(
        4 * x - 4 / 3
    )


ELLIPSE = shapely.affinity.scale(shapely.Point(0.5, 1).buffer(0.45, quad_segs=2048), 1, 2)
HOLED = shapely.box(0, 0, 1, 2) - shapely.Point(0.43, 0.9).buffer(0.27, quad_segs=2048)
CASES = {
    "dirichlet": box("dirichlet " * 4),
    "neumann": box("neumann " * 4),
    "singular": box("neumann " * 4, c=0),
    "robin": box("robin " * 4),
    "mixed": box("robin dirichlet neumann robin"),
    "oblique": box("dirichlet dirichlet oblique oblique"),
    "periodic x": box("periodic periodic robin dirichlet", wave, conductivity=rippled),
    "periodic y": box("neumann dirichlet periodic periodic", wave, conductivity=rippled),
    "torus": box("periodic " * 4, wave, conductivity=rippled, c=0),
    "ellipse": box("dirichlet " * 4, inside=ELLIPSE, wall=Dirichlet(u)),
    "hole": box("neumann robin dirichlet neumann", inside=HOLED, wall=Dirichlet(u)),
    "predicate": box("neumann " * 4, inside=lambda x, y: y < 1.2 + 0.4 * np.sin(4 * x), wall=Dirichlet(u)),
    "annulus": polar((0.5, 1.5), (0, TURN), "robin neumann - -"),
    "disc": polar((0, 1), (0, TURN), "- dirichlet - -"),
    "singular disc": polar((0, 1), (0, TURN), "- neumann - -", c=0),
    "oblique disc": polar((0, 1), (0, TURN), "- oblique - -"),
    "sector": polar((0.5, 1.5), (0.2, 1.7), "neumann dirichlet robin neumann"),
    "wedge": polar((0, 1), (0.2, 1.7), "- robin dirichlet dirichlet"),
    "insulated wedge": polar((0, 1), (0.2, 1.7), "- dirichlet neumann neumann"),
    "rod": revolved((0, 1), "robin"),
    "tube": revolved((0.4, 1), "neumann"),
    "mapped": skewed("dirichlet " * 4),
    "mapped flux": skewed("dirichlet robin neumann dirichlet"),
    "jump": Problem(
        "jump",
        Rectangle(),
        k=lambda x, y: np.where(x < 1 / 3, 1, 50),
        source=lambda x, y: -(x - 1 / 3) * np.sin(y) - 16 * np.sin(4 * x - 4 / 3),
        boundary=Dirichlet(layered),
        exact=layered,
    ),
}


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize("name", CASES)
def test_second_order(name):
    sizes = [40, 82, 160]
    results = [bench.solve(CASES[name], "multigrid", M, 3 * M // 2, tolerance=1e-11) for M in sizes]
    assert [result.status for result in results] == ["converged"] * 3
    assert order(sizes, [result.error_l2 for result in results]) == pytest.approx(2, abs=0.1)
    assert max(result.iterations for result in results) < 25


def test_areas_and_integrals_are_second_order():
    problem = Problem("disc", Rectangle((0, 1), (0, 2), ELLIPSE), boundary=Dirichlet(lambda x, y: 1 + x))
    sizes = [31, 63, 127, 255]
    results, area = [bench.solve(problem, M=M, tolerance=1e-12) for M in sizes], np.pi * 0.45 * 0.9
    assert order(sizes, [result.area - area for result in results]) == pytest.approx(2, abs=0.15)
    assert order(sizes, [result.integral() - 1.5 * area for result in results]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("name", ["mixed", "ellipse", "disc", "mapped"])
def test_gradients(name):
    result = bench.solve(CASES[name], M=128, tolerance=1e-11)
    x, y = (result.u[axis].broadcast_like(result.u).values for axis in "xy")
    for found, step in zip(result.gradient(), ((1, 0), (0, 1)), strict=True):
        assert np.nanmean(np.abs(found - slope(u, *step)(x, y))) < 1e-3
