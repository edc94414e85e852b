"""Random problems whose one quantity, `q`, has a known limit. Their edges fall anywhere between the nodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from numpy.random import Generator
from scipy.special import ellipk, exp1
from shapely import LineString, box

from bench import (
    Axisymmetric,
    Cells,
    Convective,
    Dirichlet,
    Flux,
    Materials,
    Periodic,
    Problem,
    Rectangle,
    Split,
    problems,
)
from bench.solving.result import Result

LEFT_TO_RIGHT = {"x_min": Dirichlet(0), "x_max": Dirichlet(1), "y": Flux(0)}
_BOTH_WAYS = Rectangle((-1, 1), (-1, 1))


class Case(NamedTuple):
    """`precision` is the share of itself to which the limit is known."""

    problem: Problem
    limit: float
    precision: float = 2e-6


Family = Callable[[Generator], Case]
Quantity = Callable[[Result], float]


def _disc(x: float, y: float, radius: float) -> shapely.Geometry:
    return shapely.Point(x, y).buffer(radius, 1024)


def flux_through(side: str) -> dict[str, Quantity]:
    return {"q": lambda result: result.flux(side)}


def _value(x: float, y: float) -> dict[str, Quantity]:
    return {"q": lambda result: result.at(x, y)}


def between(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def contrast(rng: Generator) -> float:
    return between(rng, 3, 1e4) ** rng.choice([-1, 1])


def _near_a_node(rng: Generator) -> float:
    """Draw a place near the middle of the unit range. Half are within a fine cell of a node that all grids share."""
    return rng.uniform(0.35, 0.65) if rng.random() < 0.5 else 0.5 + rng.uniform(-1, 1) / 256


_BUILT_IN = (
    (problems.pipe("square"), "poiseuille", 0.883271, 2e-6),
    (problems.pipe("circle"), "poiseuille", 1, 1e-7),
    (problems.pipe("semicircle"), "poiseuille", 0.757722, 2e-6),
    (problems.pipe("circle_bar"), "poiseuille", 0.51372, 4e-5),
    (problems.pipe("astroid"), "poiseuille", 0.72265, 4e-5),
    (problems.pipe("birdhouse"), "poiseuille", 0.58757, 4e-5),
    (problems.pipe("circle", "staircase"), "poiseuille", 1, 1e-7),
    (problems.pipe("birdhouse", "staircase"), "poiseuille", 0.58757, 4e-5),
    (problems.nafems_t4(), "temperature", 18.25376, 1e-6),
    (problems.motz(), "potential", 317.063, 3e-6),
    (problems.line_charge(), "potential", 0.070137, 1e-5),
    (problems.cylinder_flow(), "speed", 1.25, 0),
    (problems.mixed_plate(), "mean_square", 150.8, 1e-3),
    (problems.heated_cylinder(T2=0, flux=1), "base_temperature", 0.534714, 2e-6),
    (problems.rotated_anisotropy(0.5, 0), "centre", 0.097355, 1e-5),
)


def built_in() -> list[Case]:
    """Return the built-in problems whose limits docs/validation.md lists."""
    return [
        Case(replace(problem, quantities={"q": problem.quantities[name]}), limit, precision)
        for problem, name, limit, precision in _BUILT_IN
    ]


def _eccentric_cable(rng: Generator, radius: float, offset: float) -> Case:
    turn = rng.uniform(0, 2 * np.pi)
    core = _disc(offset * np.cos(turn), offset * np.sin(turn), radius)
    domain = replace(_BOTH_WAYS, inside=_disc(0, 0, 0.95), bodies={"core": core})
    problem = Problem(
        "cable", domain, boundary={"wall": Dirichlet(0), "core": Dirichlet(1)}, quantities=flux_through("core")
    )
    return Case(problem, 2 * np.pi / np.arccosh((0.95**2 + radius**2 - offset**2) / (1.9 * radius)), 2e-5)


def cable(rng: Generator) -> Case:
    return _eccentric_cable(rng, rng.uniform(0.15, 0.4), rng.uniform(0, 0.3))


def cooled_pipe(rng: Generator) -> Case:
    (x, y), inner, h = rng.uniform(-0.08, 0.08, 2), rng.uniform(0.2, 0.5), between(rng, 0.3, 300)
    domain = replace(_BOTH_WAYS, inside=_disc(x, y, 0.9), bodies={"core": _disc(x, y, inner)})
    boundary = {"wall": Convective(h, 300), "core": Dirichlet(301)}
    limit = 2 * np.pi / (np.log(0.9 / inner) + 1 / (0.9 * h))
    return Case(Problem("cooled pipe", domain, boundary=boundary, quantities=flux_through("core")), limit)


def pipe_in_a_wind(rng: Generator) -> Case:
    inner, speed = rng.uniform(0.2, 0.5), rng.uniform(-4, 4)
    domain = replace(_BOTH_WAYS, inside=_disc(0, 0, 0.95), bodies={"core": _disc(0, 0, inner)})
    wind = (lambda x, y: speed * x / (x * x + y * y), lambda x, y: speed * y / (x * x + y * y))
    boundary = {"wall": Dirichlet(0), "core": Dirichlet(1)}
    problem = Problem("pipe in a wind", domain, wind=wind, boundary=boundary, quantities=flux_through("core"))
    return Case(problem, 2 * np.pi * speed / ((0.95 / inner) ** speed - 1))


def _lagged_pipe(inner: float, outer: float, k: float) -> Case:
    domain = replace(_BOTH_WAYS, inside=_disc(0, 0, 0.95), bodies={"core": _disc(0, 0, 0.3)})
    lagging = Materials(1, [(_disc(0, 0, outer) - _disc(0, 0, inner), k)])
    boundary = {"wall": Dirichlet(0), "core": Flux(1)}
    problem = Problem("lagged pipe", domain, k=lagging, boundary=boundary, quantities=_value(0.3, 0))
    return Case(problem, 0.3 * (np.log(0.95 / 0.3) + (1 / k - 1) * np.log(outer / inner)), 1e-5)


def lagged_pipe(rng: Generator) -> Case:
    return _lagged_pipe(0.3, rng.uniform(0.5, 0.75), contrast(rng))


def round_inclusion(rng: Generator) -> Case:
    """One cell of a square lattice, by Rayleigh's series."""
    radius, k = rng.uniform(0.12, 0.27), contrast(rng)
    share, ratio = np.pi * radius**2, (1 + k) / (1 - k)
    medium = Materials(1, [(_disc(0.5, rng.random(), radius), k)])
    boundary = LEFT_TO_RIGHT | {"y": Periodic()}
    problem = Problem("round inclusion", Rectangle(), k=medium, boundary=boundary, quantities=flux_through("x_max"))
    return Case(problem, 1 - 2 * share / (ratio + share - 0.305827 * share**4 / ratio))


