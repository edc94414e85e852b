"""A problem's picture as plain data: its true outlines, and k on a coarse raster.

A store cannot hold a user's problem, which is code. It holds this instead, as a text of a few thousand characters, so
that a report can draw the problem. Points are in the picture's coordinates, as `Domain.physical` gives them.
"""

import base64
import io
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bench.problems.boundary import Condition
from bench.problems.data import Datum, sample
from bench.problems.domains import Domain
from bench.problems.media import Cells, Materials
from bench.problems.periodic import with_periodic_copies
from bench.problems.problem import PointSources, Problem
from bench.problems.shapes import within_walls

INTERFACE = "interface"
INSULATED = "insulated"
POINT_SOURCE = "point source"
"""The kinds of line besides those that are named after a condition's class. A point source is a line of one point."""

_CELLS_ACROSS = 128
_CURVED_CELLS_ACROSS = 64
"""The raster's cells each way. A curvilinear one has fewer, since each of its corners must be kept."""
_STEPS_ALONG_SIDE = 200
"""On a curvilinear domain, an outline gets a point this many times along each coordinate, so that it can bend."""
_RESOLUTION = 2.0**-12
"""Points are rounded to about this share of the picture's size, and so compress well."""
_K_BITS = 6
"""The binary digits to which k is rounded, for the same reason."""
_MOST_CROSSINGS = 3000
"""A region is intricate if the raster's rows and columns cross its edge more often than this."""
_MOST_POINTS = 20_000
"""Lines beyond this many points in all are left out, interfaces first. The raster still shows them."""


class Line(NamedTuple):
    kind: str
    points: np.ndarray
    """The rows (x, y) of a polygon."""
    is_side: bool = False
    """Whether it lies on a side of the domain's box."""


class Sketch(NamedTuple):
    """`x` and `y` are the corners of the raster's cells, and broadcast to (m + 1, n + 1)."""

    x: np.ndarray
    y: np.ndarray
    k: np.ndarray
    """k, or a tensor's xx, at the middles of the (m, n) cells. It is NaN outside the region."""
    lines: list[Line]

    def as_text(self) -> str:
        """Return the arrays as a compressed .npz file, in Base64."""
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            x=self.x,
            y=self.y,
            k=self.k,
            kinds=np.array([line.kind for line in self.lines], str),
            is_side=np.array([line.is_side for line in self.lines], bool),
            ends=np.cumsum([len(line.points) for line in self.lines], dtype=int),
            points=np.concatenate([np.zeros((0, 2)), *(line.points for line in self.lines)]),
        )
        return base64.b64encode(buffer.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Sketch":
        with np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False) as arrays:
            polygons = np.split(arrays["points"], arrays["ends"])[:-1]
            lines = list(map(Line, arrays["kinds"].tolist(), polygons, arrays["is_side"].tolist()))
            return cls(arrays["x"], arrays["y"], arrays["k"], lines)


def _is_curvilinear(domain: Domain) -> bool:
    return domain.coordinates[1] not in ("y", "z")


def _kind_of(condition: Condition) -> str:
    return INSULATED if condition.is_insulated else type(condition).__name__


