"""Find how singular the solution is at each vertex of the outlines.

Near a vertex, u goes as r^λ·Θ(θ), plus a constant. The outlines leave the vertex as *rays*, which divide a small circle
round it into *sectors*. Θ solves -(kΘ')' = λ²·kΘ on that circle, with Θ = 0 on Dirichlet rays and Θ' = 0 on the other
walls. The least λ is the *exponent*. Below 1, the gradient is infinite: it is 2/3 at a square re-entrant corner, and
1/2 at the tip of a line.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bench.problems.boundary import Condition, Surface
from bench.problems.data import sample
from bench.problems.graded.media import conductivity
from bench.problems.graded.outlines import Outline
from bench.problems.graded.scales import Scales
from bench.problems.graded.zones import Zones

_ELEMENT_ANGLE = np.pi / 16
"""The eigenproblem is solved by linear elements of at most this angle, which gives λ to 0.2%."""
_LEAST_ANGLE = 1e-4
_MOST_CONTRAST = 1e12
"""Sectors are taken to be no narrower, and no more unlike, than this. It keeps the eigenproblem well conditioned."""
_DIGITS = 4
"""Angles and contrasts are rounded to this many digits, so that alike vertices share one eigenproblem."""
_LARGEST_EXPONENT = 4.0
"""A greater exponent is as smooth as matters."""
_NEAR = 1e-6
"""Data are read this share of an outline's length from its vertex, since right on a vertex they may have any value."""
_LEAST_STEP = 0.1
"""Dirichlet values step at a vertex if they differ there by this share of what they do 1,000 times further off."""
_ROUNDING = 1e-12
"""A difference below this share of the values is no step."""


class Ray(NamedTuple):
    """An outline as it leaves a vertex. `number` is its place in the list, and `zone` lies on the ray's left."""

    number: int
    outline: Outline
    is_start: bool
    direction: np.ndarray
    zone: int

    def point(self, share: float) -> np.ndarray:
        """Return, as one row, the point that lies this share of the outline's length from the vertex."""
        return self.outline.at(np.array([share if self.is_start else 1 - share]) * self.outline.length)


class Vertex(NamedTuple):
    """A point at which outlines end."""

    point: np.ndarray
    rays: list[Ray]
    exponent: float
    cooled_exponent: float
    """The exponent if each flux that depends on u held u fixed, as it seems to where the Biot number is large."""
    cooling_length: float
    """The distance k/h within which such a flux no longer seems to, if it meets another value there. Else infinite."""
    has_step: bool
    """Whether the Dirichlet values jump. The gradient then goes as 1/r, whatever the exponent."""
    is_pinch: bool
    """Whether parts of the region meet here in a mere point, through which nothing may flow."""

    @property
    def has_flux_data(self) -> bool:
        """Whether a wall or side lets a flux in, other than by a Dirichlet value. u may then go as r·ln r."""
        conditions = [ray.outline.condition for ray in self.rays if ray.outline.condition is not None]
        return any(not (each.is_dirichlet or each.is_insulated or each.is_periodic) for each in conditions)


class _Sector(NamedTuple):
    """The part of the circle from one ray to the next. k is 0 if it is outside the region."""

    angle: float
    k: float
    starts_at_zero: bool
    """Whether Θ = 0 on its first ray."""


def find_vertices(outlines: list[Outline], zones: Zones, scales: Scales) -> list[Vertex]:
    """Return each vertex once. One on a periodic seam is given on the low side."""
    fans = list(_rays_by_point(outlines, zones, scales).values())
    if not fans:
        return []
    # The data are evaluated for all the sectors at once.
    rays = [ray for fan in fans for ray in fan]
    following = [ray for fan in fans for ray in [*fan[1:], fan[0]]]
    angles, ks = _isotropic_sectors(rays, following, zones)
    first = np.cumsum([0, *map(len, fans)])

    vertices = []
    for fan, start, end in zip(fans, first, first[1:], strict=False):
        is_held = [ray.outline.is_dirichlet for ray in fan]
        is_cooled = [ray.outline.condition is not None and ray.outline.condition.depends_on_u for ray in fan]
        k = ks[start:end] / ks[start:end].max()
        k = np.where(k > 0, np.maximum(k, 1 / _MOST_CONTRAST), 0)
        shape = [
            (round(angle, _DIGITS), float(f"{each:.{_DIGITS}g}"))
            for angle, each in zip(angles[start:end], k, strict=True)
        ]
        exponent, is_pinch = _exponent(tuple(_Sector(*each, held) for each, held in zip(shape, is_held, strict=True)))
        cooled, _ = _exponent(tuple(_Sector(*each, held) for each, held in zip(shape, is_cooled, strict=True)))
        point = _folded(fan[0].point(0)[0], zones, scales)
        cooling_length = _cooling_length(fan, ks[start:end].max())
        vertices.append(Vertex(point, fan, exponent, cooled, cooling_length, _has_step(fan), is_pinch))
    return vertices


