"""Domains: a box in two coordinates (a, b), and the metric that turns those coordinates into lengths and areas.

The scheme is written once, for a uniform grid on the box. It asks the domain for the metric factors, so that
∇·(k∇u) = source becomes

    ∂/∂a (k·conductance₀·∂u/∂a) + ∂/∂b (k·conductance₁·∂u/∂b) = volume·source,

with a mixed derivative as well on a `Mapped` domain. On a `Rectangle`, every factor is 1.

The box has four *sides*. A `Rectangle` or an `Axisymmetric` domain may also have *walls*: the edge of the shape that
is given as `inside`, and the edges of its `bodies`. What the walls leave of the box is the *region*.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, TypeVar

import numpy as np

from bench.errors import InputError, real
from bench.problems.data import CoordinateFunction, check_datum, require, sample
from bench.problems.shapes import Shape

if TYPE_CHECKING:
    from shapely import Geometry

Range = tuple[float, float]
"""The ends (low, high) of a coordinate."""
Pair = tuple[np.ndarray, np.ndarray]
"""The two coordinates of some points, or the two components of a vector field."""
Factor = np.ndarray | float
"""A metric factor. It can be broadcast to the points at which it was asked for."""
Position = TypeVar("Position", float, np.ndarray)
_PerCoordinate = TypeVar("_PerCoordinate", int, float, np.ndarray, slice)

WHEN_SET = {"fingerprint": "when set"}
"""Marks a field that enters a problem's digest only if it is not None.

Stores of format 1 know nothing of these fields, and a domain that does not use them must keep its digest.
"""
_ANGLE_ROUNDING = 1e-9
"""A range of θ may exceed the full circle by this many radians."""


@dataclass(frozen=True)
class Axis:
    """One coordinate of a grid, from `low` to `high` in `intervals` equal steps.

    Each node's cell reaches half a step to either side, so the end nodes have half cells, unless it is `periodic`.
    `exact` matters for a radius only: it gives those half cells their true volumes. See `_Radial`.
    """

    low: float
    high: float
    intervals: int
    periodic: bool
    exact: bool = False

    @property
    def step(self) -> float:
        return (self.high - self.low) / self.intervals

    @property
    def count(self) -> int:
        """The number of nodes. On a periodic axis, the node at `high` is the one at `low`, and counts once."""
        return self.intervals if self.periodic else self.intervals + 1

    def nodes(self) -> np.ndarray:
        """Return the coordinates of the `count` nodes."""
        return np.linspace(self.low, self.high, self.intervals + 1)[: self.count]

    def shares(self) -> np.ndarray:
        """Return the width of each node's cell, in steps. These are the weights of the trapezoidal rule."""
        shares = np.ones(self.count)
        if not self.periodic:
            shares[[0, -1]] = 0.5
        return shares

    def around(self, at: np.ndarray, steps: float | np.ndarray = 1) -> Pair:
        """Return the lower and upper ends of intervals that are centred on `at`, and are `steps` steps long.

        They are cut off at the ends of the axis, unless that is periodic.
        """
        half_length = steps * self.step / 2
        low = at - half_length
        high = at + half_length
        if self.periodic:
            return low, high
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def wrap(self, at: Position) -> Position:
        """Move coordinates into the range by whole periods. An axis that is not periodic leaves them as they are."""
        if not self.periodic:
            return at
        return self.low + (at - self.low) % (self.high - self.low)


Axes = tuple[Axis, Axis]


def in_coordinate_order(
    direction: int, along: _PerCoordinate, across: _PerCoordinate
) -> tuple[_PerCoordinate, _PerCoordinate]:
    """Return (a, b), given the coordinate `along` a direction and the one `across` it."""
    return (along, across) if direction == 0 else (across, along)


def scaled_by(array: np.ndarray, factor: Factor) -> np.ndarray:
    """Multiply by a factor. If that is just 1, as most are, return the same array, and spare the pass over memory."""
    return array if np.size(factor) == 1 and np.all(factor == 1) else array * factor


