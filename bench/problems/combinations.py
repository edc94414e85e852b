"""Refuse the domains, the media and the combinations of them that the scheme does not take.

`Problem` calls these checks as it is made. Each raises an `InputError` that names the fault and the remedy.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import InputError, brief, canonical, real
from bench.problems.boundary import Condition
from bench.problems.data import Datum, check_datum
from bench.problems.domains import Domain, Mapped, Polar
from bench.problems.files.contents import Extent
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.shapes import LINES, check_region, check_shape, is_geometry, parts

if TYPE_CHECKING:
    from shapely import Geometry

_ON_A_SIDE = 1e-9
"""A line lies on a side of the box if it is within this share of the box's width of it."""
_EXTENT_ROUNDING = 1e-6
"""Cells may fall short of the box by this share of its width, and still count as covering it."""


def check_domain(domain: Domain) -> None:
    """Check the shapes of a domain's `inside` and `bodies`, and the bodies' names."""
    check_region(domain.inside)
    if is_geometry(domain.inside) and len(parts(domain.inside, LINES)):
        raise InputError('the region holds lines, which have no inside; give them as bodies={"name": line}')
    if domain.bodies is None:
        return
    if not isinstance(domain.bodies, Mapping):
        raise InputError(f'bodies is {brief(domain.bodies)}; give a dict, such as {{"pipe": geometry}}')

    taken_names = {*map(canonical, domain.sides), *domain.coordinates, "wall"}
    for name, body in domain.bodies.items():
        if not isinstance(name, str) or not name.strip() or canonical(name) in taken_names:
            raise InputError(f"a body is named {name!r}; give it text that names no side, wall or other body")
        taken_names.add(canonical(name))
        check_shape(f'the body "{name}"', body, lines=True)
        if body.area == 0 and _lies_on_a_side(body, domain):
            remedy = "give that side a Split instead, or if the side is periodic, shift the box"
            if domain.has_axis and body.bounds[2] < _ON_A_SIDE * domain.ranges[0][1]:
                remedy = "that side is the axis, on which a line has no effect, so give the body a radius"
            raise InputError(f'the body "{name}" lies on a side of the box; {remedy}')


def _lies_on_a_side(line: "Geometry", domain: Domain) -> bool:
    """Say whether all of a line lies on one side of the box."""
    left, bottom, right, top = line.bounds
    for (first, last), (low, high) in zip([(left, right), (bottom, top)], domain.ranges, strict=True):
        for side in (low, high):
            if max(abs(first - side), abs(last - side)) < _ON_A_SIDE * (high - low):
                return True
    return False


def has_zeros(k: Datum | Tensor) -> bool:
    """Say whether k cuts a part out of the region, by a 0 among `Materials` or `Cells`. A function cannot do that."""
    if isinstance(k, Materials):
        return any(not callable(value) and value == 0 for value in k.values)
    if isinstance(k, Tensor):
        return has_zeros(k.xx) or has_zeros(k.yy)
    return isinstance(k, Cells) and not k.values.all()


def check_conductivity(what: str, k: Datum) -> None:
    """Refuse a k that is negative, or is 0 everywhere as a plain number. A function is checked when it is sampled."""
    check_datum(what, k)
    if isinstance(k, Cells):
        k.require(what, k.values >= 0, "make it positive, or 0 to cut that cell out")
    elif isinstance(k, Materials):
        for number, value in enumerate(k.values):
            entry = f"{what} of entry {number}" if number else f"the default {what}"
            if not callable(value) and value < 0:
                raise InputError(f"{entry} is {value:g}; make it positive, or 0 to cut that part out")
            if has_zeros(value):
                raise InputError(f"{entry} has zeros of its own, within Materials; cut such parts out by entries of 0")
            if callable(value):
                check_conductivity(entry, value)
    elif not callable(k):
        real(what, k, above=0)


def check_placement(what: str, datum: object, domain: Domain) -> None:
    """Refuse `Cells` that do not cover the domain, and `Materials` on a `Polar` one that look as if drawn in (x, y)."""
    if isinstance(datum, Cells) and datum.extent and not _covers(datum.extent, domain):
        raise InputError(
            f"the Cells of {what} cover {datum.extent}, which leaves part of the domain {domain.ranges} without a "
            "value; widen the extent, or place them by Materials(default, [(geometry, cells)])"
        )
    if isinstance(datum, Materials) and isinstance(domain, Polar):
        least_radii = [geometry.bounds[0] for geometry, _ in datum.parts]
        if any(radius < 0 for radius in least_radii):
            raise InputError(
                f"the Materials of {what} reach r < 0; on a Polar domain, draw them in (r, theta), not (x, y)"
            )


def _covers(extent: Extent, domain: Domain) -> bool:
    """Say whether an extent covers the domain's box, or as much of that as the bounds of its `inside` take up."""
    for direction, (low, high) in enumerate(domain.ranges):
        slack = _EXTENT_ROUNDING * (high - low)
        if is_geometry(domain.inside):
            # Bounds are (left, bottom, right, top).
            low, high = np.clip(domain.inside.bounds[direction::2], low, high)
        first, last = extent[direction]
        if first > low + slack or last < high - slack:
            return False
    return True


def check_supported(domain: Domain, k: Datum | Tensor, sides: Mapping[str, Condition], has_wind: bool) -> None:
    """Refuse the combinations that docs/problems.md lists as unsupported. `sides` holds the resolved conditions."""
    flux_walls = {name: sides[name] for name in domain.walls if not sides[name].is_dirichlet}
    if has_zeros(k) and _is_curvilinear(domain):
        kind = type(domain).__name__
        raise InputError(f"k = 0 cannot cut a {kind} domain; use a small k, or a Rectangle or Axisymmetric one")
    if domain.staircase and (flux_walls or has_zeros(k)):
        raise InputError("staircase takes only Dirichlet walls, and no k = 0; leave it out")
    if has_wind and isinstance(domain, Mapped):
        raise InputError("wind is not supported on a Mapped domain; use a Rectangle with walls")
    if isinstance(k, Tensor):
        _check_tensor(domain, k, flux_walls)


def is_gradable(domain: Domain) -> bool:
    return not _is_curvilinear(domain) and not domain.staircase


def check_gradable(domain: Domain) -> None:
    if _is_curvilinear(domain):
        kind = type(domain).__name__
        raise InputError(
            f"a {kind} domain cannot be graded; use a Rectangle or Axisymmetric one, with walls if need be"
        )
    if domain.staircase:
        raise InputError("a staircase cannot be graded, since a graded grid follows the true wall; leave staircase out")


def _is_curvilinear(domain: Domain) -> bool:
    return isinstance(domain, Polar | Mapped)


def _check_tensor(domain: Domain, k: Tensor, flux_walls: Mapping[str, Condition]) -> None:
    check_datum("k's xy", k.xy)
    if _is_curvilinear(domain):
        kind = type(domain).__name__
        raise InputError(f"a Tensor is not supported on a {kind} domain; use a Rectangle or Axisymmetric one")
    if k.skewed and (flux_walls or has_zeros(k)):
        if flux_walls:
            name, condition = next(iter(flux_walls.items()))
            cause = f'{type(condition).__name__} on the wall "{name}"'
        else:
            cause = "k = 0"
        raise InputError(f"a Tensor with xy is not supported together with {cause}; turn the axes so that xy = 0")
    for name, condition in flux_walls.items():
        if condition.states_derivative:
            raise InputError(
                f'a Tensor is not supported together with {type(condition).__name__} on the wall "{name}", as ∂u/∂n '
                "does not fix the flux there; use Flux or Convective"
            )