def square_inclusion(rng: Generator) -> Case:
    """One cell of a lattice of squares that fill a quarter of it, by Obnosov's formula."""
    k, bottom = contrast(rng), _near_a_node(rng) - 0.25
    medium = Materials(1, [(box(0.25, bottom, 0.75, bottom + 0.5), k)])
    boundary = LEFT_TO_RIGHT | {"y": Periodic()}
    problem = Problem("square inclusion", Rectangle(), k=medium, boundary=boundary, quantities=flux_through("x_max"))
    return Case(problem, np.sqrt((1 + 3 * k) / (3 + k)))


def square_coax(rng: Generator) -> Case:
    angle, size = rng.choice([0, rng.uniform(0, 90)]), rng.uniform(0.55, 0.68)
    x, y = rng.uniform(-0.03, 0.03, 2)
    outer, inner = (shapely.affinity.rotate(box(x - s, y - s, x + s, y + s), angle) for s in (size, size / 2))
    domain = replace(_BOTH_WAYS, inside=outer, bodies={"core": inner})
    boundary = {"wall": Dirichlet(0), "core": Dirichlet(1)}
    return Case(Problem("square coax", domain, boundary=boundary, quantities=flux_through("core")), 10.2340926)


def triangular_duct(rng: Generator) -> Case:
    """The flow through an equilateral triangle, which is turned and placed at random."""
    radius, angles = rng.uniform(0.3, 0.45), rng.uniform(0, 2 * np.pi) + np.arange(3) * 2 * np.pi / 3
    corners = rng.uniform(0.46, 0.54, 2) + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    domain = Rectangle(inside=shapely.Polygon(corners))
    flow = {"q": lambda result: result.integral()}
    problem = Problem("duct", domain, source=-1, boundary=Dirichlet(0), quantities=flow)
    return Case(problem, np.sqrt(3) * 9 * radius**4 / 320)


def stripline(rng: Generator) -> Case:
    """A strip of no thickness midway between two plates, with the box's ends far enough off."""
    width, middle = rng.uniform(0.5, 1.2), rng.uniform(-0.1, 0.1)
    strip = LineString([(middle - width / 2, 0.5), (middle + width / 2, 0.5)])
    domain = Rectangle((-3, 3), (0, 1), bodies={"strip": strip})
    boundary = {"x": Flux(0), "y": Dirichlet(0), "strip": Dirichlet(1)}
    modulus = 1 / np.cosh(np.pi * width / 2) ** 2
    limit = 4 * ellipk(1 - modulus) / ellipk(modulus)
    return Case(Problem("stripline", domain, boundary=boundary, quantities=flux_through("strip")), limit)


