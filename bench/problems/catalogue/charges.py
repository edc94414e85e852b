"""Line charges in an earthed unit square: ∇²u = -Σ q·δ."""

from bench.errors import real
from bench.problems.boundary import Dirichlet
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Rectangle
from bench.problems.problem import PointSources, Problem


def _earthed(name: str, *charges: tuple[float, float, float]) -> Problem:
    """State the potential of some charges (x, y, q) in the unit square, with u = 0 on its sides."""
    return Problem(
        name,
        Rectangle(),
        source=PointSources([(x, y, -q) for x, y, q in charges]),
        boundary=Dirichlet(0),
        quantities={"potential": lambda result: result.at(0.75, 0.75)},
        probes=[(0.75, 0.75), (0.75, 0.5), (0.75, 0.25)],
    )


@PROBLEMS.add(x0=real, y0=real, q=real)
def line_charge(x0: float = 0.5, y0: float = 0.5, q: float = 1) -> Problem:
    """A line charge q at (x0, y0) in an earthed unit square."""
    return _earthed("line_charge", (x0, y0, q))


@PROBLEMS.add(separation=positive, q=real)
def dipole(separation: float = 0.25, q: float = 1) -> Problem:
    """Line charges -q and +q, left and right of the centre of an earthed unit square."""
    return _earthed("dipole", (0.5 - separation / 2, 0.5, -q), (0.5 + separation / 2, 0.5, q))
