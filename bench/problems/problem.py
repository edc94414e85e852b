"""A problem as its user states it, with no grid yet.

A `Problem` checks itself as it is made, so that bad input is refused before any task runs. `sides` matches its
conditions to the boundary, and `combinations` refuses what the scheme cannot do. What depends on a function's values
is checked later, when `data.sample` evaluates it on a grid.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from bench.errors import InputError, brief, real
from bench.problems import combinations
from bench.problems.boundary import Condition, Dirichlet
from bench.problems.data import Datum, check_datum, pointwise
from bench.problems.domains import WHEN_SET, Domain, Pair
from bench.problems.grading import Grading
from bench.problems.media import NOT_DIGESTED, Tensor, placed
from bench.problems.sides import ResolvedBoundary, resolve

SolveResult: TypeAlias = Any
"""A `bench.solving.result.Result`. That package lies above this one, which therefore cannot import it."""


@dataclass(frozen=True)
class PointSources:
    """A source of (a, b, strength) points: Σ strength·δ, each shared bilinearly among four nodes."""

    points: Sequence[tuple[float, float, float]]


@dataclass(frozen=True, eq=False)
class Problem:
    """∇·(k∇u) - wind·∇u - c·u = source on a domain. See docs/problems.md.

    `boundary` is one condition for every side, or a dict of them by the names of sides, coordinates and walls.
    `exact` is the true solution, against which errors are measured. `quantities` maps names to functions of a
    result. `start` is the first iterate, `probes` the points whose history is kept, and `velocity` a function from a
    result to a flow's two components. `bench.sweep` fills in `parameters`, the arguments that made this problem,
    and `bench.graded` fills in `grading`.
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
    quantities: Mapping[str, Callable[[SolveResult], float]] = field(default_factory=dict)
    start: Datum | None = None
    probes: Sequence[tuple[float, float]] | None = None
    velocity: Callable[[SolveResult], Pair] | None = None
    parameters: Mapping[str, object] | None = field(default=None, repr=False, metadata=NOT_DIGESTED)
    grading: Grading | None = field(default=None, repr=False, metadata=WHEN_SET)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a problem's name is {self.name!r}; give some text")
        if self.quantities is None:
            object.__setattr__(self, "quantities", {})
        try:
            self._check_domain()
            self._place_and_check_data()
            self._check_outputs()
            self._check_against_domain()
        except InputError as error:
            raise InputError(f'problem "{self.name}": {error}') from None

    def _check_domain(self) -> None:
        if not isinstance(self.domain, Domain):
            raise InputError(f"domain is {self.domain!r}; give a Rectangle, Polar, Axisymmetric or Mapped")
        combinations.check_domain(self.domain)
        if self.grading is not None:
            combinations.check_gradable(self.domain)

    def _place_and_check_data(self) -> None:
        """Tell any `Cells` the domain's box, and check the data. k and the wind's components are checked later."""
        box = self.domain.ranges
        for name in ("k", "c", "source", "exact", "start"):
            object.__setattr__(self, name, placed(getattr(self, name), box))

        check_datum("c", self.c)
        if isinstance(self.source, PointSources):
            self.check_points("source point", self.source.points, size=3)
        else:
            check_datum("source", self.source)
        if self.exact is not None:
            check_datum("exact", self.exact)
        if self.start is not None:
            check_datum("start", self.start)
        if self.wind is not None:
            if not np.iterable(self.wind) or len(self.wind) != 2:
                raise InputError(f"wind is {brief(self.wind)}; give its two components, each a number or a function")
            object.__setattr__(self, "wind", tuple(placed(component, box) for component in self.wind))

    def _check_outputs(self) -> None:
        """Check what is to be recorded of a solution: the probes, the quantities and the velocity."""
        if self.probes is not None:
            self.check_points("probe", self.probes, size=2)
        if not isinstance(self.quantities, Mapping):
            raise InputError(f"quantities is {self.quantities!r}; give a dict of functions of a result")
        for name, function in self.quantities.items():
            is_good_name = isinstance(name, str) and name.isidentifier() and not name.startswith("_")
            if not is_good_name or not callable(function):
                raise InputError(f"quantity {name!r} needs a name like wall_flux, and a function of the result")
        if self.velocity is not None and not callable(self.velocity):
            raise InputError(f"velocity is {self.velocity!r}; give a function of the result")

    def check_points(self, what: str, points: Sequence[Sequence[float]], size: int) -> None:
        """Check a list of points of `size` numbers each, of which the first two are coordinates within the box."""
        if np.shape(np.array(points, dtype=object))[1:] != (size,):
            raise InputError(f"the {what}s are {points!r}; give a list of points, of {size} numbers each")
        (a_low, a_high), (b_low, b_high) = self.domain.ranges
        for point in points:
            a, b, *_ = [real(f"a {what}'s entry", entry) for entry in point]
            if not (a_low <= a <= a_high and b_low <= b <= b_high):
                raise InputError(f"the {what} {(a, b)} is outside the domain; move it inside")

    def _check_against_domain(self) -> None:
        """Check the boundary, k and the wind, and that the scheme can take all of them together on this domain."""
        sides = self.sides  # Reading this checks the boundary.
        for what, k in self.conductivities.items():
            combinations.check_conductivity(what, k)
        for what, datum in [*self.conductivities.items(), ("c", self.c), ("source", self.source)]:
            combinations.check_placement(what, datum, self.domain)
        for what, component in self._wind_components.items():
            check_datum(what, component)
            combinations.check_placement(what, component, self.domain)
        combinations.check_supported(self.domain, self.k, sides, has_wind=self.wind is not None)

    @cached_property
    def _resolved(self) -> ResolvedBoundary:
        return resolve(self.domain, self.boundary, partial(_checked_condition, self.domain))

    @property
    def sides(self) -> dict[str, Condition]:
        """The condition on each side, wall and body. The axis r = 0 has none."""
        return self._resolved.conditions

    @property
    def sides_in_wall(self) -> list[str]:
        """The sides of the box that were given no condition, and count as part of "wall"."""
        return self._resolved.part_of_wall

    def is_periodic(self, direction: int) -> bool:
        """Say whether the first (0) or the second (1) coordinate is periodic."""
        upper_side = self.domain.sides[2 * direction + 1]
        return self.sides[upper_side].is_periodic

    @property
    def conductivities(self) -> dict[str, Datum]:
        """k, or a tensor's k along each coordinate, by the name that messages give it."""
        if isinstance(self.k, Tensor):
            return {"k's xx": self.k.xx, "k's yy": self.k.yy}
        return {"k": self.k}

    @property
    def _wind_components(self) -> dict[str, Datum]:
        if self.wind is None:
            return {}
        return {"wind[0]": self.wind[0], "wind[1]": self.wind[1]}

    @property
    def data(self) -> dict[str, Datum]:
        """Every coefficient of the equation, and the source unless it is points, by the name that messages give it."""
        data = self.conductivities | {"c": self.c}
        if isinstance(self.k, Tensor):
            data["k's xy"] = self.k.xy
        if not isinstance(self.source, PointSources):
            data["the source"] = self.source
        return data | self._wind_components


# Problems hold this function, and stored digests know it by its module and name. So it must not be moved or renamed.
def _ratio(top: Datum, bottom: Datum, a: np.ndarray, b: np.ndarray) -> np.ndarray | float:
    """Return the quotient of two data at the points (a, b)."""
    numerator = pointwise(top)(a, b) if callable(top) else top
    denominator = pointwise(bottom)(a, b) if callable(bottom) else bottom
    return numerator / denominator


def _checked_condition(domain: Domain, side: str, condition: object) -> Condition:
    """Return a condition with its data checked and placed. One that only gives u a value becomes `Dirichlet`."""
    if not isinstance(condition, Condition) or type(condition) is Condition:
        raise InputError(
            f'the side "{side}" has {brief(condition)}; give a condition, such as Dirichlet(0) or Neumann(0)'
        )
    for name, datum in condition.data.items():
        check_datum(f"{name} on {side}", datum)
    data = {name: placed(datum, domain.ranges) for name, datum in condition.data.items()}
    checked = replace(condition, **data)  # type: ignore[type-var]  # Every subclass is a dataclass.
    if quotient := checked.value_as_quotient(side):
        return Dirichlet(partial(_ratio, *quotient))
    return checked
