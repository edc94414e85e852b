"""Match a problem's conditions to the sides, walls and bodies of its domain."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bench.errors import InputError, brief, choose, real
from bench.problems.boundary import Condition, Neumann, Periodic, Split
from bench.problems.domains import Domain, Polar
from bench.problems.shapes import contains, solid

Check = Callable[[str, Any], Condition]


def reaches(domain: Domain, side: int, beyond: bool) -> bool:
    """Say whether the region runs along the box's k-th side, or with `beyond`, out through it."""
    (low, high), along = domain.ranges[side // 2], domain.ranges[1 - side // 2]
    inset = (high - low) * (-1e-9 if beyond else 1e-9)
    points = (high - inset if side % 2 else low + inset, np.linspace(*along, 1025)[1:-1])[:: -1 if side // 2 else 1]
    within = np.ones(1023, bool) if domain.inside is None else contains(domain.inside, *points)
    if domain.bodies:
        within &= ~contains(solid(domain.bodies.values()), *points)
    return bool(within.sum() > 2)


def _named(domain: Domain, boundary: Any, needed: list[str]) -> dict[str, Any]:
    sides: dict[str, Any] = {}
    for key, condition in boundary.items():
        if key == "r_min" and domain.has_axis:
            if isinstance(condition, Condition) and condition.is_insulated:
                continue
            raise InputError('"r_min" is the axis r = 0, which takes no condition; leave it out')
        key = choose("side", key, [*needed, *domain.coordinates])
        for side in (
            [name for name in needed if name in (f"{key}_min", f"{key}_max")] if key in domain.coordinates else [key]
        ):
            if side in sides:
                raise InputError(f'the side "{side}" has two conditions; keep one')
            sides[side] = condition
    return sides


def _split(domain: Domain, side: str, split: Split, check: Check) -> Split:
    if len(split.conditions) != len(split.changes) + 1:
        raise InputError(f'the Split on "{side}" does not end on a condition; write Split(first, at, second, ...)')
    name = domain.coordinates[1 - domain.sides.index(side) // 2]
    low, high = getattr(domain, name)
    changes = [real(f'a place of the Split on "{side}"', at) for at in split.changes]
    if not (np.diff([low, *changes, high]) > 0).all():
        raise InputError(
            f'the Split on "{side}" changes at {changes}; give rising values of {name} between {low:g} and {high:g}'
        )
    parts: list[Any] = []
    for condition, at in zip(split.conditions, [*changes, high], strict=True):
        if isinstance(condition, Condition) and condition.needs_whole_side:
            raise InputError(
                f'the Split on "{side}" holds {type(condition).__name__}, which it cannot; use another condition'
            )
        parts += [check(side, condition), at]
    return Split(*parts[:-1])


def resolve(domain: Domain, boundary: Any, check: Check) -> tuple[dict[str, Condition], list[str]]:
    """Return the checked condition on each side and wall, and the sides of the box that count as part of "wall"."""
    names = domain.sides
    needed = names[domain.has_axis :] + list(domain.walls)
    circle = isinstance(domain, Polar) and math.isclose(domain.theta[1] - domain.theta[0], 2 * math.pi)
    if isinstance(boundary, Condition):
        sides = dict.fromkeys(needed[:-2] if circle else needed, boundary)
    elif isinstance(boundary, Mapping):
        sides = _named(domain, boundary, needed)
    else:
        raise InputError(f"boundary is {brief(boundary)}; give a condition such as Dirichlet(0), or one a side")
    if circle and not sides.keys() & set(names[2:]):
        sides.update(dict.fromkeys(names[2:], Periodic()))
    beyond = "wall" in sides and not sides.keys() & set(names)
    unreached = [
        side
        for side in needed
        if side in names and side not in sides and domain.walls and not reaches(domain, names.index(side), beyond)
    ]
    if missing := [side for side in needed if side not in sides and side not in unreached]:
        raise InputError(
            f'the boundary has no condition for {", ".join(missing)}; add one, such as "{missing[-1]}": Dirichlet(0)'
        )
    for side, given in sides.items():
        if side in domain.walls and isinstance(given, Condition) and given.needs_whole_side:
            raise InputError(
                f'the wall "{side}" has {type(given).__name__}, which only a side of the box takes; '
                "give Dirichlet, Neumann, Robin, Flux or Convective"
            )
        sides[side] = _split(domain, side, given, check) if isinstance(given, Split) else check(side, given)
    sides.update(dict.fromkeys(unreached, sides.get("wall", Neumann(0))))
    for low, high in (names[:2], names[2:]):
        periodic = [side in sides and sides[side].is_periodic for side in (low, high)]
        if any(periodic) and low == "r_min":
            raise InputError("r cannot be periodic; give its sides another condition")
        if any(periodic) and not all(periodic):
            raise InputError(f'only one of {low} and {high} is periodic; write "{low[:-4]}": Periodic()')
    return sides, unreached if "wall" in sides else []
