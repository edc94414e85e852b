"""Boundary conditions. Each datum is a number or a function of the domain's two coordinates."""

from dataclasses import dataclass

from bench.problems.data import Datum


class Condition:
    """The base of the five kinds of condition."""


@dataclass(frozen=True)
class Dirichlet(Condition):
    """u = g."""

    g: Datum = 0.0


@dataclass(frozen=True)
class Neumann(Condition):
    """∂u/∂n = g, along the outward normal."""

    g: Datum = 0.0


@dataclass(frozen=True)
class Robin(Condition):
    """a·u + b·∂u/∂n = g."""

    a: Datum
    b: Datum
    g: Datum = 0.0


@dataclass(frozen=True)
class Oblique(Condition):
    """∂u/∂n + t·∂u/∂s = g, where s is the arc length along the side, rising with its coordinate."""

    t: Datum
    g: Datum = 0.0


@dataclass(frozen=True)
class Periodic(Condition):
    """The two sides of a coordinate are one."""
