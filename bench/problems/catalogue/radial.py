"""Problems in polar and cylindrical coordinates."""

from functools import partial
from typing import Any

import numpy as np

from bench.errors import real, whole
from bench.problems.boundary import Dirichlet, Neumann
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Axisymmetric, Polar
from bench.problems.problem import Problem
from bench.registry import one_of

_outer_radius = partial(real, above=1)


@PROBLEMS.add(b=_outer_radius, p=lambda name, value: whole(name, value, 1))
def annulus(b: float = 5, p: int = 2) -> Problem:
    """Poisson's equation on 1 ≤ r ≤ b, with the exact solution (r - b)²/r · sin pθ."""

    def exact(r: Any, theta: Any) -> Any:
        return (r - b) ** 2 / r * np.sin(p * theta)

    return Problem(
        "annulus",
        Polar(r=(1, b)),
        source=lambda r, theta: (r**2 + b**2 - p**2 * (r - b) ** 2) / r**3 * np.sin(p * theta),
        boundary={"r_min": Dirichlet(exact), "r_max": Neumann(0)},
        exact=exact,
        probes=[(1 + (b - 1) * share, np.pi / (2 * p)) for share in (0.75, 0.5, 0.25)],
    )


@PROBLEMS.add(b=_outer_radius, p=positive)
def annulus_laplace(b: float = 5, p: float = 2) -> Problem:
    """Laplace's equation on 1 ≤ r ≤ b with u(1, θ) = sin pθ; a fractional p puts a kink at θ = 0."""

    def decay(r: Any, n: Any) -> Any:
        return (r**-n + (r / b**2) ** n) / (1 + float(b) ** (-2 * n))

    def exact(r: Any, theta: Any) -> Any:
        if p == round(p):
            return decay(r, p) * np.sin(p * theta)
        radii, row = np.unique(r, return_inverse=True)
        angles, column = np.unique(theta, return_inverse=True)
        # The data's Fourier series, summed until r⁻ⁿ is round-off on the first ring.
        terms = int(min(37 / np.log(radii[radii > 1].min(initial=b)), 1e6)) + 2
        turn, total = 2 * np.pi * p, np.zeros((len(radii), len(angles)))
        for first in range(0, terms, 512):
            n = np.arange(first, first + 512.0)[:, None]
            modes = p * (1 - np.cos(turn)) * np.cos(n * angles) + n * np.sin(turn) * np.sin(n * angles)
            total += decay(radii, n).T @ (modes / (np.pi * (p**2 - n**2) * (1 + (n == 0))))
        return np.where(r > 1, total[row, column].reshape(np.shape(r)), np.sin(p * theta))

    return Problem(
        "annulus_laplace",
        Polar(r=(1, b)),
        boundary={"r_min": Dirichlet(lambda r, theta: np.sin(p * theta)), "r_max": Neumann(0)},
        exact=exact,
        probes=[(1 + (b - 1) * share, np.pi / (2 * max(p, 0.5))) for share in (0.75, 0.5, 0.25)],
    )


@PROBLEMS.add(T2=real, flux=real, top=one_of("fixed", "insulated"))
def heated_cylinder(T2: float = 10, flux: float = 10, top: str = "fixed") -> Problem:
    """Steady heat in a cylinder, with a flux through its base and the upper half of its side at T2."""
    return Problem(
        "heated_cylinder",
        Axisymmetric(r=(0, 1), z=(0, 2)),
        boundary={
            "z_min": Neumann(flux),
            "z_max": Dirichlet(0) if top == "fixed" else Neumann(0),
            "r_max": Dirichlet(lambda r, z: T2 * (1 + np.sign(np.round(z - 1, 12))) / 2),
        },
        quantities={
            "base_temperature": lambda result: result.at(0, 0),
            "centre_temperature": lambda result: result.at(0, 1),
            "upper_temperature": lambda result: result.at(0.5, 1.5),
        },
    )
