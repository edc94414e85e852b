"""The parts of the equation inside the region."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bench.problems.data import sample
from bench.problems.domains import Mapped
from bench.problems.problem import PointSources
from bench.problems.scheme.conductivity import of_links, sample_k
from bench.problems.scheme.mesh import Mesh, Nodes, along, compact
from kernels.stencil import OFFSETS


@dataclass
class Term:
    """What flows into each node: Σ links[k]·(its k-th neighbour - u) - loss·u + load.

    The arrays broadcast over the mesh, except that with `at`, loss and load are lists for those nodes.
    """

    links: dict[int, np.ndarray] = field(default_factory=dict)
    loss: Any = 0.0
    load: Any = 0.0
    at: Nodes | None = None
    symmetric: bool = True
    jumps: bool = False


def _has_jumps(k: np.ndarray) -> bool:
    """Say whether adjacent values differ severalfold. Zeros are outside the region."""
    pairs = ((k[1:], k[:-1]), (k[:, 1:], k[:, :-1]))
    return any(((a > 0) & (b > 4 * a)).any() for pair in pairs for a, b in (pair, pair[::-1]))


def diffusion(mesh: Mesh) -> Iterator[Term]:
    for d, axis in enumerate(mesh.axes):
        points, used = list(mesh.points), None
        points[d] = np.expand_dims(axis.low + axis.step * (np.arange(axis.intervals) + 0.5), 1 - d)
        if mesh.grid.cut is not None and callable(mesh.problem.k):
            cut, lower, upper = mesh.grid.cut, list(mesh.box), list(mesh.box)
            lower[d], upper[d] = slice(0, -1), slice(1, None)
            used = (cut.interior[*lower] | cut.interior[*upper]) & (cut.arms[2 * d + 1][*lower] == 1)
        k = of_links(mesh, d, points, axis.step, used)
        faces = compact(k * mesh.domain.conductance(mesh.axes, d, *points)) * mesh.shares[1 - d] / axis.step**2
        nodes = np.arange(axis.count)[mesh.box[d]]
        for way, face in enumerate((nodes - 1, nodes), 2 * d):
            exists = along(d, axis.periodic | ((face >= 0) & (face < axis.intervals)))
            link = (faces if faces.shape[d] == 1 else faces.take(face % axis.intervals, d)) * exists
            yield Term({way: link * (mesh.arm(way) == 1) / mesh.widths[d]}, jumps=_has_jumps(k))


def held_walls(mesh: Mesh) -> Iterator[Term]:
    """Shortley and Weller's links, which end on the wall."""
    for way in range(4 if mesh.grid.cut else 0):
        d, sign, axis = way // 2, 2 * (way % 2) - 1, mesh.axes[way // 2]
        short = np.nonzero(mesh.arm(way) < 1)
        arm = mesh.arm(way)[short]
        wall = np.array(short) + [[float(part.start)] for part in mesh.box]
        middle = wall.copy()
        wall[d] = (wall[d] + sign * arm) % axis.intervals
        middle[d] = wall[d] - sign * arm / 2
        share = np.broadcast_to(mesh.shares[1 - d], mesh.shape)[short]
        k = of_links(mesh, d, mesh.grid.place(*middle), arm * axis.step)
        link = k * share / (arm * mesh.widths[d][short] * axis.step**2)
        yield Term(loss=link, load=link * mesh.grid.on_wall(*wall), at=(short[0], short[1]), symmetric=not len(arm))


def skew(mesh: Mesh) -> Iterator[Term]:
    """The mixed derivative, as conductances along the two diagonals of each cell."""
    if not isinstance(mesh.domain, Mapped):
        return
    i, j = np.indices([axis.intervals for axis in mesh.axes], sparse=True)
    centres = mesh.grid.place(i + 0.5, j + 0.5)
    cells = (
        sample_k(mesh, *centres) * mesh.domain.skew(mesh.axes, *centres) / (2 * mesh.axes[0].step * mesh.axes[1].step)
    )
    for d, axis in enumerate(mesh.axes):
        pads = [(1 - d, 1 - d), (d, d)]
        cells = np.pad(cells, pads, "wrap") if axis.periodic else np.pad(cells, pads)
    yield Term(
        {k: di * dj * cells[int(di > 0) :, int(dj > 0) :][mesh.box] for k, (di, dj) in enumerate(OFFSETS[4:], 4)}
    )


def reaction(mesh: Mesh) -> Iterator[Term]:
    yield Term(loss=compact(sample("c", mesh.problem.c, *mesh.points, mesh.active)) * mesh.volume)


def source(mesh: Mesh) -> Iterator[Term]:
    given = mesh.problem.source
    if not isinstance(given, PointSources):
        yield Term(load=-sample("source", given, *mesh.points, mesh.active) * mesh.volume)
        return
    # A strength is per unit of `measure`, which for a body of revolution includes the 2π.
    cell = (2 * np.pi if mesh.domain.coordinates == ("r", "z") else 1.0) * mesh.axes[0].step * mesh.axes[1].step
    for *point, strength in given.points:
        at = [(axis.wrap(p) - axis.low) / axis.step for axis, p in zip(mesh.axes, point, strict=True)]
        nodes = np.floor(at).astype(int) + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        weights = np.prod(1 - np.abs(nodes - at), axis=1)
        nodes = np.where([axis.periodic for axis in mesh.axes], nodes % mesh.grid.shape, nodes)
        nodes -= [part.start for part in mesh.box]
        within = ((nodes >= 0) & (nodes < mesh.shape)).all(1)
        yield Term(load=-strength * weights[within] / cell, at=(nodes[within, 0], nodes[within, 1]))
