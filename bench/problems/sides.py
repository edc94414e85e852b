"""Turn a problem's `boundary` into one checked condition for each side, wall and body of its domain.

Users may give one condition for everything, or name a coordinate for both of its sides. They may leave out the
sides of a full circle, and the sides of the box that the region does not reach. `resolve` fills all of that in.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import numpy as np

from bench.errors import InputError, brief, choose, real
from bench.problems.boundary import Condition, Neumann, Periodic, Split
from bench.problems.domains import Domain, Polar, in_coordinate_order
from bench.problems.shapes import contains, union_of_polygons

ConditionCheck = Callable[[str, object], Condition]
"""Takes a side's name and what the user gave for it, and returns a valid condition or raises an InputError."""

_SIDE_INTERVALS = 1024
"""To see whether the region reaches a side, that side is sampled between this many intervals, without its corners."""
_SIDE_OFFSET = 1e-9
"""The samples lie this share of the box's width inside the side, or outside it."""
_TOUCHING_SAMPLES = 2
"""A region that holds no more of the samples than this only touches the side, as a circle touches its box."""


class ResolvedBoundary(NamedTuple):
    """The condition on each side and wall, and the sides of the box that have taken theirs from "wall"."""

    conditions: dict[str, Condition]
    part_of_wall: list[str]


def resolve(domain: Domain, boundary: object, check: ConditionCheck) -> ResolvedBoundary:
    """Match `boundary`, as the user gave it, to a domain. Each condition passes through `check`."""
    given = _given_conditions(domain, boundary)
    unreached = _unreached_sides(domain, given)
    missing = [side for side in _boundary_names(domain) if side not in given and side not in unreached]
    if missing:
        raise InputError(
            f'the boundary has no condition for {", ".join(missing)}; add one, such as "{missing[-1]}": Dirichlet(0)'
        )

    conditions = {side: _checked(domain, side, condition, check) for side, condition in given.items()}
    for side in unreached:
        conditions[side] = conditions.get("wall", Neumann(0))
    _check_periodic_pairs(domain, conditions)
    return ResolvedBoundary(conditions, unreached if "wall" in conditions else [])


def _boundary_names(domain: Domain) -> list[str]:
    """Return the names of all that takes a condition: the box's sides, except for the axis r = 0, and the walls."""
    sides = domain.sides[1:] if domain.has_axis else domain.sides
    return [*sides, *domain.walls]


def _given_conditions(domain: Domain, boundary: object) -> dict[str, object]:
    """Return what the user gave for each side and wall, unchecked. A full circle is periodic by default."""
    is_full_circle = isinstance(domain, Polar) and math.isclose(domain.theta[1] - domain.theta[0], 2 * math.pi)
    periodic_by_default = domain.sides[2:] if is_full_circle else []

    given: dict[str, object]
    if isinstance(boundary, Condition):
        given = {side: boundary for side in _boundary_names(domain) if side not in periodic_by_default}
    elif isinstance(boundary, Mapping):
        given = _expand_names(domain, boundary)
    else:
        raise InputError(f"boundary is {brief(boundary)}; give a condition such as Dirichlet(0), or one a side")

    if not any(side in given for side in periodic_by_default):
        given.update(dict.fromkeys(periodic_by_default, Periodic()))
    return given


def _expand_names(domain: Domain, boundary: Mapping[str, object]) -> dict[str, object]:
    """Spell the keys of a user's dict as the domain does, with a coordinate's name replaced by its sides."""
    names = _boundary_names(domain)
    given: dict[str, object] = {}
    for key, condition in boundary.items():
        if key == "r_min" and domain.has_axis:
            # Nothing flows through the axis in any case, so to say so does no harm.
            if isinstance(condition, Condition) and condition.is_insulated:
                continue
            raise InputError('"r_min" is the axis r = 0, which takes no condition; leave it out')

        name = choose("side", key, [*names, *domain.coordinates])
        if name in domain.coordinates:
            sides = [side for side in names if side in (f"{name}_min", f"{name}_max")]
        else:
            sides = [name]
        for side in sides:
            if side in given:
                raise InputError(f'the side "{side}" has two conditions; keep one')
            given[side] = condition
    return given


