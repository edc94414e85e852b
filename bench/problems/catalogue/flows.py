"""Potential flows: stream functions in channels and round a cylinder, and a thin aerofoil.

A stream function ψ solves Laplace's equation, is constant along a solid wall, and gives the velocity (∂ψ/∂y, -∂ψ/∂x).
U is the speed of the undisturbed stream, which runs along x.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bench.errors import InputError, flag, real
from bench.problems.boundary import Condition, Dirichlet, Neumann, Oblique
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.data import Datum
from bench.problems.domains import Domain, Mapped, Pair, Rectangle
from bench.problems.problem import Problem, SolveResult
from bench.problems.shapes import Shape

# The channel is the box [0, 4] × [-1, 1].
_LENGTH = 4.0
_HALF_HEIGHT = 1.0

_SURFACE_STATIONS = (25, 250, 500, 750, 950)
"""The places at which the slope of φ along the aerofoil is recorded, in thousandths of its chord."""


def _stream_velocity(result: SolveResult) -> Pair:
    along_x, along_y = result.gradient()
    return along_y, -along_x


def _stream(
    name: str,
    domain: Rectangle,
    boundary: Condition | Mapping[str, Condition],
    gap: tuple[float, float],
    exact: Datum | None = None,
) -> Problem:
    """State the problem for a stream function. Its quantity is the speed at `gap`, a point that the flow passes."""

    def speed(result: SolveResult) -> float:
        along_x, along_y = (result.at(*gap, field=component) for component in result.velocity)
        return float(np.hypot(along_x, along_y))

    return Problem(name, domain, boundary=boundary, exact=exact, quantities={"speed": speed}, velocity=_stream_velocity)


def _channel(inside: "Shape | None" = None) -> Rectangle:
    return Rectangle(x=(0, _LENGTH), y=(-_HALF_HEIGHT, _HALF_HEIGHT), inside=inside)


def _below(limit: float, name: str, value: object) -> float:
    """Check that a parameter lies between 0 and `limit`."""
    number = positive(name, value)
    if number >= limit:
        raise InputError(f"{name} is {value!r}, which leaves no room; give less than {limit:g}")
    return number


@PROBLEMS.add(U=real)
def channel(U: float = 1) -> Problem:
    """Uniform flow between two plates, with the exact stream function U·y."""
    return _stream("channel", _channel(), Dirichlet(lambda x, y: U * y), gap=(2, 0.5), exact=lambda x, y: U * y)


@PROBLEMS.add(width=partial(_below, _LENGTH), height=partial(_below, 2 * _HALF_HEIGHT), U=real)
def channel_block(width: float = 1, height: float = 1, U: float = 1) -> Problem:
    """Flow between two plates, past a rectangular block on the centre line."""
    import shapely

    block = shapely.box(2 - width / 2, -height / 2, 2 + width / 2, height / 2)
    domain = _channel(shapely.box(0, -1, _LENGTH, 1) - block)
    undisturbed = Dirichlet(lambda x, y: U * y)
    boundary = {"x": undisturbed, "y": undisturbed, "wall": Dirichlet(0)}
    between_block_and_plate = (2, 0.5 + height / 4)
    return _stream("channel_block", domain, boundary, gap=between_block_and_plate)


@PROBLEMS.add(outlet=partial(_below, 1), U=real)
def channel_narrowing(outlet: float = 0.5, U: float = 1) -> Problem:
    """Flow through a channel that narrows to a fraction `outlet` of its height."""
    import shapely

    upper_wall = [(0, 1), (1.5, 1), (2.5, outlet), (_LENGTH, outlet)]
    lower_wall = [(x, -y) for x, y in reversed(upper_wall)]
    outline = shapely.Polygon(upper_wall + lower_wall)

    # The two walls are the streamlines ψ = ±U, and the flow is uniform at both ends.
    walls = Dirichlet(lambda x, y: U * np.sign(y))
    boundary = {
        "x_min": Dirichlet(lambda x, y: U * y),
        "x_max": Dirichlet(lambda x, y: U * y / outlet),
        "y": walls,
        "wall": walls,
    }
    return _stream("channel_narrowing", _channel(outline), boundary, gap=(2, 0))


@PROBLEMS.add(a=partial(_below, 2), U=real)
def cylinder_flow(a: float = 0.5, U: float = 1) -> Problem:
    """Flow past a cylinder of radius a, with the exact stream function U(r - a²/r) sin θ."""

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return U * y * (1 - a**2 / (x**2 + y**2))

    domain = Rectangle(x=(-2, 2), y=(-2, 2), inside=lambda x, y: x**2 + y**2 > a**2)
    boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "wall": Dirichlet(0)}
    # This is one radius above the cylinder, or half way to the side of the box if that is nearer.
    above_cylinder = (0, min(2 * a, 1 + a / 2))
    return _stream("cylinder_flow", domain, boundary, gap=above_cylinder, exact=exact)


@PROBLEMS.add(tau=real, q=positive, s=partial(real, above=1), r=positive, fitted=flag)
def aerofoil(tau: float = 0.05, q: float = 2, s: float = 3, r: float = 2, fitted: bool = False) -> Problem:
    """The perturbation potential round a thin aerofoil in a unit stream, linearised or body-fitted.

    The profile is y = 2·tau·x(1 - x) for 0 < x < 1, so tau is the thickness of the whole, symmetric aerofoil. Only the
    upper half of the flow is solved, on [-q, s] × [0, r]. The full potential is x + φ, and no flow crosses the surface.
    With `fitted`, the grid follows the surface. Otherwise the surface's condition is applied on y = 0.
    """
    if abs(tau) / 2 >= r:
        raise InputError(f"tau is {tau!r}, which fills the domain's height r = {r!r}; give less than {2 * r:g}")

    def height(x: np.ndarray) -> np.ndarray:
        return np.where((x > 0) & (x < 1), 2 * tau * x * (1 - x), 0.0)

    def slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # This jumps at the leading and trailing edges. The scheme averages over jumps, so a node there takes half.
        return np.where((x > 0) & (x < 1), 2 * tau * (1 - 2 * x), 0.0)

    def surface_u(x: float, result: SolveResult) -> float:
        return result.at(x, 0, field=result.derivative(0))

    def velocity(result: SolveResult) -> Pair:
        along_x, along_y = result.gradient()
        return 1 + along_x, along_y

    domain: Domain
    surface: Condition
    if fitted:
        # The surface's outward normal is (slope, -1) / √(1 + slope²), and ∂φ/∂n cancels the stream's part along it.
        domain = Mapped((-q, s), (0, r), x=lambda xi, eta: xi, y=lambda xi, eta: eta + height(xi) * (1 - eta / r))
        surface = Neumann(lambda xi, eta: -slope(xi, eta) / np.hypot(1, slope(xi, eta)))
    else:
        # This is ∂φ/∂y = slope·(1 + ∂φ/∂x), where the outward normal points down.
        domain = Rectangle(x=(-q, s), y=(0, r))
        surface = Oblique(slope, lambda x, y: -slope(x, y))
    along, up = domain.coordinates
    return Problem(
        "aerofoil",
        domain,
        boundary={along: Neumann(0), f"{up}_max": Neumann(0), f"{up}_min": surface},
        quantities={f"surface_u_{x:03}": partial(surface_u, x / 1000) for x in _SURFACE_STATIONS},
        probes=[(0.25, r * share) for share in (0.5, 0.25, 0)],
        velocity=velocity,
    )
