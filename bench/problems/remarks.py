"""Point out the parts of a problem that have no effect, or less than their author may think."""

from collections.abc import Iterator, Mapping

import numpy as np

from bench.problems.boundary import stretches
from bench.problems.geometry.grid import Grid
from bench.problems.media import Cells, Materials
from bench.problems.problem import PointSources, Problem
from bench.problems.shapes import is_geometry

_TOUCHING = 1e-5


def _clipped(problem: Problem) -> Iterator[str]:
    """Name each geometry that the box cuts off. A body or material may overhang, if it is not larger."""
    low, high = np.array(problem.domain.ranges).T
    slack = 1e-6 * (high - low)
    for name, shape in problem.domain.walls.items():
        if not is_geometry(shape):
            continue
        first, last = np.reshape(shape.bounds, (2, 2))
        if name == "wall" and ((first < low - slack) | (last > high + slack)).any():
            yield "the region reaches beyond the domain's box, and is clipped to it"
        elif name != "wall" and ((first >= high) | (last <= low)).any():
            yield f'the body "{name}" lies outside the box, and has no effect'
        elif name != "wall" and (last - first > high - low + slack).all():
            yield f'the body "{name}" is larger than the box, and is clipped to it'
    for what, datum in problem.data.items():
        for place, (shape, _) in enumerate(datum.parts if isinstance(datum, Materials) else (), 1):
            first, last = np.reshape(shape.bounds, (2, 2))
            if ((first >= high) | (last <= low)).any():
                yield f"entry {place} of the Materials of {what} lies outside the box, and has no effect"
                break


def _missing_data(problem: Problem) -> Iterator[str]:
    for what, datum in problem.data.items():
        if isinstance(datum, Cells) and datum.extent and datum.values.size > 1:
            pixel = np.ptp(datum.extent, axis=1) / datum.values.shape
            if (np.ptp(problem.domain.ranges, axis=1) < pixel).all():
                yield f"the Cells of {what} cover {datum.extent}, and the whole domain is smaller than one of them"
        if isinstance(datum, Cells) and datum.no_data is not None:
            effect = "cut out" if what in problem.conductivities else "taken as 0"
            yield f"{what} has no data in {datum.no_data.mask.sum():,} of its cells, which are {effect}"


def _lost_sources(grid: Grid) -> Iterator[str]:
    source = grid.problem.source
    if grid.present is None or not isinstance(source, PointSources):
        return
    import shapely

    from bench.problems.geometry import outlines

    for a, b, _ in source.points:
        if not shapely.dwithin(grid.tiled_region, outlines.in_steps(shapely.Point(a, b), grid.axes), _TOUCHING):
            yield f"the point source at ({a:.4g}, {b:.4g}) lies outside the region"
            return


def _reaches(grid: Grid, side: int, low: float, high: float) -> bool:
    """Say whether the region, as the grid has it, lies along a stretch of a side of the box."""
    direction, end = divmod(side, 2)
    axis = grid.axes[1 - direction]
    nodes = (axis.nodes() > low - axis.step) & (axis.nodes() < high + axis.step)
    if grid.cut is not None:
        nodes &= grid.once(grid.cut.interior).take(-end, direction)
    if grid.apertures is not None:
        from bench.problems.geometry.apertures import SLIT

        nodes &= grid.apertures.contact(side, (low - axis.low) / axis.step, (high - axis.low) / axis.step) > SLIT
    return bool(nodes.any())


def _untouched(grid: Grid) -> Iterator[str]:
    """Yield the sides and bodies whose conditions were meant to act, and which the region does not reach."""
    problem = grid.problem
    for side, name in enumerate(grid.domain.sides):
        # A condition that is given for all sides at once is not meant for those that a wall hides.
        is_own = isinstance(problem.boundary, Mapping) and problem.sides.get(name) != problem.sides.get("wall")
        if name not in problem.sides or name in problem.adopted_sides or not (is_own or grid.has_zero_conductivity):
            continue
        for condition, low, high in stretches(problem.sides[name]):
            if not (condition.is_insulated or condition.is_periodic or _reaches(grid, side, low, high)):
                yield name
                break
    if grid.has_zero_conductivity or len(grid.domain.walls) > 1:
        import shapely

        from bench.problems.geometry import outlines

        for name, body in (grid.domain.bodies or {}).items():
            shape = outlines.of_body(body, grid.axes)
            in_box = shape.intersects(outlines.whole_box(grid.axes))
            if (
                in_box
                and not problem.sides[name].is_insulated
                and not shapely.dwithin(grid.tiled_region, shape, _TOUCHING)
            ):
                yield name


def remarks(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each part of a problem that is cut off, is missing, or touches nothing."""
    yield from _clipped(grid.problem)
    yield from _missing_data(grid.problem)
    yield from _lost_sources(grid)
    if grid.present is not None and (names := list(_untouched(grid))):
        cause = "k is 0 there" if grid.has_zero_conductivity else "the region does not reach there"
        if len(names) == 1:
            yield f"the condition on {names[0]} touches nothing, as {cause}"
        else:
            yield f"the conditions on {', '.join(names[:-1])} and {names[-1]} touch nothing, as {cause}"