def _to_picture(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Map a polygon from the domain's own coordinates to the picture's."""
    import shapely

    if _is_curvilinear(domain) and len(points) > 1:
        extent = np.ptp(domain.ranges, axis=1)
        in_unit_box = shapely.segmentize(shapely.linestrings(points / extent), 1 / _STEPS_ALONG_SIDE)
        points = shapely.get_coordinates(in_unit_box) * extent
    return np.column_stack(np.broadcast_arrays(*domain.physical(points[:, 0], points[:, 1])))


def true_lines(stated: Problem) -> Iterator[Line]:
    """Yield a problem's sides, walls, interfaces and point sources. The axis r = 0 is no boundary, and is left out."""
    from bench.problems.graded.conditions import split_into_stretches
    from bench.problems.graded.outlines import find_outlines
    from bench.problems.graded.scales import Scales
    from bench.problems.graded.zones import Zones

    problem = with_periodic_copies(stated)
    scales = Scales.of(problem.domain)
    zones = Zones(problem, scales)
    for whole in find_outlines(zones, scales):
        for outline in split_into_stretches(whole, scales):
            is_side = outline.side is not None
            if outline.condition is not None:
                kind = _kind_of(outline.condition)
            elif is_side:
                continue
            else:
                kind = INTERFACE if zones.in_region[outline.right] else INSULATED
            yield Line(kind, _to_picture(problem.domain, outline.points), is_side)
    if isinstance(problem.source, PointSources):
        for a, b, _ in problem.source.points:
            yield Line(POINT_SOURCE, _to_picture(problem.domain, np.array([[a, b]], float)))


def _raster(stated: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `x`, `y` and `k` of a sketch."""
    problem = with_periodic_copies(stated)
    domain = problem.domain
    count = _CURVED_CELLS_ACROSS if _is_curvilinear(domain) else _CELLS_ACROSS
    a, b = (np.linspace(low, high, count + 1) for low, high in domain.ranges)
    middles = np.meshgrid((a[1:] + a[:-1]) / 2, (b[1:] + b[:-1]) / 2, indexing="ij")
    in_region = within_walls(domain.walls, *middles)
    conductivity = next(iter(problem.conductivities.values()))
    k = sample("k", conductivity, *middles, where=in_region, strict=False)
    k = np.where(in_region & (k > 0) & np.isfinite(k), k, np.nan)
    mantissa, exponent = np.frexp(k)
    x, y = domain.physical(a[:, None], b[None, :])
    return x, y, np.ldexp(np.rint(np.ldexp(mantissa, _K_BITS)), exponent - _K_BITS)


def _without_functions(datum: Datum, stand_in: float) -> Datum:
    """Return a datum with the same materials or cells, in which a number stands in for each function."""
    if isinstance(datum, Materials) and not all(map(callable, datum.values)):
        # Each function gets another number, so that its material keeps its outline.
        default, *values = (_without_functions(value, math.pi + n) for n, value in enumerate(datum.values))
        return Materials(default, [(shape, value) for (shape, _), value in zip(datum.parts, values, strict=True)])
    if callable(datum) and not isinstance(datum, Cells):
        return stand_in
    return datum


def _with_quick_outlines(problem: Problem, k: np.ndarray) -> Problem:
    """Return a problem without the outlines that could take a minute to trace. The raster `k` shows those well enough.

    They are the jumps in its functions, and the edge of an intricate region that is given by a predicate.
    """
    conductivity = next(iter(problem.conductivities.values()))
    source = problem.source if isinstance(problem.source, PointSources) else _without_functions(problem.source, 1)
    domain = problem.domain
    crossings = sum(np.count_nonzero(np.diff(np.isnan(k), axis=axis)) for axis in (0, 1))
    if callable(domain.inside) and crossings > _MOST_CROSSINGS:
        from shapely import box

        (left, right), (bottom, top) = domain.ranges
        domain = replace(domain, inside=box(left, bottom, right, top))  # type: ignore[type-var]  # It is a dataclass.
    return replace(
        problem,
        domain=domain,
        k=_without_functions(conductivity, 1),
        c=_without_functions(problem.c, 1),
        source=source,
        wind=None,
    )


def sketch(problem: Problem) -> Sketch:
    """Make a problem's sketch. This calls its functions."""
    import shapely

    x, y, k = _raster(problem)
    quantum = _RESOLUTION * 2.0 ** math.floor(math.log2(min(np.ptp(x), np.ptp(y))))

    def rounded(coordinates: np.ndarray) -> np.ndarray:
        return np.rint(coordinates / quantum) * quantum

    found = true_lines(_with_quick_outlines(problem, k))
    lines = []
    point_count = 0
    for line in sorted(found, key=lambda line: (not line.is_side, line.kind == INTERFACE)):
        points = line.points
        if len(points) > 2:
            points = shapely.get_coordinates(shapely.simplify(shapely.linestrings(points), 2 * quantum))
        point_count += len(points)
        if point_count <= _MOST_POINTS:
            lines.append(line._replace(points=rounded(points)))
    return Sketch(rounded(x), rounded(y), k, lines)
