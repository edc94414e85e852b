"""Point out the parts of a problem that have no effect, or less than their author may think.

A remark is no error, so the problem is still solved. `System` adds the remarks to the note that ends up in each
result's `message`. What is merely too fine for the grid is reported as unresolved instead.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np

from bench.errors import InputError
from bench.problems.combinations import has_zeros
from bench.problems.media import Cells, Materials
from bench.problems.problem import PointSources, Problem
from bench.problems.scheme.indexing import SIDES, Side
from bench.problems.shapes import is_geometry

if TYPE_CHECKING:
    from shapely import Geometry

_OVERHANG = 1e-6
"""A geometry that exceeds the box by less than this share of the box's size does so only by rounding."""


class Reach(Protocol):
    """Says what the region reaches, as one kind of grid has it."""

    def reaches_point(self, a: float, b: float) -> bool: ...

    def reaches_side(self, side: Side, low: float, high: float) -> bool:
        """Say whether the region lies along a side anywhere between the coordinates `low` and `high`."""

    def misses_body(self, name: str) -> bool:
        """Say whether a body lies in the box, and yet the region does not touch it."""


def remarks(problem: Problem, reach: Reach) -> Iterator[str]:
    """Yield a sentence for each part of a problem that is cut off, is missing, or touches nothing."""
    yield from _walls_beyond_box(problem)
    yield from _materials_outside_box(problem)
    yield from _doubtful_cells(problem)
    if problem.domain.walls or has_zeros(problem.k):
        yield from _point_source_outside_region(problem, reach)
        yield from _conditions_without_effect(problem, reach)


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


def _point_source_outside_region(problem: Problem, reach: Reach) -> Iterator[str]:
    """Remark on the first point source that the region does not reach."""
    for a, b, _ in problem.source.points if isinstance(problem.source, PointSources) else ():
        if not reach.reaches_point(a, b):
            yield f"the point source at ({a:.4g}, {b:.4g}) lies outside the region"
            return


def _conditions_without_effect(problem: Problem, reach: Reach) -> Iterator[str]:
    """Remark, in one sentence, on the sides and bodies whose conditions were meant to act, but touch nothing."""
    names = [*_untouched_sides(problem, reach), *_untouched_bodies(problem, reach)]
    cause = "k is 0 there" if has_zeros(problem.k) else "the region does not reach there"
    if len(names) == 1:
        yield f"the condition on {names[0]} touches nothing, as {cause}"
    elif names:
        yield f"the conditions on {', '.join(names[:-1])} and {names[-1]} touch nothing, as {cause}"


def _untouched_sides(problem: Problem, reach: Reach) -> Iterator[str]:
    """Yield the sides of the box with a stretch that the region does not reach, and that is meant to pass a flux."""
    for side, name in zip(SIDES, problem.domain.sides, strict=True):
        if name not in problem.sides or name in problem.sides_in_wall:
            continue
        # A condition that is given for all sides at once, or shared with the wall, is not meant for a side that the
        # wall hides. A side that k = 0 hides is remarked on in any case.
        has_own_condition = isinstance(problem.boundary, Mapping) and problem.sides[name] != problem.sides.get("wall")
        if not (has_own_condition or has_zeros(problem.k)):
            continue
        for condition, low, high in problem.sides[name].stretches():
            if condition.is_insulated or condition.is_periodic:
                continue
            if not reach.reaches_side(side, low, high):
                yield name
                break


def _untouched_bodies(problem: Problem, reach: Reach) -> Iterator[str]:
    """Yield the bodies in the box that are not insulated, and that the region does not touch."""
    can_be_hidden = has_zeros(problem.k) or len(problem.domain.walls) > 1
    for name in problem.domain.bodies or {}:
        if can_be_hidden and not problem.sides[name].is_insulated and reach.misses_body(name):
            yield name


def refuse_absent_wall(problem: Problem, has_load: bool) -> None:
    """Refuse Dirichlet values for the "wall" of a region that has been found to be the whole box, if they are lost.

    That happens when a user subtracts a line from a polygon to make an electrode or a plate: Shapely drops the line.
    `has_load` says that something else drives the solution.
    """
    wall = problem.sides["wall"]
    # If sides of the box count as part of the wall, its values act there. A wall whose value is 0 is never refused.
    if (
        not wall.is_dirichlet
        or wall.dirichlet_value == 0
        or problem.sides_in_wall
        or not is_geometry(problem.domain.inside)
    ):
        return
    # A condition that the wall shares with a side is not lost, unless the problem is left with nothing to drive it.
    is_shared = any(problem.sides.get(name) == wall for name in problem.domain.sides)
    has_own_condition = isinstance(problem.boundary, Mapping) and not is_shared
    if has_own_condition or not has_load:
        raise InputError(
            'the region is the whole box, so there is no "wall" to hold its values; Shapely drops a line that is '
            'subtracted from a polygon, so give lines as bodies={"name": line}'
        )
