"""A problem as its user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bench.errors import InputError, brief, real
from bench.problems import combinations
from bench.problems.boundary import Condition, Dirichlet
from bench.problems.data import Datum, check_datum, pointwise
from bench.problems.domains import Domain
from bench.problems.media import Tensor, placed
from bench.problems.sides import resolve


@dataclass(frozen=True)
class PointSources:
    """A source of (a, b, strength) points: Σ strength·δ, each shared bilinearly among four nodes."""

    points: Sequence[tuple[float, float, float]]


@dataclass(frozen=True, eq=False)
class Problem:
    """∇·(k∇u) - wind·∇u - c·u = source on a domain. See docs/problems.md.

    `quantities` maps names to functions of a result. `start` is the first iterate, `probes` the points
    whose history is kept, and `velocity` a function from a result to a flow's two components.
    `bench.sweep` fills in `parameters`.
    """

    name: str
    domain: Domain
    _: KW_ONLY
    boundary: Condition | Mapping[str, Condition] | None = None
    source: Datum | PointSources = 0.0
    k: Datum | Tensor = 1.0
    c: Datum = 0.0
    wind: tuple[Datum, Datum] | None = None
    exact: Datum | None = None
    quantities: Mapping[str, Callable[[Any], float]] = field(default_factory=dict)
    start: Datum | None = None
    probes: Sequence[tuple[float, float]] | None = None
    velocity: Callable[[Any], tuple[Any, Any]] | None = None
    parameters: Mapping[str, Any] | None = field(default=None, repr=False, metadata={"fingerprint": "never"})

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
        combinations.check_domain(self.domain)
        for name in ("k", "c", "source", "exact", "start"):
            object.__setattr__(self, name, datum := placed(getattr(self, name), self.domain.ranges))
            if name == "source" and isinstance(datum, PointSources):
                self._check_points("source point", datum.points, 3)
            elif name != "k" and (datum is not None or name not in ("exact", "start")):
                check_datum(name, datum)
        if self.wind is not None:
            if not np.iterable(self.wind) or len(self.wind) != 2:
                raise InputError(f"wind is {brief(self.wind)}; give its two components, each a number or a function")
            object.__setattr__(self, "wind", tuple(placed(part, self.domain.ranges) for part in self.wind))
        if self.probes is not None:
            self._check_points("probe", self.probes, 2)
        if not isinstance(self.quantities, Mapping):
            raise InputError(f"quantities is {self.quantities!r}; give a dict of functions of a result")
        for name, function in self.quantities.items():
            if not isinstance(name, str) or not name.isidentifier() or name.startswith("_") or not callable(function):
                raise InputError(f"quantity {name!r} needs a name like wall_flux, and a function of the result")
        if self.velocity is not None and not callable(self.velocity):
            raise InputError(f"velocity is {self.velocity!r}; give a function of the result")
        combinations.check(self)

    def _check_points(self, what: str, points: Any, size: int) -> None:
        if np.shape(np.array(points, dtype=object))[1:] != (size,):
            raise InputError(f"the {what}s are {points!r}; give a list of points, of {size} numbers each")
        for point in points:
            numbers = [real(f"a {what}'s entry", entry) for entry in point]
            if not all(low <= at <= high for at, (low, high) in zip(numbers, self.domain.ranges, strict=False)):
                raise InputError(f"the {what} {tuple(numbers[:2])} is outside the domain; move it inside")

    @cached_property
    def _resolved(self) -> tuple[dict[str, Condition], list[str]]:
        return resolve(self.domain, self.boundary, partial(_checked, self.domain))

    @property
    def sides(self) -> dict[str, Condition]:
        """The condition on each side, wall and body. The axis r = 0 has none."""
        return self._resolved[0]

    def is_periodic(self, direction: int) -> bool:
        """Say whether the first (0) or the second (1) coordinate is periodic."""
        upper_side = self.domain.sides[2 * direction + 1]
        return self.sides[upper_side].is_periodic

    @property
    def conductivities(self) -> dict[str, Datum]:
        """k, or a tensor's k along each coordinate, by the name that messages give it."""
        return {"k's xx": self.k.xx, "k's yy": self.k.yy} if isinstance(self.k, Tensor) else {"k": self.k}

    @property
    def data(self) -> dict[str, Datum]:
        """Every coefficient of the equation, and the source unless it is points, named likewise."""
        data = self.conductivities | {"c": self.c}
        if isinstance(self.k, Tensor):
            data["k's xy"] = self.k.xy
        if not isinstance(self.source, PointSources):
            data["the source"] = self.source
        return data | {f"wind[{d}]": part for d, part in enumerate(self.wind or ())}

    @property
    def adopted_sides(self) -> list[str]:
        """The sides of the box that were given no condition, and count as part of "wall"."""
        return self._resolved[1]


def _ratio(top: Datum, bottom: Datum, a: Any, b: Any) -> Any:
    upper, lower = (pointwise(datum)(a, b) if callable(datum) else datum for datum in (top, bottom))
    return upper / lower


def _checked(domain: Domain, side: str, condition: Any) -> Condition:
    if not isinstance(condition, Condition) or type(condition) is Condition:
        raise InputError(
            f'the side "{side}" has {brief(condition)}; give a condition, such as Dirichlet(0) or Neumann(0)'
        )
    for name, datum in condition.data.items():
        check_datum(f"{name} on {side}", datum)
    data = {name: placed(datum, domain.ranges) for name, datum in condition.data.items()}
    checked = replace(condition, **data)  # type: ignore[type-var]
    if quotient := checked.value_as_quotient(side):
        return Dirichlet(partial(_ratio, *quotient))
    return checked
