"""Name what a grid is too coarse to see, and geometry that the box cuts off."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bench.problems.boundary import Convective, Dirichlet, Periodic, Robin, stretches
from bench.problems.data import sample, takes_arrays
from bench.problems.geometry.grid import Grid
from bench.problems.media import Materials, Piecewise, Tensor
from bench.problems.problem import Problem
from bench.problems.shapes import contains, is_geometry, parts

_RASTER, _SCALAR_RASTER, _FINE = 512, 128, 8192
"""Intervals a side on which a function is searched for narrow peaks, and along the lines through those."""
_probed: WeakKeyDictionary[Problem, dict[str, Any]] = WeakKeyDictionary()


def _raster(problem: Problem, function: Any, intervals: int = _RASTER) -> list[np.ndarray]:
    ranges = problem.domain.ranges
    return [
        np.linspace(*ends, (intervals if takes_arrays(function, ranges) else _SCALAR_RASTER) + 1) for ends in ranges
    ]


def _boxes_of_predicate(problem: Problem, inside: Any) -> np.ndarray:
    """Return the bounds of a predicate's holes and islands. The crumbs that a raster makes of a cusp do not count."""
    from scipy import ndimage

    a, b = _raster(problem, inside, 4 * _RASTER)
    flags, found = np.concatenate([contains(inside, rows[:, None], b) for rows in np.array_split(a, 16)]), []
    for phase in (flags, ~flags):
        labels, _ = ndimage.label(phase, np.ones((3, 3)))
        for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
            own = labels[rows, columns] == label
            clear = min(rows.start, columns.start) > 0 and rows.stop < len(a) and columns.stop < len(b)
            if clear and min(own.shape) > 1 and own.mean() > 0.6:
                found.append((a[rows.start], b[columns.start], a[rows.stop - 1], b[columns.stop - 1]))
    return np.array(found).reshape(-1, 4)


def _boxes(problem: Problem, shape: Any) -> np.ndarray:
    """Return the bounds of each ring and line of a shape."""
    if not is_geometry(shape):
        known = _probed.setdefault(problem, {})
        return known["inside"] if "inside" in known else known.setdefault("inside", _boxes_of_predicate(problem, shape))
    import shapely

    return shapely.bounds([*shapely.get_rings(parts(shape, 2)), *parts(shape, 1)]).reshape(-1, 4)


def _small(grid: Grid, what: str, boxes: np.ndarray) -> Iterator[str]:
    low, high, step = np.array([(axis.low, axis.high, axis.step) for axis in grid.axes]).T
    sizes, middles = (boxes[:, 2:] - boxes[:, :2]) / step, (boxes[:, 2:] + boxes[:, :2]) / 2
    small = (sizes < 1 - 1e-4).all(1) & (sizes > 1e-6).any(1) & ((middles >= low) & (middles <= high)).all(1)
    for a, b in middles[small][:1]:
        others = f" (and {small.sum() - 1} more)" * int(small.sum() > 1)
        yield f"{what} at ({a:.4g}, {b:.4g}){others} is smaller than a cell, and so unseen or unresolved"


def _entries(problem: Problem) -> list[Any]:
    return [problem.k.xx, problem.k.yy] if isinstance(problem.k, Tensor) else [problem.k]


def _shapes(grid: Grid) -> Iterator[str]:
    problem = grid.problem
    for name, shape in problem.domain.walls.items():
        yield from _small(
            grid, "a hole or part of the region" if name == "wall" else f'the body "{name}"', _boxes(problem, shape)
        )
    for k in _entries(problem)[:1]:
        if isinstance(k, Materials) and k.parts:
            yield from _small(grid, "a material", np.concatenate([_boxes(problem, shape) for shape, _ in k.parts]))
        elif grid.hollow and grid.openings is not None:
            from bench.problems.geometry.outlines import in_units

            yield from _small(
                grid, "a part or hole that k = 0 makes", _boxes(problem, in_units(grid.openings.region, grid.axes))
            )
    if grid.openings is not None:
        pieces = grid.openings.pieces
        for a, b in np.transpose(grid.place(*pieces.point[(pieces.owner[:, 0] < 0) & (pieces.area > 1e-4)][:1].T)):
            yield f"a channel at ({a:.4g}, {b:.4g}) is narrower than a cell, and so unresolved"


