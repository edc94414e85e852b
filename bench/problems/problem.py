"""A problem as its user states it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from bench.errors import InputError, choose, real
from bench.problems.boundary import Condition, Dirichlet, Neumann, Oblique, Periodic, Robin
from bench.problems.data import Datum, check_datum
from bench.problems.domains import Domain, Polar
from bench.problems.geometry.arms import check_region, reaches


@dataclass(frozen=True)
class PointSources:
    """A source of (a, b, strength) points: Σ strength·δ, each shared bilinearly among four nodes."""

    points: Sequence[tuple[float, float, float]]


@dataclass(frozen=True, eq=False)
class Problem:
    """∇·(k∇u) - c·u = source on a domain. See docs/problems.md.

    `quantities` maps names to functions of a result. `start` is the first iterate, `probes` the points
    whose history is kept, and `velocity` a function from a result to a flow's two components.
    """

    name: str
    domain: Domain
    _: KW_ONLY
    boundary: Condition | Mapping[str, Condition] | None = None
    source: Datum | PointSources = 0.0
    k: Datum = 1.0
    c: Datum = 0.0
    exact: Datum | None = None
    quantities: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)
    start: Datum | None = None
    probes: Sequence[tuple[float, float]] | None = None
    velocity: Callable[[Any], tuple[Any, Any]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a problem's name is {self.name!r}; give some text")
        if self.quantities is None:
            object.__setattr__(self, "quantities", {})
        try:
            self._check()
        except InputError as error:
            raise InputError(f'problem "{self.name}": {error}') from None

    def _check(self) -> None:
        if not isinstance(self.domain, Domain):
            raise InputError(f"domain is {self.domain!r}; give a Rectangle, Polar, Axisymmetric or Mapped")
        check_region(self.domain.inside)
        for name in ("k", "c", "source", "exact", "start"):
            datum = getattr(self, name)
            if name == "source" and isinstance(datum, PointSources):
                self._check_points("source point", datum.points, 3)
            elif datum is not None or name not in ("exact", "start"):
                check_datum(name, datum)
        if not callable(self.k):
            real("k", self.k, above=0)
        if self.probes is not None:
            self._check_points("probe", self.probes, 2)
        if not isinstance(self.quantities, Mapping):
            raise InputError(f"quantities is {self.quantities!r}; give a dict of functions of a result")
        for name, function in self.quantities.items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_") or not callable(function):
                raise InputError(f"quantity {name!r} needs a name like wall_flux, and a function of the result")
        if self.velocity is not None and not callable(self.velocity):
            raise InputError(f"velocity is {self.velocity!r}; give a function of the result")
        _ = self.sides

    def _check_points(self, what: str, points: Any, size: int) -> None:
        if np.shape(np.array(points, dtype=object))[1:] != (size,):
            raise InputError(f"the {what}s are {points!r}; give a list of points, of {size} numbers each")
        for point in points:
            numbers = [real(f"a {what}'s entry", entry) for entry in point]
            if not all(low <= at <= high for at, (low, high) in zip(numbers, self.domain.ranges, strict=False)):
                raise InputError(f"the {what} {tuple(numbers[:2])} is outside the domain; move it inside")

    @cached_property
    def sides(self) -> dict[str, Condition]:
        """The condition on each side. The axis r = 0 has none."""
        domain = self.domain
        names = [f"{name}_{end}" for name in domain.coordinates for end in ("min", "max")]
        needed = names[domain.has_axis :] + ["wall"] * (domain.inside is not None)
        circle = isinstance(domain, Polar) and math.isclose(domain.theta[1] - domain.theta[0], 2 * math.pi)
        sides: dict[str, Condition] = {}
        if isinstance(self.boundary, Condition):
            sides = dict.fromkeys(needed[:-2] if circle else needed, self.boundary)
        elif isinstance(self.boundary, Mapping):
            for key, condition in self.boundary.items():
                if key == "r_min" and domain.has_axis:
                    if condition == Neumann(0):
                        continue
                    raise InputError('"r_min" is the axis r = 0, which takes no condition; leave it out')
                key = choose("side", key, [*needed, *domain.coordinates])
                for side in (name for name in needed if key in (name, name.rpartition("_")[0])):
                    if side in sides:
                        raise InputError(f'the side "{side}" has two conditions; keep one')
                    sides[side] = condition
        else:
            raise InputError(f"boundary is {self.boundary!r}; give a condition such as Dirichlet(0), or one a side")
        if circle and not sides.keys() & set(names[2:]):
            sides.update(dict.fromkeys(names[2:], Periodic()))
        only_wall = list(sides) == ["wall"]
        for side in reversed(needed):
            if side in sides:
                sides[side] = _checked(side, sides[side])
            elif "wall" in sides and not reaches(domain, names.index(side), beyond=only_wall):
                sides[side] = sides["wall"]
            else:
                missing = [name for name in needed if name not in sides]
                raise InputError(
                    f'the boundary has no condition for {", ".join(missing)}; add one, such as "{side}": Dirichlet(0)'
                )
        for low, high in (names[:2], names[2:]):
            periodic = [isinstance(sides.get(side), Periodic) for side in (low, high)]
            if any(periodic) and low == "r_min":
                raise InputError("r cannot be periodic; give its sides another condition")
            if any(periodic) and not all(periodic):
                raise InputError(f'only one of {low} and {high} is periodic; write "{low[:-4]}": Periodic()')
        return sides


def _ratio(top: Datum, bottom: Datum, a: Any, b: Any) -> Any:
    return (top(a, b) if callable(top) else top) / (bottom(a, b) if callable(bottom) else bottom)


def _checked(side: str, condition: Any) -> Condition:
    if not isinstance(condition, Dirichlet | Neumann | Robin | Oblique | Periodic):
        raise InputError(f'the side "{side}" has {condition!r}; give a condition, such as Dirichlet(0) or Neumann(0)')
    for name, datum in vars(condition).items():
        check_datum(f"{name} on {side}", datum)
    if isinstance(condition, Robin) and condition.b == 0:
        a, g = condition.a, condition.g
        if a == 0:
            raise InputError(f'the Robin condition on "{side}" has a = b = 0; make one of them non-zero')
        return Dirichlet(partial(_ratio, g, a))
    if side == "wall" and not isinstance(condition, Dirichlet):
        raise InputError(f'the side "wall" has {type(condition).__name__}; a wall takes Dirichlet')
    return condition
