"""Potential flows: stream functions in channels and round a cylinder, and a thin aerofoil."""

from functools import partial
from typing import Any

import numpy as np

from bench.errors import InputError, flag, real
from bench.problems.boundary import Dirichlet, Neumann, Oblique
from bench.problems.catalogue import PROBLEMS, positive
from bench.problems.domains import Mapped, Rectangle
from bench.problems.problem import Problem

_LENGTH, _HALF_HEIGHT = 4.0, 1.0


def _stream_velocity(result: Any) -> tuple[Any, Any]:
    along_x, along_y = result.gradient()
    return along_y, -along_x


def _stream(name: str, domain: Rectangle, boundary: Any, gap: tuple[float, float], exact: Any = None) -> Problem:
    """State a stream function, with the speed at `gap` as its quantity."""

    def speed(result: Any) -> float:
        return float(np.hypot(*(result.at(*gap, field=part) for part in result.velocity)))

    return Problem(name, domain, boundary=boundary, exact=exact, quantities={"speed": speed}, velocity=_stream_velocity)


def _channel(inside: Any = None) -> Rectangle:
    return Rectangle(x=(0, _LENGTH), y=(-_HALF_HEIGHT, _HALF_HEIGHT), inside=inside)


def _below(limit: float, name: str, value: Any) -> float:
    if positive(name, value) >= limit:
        raise InputError(f"{name} is {value!r}, which leaves no room; give less than {limit:g}")
    return float(value)


@PROBLEMS.add(U=real)
def channel(U: float = 1) -> Problem:
    """Uniform flow between two plates, with the exact stream function U·y."""
    return _stream("channel", _channel(), Dirichlet(lambda x, y: U * y), (2, 0.5), exact=lambda x, y: U * y)


@PROBLEMS.add(width=partial(_below, _LENGTH), height=partial(_below, 2 * _HALF_HEIGHT), U=real)
def channel_block(width: float = 1, height: float = 1, U: float = 1) -> Problem:
    """Flow between two plates, past a rectangular block on the centre line."""
    import shapely

    block = shapely.box(2 - width / 2, -height / 2, 2 + width / 2, height / 2)
    plates = Dirichlet(lambda x, y: U * y)
    domain = _channel(shapely.box(0, -1, _LENGTH, 1) - block)
    return _stream("channel_block", domain, {"x": plates, "y": plates, "wall": Dirichlet(0)}, (2, 0.5 + height / 4))


@PROBLEMS.add(outlet=partial(_below, 1), U=real)
def channel_narrowing(outlet: float = 0.5, U: float = 1) -> Problem:
    """Flow through a channel that narrows to a fraction `outlet` of its height."""
    import shapely

    upper = [(0, 1), (1.5, 1), (2.5, outlet), (_LENGTH, outlet)]
    walls = Dirichlet(lambda x, y: U * np.sign(y))
    boundary = {
        "x_min": Dirichlet(lambda x, y: U * y),
        "x_max": Dirichlet(lambda x, y: U * y / outlet),
        "y": walls,
        "wall": walls,
    }
    outline = shapely.Polygon(upper + [(x, -y) for x, y in reversed(upper)])
    return _stream("channel_narrowing", _channel(outline), boundary, (2, 0))


@PROBLEMS.add(a=partial(_below, 2), U=real)
def cylinder_flow(a: float = 0.5, U: float = 1) -> Problem:
    """Flow past a cylinder of radius a, with the exact stream function U(r - a²/r) sin θ."""

    def exact(x: Any, y: Any) -> Any:
        return U * y * (1 - a**2 / (x**2 + y**2))

    domain = Rectangle(x=(-2, 2), y=(-2, 2), inside=lambda x, y: x**2 + y**2 > a**2)
    boundary = {"x": Dirichlet(exact), "y": Dirichlet(exact), "wall": Dirichlet(0)}
    return _stream("cylinder_flow", domain, boundary, (0, min(2 * a, 1 + a / 2)), exact)


@PROBLEMS.add(tau=real, q=positive, s=partial(real, above=1), r=positive, fitted=flag)
def aerofoil(tau: float = 0.05, q: float = 2, s: float = 3, r: float = 2, fitted: bool = False) -> Problem:
    """The perturbation potential round a thin aerofoil in a unit stream, linearised or body-fitted."""
    if abs(tau) / 2 >= r:
        raise InputError(f"tau is {tau!r}, which fills the domain's height r = {r!r}; give less than {2 * r:g}")

    def height(x: Any) -> Any:
        return np.where((x > 0) & (x < 1), 2 * tau * x * (1 - x), 0.0)

    def slope(x: Any, y: Any) -> Any:
        # The discretisation averages over the jumps, so a node on an edge takes half the slope.
        return np.where((x > 0) & (x < 1), 2 * tau * (1 - 2 * x), 0.0)

    def surface_u(x: float, result: Any) -> float:
        return result.at(x, 0, field=result.derivative(0))

    def velocity(result: Any) -> tuple[Any, Any]:
        along_x, along_y = result.gradient()
        return 1 + along_x, along_y

    domain: Any = Rectangle(x=(-q, s), y=(0, r))
    surface: Any = Oblique(slope, lambda x, y: -slope(x, y))
    if fitted:
        domain = Mapped((-q, s), (0, r), x=lambda xi, eta: xi, y=lambda xi, eta: eta + height(xi) * (1 - eta / r))
        surface = Neumann(lambda xi, eta: -slope(xi, eta) / np.hypot(1, slope(xi, eta)))
    along, up = domain.coordinates
    return Problem(
        "aerofoil",
        domain,
        boundary={along: Neumann(0), f"{up}_max": Neumann(0), f"{up}_min": surface},
        quantities={f"surface_u_{x:03}": partial(surface_u, x / 1000) for x in (25, 250, 500, 750, 950)},
        probes=[(0.25, r * share) for share in (0.5, 0.25, 0)],
        velocity=velocity,
    )
