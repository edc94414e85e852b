"""The conductivity of links and faces."""

from typing import Any

import numpy as np

from bench.problems.data import Datum, require, sample, straddle
from bench.problems.scheme.mesh import Mesh


def sample_k(mesh: Mesh, a: Any, b: Any, where: np.ndarray | None = None) -> np.ndarray:
    k = sample("k", mesh.problem.k, a, b, where)
    require("k", k > 0 if where is None else (k > 0) | ~where, k, a, b, "make it positive")
    return k


def over_face(mesh: Mesh, what: str, datum: Datum, direction: int, points: Any, centre: np.ndarray) -> np.ndarray:
    """Average a datum's jumps over the faces across `direction` that are centred on `points`."""
    axes, start, end, extended = mesh.axes, list(points), list(points), datum
    if callable(datum) and any(axis.periodic for axis in axes):
        extended = lambda a, b: datum(axes[0].wrap(a), axes[1].wrap(b))  # noqa: E731
    start[1 - direction], end[1 - direction] = axes[1 - direction].around(points[1 - direction])
    return straddle(what, extended, (start[0], start[1]), (end[0], end[1]), centre)


def of_links(mesh: Mesh, direction: int, points: Any, length: Any, where: np.ndarray | None = None) -> np.ndarray:
    """Return k for the links centred on `points`: layers add in series along a link, in parallel across."""
    k = sample_k(mesh, points[0], points[1], where)
    if not callable(mesh.problem.k):
        return k
    start, end = list(points), list(points)
    start[direction], end[direction] = points[direction] - length / 2, points[direction] + length / 2
    series = straddle("k", mesh.problem.k, (start[0], start[1]), (end[0], end[1]), k, harmonic=True)
    if where is not None:  # what k does beyond a wall must not count, so leave such faces alone
        where = where & np.roll(where, 1, 1 - direction) & np.roll(where, -1, 1 - direction)
    elif mesh.grid.cut is not None:
        return series
    parallel = over_face(mesh, "k", mesh.problem.k, direction, points, k)
    parallel = parallel if where is None else np.where(where, parallel, k)
    both = np.where(series == k, parallel, np.sqrt(np.abs(series * parallel)))
    return np.where((parallel == k) | (parallel <= 0), series, both)