class Domain:
    """The base of all domains, with the Cartesian metric.

    A subclass is a frozen dataclass, with a `Range` field for each name in `coordinates`. The metric's methods take
    the grid's `axes`, and the coordinates `a` and `b` of some points, as arrays that can be broadcast together.
    A face or a side "across" a direction is one on which that coordinate is constant.
    """

    coordinates: ClassVar[tuple[str, str]]
    inside: "Shape | None" = None
    bodies: Mapping[str, "Geometry"] | None = None
    staircase = False

    def __post_init__(self) -> None:
        for name in self.coordinates:
            object.__setattr__(self, name, self._checked_range(name))

    def _checked_range(self, name: str) -> Range:
        what = f"{type(self).__name__}: {name}"
        given = getattr(self, name)
        if np.shape(np.array(given, dtype=object)) != (2,):
            raise InputError(f"{what} is {given!r}; give a pair (low, high)")
        low, high = (real(what, end) for end in given)
        is_radius = name == "r"
        if low >= high or (is_radius and low < 0):
            rule = "0 ≤ low < high" if is_radius else "low < high"
            raise InputError(f"{what} is {given!r}; give (low, high) with {rule}")
        return low, high

    @property
    def ranges(self) -> tuple[Range, Range]:
        """The box: the range of the first coordinate, and that of the second."""
        return getattr(self, self.coordinates[0]), getattr(self, self.coordinates[1])

    @property
    def sides(self) -> list[str]:
        """The names of the box's sides, such as x_min, x_max, y_min, y_max.

        A side's index is 2·direction + end, where it lies across `direction`, and `end` is 0 at the low end.
        """
        return [f"{name}_{end}" for name in self.coordinates for end in ("min", "max")]

    @property
    def walls(self) -> dict[str, Shape]:
        """The shape of which each wall is the edge, by name: `inside` for "wall", and otherwise a body."""
        walls = {} if self.inside is None else {"wall": self.inside}
        return walls | dict(self.bodies or {})

    @property
    def has_axis(self) -> bool:
        """Whether the box starts at r = 0, where there is no boundary and so no condition."""
        return self.coordinates[0] == "r" and self.ranges[0][0] == 0

    def physical(self, a: np.ndarray, b: np.ndarray) -> Pair:
        """Return the points' Cartesian coordinates, in the plane in which the domain is drawn."""
        return a, b

    def measure(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        """Return the weight for integrals: the area per unit of da·db, or the volume for a body of revolution."""
        return self.volume(axes, a, b)

    def volume(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        """Return the Jacobian by which a node's equation is multiplied, which makes the operator symmetric."""
        return 1.0

    def conductance(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        """Return the flux through a face across `direction`, per unit of k and of u's derivative by that coordinate.

        Like `side_area` and `arc`, it is also per unit of the coordinate that runs along the face.
        """
        return 1.0

    def side_area(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        """Return the factor that turns a boundary flux n·k∇u, on a side across `direction`, into the scheme's flux."""
        return self.arc(axes, direction, a, b)

    def arc(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        """Return the arc length of a line across `direction`, per unit of the other coordinate."""
        return 1.0

    def gradient(self, axes: Axes, a: np.ndarray, b: np.ndarray, along_a: np.ndarray, along_b: np.ndarray) -> Pair:
        """Turn ∂u/∂a and ∂u/∂b, on all of the grid's nodes, into the gradient in the plane of `physical`."""
        return along_a, along_b


@dataclass(frozen=True)
class Rectangle(Domain):
    """A box, or the part of it that is `inside` a Shapely geometry or a predicate (x, y) -> bool.

    `bodies` names geometries that are cut out, lines among them; each one's edge is a side of that name.
    With `staircase`, the wall moves out to the next nodes, which is first order.
    """

    coordinates = ("x", "y")
    x: Range = (0.0, 1.0)
    y: Range = (0.0, 1.0)
    inside: "Shape | None" = None
    staircase: bool = False
    bodies: Mapping[str, "Geometry"] | None = field(default=None, metadata=WHEN_SET)


class _Radial(Domain):
    """A domain whose first coordinate is a radius r, so that its Jacobian is r.

    The half cells at the ends of r need care. With the step h, their true volume is that at their middle, h/4 inside
    the side; an `exact` axis takes that. Otherwise `volume` and `_side_radius` are chosen so that the balance of a
    half cell equals central differences with a ghost node.
    """

    def volume(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        radius = axes[0]
        to_middle = radius.step / 4
        to_inner_face = radius.step / 2
        upper_inset = to_middle if radius.exact else to_inner_face
        # Within a step of the axis, a ghost node would lie at r < 0.
        lower_inset = upper_inset if radius.low >= radius.step else to_middle
        volume = np.where(a == radius.high, radius.high - upper_inset, a)
        return np.where(a == radius.low, radius.low + lower_inset, volume)

    def _side_radius(self, axes: Axes, r: np.ndarray) -> np.ndarray:
        """Return the `side_area` of a side of constant r. Eliminating a ghost node gives r - h²/4r in place of r."""
        if axes[0].exact:
            return r
        step = axes[0].step
        return np.where(r >= step, r - step**2 / (4 * np.maximum(r, step)), r)


@dataclass(frozen=True)
class Axisymmetric(_Radial):
    """A body of revolution, in its (r, z) half plane, with `inside` and `bodies` as a Rectangle has."""

    coordinates = ("r", "z")
    r: Range = (0.0, 1.0)
    z: Range = (0.0, 1.0)
    inside: "Shape | None" = field(default=None, metadata=WHEN_SET)
    bodies: Mapping[str, "Geometry"] | None = field(default=None, metadata=WHEN_SET)

    def measure(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        return 2 * math.pi * a

    def conductance(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        return a if direction == 0 else self.volume(axes, a, b)

    def side_area(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        return self._side_radius(axes, a) if direction == 0 else self.volume(axes, a, b)


@dataclass(frozen=True)
class Polar(_Radial):
    """A disc, an annulus or a sector. The full circle is periodic unless its sides get conditions."""

    coordinates = ("r", "theta")
    r: Range = (0.0, 1.0)
    theta: Range = (0.0, 2 * math.pi)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta[1] - self.theta[0] > 2 * math.pi + _ANGLE_ROUNDING:
            raise InputError(f"Polar: theta is {self.theta!r}, more than a full circle; give radians")

    def physical(self, a: np.ndarray, b: np.ndarray) -> Pair:
        return a * np.cos(b), a * np.sin(b)

    def measure(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        return a

    def conductance(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        if direction == 0:
            return a
        # This is 1/r. The nodes at r = 0 are all one point, the pole, so nothing flows between them.
        return self.volume(axes, a, b) / np.where(a > 0, a, np.inf) ** 2

    def side_area(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        if direction == 0:
            return self._side_radius(axes, a)
        # This is 1, except in the half cells at the ends of r.
        return np.where(a > 0, self.volume(axes, a, b) / np.where(a > 0, a, 1), 1.0)

    def arc(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        return a if direction == 0 else 1.0

    def gradient(self, axes: Axes, a: np.ndarray, b: np.ndarray, along_a: np.ndarray, along_b: np.ndarray) -> Pair:
        tangential = along_b / np.where(a > 0, a, np.nan)
        along_x = along_a * np.cos(b) - tangential * np.sin(b)
        along_y = along_a * np.sin(b) + tangential * np.cos(b)
        if self.has_axis:
            # The pole has one gradient: the least-squares fit to the radial derivatives along all the rays.
            rays = np.stack([np.cos(b[0]), np.sin(b[0])], axis=1)
            along_x[0], along_y[0] = np.linalg.lstsq(rays, along_a[0])[0]
        return along_x, along_y


@dataclass(frozen=True)
class Mapped(Domain):
    """A body-fitted domain: the image of a box under x(xi, eta), y(xi, eta). It has a nine-point stencil."""

    coordinates = ("xi", "eta")
    xi: Range
    eta: Range
    x: CoordinateFunction
    y: CoordinateFunction

    def __post_init__(self) -> None:
        super().__post_init__()
        check_datum("Mapped: x", self.x)
        check_datum("Mapped: y", self.y)

    def physical(self, a: np.ndarray, b: np.ndarray) -> Pair:
        return sample("the map's x", self.x, a, b), sample("the map's y", self.y, a, b)

    def _tangents(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Pair:
        """Return ∂z/∂xi and ∂z/∂eta, where z = x + iy, by differences over the width of a cell.

        For two vectors held as complex numbers, conj(v)·w has the dot product as its real part, and the cross
        product as its imaginary part.
        """

        def z(xi: np.ndarray, eta: np.ndarray) -> np.ndarray:
            x, y = self.physical(xi, eta)
            return x + 1j * y

        a_low, a_high = axes[0].around(a)
        b_low, b_high = axes[1].around(b)
        z_xi = (z(a_high, b) - z(a_low, b)) / (a_high - a_low)
        z_eta = (z(a, b_high) - z(a, b_low)) / (b_high - b_low)
        return z_xi, z_eta

    def volume(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> Factor:
        z_xi, z_eta = self._tangents(axes, a, b)
        jacobian = (z_xi.conj() * z_eta).imag
        # A map may mirror the box, so either sign will do, as long as it is the same everywhere.
        has_usual_sign = jacobian * np.sign(np.median(jacobian)) > 0
        require("the map's Jacobian", has_usual_sign, jacobian, a, b, "give a map that neither folds nor collapses")
        return np.abs(jacobian)

    def conductance(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        return self.arc(axes, direction, a, b) ** 2 / self.volume(axes, a, b)

    def skew(self, axes: Axes, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the metric factor of the mixed derivative, which is zero where the grid lines are orthogonal."""
        z_xi, z_eta = self._tangents(axes, a, b)
        return -(z_xi.conj() * z_eta).real / self.volume(axes, a, b)

    def arc(self, axes: Axes, direction: int, a: np.ndarray, b: np.ndarray) -> Factor:
        return np.abs(self._tangents(axes, a, b)[1 - direction])

    def gradient(self, axes: Axes, a: np.ndarray, b: np.ndarray, along_a: np.ndarray, along_b: np.ndarray) -> Pair:
        z_xi, z_eta = self._tangents(axes, a, b)
        jacobian = (z_xi.conj() * z_eta).imag
        # The chain rule, solved for ∂u/∂x + i·∂u/∂y.
        gradient = 1j * (z_xi * along_b - z_eta * along_a) / jacobian
        return gradient.real, gradient.imag
