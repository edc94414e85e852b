"""Seven problems on which a uniform grid converges slowly. Each has one quantity, `q`, whose limit is known."""

import numpy as np
from scipy.special import ellipk
from shapely import LineString, box

from bench import Axisymmetric, Dirichlet, Materials, Problem, Rectangle
from benchmarks.known_limits import LEFT_TO_RIGHT, Case, flux_through
from benchmarks.turned_limits import disc

_EARTHED = {"x": Dirichlet(0), "y": Dirichlet(0), "core": Dirichlet(1)}
_STRIP_MODULUS = 1 / np.cosh(np.pi / 4) ** 2

SHELL_K = 500
SHELL_RADII = (1.8, 2.0)
_SHELL_DENOMINATOR = (2 * SHELL_K + 1) * (SHELL_K + 2) - 2 * (SHELL_RADII[0] / SHELL_RADII[1]) ** 3 * (SHELL_K - 1) ** 2
_SHELL_DIPOLE = (2 * SHELL_K + 1) * (SHELL_K - 1) * (SHELL_RADII[1] ** 3 - SHELL_RADII[0] ** 3) / _SHELL_DENOMINATOR

WELL_RADIUS = 0.2
WELL_DISTANCE = 400


def outside_shell(r: np.ndarray, z: np.ndarray) -> np.ndarray:
    return z * (1 - _SHELL_DIPOLE / np.hypot(r, z) ** 3)


def round_well(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the head, which is 1 in the well and 0 at the river x = 0."""
    focus = np.sqrt(WELL_DISTANCE**2 - WELL_RADIUS**2)
    return np.log(np.hypot(x + focus, y) / np.hypot(x - focus, y)) / np.arccosh(WELL_DISTANCE / WELL_RADIUS)


def _electrode(name: str, domain: Rectangle, k: Materials | float = 1) -> Problem:
    return Problem(name, domain, k=k, boundary=_EARTHED, quantities=flux_through("core"))


def _inclusion(name: str, k: Materials) -> Problem:
    return Problem(name, Rectangle(), k=k, boundary=LEFT_TO_RIGHT, quantities=flux_through("x_max"))


def hard_cases() -> dict[str, Case]:
    substrate = Materials(1, [(box(0, 0, 2000, 127), 3.9)])
    shell = Problem(
        "spherical shell",
        Axisymmetric((0, 10), (-10, 10)),
        k=Materials(1, [(disc(0, SHELL_RADII[1]) - disc(0, SHELL_RADII[0]), SHELL_K)]),
        boundary=Dirichlet(outside_shell),
        quantities={"q": lambda result: result.at(0, 1)},
    )
    well = Problem(
        "well",
        Rectangle((0, 1000), (-500, 500), bodies={"core": disc(WELL_DISTANCE, WELL_RADIUS)}),
        boundary={"x": Dirichlet(round_well), "y": Dirichlet(round_well), "core": Dirichlet(1)},
        quantities=flux_through("core"),
    )
    cases = [
        Case(
            _electrode("square coax", Rectangle((0, 2), (0, 2), bodies={"core": box(0.5, 0.5, 1.5, 1.5)})), 10.2340926
        ),
        Case(
            _electrode("strip", Rectangle((-5, 5), bodies={"core": LineString([(-0.25, 0.5), (0.25, 0.5)])})),
            4 * ellipk(1 - _STRIP_MODULUS) / ellipk(_STRIP_MODULUS),
        ),
        Case(_inclusion("square inclusion", Materials(1, [(box(0.25, 0.25, 0.75, 0.75), 1000)])), np.sqrt(3001 / 1003)),
        # This limit is from quadratic finite elements.
        Case(
            _electrode(
                "microstrip", Rectangle((0, 2000), (0, 2000), bodies={"core": box(63.5, 127, 190.5, 162)}), substrate
            ),
            10.5295,
            1e-5,
        ),
        Case(_inclusion("round inclusion", Materials(1, [(disc(0.5 + 0.5j, 0.3), 1000)])), 1.788346),
        Case(shell, 9 * SHELL_K / _SHELL_DENOMINATOR),
        Case(well, 2 * np.pi / np.arccosh(WELL_DISTANCE / WELL_RADIUS)),
    ]
    return {case.problem.name: case for case in cases}
