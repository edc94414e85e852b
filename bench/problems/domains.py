"""Domains: two coordinate ranges, and the metric that turns them into lengths and areas."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from bench.errors import InputError, real
from bench.problems.data import check_datum, require, sample

Range = tuple[float, float]
WHEN_SET = {"fingerprint": "when set"}
"""Marks a field that format 1 lacks, so that a domain without it keeps its fingerprint."""


@dataclass(frozen=True)
class Axis:
    """One coordinate, divided into `intervals` steps. With `exact`, its two half cells have their true volumes."""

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
        """The number of nodes, a periodic seam counted once."""
        return self.intervals + (not self.periodic)

    def nodes(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.intervals + 1)[: self.count]

    def shares(self) -> np.ndarray:
        """Return each node's share of a step: a half at a closed end."""
        shares = np.ones(self.count)
        shares[[0, -1]] = 1 if self.periodic else 0.5
        return shares

    def around(self, at: Any, steps: float | np.ndarray = 1) -> tuple[Any, Any]:
        """Return the ends of the cells centred on `at`, or of stretches of so many steps."""
        low, high = at - steps * self.step / 2, at + steps * self.step / 2
        return (low, high) if self.periodic else (np.maximum(low, self.low), np.minimum(high, self.high))

    def wrap(self, at: Any) -> Any:
        return self.low + (at - self.low) % (self.high - self.low) if self.periodic else at


Axes = tuple[Axis, Axis]


