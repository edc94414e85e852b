"""Boundary conditions. Each datum is a number, or a function of the domain's two coordinates.

A condition answers for itself: the rest of the package asks it the questions that `Condition` defines, and never
tests its class. So a new condition is one more frozen dataclass here, whose fields are its data. If it states a
flux, it defines `flux_coefficients`, and sets `depends_on_u` and `states_derivative` where they hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bench.errors import InputError
from bench.problems.data import Datum, is_zero, require


class Surface(NamedTuple):
    """The short segments into which the grid divides a side or a wall, as a condition sees them.

    `name` is the side's or the wall's, and `points` holds the two coordinates of each segment's middle.
    `sample(letter, datum)` evaluates a datum on the segments, and calls it by that letter in any error.
    `k()` returns the conductivity normal to them.
    """

    name: str
    points: tuple[np.ndarray, np.ndarray]
    sample: Callable[[str, Datum], np.ndarray]
    k: Callable[[], np.ndarray]


class FluxCoefficients(NamedTuple):
    """The flux into the region through a unit of surface is `inflow` - `conductance`·u."""

    conductance: np.ndarray | float
    inflow: np.ndarray | float


class Stretch(NamedTuple):
    """A condition, and the range of the coordinate along a side over which it holds."""

    condition: "Condition"
    low: float
    high: float


class Condition:
    """The base of all conditions. Its answers suit a condition that states the flux n·k∇u."""

    is_periodic: ClassVar[bool] = False
    is_split: ClassVar[bool] = False
    """Whether it is made of other conditions, which its `stretches` list."""
    depends_on_u: ClassVar[bool] = False
    """Whether the flux is known only once u is, as it is at a given value or an ambient.

    Only such fluxes are corrected so that all fluxes balance.
    """
    states_derivative: ClassVar[bool] = False
    """Whether it states ∂u/∂n, which for a skewed `Tensor` is not enough to fix the flux.

    The scheme then adds the flux that comes from the derivative along the side.
    """
    needs_whole_side: ClassVar[bool] = False
    """Whether it can stand neither on a wall, nor within a `Split`."""

    @property
    def data(self) -> dict[str, Datum]:
        """Its numbers and functions, by the names of their fields."""
        return dict(vars(self))

    @property
    def dirichlet_value(self) -> Datum | None:
        """The value that it gives u, or None if it gives none."""
        return None

    @property
    def is_dirichlet(self) -> bool:
        return self.dirichlet_value is not None

    @property
    def is_insulated(self) -> bool:
        """Whether it lets nothing through."""
        return False

    @property
    def tangential_weight(self) -> Datum | None:
        """The weight t in ∂u/∂n + t·∂u/∂s, if it involves the derivative along the side."""
        return None

    def stretches(self) -> list[Stretch]:
        """Return the conditions that hold in turn along the side."""
        return [Stretch(self, -math.inf, math.inf)]

    def value_as_quotient(self, side: str) -> tuple[Datum, Datum] | None:
        """Return (g, a) if these data reduce it to a·u = g. The problem then puts `Dirichlet` in its place."""
        return None

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        """Return the flux through each segment of a surface, as a linear function of u there."""
        raise NotImplementedError(f"{type(self).__name__} must define flux_coefficients")

    def checked_flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        """Return `flux_coefficients`, or raise an InputError that names the surface if they are not finite."""
        with np.errstate(all="ignore"):
            coefficients = self.flux_coefficients(surface)
        for name, values in coefficients._asdict().items():
            what = f"the {name} of the {type(self).__name__} condition on {surface.name}"
            require(what, np.isfinite(values), values, *surface.points, "check its data, or change the units")
        return coefficients


@dataclass(frozen=True)
class Dirichlet(Condition):
    """u = g."""

    g: Datum = 0.0

    depends_on_u = True

    @property
    def dirichlet_value(self) -> Datum:
        return self.g


@dataclass(frozen=True)
class Neumann(Condition):
    """∂u/∂n = g, along the outward normal."""

    g: Datum = 0.0

    states_derivative = True

    @property
    def is_insulated(self) -> bool:
        return is_zero(self.g)

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        return FluxCoefficients(0.0, surface.k() * surface.sample("g", self.g))


@dataclass(frozen=True)
class Robin(Condition):
    """a·u + b·∂u/∂n = g."""

    a: Datum
    b: Datum
    g: Datum = 0.0

    depends_on_u = True
    states_derivative = True

    def value_as_quotient(self, side: str) -> tuple[Datum, Datum] | None:
        if not is_zero(self.b):
            return None
        if is_zero(self.a):
            raise InputError(f'the Robin condition on "{side}" has a = b = 0; make one of them non-zero')
        return self.g, self.a

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        b = surface.sample("b", self.b)
        require(f"b on {surface.name}", b != 0, b, *surface.points, "keep it non-zero, or use Dirichlet")
        scale = surface.k() / b
        return FluxCoefficients(scale * surface.sample("a", self.a), scale * surface.sample("g", self.g))


@dataclass(frozen=True)
class Oblique(Condition):
    """∂u/∂n + t·∂u/∂s = g, where s is the arc length along the side, rising with its coordinate."""

    t: Datum
    g: Datum = 0.0

    states_derivative = True
    needs_whole_side = True

    @property
    def tangential_weight(self) -> Datum:
        return self.t

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        """The part in ∂u/∂s links neighbouring nodes, so the scheme adds it, from `tangential_weight`."""
        return FluxCoefficients(0.0, surface.k() * surface.sample("g", self.g))


@dataclass(frozen=True)
class Periodic(Condition):
    """The two sides of a coordinate are one."""

    is_periodic = True
    needs_whole_side = True


@dataclass(frozen=True)
class Flux(Condition):
    """n·k∇u = q, so a positive q flows in."""

    q: Datum = 0.0

    @property
    def is_insulated(self) -> bool:
        return is_zero(self.q)

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        return FluxCoefficients(0.0, surface.sample("q", self.q))


@dataclass(frozen=True)
class Convective(Condition):
    """n·k∇u = h·(ambient - u)."""

    h: Datum
    ambient: Datum = 0.0

    depends_on_u = True

    def flux_coefficients(self, surface: Surface) -> FluxCoefficients:
        h = surface.sample("h", self.h)
        require(f"h on {surface.name}", h >= 0, h, *surface.points, "make it positive, or 0 to insulate")
        return FluxCoefficients(h, h * surface.sample("ambient", self.ambient))


@dataclass(frozen=True, init=False)
class Split(Condition):
    """Conditions in turn along one side of the box: Split(first, at, second, ...), with `at` where they change."""

    conditions: tuple[Condition, ...]
    changes: tuple[float, ...]

    is_split = True
    needs_whole_side = True

    def __init__(self, *parts: Condition | float) -> None:
        object.__setattr__(self, "conditions", parts[::2])
        object.__setattr__(self, "changes", parts[1::2])

    def stretches(self) -> list[Stretch]:
        ends = (-math.inf, *self.changes, math.inf)
        return list(map(Stretch, self.conditions, ends, ends[1:]))


def stretches(side: Condition | None) -> list[Stretch]:
    """Return a side's conditions in turn. The axis r = 0 has no condition, and so none."""
    return [] if side is None else side.stretches()
