"""Refuse, by name, the domains, media and combinations of them that the scheme does not take."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bench.errors import InputError, brief, canonical, real
from bench.problems.data import check_datum
from bench.problems.domains import Domain, Mapped, Polar
from bench.problems.media import Cells, Materials, Tensor
from bench.problems.shapes import check_region, check_shape, is_geometry, parts


def check_domain(domain: Domain) -> None:
    check_region(domain.inside)
    if is_geometry(domain.inside) and len(parts(domain.inside, 1)):
        raise InputError('the region holds lines, which have no inside; give them as bodies={"name": line}')
    if domain.bodies is None:
        return
    if not isinstance(domain.bodies, Mapping):
        raise InputError(f'bodies is {brief(domain.bodies)}; give a dict, such as {{"pipe": geometry}}')
    taken = {*map(canonical, domain.sides), *domain.coordinates, "wall"}
    for name, body in domain.bodies.items():
        if not isinstance(name, str) or not name.strip() or canonical(name) in taken:
            raise InputError(f"a body is named {name!r}; give it text that names no side, wall or other body")
        taken.add(canonical(name))
        check_shape(f'the body "{name}"', body, lines=True)
        if body.area == 0 and _on_a_side(body.bounds, domain):
            remedy = "give that side a Split instead, or if the side is periodic, shift the box"
            raise InputError(f'the body "{name}" lies on a side of the box; {remedy}')


def _on_a_side(bounds: tuple[float, ...], domain: Domain) -> bool:
    return any(
        max(abs(bounds[d] - end), abs(bounds[d + 2] - end)) < 1e-9 * (ends[1] - ends[0])
        for d, ends in enumerate(domain.ranges)
        for end in ends
    )


def has_zeros(k: Any) -> bool:
    """Say whether k cuts anything out."""
    if isinstance(k, Materials):
        return any(not callable(value) and value == 0 for value in k.values)
    return has_zeros(k.xx) or has_zeros(k.yy) if isinstance(k, Tensor) else isinstance(k, Cells) and not k.values.all()


def _check_conductivity(what: str, k: Any) -> None:
    check_datum(what, k)
    if isinstance(k, Cells):
        k.require(what, k.values >= 0, "make it positive, or 0 to cut that cell out")
    elif isinstance(k, Materials):
        for place, value in enumerate(k.values):
            entry = f"{what} of entry {place}" if place else f"the default {what}"
            if not callable(value) and value < 0:
                raise InputError(f"{entry} is {value:g}; make it positive, or 0 to cut that part out")
            if has_zeros(value):
                raise InputError(f"{entry} has zeros of its own, within Materials; cut such parts out by entries of 0")
            if callable(value):
                _check_conductivity(entry, value)
    elif not callable(k):
        real(what, k, above=0)


def _check_place(what: str, datum: Any, domain: Domain) -> None:
    box = np.array(domain.ranges)
    slack = 1e-6 * np.diff(box)[:, 0]
    if isinstance(datum, Cells) and datum.extent:
        if is_geometry(domain.inside):
            box = np.clip(np.reshape(domain.inside.bounds, (2, 2)).T, box[:, :1], box[:, 1:])
        extent = np.array(datum.extent)
        if (extent[:, 0] > box[:, 0] + slack).any() or (extent[:, 1] < box[:, 1] - slack).any():
            raise InputError(
                f"the Cells of {what} cover {datum.extent}, which leaves part of the domain {domain.ranges} without a "
                "value; widen the extent, or place them by Materials(default, [(geometry, cells)])"
            )
    if (
        isinstance(datum, Materials)
        and isinstance(domain, Polar)
        and any(shape.bounds[0] < 0 for shape, _ in datum.parts)
    ):
        raise InputError(f"the Materials of {what} reach r < 0; on a Polar domain, draw them in (r, theta), not (x, y)")


def check(problem: Any) -> None:
    domain, k, sides = problem.domain, problem.k, problem.sides
    kind, curved = type(domain).__name__, isinstance(domain, Polar | Mapped)
    entries = problem.conductivities
    for what, entry in entries.items():
        _check_conductivity(what, entry)
    others = {
        "c": problem.c,
        "source": problem.source,
        **dict(zip(("wind[0]", "wind[1]"), problem.wind or (), strict=False)),
    }
    for what, datum in (entries | others).items():
        if what.startswith("wind"):
            check_datum(what, datum)
        _check_place(what, datum, domain)
    loose = [name for name in domain.walls if not sides[name].is_dirichlet]
    if has_zeros(k) and curved:
        raise InputError(f"k = 0 cannot cut a {kind} domain; use a small k, or a Rectangle or Axisymmetric one")
    if domain.staircase and (loose or has_zeros(k)):
        raise InputError("staircase takes only Dirichlet walls, and no k = 0; leave it out")
    if problem.wind is not None and isinstance(domain, Mapped):
        raise InputError("wind is not supported on a Mapped domain; use a Rectangle with walls")
    if not isinstance(k, Tensor):
        return
    check_datum("k's xy", k.xy)
    if curved:
        raise InputError(f"a Tensor is not supported on a {kind} domain; use a Rectangle or Axisymmetric one")
    if k.skewed and (loose or has_zeros(k)):
        cause = f'{type(sides[loose[0]]).__name__} on the wall "{loose[0]}"' if loose else "k = 0"
        raise InputError(f"a Tensor with xy is not supported together with {cause}; turn the axes so that xy = 0")
    for name in loose:
        if sides[name].states_derivative:
            raise InputError(
                f'a Tensor is not supported together with {type(sides[name]).__name__} on the wall "{name}", as ∂u/∂n '
                "does not fix the flux there; use Flux or Convective"
            )
