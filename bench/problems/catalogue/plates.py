"""Problems on a plain square, with k = 1 and no walls."""

import numpy as np

from bench.problems.boundary import Dirichlet, Neumann
from bench.problems.catalogue import PROBLEMS
from bench.problems.data import Datum
from bench.problems.domains import Rectangle
from bench.problems.problem import Problem
from bench.registry import one_of

_PLATE = Rectangle(x=(-np.pi, np.pi), y=(-np.pi, np.pi))


@PROBLEMS.add()
def square_laplace() -> Problem:
    """Laplace's equation on the unit square, with the exact solution sin x · sinh y."""

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.sin(x) * np.sinh(y)

    return Problem("square_laplace", Rectangle(), boundary=Dirichlet(exact), exact=exact)


@PROBLEMS.add(source=one_of("stated", "zero", "published"))
def mixed_plate(source: str = "stated") -> Problem:
    """A plate with two insulated and two heated edges, whose mean square converges at first order.

    The "published" source has the sign flipped and the axes swapped, as a published program had it.
    """

    def heat(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.cos(x / 2 + np.pi) * np.sin((y + np.pi) / 2)

    sources: dict[str, Datum] = {
        "stated": lambda x, y: -heat(x, y),
        "zero": 0.0,
        "published": lambda x, y: heat(y, x),
    }
    return Problem(
        "mixed_plate",
        _PLATE,
        source=sources[source],
        boundary={
            "x": Neumann(0),
            "y_min": Dirichlet(lambda x, y: (x + np.pi) ** 2 * np.sin((x + np.pi) / 4)),
            "y_max": Dirichlet(lambda x, y: np.cos(np.pi * (x + np.pi)) * np.cosh(np.pi - x)),
        },
        start=1.0,
        quantities={"mean_square": lambda result: np.mean(result.values**2)},
    )


@PROBLEMS.add()
def quadratic() -> Problem:
    """u = 1 + x² + 2y² with mixed sides, which the scheme reproduces to round-off."""

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 + x**2 + 2 * y**2

    # The outward derivative is 2|x| on both sides x = ±π.
    boundary = {"x": Neumann(2 * np.pi), "y": Dirichlet(exact)}
    return Problem("quadratic", _PLATE, source=6.0, boundary=boundary, exact=exact)