def _gaps(grid: Grid) -> Iterator[str]:
    """Walls with different values that pass between the same two nodes exchange a flux that no link carries."""
    cut, sides = grid.cut, grid.problem.sides
    if (
        cut is None
        or len(cut.names) < 2
        and not any(isinstance(sides.get(name), Dirichlet) for name in grid.domain.sides)
    ):
        return
    import shapely

    from bench.problems.geometry.outlines import in_steps

    m, n = (axis.intervals for axis in grid.axes)
    lines = [[(0, 0), (0, n)], [(m, 0), (m, n)], [(0, 0), (m, 0)], [(0, n), (m, n)]]
    named = {
        name: shapely.LineString(line)
        for name, line in zip(grid.domain.sides, lines, strict=True)
        if isinstance(sides.get(name), Dirichlet) and name not in grid.problem.adopted_sides
    }
    named |= {
        name: in_steps(shape, grid.axes).boundary if name == "wall" else in_steps(shape, grid.axes)
        for name, shape in grid.held.items()
        if is_geometry(shape)
    }
    names, shapes = list(named), np.array(list(named.values()), object)
    for a, b in shapely.STRtree(shapes).query(shapes, "dwithin", 0.9).T if len(shapes) else ():
        if (
            a < b
            and names[b] in grid.held
            and sides[names[a]] != sides[names[b]]
            and not shapely.dwithin(shapes[a], shapes[b], 1e-6)
        ):
            yield f'the gap between "{names[a]}" and "{names[b]}" is narrower than a cell, and so unresolved'
            return


def _coatings(grid: Grid) -> Iterator[str]:
    """A layer on a cooled wall is a resistance that lies between no two nodes."""
    k = _entries(grid.problem)[0]
    cooled = [name for name in grid.loose if isinstance(grid.problem.sides[name], Convective | Robin)]
    for name, rim in grid.rims().items() if cooled and callable(k) else ():
        if name in cooled and len(rim.side):
            outer, inner = (
                sample("k", k, *grid.place(*grid.beside(rim, depth).T), strict=False) for depth in (1e-6, 1)
            )
            if np.average((outer > 0) & (inner > 1.5 * outer), weights=np.hypot(*(rim.end - rim.start).T)) > 0.3:
                yield f'a layer on the wall "{name}" is thinner than a cell, and so unresolved'


def _line(problem: Problem, datum: Any, d: int, at: float) -> np.ndarray:
    along = _raster(problem, datum, _FINE)[d]
    return _values(problem, datum, at, along) if d else _values(problem, datum, along, at)


