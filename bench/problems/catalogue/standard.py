"""The field's standard test problems. docs/validation.md compares our values with the published ones."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import real, whole
from bench.problems.boundary import Convective, Dirichlet, Flux, Split
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Pair, Rectangle
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.problem import Problem
from bench.registry import one_of

if TYPE_CHECKING:
    from shapely import Geometry

_PLUS_MINUS_ONE = (-1.0, 1.0)
_ROUNDING = 1e-14
"""A node's coordinate that is smaller than this was meant to be 0."""

# The constants of wave_front.
_AT_THE_CENTRE = 1e-12
"""Within this distance of the centre, the source's singular term 1/r is left out."""
_PATCH_RADIUS = 0.08
"""The patches round the centre reach out this far."""
_PATCH_RINGS = 12
"""They lie in this many rings, each half the size of the one outside it."""
_PATCH_SECTORS = 8
"""Each ring is divided into this many patches."""

# The constants of random_medium.
_MEDIUM_CELLS = 256
_SMOOTHING_CELLS = 4
"""The standard deviation of the Gaussian filter that smooths the white noise."""
_PHASE_THRESHOLD = 0.3
"""The phase with k = contrast lies where the noise is this many standard deviations above 0: some 38% of the area."""


def _polar(x: np.ndarray, y: np.ndarray) -> Pair:
    """Return r and θ, with θ from 0 to 2π."""
    return np.hypot(x, y), np.arctan2(y, x) % (2 * np.pi)


@PROBLEMS.add()
def nafems_t4() -> Problem:
    """NAFEMS T4: a plate with one edge held, one insulated and two cooled by convection."""
    cooled = Convective(750, 0)
    return Problem(
        "nafems_t4",
        Rectangle(x=(0, 0.6), y=(0, 1)),
        k=52,
        boundary={"y_min": Dirichlet(100), "x_min": Flux(0), "x_max": cooled, "y_max": cooled},
        quantities={"temperature": lambda result: result.at(0.6, 0.2)},
    )


@PROBLEMS.add()
def l_shape() -> Problem:
    """Laplace's equation round a re-entrant corner, with the exact solution r^(2/3) sin(2θ/3)."""
    import shapely

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # On the positive x axis, a y that rounding has made negative would turn θ = 0 into 2π.
        r, theta = _polar(x, np.where(np.abs(y) < _ROUNDING, 0, y))
        return r ** (2 / 3) * np.sin(2 * theta / 3)

    region = shapely.box(-1, -1, 1, 1) - shapely.box(0, -1, 1, 0)
    return Problem(
        "l_shape",
        Rectangle(_PLUS_MINUS_ONE, _PLUS_MINUS_ONE, inside=region),
        boundary={"x": Dirichlet(exact), "y": Dirichlet(exact), "wall": Dirichlet(0)},
        exact=exact,
        probes=[(-0.5, 0.5), (0.5, 0.5), (-0.5, -0.5)],
    )


@PROBLEMS.add()
def motz() -> Problem:
    """Motz's problem: one side changes from held to insulated, so u goes as √r and the order is 1."""
    return Problem(
        "motz",
        Rectangle(x=_PLUS_MINUS_ONE, y=(0, 1)),
        boundary={
            "y_min": Split(Dirichlet(0), 0, Flux(0)),
            "x_max": Dirichlet(500),
            "x_min": Flux(0),
            "y_max": Flux(0),
        },
        quantities={"potential": lambda result: result.at(0.5, 0)},
    )