def _unreached_sides(domain: Domain, given: Mapping[str, object]) -> list[str]:
    """Return the sides of the box that were given no condition, and need none, as the region does not reach them."""
    if not domain.walls:
        return []
    # If the user names "wall" and no side, then the region's whole outline is meant, even where it runs along a side.
    # A side then needs a condition of its own only if the region goes on beyond it.
    is_all_wall = "wall" in given and not any(side in given for side in domain.sides)
    omitted = [side for side in _boundary_names(domain) if side in domain.sides and side not in given]
    return [side for side in omitted if not _region_reaches(domain, side, beyond=is_all_wall)]


def _region_reaches(domain: Domain, side: str, beyond: bool) -> bool:
    """Say whether the region runs along a side of the box, or with `beyond`, whether it goes out through that side."""
    direction, end = divmod(domain.sides.index(side), 2)
    low, high = domain.ranges[direction]
    inset = (high - low) * (-_SIDE_OFFSET if beyond else _SIDE_OFFSET)
    level = low + inset if end == 0 else high - inset
    along = np.linspace(*domain.ranges[1 - direction], _SIDE_INTERVALS + 1)[1:-1]
    a, b = in_coordinate_order(1 - direction, along, np.asarray(level))

    in_region = np.ones(len(along), bool) if domain.inside is None else contains(domain.inside, a, b)
    if domain.bodies:
        in_region &= ~contains(union_of_polygons(domain.bodies.values()), a, b)
    return bool(in_region.sum() > _TOUCHING_SAMPLES)


def _checked(domain: Domain, side: str, given: object, check: ConditionCheck) -> Condition:
    """Check what the user gave for one side or wall."""
    if not isinstance(given, Condition):
        return check(side, given)  # This refuses it.
    if side in domain.walls and given.needs_whole_side:
        raise InputError(
            f'the wall "{side}" has {type(given).__name__}, which only a side of the box takes; '
            "give Dirichlet, Neumann, Robin, Flux or Convective"
        )
    if given.is_split:
        return _checked_split(domain, side, cast(Split, given), check)
    return check(side, given)


def _checked_split(domain: Domain, side: str, split: Split, check: ConditionCheck) -> Split:
    """Check that a Split alternates conditions with rising coordinates within its side, and check each condition."""
    if len(split.conditions) != len(split.changes) + 1:
        raise InputError(f'the Split on "{side}" does not end on a condition; write Split(first, at, second, ...)')
    along = 1 - domain.sides.index(side) // 2
    name = domain.coordinates[along]
    low, high = domain.ranges[along]
    changes = [real(f'a place of the Split on "{side}"', at) for at in split.changes]
    if not (np.diff([low, *changes, high]) > 0).all():
        raise InputError(
            f'the Split on "{side}" changes at {changes}; give rising values of {name} between {low:g} and {high:g}'
        )

    conditions = []
    for condition in split.conditions:
        if isinstance(condition, Condition) and condition.needs_whole_side:
            raise InputError(
                f'the Split on "{side}" holds {type(condition).__name__}, which it cannot; use another condition'
            )
        conditions.append(check(side, condition))
    return joined(conditions, changes)


def joined(conditions: list[Condition], changes: list[float]) -> Split:
    """Return the Split of n conditions, with the n - 1 coordinates at which they change."""
    arguments: list[Condition | float] = [conditions[0]]
    for change, condition in zip(changes, conditions[1:], strict=True):
        arguments += [change, condition]
    return Split(*arguments)


def _check_periodic_pairs(domain: Domain, conditions: Mapping[str, Condition]) -> None:
    """Refuse a periodic radius, and a periodic side whose opposite side is not periodic."""
    for name in domain.coordinates:
        lower, upper = f"{name}_min", f"{name}_max"
        is_periodic = [side in conditions and conditions[side].is_periodic for side in (lower, upper)]
        if any(is_periodic) and name == "r":
            raise InputError("r cannot be periodic; give its sides another condition")
        if any(is_periodic) and not all(is_periodic):
            raise InputError(f'only one of {lower} and {upper} is periodic; write "{name}": Periodic()')