def microstrip(rng: Generator) -> Case:
    """The limits are from finite elements. The box is given a margin, so that the grid falls differently each time."""
    k, limit = ((3.9, 10.529), (1, 4.546))[rng.integers(2)]
    left, bottom = -rng.uniform(0, 40, 2) * rng.integers(2)
    domain = Rectangle((left, 2000), (bottom, 2000), box(0, 0, 2000, 2000), bodies={"a": box(63.5, 127, 190.5, 162)})
    boundary = dict.fromkeys(["x", "y", "wall"], Dirichlet(0)) | {"a": Dirichlet(1)}
    medium = Materials(1, [(box(0, 0, 2000, 127), k)])
    return Case(Problem("microstrip", domain, k=medium, boundary=boundary, quantities=flux_through("a")), limit, 2e-4)


def _corner_solution(x0: float, y0: float, power: float, wave: np.ufunc) -> Callable[..., np.ndarray]:
    """Return r^power times a wave in the angle, which runs from 0 to 2π round a point."""

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.hypot(x - x0, y - y0) ** power * wave(power * (np.arctan2(y - y0, x - x0) % (2 * np.pi)))

    return exact


def change_of_condition(rng: Generator) -> Case:
    x0, point = _near_a_node(rng), (rng.uniform(0.1, 0.5), rng.uniform(0, 0.4))
    exact = _corner_solution(x0, 0, 0.5, np.sin)
    boundary = {"x": Dirichlet(exact), "y_max": Dirichlet(exact), "y_min": Split(Flux(0), x0, Dirichlet(0))}
    return Case(Problem("split", Rectangle(), boundary=boundary, quantities=_value(*point)), float(exact(*point)))


def tip_of_a_line(rng: Generator) -> Case:
    x0, y0, point = _near_a_node(rng), rng.choice([0.5, rng.uniform(0.4, 0.6)]), (rng.uniform(0.2, 0.8), 0.75)
    wave, condition = ((np.sin, Dirichlet(0)), (np.cos, Flux(0)))[rng.integers(2)]
    exact = _corner_solution(x0, y0, 0.5, wave)
    domain = Rectangle(bodies={"line": LineString([(x0, y0), (1, y0)])})
    boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "line": condition}
    return Case(Problem("tip", domain, boundary=boundary, quantities=_value(*point)), float(exact(*point)))


