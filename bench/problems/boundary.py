"""Boundary conditions. Each datum is a number or a function of the domain's two coordinates."""

import math
from dataclasses import dataclass
from typing import Any

from bench.problems.data import Datum


class Condition:
    """The base of all conditions."""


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


@dataclass(frozen=True)
class Flux(Condition):
    """n·k∇u = q, so a positive q flows in."""

    q: Datum = 0.0


@dataclass(frozen=True)
class Convective(Condition):
    """n·k∇u = h·(ambient - u)."""

    h: Datum
    ambient: Datum = 0.0


@dataclass(frozen=True, init=False)
class Split(Condition):
    """Conditions in turn along one side of the box: Split(first, at, second, ...), with `at` where they change."""

    conditions: tuple[Any, ...]
    changes: tuple[Any, ...]

    def __init__(self, *parts: Any) -> None:
        object.__setattr__(self, "conditions", parts[::2])
        object.__setattr__(self, "changes", parts[1::2])


def is_insulated(condition: Condition) -> bool:
    """Say whether a condition lets nothing through."""
    return condition in (Flux(0), Neumann(0))


def stretches(condition: Any) -> list[tuple[Any, float, float]]:
    """Return a side's conditions, each with the range of the coordinate over which it holds."""
    if not isinstance(condition, Split):
        return [(condition, -math.inf, math.inf)]
    ends = (-math.inf, *condition.changes, math.inf)
    return list(zip(condition.conditions, ends, ends[1:], strict=False))