def _cooling_length(rays: list[Ray], k: float) -> float:
    """Return the least k/h on a vertex's rays, if they have two conditions that each draw u toward a value."""
    conditions = [(ray, ray.outline.condition) for ray in rays if ray.outline.condition is not None]
    drawing = [(ray, condition) for ray, condition in conditions if condition.depends_on_u]
    if all(condition is drawing[0][1] for _, condition in drawing):
        return np.inf
    greatest = max(
        (_conductance(ray, condition, k) for ray, condition in drawing if not condition.is_dirichlet), default=0
    )
    return k / greatest if greatest > 0 else np.inf


def _conductance(ray: Ray, condition: Condition, k: float) -> float:
    """Return the h of a flux condition, next to the vertex."""
    name = ray.outline.name or "the wall"
    a, b = ray.point(1000 * _NEAR).T
    surface = Surface(
        name, (a, b), lambda letter, datum: sample(f"{letter} on {name}", datum, a, b), lambda: np.full(1, k)
    )
    return float(np.max(condition.checked_flux_coefficients(surface).conductance))


def _folded(point: np.ndarray, zones: Zones, scales: Scales) -> np.ndarray:
    """Move a point on the high side of a periodic coordinate to the low side."""
    point = point.copy()
    for direction, (low, high) in enumerate(zones.problem.domain.ranges):
        if zones.problem.is_periodic(direction) and point[direction] >= high - scales.tolerance:
            point[direction] = low
    return scales.rounded(point)


def _rays_by_point(outlines: list[Outline], zones: Zones, scales: Scales) -> dict[tuple[float, ...], list[Ray]]:
    """Return the rays of each vertex, in anticlockwise order."""
    fans: dict[tuple[float, ...], list[Ray]] = {}
    for index, outline in enumerate(outlines):
        is_second_copy = outline.is_periodic and outline.side is not None and outline.side % 2 == 1
        if outline.is_loop or is_second_copy:
            continue
        for is_start, (point, next_point) in ((True, outline.points[:2]), (False, outline.points[:-3:-1])):
            direction = (next_point - point) / np.hypot(*(next_point - point))
            ray = Ray(index, outline, is_start, direction, outline.left if is_start else outline.right)
            fans.setdefault(tuple(_folded(point, zones, scales)), []).append(ray)
    for fan in fans.values():
        fan.sort(key=lambda ray: np.arctan2(ray.direction[1], ray.direction[0]))
    return fans


def _isotropic_sectors(rays: list[Ray], following: list[Ray], zones: Zones) -> tuple[np.ndarray, np.ndarray]:
    """Return the angle and the k of the sector from each ray to the following one.

    A `Tensor` becomes the number √det K if the plane is stretched by K^(-1/2), which changes the angle.
    """
    (x0, y0), (x1, y1) = (np.array([ray.direction for ray in each]).T for each in (rays, following))
    zone = np.array([ray.zone for ray in rays])
    in_region = zones.in_region[zone]

    # Each sector is read a little way along its first ray, and a much smaller way to the left of that.
    lengths = np.array([ray.outline.length for ray in rays])[:, None]
    points = np.concatenate([ray.point(1000 * _NEAR) for ray in rays]) + _NEAR * lengths * np.column_stack([-y0, x0])
    low, high = np.transpose(zones.problem.domain.ranges)
    points = np.where(points < low, points + high - low, np.where(points > high, points - high + low, points))
    xx, yy, xy = np.ones(len(rays)), np.ones(len(rays)), np.zeros(len(rays))
    xx[in_region], yy[in_region], xy[in_region] = conductivity(zones, zone[in_region], points[in_region])

    scale = np.maximum(np.maximum(xx, yy), np.finfo(float).tiny)  # k may be too large to square, and 0 in `Cells`
    xx, yy, xy = xx / scale, yy / scale, xy / scale
    root = np.sqrt(xx * yy - xy**2)
    sine = root * (x0 * y1 - y0 * x1)
    cosine = yy * x0 * x1 + xx * y0 * y1 - xy * (x0 * y1 + y0 * x1)
    is_alone = np.array([ray is other for ray, other in zip(rays, following, strict=True)])
    angles = np.where(is_alone, 2 * np.pi, np.arctan2(sine, cosine) % (2 * np.pi))
    return np.maximum(angles, _LEAST_ANGLE), np.where(in_region, np.maximum(root * scale, np.finfo(float).tiny), 0)


