"""Point out the parts of a problem that have no effect, or less than their author may think.

None of these is an error, so the problem is still solved. `System` adds the remarks to the note that ends up in each
result's `message`. What is merely too fine for the grid is reported by `features` instead.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials
from bench.problems.problem import PointSources, Problem
from bench.problems.scheme.indexing import SIDES, Side
from bench.problems.shapes import is_geometry

if TYPE_CHECKING:
    from shapely import Geometry

_TOUCHING = 1e-5
"""A point or a body within this many steps of the region touches it."""
_OVERHANG = 1e-6
"""A geometry that exceeds the box by less than this share of the box's size does so only by rounding."""


def remarks(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each part of a problem that is cut off, is missing, or touches nothing."""
    yield from _walls_beyond_box(grid.problem)
    yield from _materials_outside_box(grid.problem)
    yield from _doubtful_cells(grid.problem)
    if grid.in_region is not None:  # something is cut out of the box
        yield from _point_source_outside_region(grid)
        yield from _conditions_without_effect(grid)


def _corners(shape: "Geometry") -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corner of a geometry's bounding box."""
    lower, upper = np.reshape(shape.bounds, (2, 2))
    return lower, upper


def _lies_outside_box(shape: "Geometry", problem: Problem) -> bool:
    box_lower, box_upper = np.array(problem.domain.ranges).T
    lower, upper = _corners(shape)
    return bool(((lower >= box_upper) | (upper <= box_lower)).any())


def _walls_beyond_box(problem: Problem) -> Iterator[str]:
    """Remark on a region or a body that the box cuts off. A body may overhang, unless it is larger both ways."""
    box_lower, box_upper = np.array(problem.domain.ranges).T
    box_size = box_upper - box_lower
    slack = _OVERHANG * box_size
    for name, shape in problem.domain.walls.items():
        if not is_geometry(shape):  # a predicate has no bounds
            continue
        lower, upper = _corners(shape)
        if name == "wall":
            if ((lower < box_lower - slack) | (upper > box_upper + slack)).any():
                yield "the region reaches beyond the domain's box, and is clipped to it"
        elif _lies_outside_box(shape, problem):
            yield f'the body "{name}" lies outside the box, and has no effect'
        elif (upper - lower > box_size + slack).all():
            yield f'the body "{name}" is larger than the box, and is clipped to it'


def _materials_outside_box(problem: Problem) -> Iterator[str]:
    """Remark on the first entry of each `Materials` that lies wholly outside the box."""
    for what, datum in problem.data.items():
        if not isinstance(datum, Materials):
            continue
        for number, (shape, _) in enumerate(datum.parts, start=1):
            if _lies_outside_box(shape, problem):
                yield f"entry {number} of the Materials of {what} lies outside the box, and has no effect"
                break


def _doubtful_cells(problem: Problem) -> Iterator[str]:
    """Remark on `Cells` of which one is larger than the whole domain, and on those read from a file with gaps."""
    for what, datum in problem.data.items():
        if not isinstance(datum, Cells):
            continue
        if datum.extent and datum.values.size > 1:
            cell_size = np.ptp(datum.extent, axis=1) / datum.values.shape
            box_size = np.ptp(problem.domain.ranges, axis=1)
            if (box_size < cell_size).all():
                yield f"the Cells of {what} cover {datum.extent}, and the whole domain is smaller than one of them"
        if datum.no_data is not None:
            effect = "cut out" if what in problem.conductivities else "taken as 0"
            yield f"{what} has no data in {datum.no_data.mask.sum():,} of its cells, which are {effect}"


def _point_source_outside_region(grid: Grid) -> Iterator[str]:
    """Remark on the first point source that the region does not reach."""
    source = grid.problem.source
    if not isinstance(source, PointSources):
        return

    import shapely

    from bench.problems.geometry import outlines

    for a, b, _ in source.points:
        point = outlines.in_steps(shapely.Point(a, b), grid.axes)
        if not shapely.dwithin(grid.tiled_region, point, _TOUCHING):
            yield f"the point source at ({a:.4g}, {b:.4g}) lies outside the region"
            return


def _conditions_without_effect(grid: Grid) -> Iterator[str]:
    """Remark, in one sentence, on the sides and bodies whose conditions were meant to act, but touch nothing."""
    names = [*_untouched_sides(grid), *_untouched_bodies(grid)]
    cause = "k is 0 there" if grid.has_zero_conductivity else "the region does not reach there"
    if len(names) == 1:
        yield f"the condition on {names[0]} touches nothing, as {cause}"
    elif names:
        yield f"the conditions on {', '.join(names[:-1])} and {names[-1]} touch nothing, as {cause}"


def _untouched_sides(grid: Grid) -> Iterator[str]:
    """Yield the sides of the box with a stretch that the region does not reach, and that is meant to pass a flux."""
    problem = grid.problem
    for side, name in zip(SIDES, grid.domain.sides, strict=True):
        if name not in problem.sides or name in problem.sides_in_wall:
            continue
        # A condition that is given for all sides at once, or shared with the wall, is not meant for a side that the
        # wall hides. A side that k = 0 hides is remarked on in any case.
        has_own_condition = isinstance(problem.boundary, Mapping) and problem.sides[name] != problem.sides.get("wall")
        if not (has_own_condition or grid.has_zero_conductivity):
            continue
        for condition, low, high in problem.sides[name].stretches():
            if condition.is_insulated or condition.is_periodic:
                continue
            if not _region_reaches(grid, side, low, high):
                yield name
                break


def _region_reaches(grid: Grid, side: Side, low: float, high: float) -> bool:
    """Say whether the region, as the grid has it, lies along a side between the coordinates `low` and `high`."""
    axis = grid.axes[side.along]
    touches = (axis.nodes() > low - axis.step) & (axis.nodes() < high + axis.step)
    if grid.cut is not None:
        touches &= grid.drop_repeated_seam(grid.cut.interior).take(side.line(grid.shape), side.direction)
    if grid.apertures is not None:
        from bench.problems.geometry.apertures import SLIT

        contact = grid.apertures.contact(side.number, (low - axis.low) / axis.step, (high - axis.low) / axis.step)
        touches &= contact > SLIT
    return bool(touches.any())


def _untouched_bodies(grid: Grid) -> Iterator[str]:
    """Yield the bodies in the box that are not insulated, and that the region does not touch."""
    can_be_hidden = grid.has_zero_conductivity or len(grid.domain.walls) > 1
    if not can_be_hidden:
        return

    import shapely

    from bench.problems.geometry import outlines

    for name, body in (grid.domain.bodies or {}).items():
        shape = outlines.of_body(body, grid.axes)
        is_in_box = shape.intersects(outlines.whole_box(grid.axes))
        if not is_in_box or grid.problem.sides[name].is_insulated:
            continue
        if not shapely.dwithin(grid.tiled_region, shape, _TOUCHING):
            yield name
