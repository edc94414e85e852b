"""The field's standard test problems."""

from functools import partial
from typing import Any

import numpy as np

from bench.errors import real, whole
from bench.problems.boundary import Convective, Dirichlet, Flux, Split
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Rectangle
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.problem import Problem
from bench.registry import one_of

_BOTH_WAYS = (-1.0, 1.0)


def _polar(x: Any, y: Any) -> tuple[Any, Any]:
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

    def exact(x: Any, y: Any) -> Any:
        r, theta = _polar(x, np.where(np.abs(y) < 1e-14, 0, y))
        return r ** (2 / 3) * np.sin(2 * theta / 3)

    region = shapely.box(-1, -1, 1, 1) - shapely.box(0, -1, 1, 0)
    return Problem(
        "l_shape",
        Rectangle(_BOTH_WAYS, _BOTH_WAYS, inside=region),
        boundary={"x": Dirichlet(exact), "y": Dirichlet(exact), "wall": Dirichlet(0)},
        exact=exact,
        probes=[(-0.5, 0.5), (0.5, 0.5), (-0.5, -0.5)],
    )


@PROBLEMS.add()
def motz() -> Problem:
    """Motz's problem: one side changes from held to insulated, so u goes as √r and the order is 1."""
    return Problem(
        "motz",
        Rectangle(x=_BOTH_WAYS, y=(0, 1)),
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
    """Kellogg's four quadrants, whose exact solution r^0.1 μ(θ) converges very slowly."""
    power, rho, sigma, pi = 0.1, np.pi / 4, -14.92256510455152, np.pi
    sizes = np.cos(power * np.array([pi / 2 - sigma, rho, sigma, pi / 2 - rho]))
    phases = np.array([pi / 2 - rho, pi - sigma, pi + rho, 3 * pi / 2 + sigma])

    def exact(x: Any, y: Any) -> Any:
        r, theta = _polar(x, y)
        quadrant = np.minimum(theta // (pi / 2), 3).astype(int)
        return np.where(r < 1e-14, 0, r) ** power * sizes[quadrant] * np.cos(power * (theta - phases[quadrant]))

    k = Cells([[161.4476387975881, 1], [1, 161.4476387975881]])
    return Problem("kellogg", Rectangle(_BOTH_WAYS, _BOTH_WAYS), k=k, boundary=Dirichlet(exact), exact=exact)


@PROBLEMS.add(steepness=positive)
def wave_front(steepness: float = 50) -> Problem:
    """A steep circular front, from Mitchell's NIST set, with the exact solution atan(steepness·(r - ¼))."""
    import shapely

    def exact(x: Any, y: Any) -> Any:
        return np.arctan(steepness * (np.hypot(x - 0.5, y - 0.5) - 0.25))

    def source(x: Any, y: Any) -> Any:
        r = np.hypot(x - 0.5, y - 0.5)
        t = steepness * (r - 0.25)
        return (
            steepness / (1 + t**2) * (np.where(r > 1e-12, 1 / np.maximum(r, 1e-12), 0) - 2 * steepness * t / (1 + t**2))
        )

    # u has a shallow cone at the centre. Sampling its 1/r at nodes is first order, so it is integrated over patches.
    corners = 0.5 + 0.5j + np.outer(0.08 / 2.0 ** np.arange(13), np.exp(0.25j * np.pi * np.arange(9)))
    rings = [corners[[i, i, i + 1, i + 1], [j, j + 1, j + 1, j]] for i in range(12) for j in range(8)]
    patches = Materials(source, [(shapely.Polygon(np.column_stack([ring.real, ring.imag])), source) for ring in rings])
    return Problem("wave_front", Rectangle(), source=patches, boundary=Dirichlet(exact), exact=exact)


@PROBLEMS.add(epsilon=positive, angle=real)
def rotated_anisotropy(epsilon: float = 0.001, angle: float = 22.5) -> Problem:
    """A uniform source in a medium that conducts 1 along `angle` degrees, and epsilon across that."""
    cosine, sine = (round(float(part(np.radians(angle))), 15) for part in (np.cos, np.sin))
    k = Tensor(cosine**2 + epsilon * sine**2, sine**2 + epsilon * cosine**2, (1 - epsilon) * cosine * sine)
    centre = {"centre": lambda result: result.at(0.5, 0.5)}
    return Problem("rotated_anisotropy", Rectangle(), k=k, source=-1.0, boundary=Dirichlet(0), quantities=centre)


@PROBLEMS.add(epsilon=positive)
def double_glazing(epsilon: float = 0.005) -> Problem:
    """Elman, Silvester and Wathen's cavity: a circling wind carries heat from one hot wall."""
    heights = {"centre": 0.0, "lower": -0.9, "upper": 0.9}
    return Problem(
        "double_glazing",
        Rectangle(_BOTH_WAYS, _BOTH_WAYS),
        k=epsilon,
        wind=(lambda x, y: 2 * y * (1 - x**2), lambda x, y: -2 * x * (1 - y**2)),
        boundary={"x_max": Dirichlet(1), "x_min": Dirichlet(0), "y": Dirichlet(0)},
        quantities={name: lambda result, y=y: result.at(0, y) for name, y in heights.items()},  # type: ignore[misc]
    )


@PROBLEMS.add(kind=one_of("lognormal", "two_phase"), contrast=positive, seed=partial(whole, least=0))
def random_medium(kind: str = "lognormal", contrast: float = 1e6, seed: int = 0) -> Problem:
    """Flow through a random medium on 256² cells, lognormal or of two phases, with its effective conductivity."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).standard_normal((256, 256)), 4)
    field /= field.std()
    return Problem(
        "random_medium",
        Rectangle(),
        k=Cells(contrast ** (field / 4) if kind == "lognormal" else np.where(field > 0.3, contrast, 1)),
        boundary={"y_min": Dirichlet(1), "y_max": Dirichlet(0), "x": Flux(0)},
        quantities={"conductivity": lambda result: result.flux("y_min")},
    )