def _values(problem: Problem, datum: Any, a: Any, b: Any) -> np.ndarray:
    values = np.broadcast_to(sample("", datum, a, b, strict=False), np.broadcast(a, b).shape)
    for name, shape in problem.domain.walls.items() if np.ptp(values) != 0 else ():
        values = np.where(contains(shape, a, b) == (name == "wall"), values, np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _profiles(problem: Problem, datum: Any) -> list[tuple[int, np.ndarray]]:
    """Return a function's sums across each coordinate, and its values along the lines through its extremes."""
    a, b = _raster(problem, datum)
    values = _values(problem, datum, a[:, None], b)
    if np.isnan(values).all():
        return []
    found = [
        (d, np.where(np.isnan(values).all(1 - d), np.nan, np.nansum(values, 1 - d)))
        for d in (0, 1)
        if not problem.domain.walls
    ]
    for i, j in (np.unravel_index(extreme(values), values.shape) for extreme in (np.nanargmax, np.nanargmin)):
        found += [(0, _line(problem, datum, 0, b[j])), (1, _line(problem, datum, 1, a[i]))]
    return [
        (d, profile) for d, profile in found if np.nanmax(np.abs(profile), initial=0) > 1e-9 * np.nanmax(np.abs(values))
    ]


def _narrow(profile: np.ndarray, intervals: int) -> float | None:
    """Return where, from 0 to 1, a profile has a peak that is narrower than a step and large enough to count."""
    width = int((len(profile) - 1) / intervals)
    known = profile[~np.isnan(profile)]
    if width < 2 or len(known) < 3 * width or not np.abs(known[width:] - known[:-width]).max() > 0.3 * np.ptp(known):
        return None
    from scipy import ndimage

    spread = ndimage.maximum_filter1d(known, 3 * width) - ndimage.minimum_filter1d(known, 3 * width)
    for values in (known, -known):
        peak = values - ndimage.grey_opening(values, width, mode="reflect")
        sharp = np.where(peak > 0.6 * spread, peak, 0)
        if sharp.sum() > 0.005 * np.abs(known - np.median(known)).sum():
            return np.flatnonzero(~np.isnan(profile))[sharp.argmax()] / (len(profile) - 1)
    return None


def _peaks(grid: Grid) -> Iterator[str]:
    problem, known = grid.problem, _probed.setdefault(grid.problem, {})
    if "profiles" not in known:
        data = {"the source": problem.source, "c": problem.c}
        found = {
            what: _profiles(problem, datum)
            for what, datum in data.items()
            if callable(datum) and not isinstance(datum, Piecewise)
        }
        for place, name in enumerate(problem.domain.sides):
            d, side = 1 - place // 2, problem.sides.get(name)
            given = (
                [] if side is None or isinstance(side, Periodic) or len(stretches(side)) > 1 else vars(side).values()
            )
            end = problem.domain.ranges[1 - d][place % 2]
            found[f"the data on {name}"] = [
                (d, _line(problem, datum, d, end))
                for datum in given
                if callable(datum) and not isinstance(datum, Piecewise)
            ]
        known["profiles"] = found
    for what, profiles in known["profiles"].items():
        for d, profile in profiles:
            if (share := _narrow(profile, grid.axes[d].intervals)) is not None:
                at = f"{grid.domain.coordinates[d]} = {grid.axes[d].low + share * np.ptp(grid.domain.ranges[d]):.4g}"
                yield f"a peak of {what} at {at} is narrower than a cell, and so unresolved"
                break


def _stretches(grid: Grid) -> Iterator[str]:
    for place, name in enumerate(grid.domain.sides):
        axis = grid.axes[1 - place // 2]
        for condition, low, high in stretches(grid.problem.sides.get(name)):
            if isinstance(condition, Dirichlet) and min(high, axis.high) - max(low, axis.low) < 0.999 * axis.step:
                yield f"a Dirichlet part of {name} is shorter than a cell, and so unresolved"


def unresolved(grid: Grid) -> list[str]:
    """Return a sentence for each kind of feature that this grid is too coarse for."""
    found = [text for kind in (_shapes, _gaps, _coatings, _peaks, _stretches) for text in kind(grid)]
    return found if len(found) < 5 else [*found[:3], f"{len(found) - 3} more features are unresolved"]


def clipped(problem: Problem) -> Iterator[str]:
    """Yield a note for each geometry that the box cuts off. A body or material may overhang, if it is not larger."""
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
    for what, datum in (("k", _entries(problem)[0]), ("c", problem.c), ("the source", problem.source)):
        for place, (shape, _) in enumerate(datum.parts if isinstance(datum, Materials) else (), 1):
            first, last = np.reshape(shape.bounds, (2, 2))
            if ((first >= high) | (last <= low)).any():
                yield f"entry {place} of the Materials of {what} lies outside the box, and has no effect"
                break