@PROBLEMS.add()
def kellogg() -> Problem:
    """Kellogg's four quadrants, whose exact solution r^0.1 μ(θ) converges very slowly.

    k is high in the first and third quadrants, and 1 in the others. In each quadrant, μ = size·cos(power·(θ - phase)).
    The power, rho, sigma and the high k belong together: they make u and its flux continuous between the quadrants.
    """
    pi = np.pi
    power = 0.1
    rho = pi / 4
    sigma = -14.92256510455152
    high_k = 161.4476387975881
    sizes = np.cos(power * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    phases = np.array([pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma])

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        r, theta = _polar(x, y)
        quadrant = np.minimum(theta // (pi / 2), 3).astype(int)
        r = np.where(r < _ROUNDING, 0, r)  # So low a power would turn a rounding error of 1e-16 into 0.025.
        return r**power * sizes[quadrant] * np.cos(power * (theta - phases[quadrant]))

    k = Cells([[high_k, 1], [1, high_k]])
    return Problem("kellogg", Rectangle(_PLUS_MINUS_ONE, _PLUS_MINUS_ONE), k=k, boundary=Dirichlet(exact), exact=exact)


def _patches_round_centre() -> list["Geometry"]:
    """Return quadrilaterals that surround the centre of the unit square in ever smaller rings."""
    import shapely

    radii = _PATCH_RADIUS / 2.0 ** np.arange(_PATCH_RINGS + 1)
    rays = np.exp(2j * np.pi / _PATCH_SECTORS * np.arange(_PATCH_SECTORS + 1))
    vertices = 0.5 + 0.5j + np.outer(radii, rays)  # These are x + iy, indexed as [ring, ray].
    patches = []
    for i in range(_PATCH_RINGS):
        for j in range(_PATCH_SECTORS):
            corners = vertices[[i, i, i + 1, i + 1], [j, j + 1, j + 1, j]]
            patches.append(shapely.Polygon(np.column_stack([corners.real, corners.imag])))
    return patches


@PROBLEMS.add(steepness=positive)
def wave_front(steepness: float = 50) -> Problem:
    """A steep circular front, from Mitchell's NIST set, with the exact solution atan(steepness·(r - ¼))."""

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.arctan(steepness * (np.hypot(x - 0.5, y - 0.5) - 0.25))

    def source(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return ∇²u = u'/r + u''."""
        r = np.hypot(x - 0.5, y - 0.5)
        t = steepness * (r - 0.25)
        slope = steepness / (1 + t**2)
        inverse_r = np.where(r > _AT_THE_CENTRE, 1 / np.maximum(r, _AT_THE_CENTRE), 0)
        return slope * (inverse_r - 2 * steepness * t / (1 + t**2))

    # u has a shallow cone at the centre, so the source goes as 1/r there. To sample that at the nodes is first order.
    # The scheme integrates Materials part by part, so the same function is given again on small patches.
    patched_source = Materials(source, [(patch, source) for patch in _patches_round_centre()])
    return Problem("wave_front", Rectangle(), source=patched_source, boundary=Dirichlet(exact), exact=exact)


@PROBLEMS.add(epsilon=positive, angle=real)
def rotated_anisotropy(epsilon: float = 0.001, angle: float = 22.5) -> Problem:
    """A uniform source in a medium that conducts 1 along `angle` degrees, and epsilon across that."""
    # They are rounded so that a right angle gives xy = 0 exactly, and so a five-point stencil.
    cosine = round(float(np.cos(np.radians(angle))), 15)
    sine = round(float(np.sin(np.radians(angle))), 15)
    return Problem(
        "rotated_anisotropy",
        Rectangle(),
        k=Tensor(
            xx=cosine**2 + epsilon * sine**2,
            yy=sine**2 + epsilon * cosine**2,
            xy=(1 - epsilon) * cosine * sine,
        ),
        source=-1.0,
        boundary=Dirichlet(0),
        quantities={"centre": lambda result: result.at(0.5, 0.5)},
    )


@PROBLEMS.add(epsilon=positive)
def double_glazing(epsilon: float = 0.005) -> Problem:
    """Elman, Silvester and Wathen's cavity: a circling wind carries heat from one hot wall."""
    heights = {"centre": 0.0, "lower": -0.9, "upper": 0.9}
    return Problem(
        "double_glazing",
        Rectangle(_PLUS_MINUS_ONE, _PLUS_MINUS_ONE),
        k=epsilon,
        wind=(lambda x, y: 2 * y * (1 - x**2), lambda x, y: -2 * x * (1 - y**2)),
        boundary={"x_max": Dirichlet(1), "x_min": Dirichlet(0), "y": Dirichlet(0)},
        # The default y=y gives each lambda its own height. mypy cannot infer the type of such a lambda.
        quantities={name: lambda result, y=y: result.at(0, y) for name, y in heights.items()},  # type: ignore[misc]
    )


@PROBLEMS.add(kind=one_of("lognormal", "two_phase"), contrast=positive, seed=partial(whole, least=0))
def random_medium(kind: str = "lognormal", contrast: float = 1e6, seed: int = 0) -> Problem:
    """Flow through a random medium on 256² cells, lognormal or of two phases, with its effective conductivity.

    A lognormal k changes by the factor `contrast` over four standard deviations. Two phases have k = 1 and `contrast`.
    """
    from scipy.ndimage import gaussian_filter

    white_noise = np.random.default_rng(seed).standard_normal((_MEDIUM_CELLS, _MEDIUM_CELLS))
    noise = gaussian_filter(white_noise, _SMOOTHING_CELLS)
    noise /= noise.std()
    k = contrast ** (noise / 4) if kind == "lognormal" else np.where(noise > _PHASE_THRESHOLD, contrast, 1)
    return Problem(
        "random_medium",
        Rectangle(),
        k=Cells(k),
        boundary={"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)},
        quantities={"conductivity": lambda result: result.flux("y_min")},
    )