class Domain:
    """The base of all domains. Its metric is Cartesian, and results broadcast to the points (a, b)."""

    coordinates: ClassVar[tuple[str, str]]
    inside: Any = None
    bodies: Any = None
    staircase = False

    def __post_init__(self) -> None:
        for name in self.coordinates:
            what, given = f"{type(self).__name__}: {name}", getattr(self, name)
            if np.shape(np.array(given, dtype=object)) != (2,):
                raise InputError(f"{what} is {given!r}; give a pair (low, high)")
            low, high = (real(what, end) for end in given)
            if not low < high or (name == "r" and low < 0):
                raise InputError(f"{what} is {given!r}; give (low, high) with {'0 ≤ ' * (name == 'r')}low < high")
            object.__setattr__(self, name, (low, high))

    @property
    def ranges(self) -> tuple[Range, Range]:
        return getattr(self, self.coordinates[0]), getattr(self, self.coordinates[1])

    @property
    def sides(self) -> list[str]:
        return [f"{name}_{end}" for name in self.coordinates for end in ("min", "max")]

    @property
    def walls(self) -> dict[str, Any]:
        """What each wall is the edge of, by name: the region for "wall", and otherwise a body."""
        return ({} if self.inside is None else {"wall": self.inside}) | dict(self.bodies or {})

    @property
    def has_axis(self) -> bool:
        return self.coordinates[0] == "r" and self.ranges[0][0] == 0

    def physical(self, a: Any, b: Any) -> tuple[Any, Any]:
        """Return the points' places in the plane in which the domain is drawn."""
        return a, b

    def measure(self, axes: Axes, a: Any, b: Any) -> Any:
        """Return the area (or volume) per unit of both coordinates, for integrals."""
        return self.volume(axes, a, b)

    def volume(self, axes: Axes, a: Any, b: Any) -> Any:
        """Return the weight of a node's equation, which makes the operator symmetric."""
        return 1.0

    def conductance(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        """Return the flux through a face across `direction`, per unit of that coordinate's derivative."""
        return 1.0

    def side_area(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        """Return the flux through a side across `direction`, per unit of normal derivative."""
        return self.arc(axes, direction, a, b)

    def arc(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        """Return the length of a side across `direction`, per unit of the other coordinate."""
        return 1.0

    def gradient(self, axes: Axes, a: Any, b: Any, along_a: Any, along_b: Any) -> tuple[Any, Any]:
        """Turn derivatives along the coordinates into those along the drawn plane's two axes."""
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
    inside: Any = None
    staircase: bool = False
    bodies: Mapping[str, Any] | None = field(default=None, metadata=WHEN_SET)


class _Radial(Domain):
    def volume(self, axes: Axes, a: Any, b: Any) -> Any:
        # At a side, the radius of the inner face reproduces central differences with a ghost node.
        r = axes[0]
        inset = r.step / (4 if r.exact else 2)
        first = r.low + (inset if r.low >= r.step else r.step / 4)
        return np.where(a == r.low, first, np.where(a == r.high, r.high - inset, a))

    def _rim(self, axes: Axes, a: Any) -> Any:
        step = axes[0].step
        return np.where((a >= step) & (not axes[0].exact), a - step**2 / (4 * np.maximum(a, step)), a)


@dataclass(frozen=True)
class Axisymmetric(_Radial):
    """A body of revolution, in its (r, z) half plane, with `inside` and `bodies` as a Rectangle has."""

    coordinates = ("r", "z")
    r: Range = (0.0, 1.0)
    z: Range = (0.0, 1.0)
    inside: Any = field(default=None, metadata=WHEN_SET)
    bodies: Mapping[str, Any] | None = field(default=None, metadata=WHEN_SET)

    def measure(self, axes: Axes, a: Any, b: Any) -> Any:
        return 2 * math.pi * a

    def conductance(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return self.volume(axes, a, b) if direction else a

    def side_area(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return self.volume(axes, a, b) if direction else self._rim(axes, a)


@dataclass(frozen=True)
class Polar(_Radial):
    """A disc, an annulus or a sector. The full circle is periodic unless its sides get conditions."""

    coordinates = ("r", "theta")
    r: Range = (0.0, 1.0)
    theta: Range = (0.0, 2 * math.pi)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.theta[1] - self.theta[0] > 2 * math.pi + 1e-9:
            raise InputError(f"Polar: theta is {self.theta!r}, more than a full circle; give radians")

    def physical(self, a: Any, b: Any) -> tuple[Any, Any]:
        return a * np.cos(b), a * np.sin(b)

    def measure(self, axes: Axes, a: Any, b: Any) -> Any:
        return a

    def conductance(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return self.volume(axes, a, b) / np.where(a > 0, a, np.inf) ** 2 if direction else a

    def side_area(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        if not direction:
            return self._rim(axes, a)
        return np.where(a > 0, self.volume(axes, a, b) / np.where(a > 0, a, 1), 1.0)

    def arc(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return 1.0 if direction else a

    def gradient(self, axes: Axes, a: Any, b: Any, along_a: Any, along_b: Any) -> tuple[Any, Any]:
        around = along_b / np.where(a > 0, a, np.nan)
        x, y = along_a * np.cos(b) - around * np.sin(b), along_a * np.sin(b) + around * np.cos(b)
        if self.has_axis:  # the one vector whose radial parts fit best
            x[0], y[0] = np.linalg.lstsq(np.stack([np.cos(b[0]), np.sin(b[0])], axis=1), along_a[0])[0]
        return x, y


@dataclass(frozen=True)
class Mapped(Domain):
    """A body-fitted domain: the image of a box under x(xi, eta), y(xi, eta). It has a nine-point stencil."""

    coordinates = ("xi", "eta")
    xi: Range
    eta: Range
    x: Callable[..., Any]
    y: Callable[..., Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_datum("Mapped: x", self.x)
        check_datum("Mapped: y", self.y)

    def physical(self, a: Any, b: Any) -> tuple[Any, Any]:
        return sample("the map's x", self.x, a, b), sample("the map's y", self.y, a, b)

    def _tangents(self, axes: Axes, a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return ∂(x + iy)/∂xi and ∂(x + iy)/∂eta, differenced over a cell."""

        def place(p: Any, q: Any) -> np.ndarray:
            x, y = self.physical(p, q)
            return x + 1j * y

        (a0, a1), (b0, b1) = axes[0].around(a), axes[1].around(b)
        return (place(a1, b) - place(a0, b)) / (a1 - a0), (place(a, b1) - place(a, b0)) / (b1 - b0)

    def volume(self, axes: Axes, a: Any, b: Any) -> Any:
        first, second = self._tangents(axes, a, b)
        jacobian = (first.conj() * second).imag
        good = jacobian * np.sign(np.median(jacobian)) > 0
        require("the map's Jacobian", good, jacobian, a, b, "give a map that neither folds nor collapses")
        return np.abs(jacobian)

    def conductance(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return self.arc(axes, direction, a, b) ** 2 / self.volume(axes, a, b)

    def skew(self, axes: Axes, a: Any, b: Any) -> np.ndarray:
        """Return the coefficient of the mixed derivative."""
        first, second = self._tangents(axes, a, b)
        return -(first.conj() * second).real / self.volume(axes, a, b)

    def arc(self, axes: Axes, direction: int, a: Any, b: Any) -> Any:
        return np.abs(self._tangents(axes, a, b)[1 - direction])

    def gradient(self, axes: Axes, a: Any, b: Any, along_a: Any, along_b: Any) -> tuple[Any, Any]:
        first, second = self._tangents(axes, a, b)
        both = 1j * (first * along_b - second * along_a) / (first.conj() * second).imag
        return both.real, both.imag
