"""Problems in polar and cylindrical coordinates."""

from functools import partial

import numpy as np

from bench.errors import real, whole
from bench.problems.boundary import Dirichlet, Neumann
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Axisymmetric, Polar
from bench.problems.problem import Problem
from bench.registry import one_of

_outer_radius = partial(real, above=1)
"""The check for an annulus's outer radius. Its inner radius is 1."""

_LOG_OF_ROUNDING = 37
"""A Fourier series is summed until its factor r⁻ⁿ is e⁻³⁷, or about 1e-16."""
_MOST_TERMS = 1e6
"""This cuts the series off for a radius that is only just above 1."""
_TERMS_AT_ONCE = 512
"""The terms are summed in blocks of this many, which bounds the memory."""


@PROBLEMS.add(b=_outer_radius, p=lambda name, value: whole(name, value, 1))
def annulus(b: float = 5, p: int = 2) -> Problem:
    """Poisson's equation on 1 ≤ r ≤ b, with the exact solution (r - b)²/r · sin pθ."""

    def exact(r: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return (r - b) ** 2 / r * np.sin(p * theta)

    return Problem(
        "annulus",
        Polar(r=(1, b)),
        source=lambda r, theta: (r**2 + b**2 - p**2 * (r - b) ** 2) / r**3 * np.sin(p * theta),
        boundary={"r_min": Dirichlet(exact), "r_max": Neumann(0)},
        exact=exact,
        probes=[(1 + (b - 1) * share, np.pi / (2 * p)) for share in (0.75, 0.5, 0.25)],
    )


def _fourier_terms(p: float, n: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return terms of the Fourier series of sin pθ on [0, 2π], for a fractional p, as [order, angle].

    `n` is a column of the orders.
    """
    full_turn = 2 * np.pi * p
    numerator = p * (1 - np.cos(full_turn)) * np.cos(n * angles) + n * np.sin(full_turn) * np.sin(n * angles)
    norm = np.where(n == 0, 2, 1)  # The constant term is halved.
    return numerator / (np.pi * (p**2 - n**2) * norm)


@PROBLEMS.add(b=_outer_radius, p=positive)
def annulus_laplace(b: float = 5, p: float = 2) -> Problem:
    """Laplace's equation on 1 ≤ r ≤ b with u(1, θ) = sin pθ; a fractional p puts a kink at θ = 0."""

    def decay(r: np.ndarray, n: np.ndarray | float) -> np.ndarray:
        """Return the radial factor of the n-th harmonic, which is 1 at r = 1 and has no slope at r = b."""
        return (r**-n + (r / b**2) ** n) / (1 + float(b) ** (-2 * n))

    def exact(r: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if p == round(p):
            return decay(r, p) * np.sin(p * theta)

        # Sum the Fourier series on the distinct radii and angles only. It converges slowest just outside r = 1.
        radii, row = np.unique(r, return_inverse=True)
        angles, column = np.unique(theta, return_inverse=True)
        least_radius = radii[radii > 1].min(initial=b)
        terms = int(min(_LOG_OF_ROUNDING / np.log(least_radius), _MOST_TERMS)) + 2
        total = np.zeros((len(radii), len(angles)))
        for first in range(0, terms, _TERMS_AT_ONCE):
            n = np.arange(first, first + _TERMS_AT_ONCE, dtype=float)[:, None]
            total += decay(radii, n).T @ _fourier_terms(p, n, angles)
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
            # This is 0 below z = 1 and T2 above. A node that lies on the step, up to rounding, gets the mean.
            "r_max": Dirichlet(lambda r, z: T2 * (1 + np.sign(np.round(z - 1, 12))) / 2),
        },
        quantities={
            "base_temperature": lambda result: result.at(0, 0),
            "centre_temperature": lambda result: result.at(0, 1),
            "upper_temperature": lambda result: result.at(0.5, 1.5),
        },
    )