def re_entrant_corner(rng: Generator) -> Case:
    x0, y0, point = _near_a_node(rng), _near_a_node(rng), (rng.uniform(0.15, 0.3), rng.uniform(0.7, 0.85))
    wave, condition = ((np.sin, Dirichlet(0)), (np.cos, Flux(0)))[rng.integers(2)]
    corner = _corner_solution(x0, y0, 2 / 3, wave)

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Nodes just within the block take the value on its faces."""
        return corner(np.where(y < y0 - 0.2, np.minimum(x, x0), x), np.where(x > x0 + 0.2, np.maximum(y, y0), y))

    point = point if wave is np.sin else (point[0], 1 - point[1])
    domain = Rectangle(bodies={"block": box(x0, 0, 1, y0)})
    boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "block": condition}
    limit = float(exact(*np.array(point)))
    return Case(Problem("corner", domain, boundary=boundary, quantities=_value(*point)), limit)


def _heated_layers(edges: list[float], k: list[float], source: list[float]) -> Case:
    """Layers along x between earthed plates, and the flux through the upper plate."""
    shapes = [box(0, low, 1, high) for low, high in zip(edges, edges[1:], strict=False)]
    thickness = np.diff(edges)
    below = np.cumsum(source * thickness) - source * thickness / 2
    limit = np.dot(source, thickness) - (below * thickness / k).sum() / (thickness / k).sum()
    problem = Problem(
        "heated layers",
        Rectangle(),
        k=Materials(1, list(zip(shapes, k, strict=True))),
        source=Materials(0, list(zip(shapes, source, strict=True))),
        boundary={"x": Flux(0), "y": Dirichlet(0)},
        quantities=flux_through("y_max"),
    )
    return Case(problem, float(limit))


def heated_layers(rng: Generator) -> Case:
    edges = [0, rng.uniform(0.1, 0.25), _near_a_node(rng), 1]
    return _heated_layers(edges, [1, contrast(rng), between(rng, 0.1, 10)], list(-rng.uniform(0, 1, 3)))


ORDINARY: tuple[Family, ...] = (
    cable,
    cooled_pipe,
    pipe_in_a_wind,
    lagged_pipe,
    round_inclusion,
    square_inclusion,
    square_coax,
    triangular_duct,
    stripline,
    microstrip,
    change_of_condition,
    tip_of_a_line,
    re_entrant_corner,
    heated_layers,
)


def _thin(rng: Generator) -> float:
    """Draw a width from far below the finest cell to about the coarsest."""
    return between(rng, 1e-4, 5e-2)


def lone_barrier(rng: Generator) -> Case:
    low, width = _near_a_node(rng), _thin(rng)
    return _heated_layers([0, low, low + width, 1], [1, width * between(rng, 0.1, 10), 1], [-1, -1, -1])


def heater_on_a_barrier(rng: Generator) -> Case:
    low, width = _near_a_node(rng), _thin(rng)
    return _heated_layers([0, low, low + width, low + 2 * width, 1], [1, width, 1, 1], [0, 0, -1 / width, 0])


def foil_in_a_wall(rng: Generator) -> Case:
    low, width, k = _near_a_node(rng), _thin(rng), contrast(rng)
    medium = Materials(1, [(box(low, 0, low + width, 1), width), (box(low + width, 0, 1, 1), k)])
    problem = Problem("foil", Rectangle(), k=medium, boundary=LEFT_TO_RIGHT, quantities=flux_through("x_max"))
    return Case(problem, 1 / (low + 1 + (1 - low - width) / k))


def vein(rng: Generator) -> Case:
    """A good conductor along x, under one wave of temperature, solved layer by layer."""
    low, width = rng.choice([0.5, _near_a_node(rng)]), _thin(rng)
    k, wave = between(rng, 0.3, 10) / width, np.pi
    u, flux = 0.0, 1.0
    for thickness, conductivity in ((low, 1), (width, k), (1 - low - width, 1)):
        cosh, sinh = np.cosh(wave * thickness), np.sinh(wave * thickness)
        u, flux = u * cosh + flux * sinh / (wave * conductivity), flux * cosh + u * wave * conductivity * sinh
    boundary = {"x": Dirichlet(0), "y_min": Dirichlet(0), "y_max": Dirichlet(lambda x, y: np.sin(wave * x))}
    medium = Materials(1, [(box(0, low, 1, low + width), k)])
    return Case(
        Problem("vein", Rectangle(), k=medium, boundary=boundary, quantities=flux_through("y_min")), -2 / wave / u
    )


def wire_on_the_axis(rng: Generator) -> Case:
    radius = _thin(rng)
    boundary = {"r_max": Flux(0), "z_min": Dirichlet(0), "z_max": Dirichlet(1)}
    medium = Materials(1e-3, [(box(0, 0, radius, 1), 400)])
    problem = Problem("wire", Axisymmetric(), k=medium, boundary=boundary, quantities=flux_through("z_max"))
    return Case(problem, np.pi * (400 * radius**2 + 1e-3 * (1 - radius**2)))


def coated_pipe(rng: Generator) -> Case:
    width = 2 * _thin(rng)
    inner = rng.choice([0.3, 0.6])
    return _lagged_pipe(inner, inner + width, width * between(rng, 0.3, 3))


def well(rng: Generator) -> Case:
    return _eccentric_cable(rng, _thin(rng), rng.uniform(0, 0.5))


def narrow_gap(rng: Generator) -> Case:
    return _eccentric_cable(rng, 0.3, 0.65 - max(2 * _thin(rng), 2e-3))._replace(precision=1e-4)


def fine_pixels(rng: Generator) -> Case:
    k, count = contrast(rng), int(rng.choice([4, 8, 16, 24, 64, 256]))
    tile = np.pad(np.full((2, 2), k), 1, constant_values=1)
    medium = Cells(np.tile(tile, (count, count)))
    problem = Problem("pixels", Rectangle(), k=medium, boundary=LEFT_TO_RIGHT, quantities=flux_through("x_max"))
    return Case(problem, np.sqrt((1 + 3 * k) / (3 + k)))


def narrow_source(rng: Generator) -> Case:
    width, (x0, y0) = max(_thin(rng), 1e-3), rng.uniform(0.4, 0.6, 2)

    def squared(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return ((x - x0) ** 2 + (y - y0) ** 2) / width**2

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (np.log(squared(x, y) * width**2) + exp1(squared(x, y))) / 4

    problem = Problem(
        "narrow source",
        Rectangle(),
        source=lambda x, y: np.exp(-squared(x, y)) / width**2,
        boundary=Dirichlet(exact),
        quantities=_value(0.25, 0.25),
    )
    return Case(problem, float(exact(np.array(0.25), np.array(0.25))))


HARD: tuple[Family, ...] = (
    lone_barrier,
    heater_on_a_barrier,
    foil_in_a_wall,
    vein,
    wire_on_the_axis,
    coated_pipe,
    well,
    narrow_gap,
    fine_pixels,
    narrow_source,
)