@lru_cache(maxsize=1024)
def _exponent(sectors: tuple[_Sector, ...]) -> tuple[float, bool]:
    """Return the least exponent of some sectors, and whether they form a pinch."""
    parts = list(_joined_parts(sectors))
    exponents = [_least_exponent(part, is_circle=len(part) == len(sectors) and part[-1].k > 0) for part in parts]
    is_free = [not any(sector.starts_at_zero for sector in part) for part in parts]
    return min(exponents), len(parts) > 1 and any(is_free)


def _joined_parts(sectors: tuple[_Sector, ...]) -> Iterator[tuple[_Sector, ...]]:
    """Yield each run of sectors in the region, followed by the sector outside that ends it, if there is one."""
    outside = [index for index, sector in enumerate(sectors) if sector.k == 0]
    if not outside:
        yield sectors
        return
    for before, after in zip(outside, [*outside[1:], outside[0] + len(sectors)], strict=True):
        if after > before + 1:
            yield (sectors * 2)[before + 1 : after + 1]


def _least_exponent(sectors: tuple[_Sector, ...], is_circle: bool) -> float:
    """Solve the eigenproblem on a whole circle, or on an arc whose last sector only gives the condition at its end."""
    inner = sectors if is_circle else sectors[:-1]
    counts = [max(2, int(np.ceil(sector.angle / _ELEMENT_ANGLE))) for sector in inner]
    widths = np.repeat([sector.angle / count for sector, count in zip(inner, counts, strict=True)], counts)
    k = np.repeat([sector.k for sector in inner], counts)

    # Row e of `ends` has a 1 at the second node of element e, and a -1 at its first.
    node_count = len(widths) + (not is_circle)
    identity = np.eye(len(widths), node_count)
    ends = np.roll(identity, 1, axis=1) - identity
    stiffness = ends.T @ (ends * (k / widths)[:, None])
    mass = np.abs(ends).T @ (k * widths / 2)

    is_free = np.ones(node_count, bool)
    first_nodes = np.cumsum([0, *counts])[: len(sectors)]
    is_free[first_nodes] = [not sector.starts_at_zero for sector in sectors]
    scale = mass[is_free] ** -0.5
    eigenvalues = np.linalg.eigvalsh(stiffness[is_free][:, is_free] * scale * scale[:, None])
    least = eigenvalues[1] if is_free.all() else eigenvalues[0]  # With no Dirichlet ray, the first is the constant's.
    return min(float(np.sqrt(max(least, 0))), _LARGEST_EXPONENT)


def _has_step(rays: list[Ray]) -> bool:
    """Say whether the Dirichlet values on a vertex's rays tend to different limits there."""
    values = []
    for ray in rays:
        if ray.outline.condition is not None and ray.outline.condition.dirichlet_value is not None:
            points = np.concatenate([ray.point(_NEAR), ray.point(1000 * _NEAR)])
            values.append(
                sample("g", ray.outline.condition.dirichlet_value, points[:, 0], points[:, 1], strict=False)
                * np.ones(2)
            )
    if len(values) < 2:
        return False
    near, further = np.ptp(values, axis=0)
    return bool(near > _LEAST_STEP * further + _ROUNDING * np.abs(values).max())
