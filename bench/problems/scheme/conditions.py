"""The terms of the sides through which a flux is given."""

from collections.abc import Iterator

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Neumann, Oblique, Robin
from bench.problems.data import require, sample
from bench.problems.scheme.conductivity import over_face, sample_k
from bench.problems.scheme.mesh import SIDES, Mesh, along, compact, edge
from bench.problems.scheme.terms import Term


def _side(mesh: Mesh, d: int, end: int) -> Iterator[Term]:
    name, condition = mesh.grid.side(d, end)
    if not isinstance(condition, Neumann | Robin | Oblique):
        return
    points, e = list(mesh.points), 1 - d
    points[d] = points[d][edge(d, end)]
    active = None if mesh.active is None else mesh.active[edge(d, end)]

    def datum(letter: str) -> np.ndarray:
        what, given = f"{letter} on {name}", getattr(condition, letter)
        return over_face(mesh, what, given, d, points, sample(what, given, points[0], points[1], active))

    def spread(values: np.ndarray) -> np.ndarray:
        return along(d, np.arange(mesh.shape[d]) == end * (mesh.shape[d] - 1)) * compact(values)

    k = over_face(mesh, "k", mesh.problem.k, d, points, sample_k(mesh, points[0], points[1], active))
    area = k * mesh.domain.side_area(mesh.axes, d, *points) * mesh.shares[e] / mesh.axes[d].step
    if active is not None:
        area = area * active / mesh.widths[d][edge(d, end)]
    if isinstance(condition, Robin):
        b = datum("b") if active is None else np.where(active, datum("b"), 1.0)
        require(f"b on {name}", b != 0, b, points[0], points[1], "keep it non-zero, or use Dirichlet")
        area = area / b
        yield Term(loss=spread(area * datum("a")))
    yield Term(load=spread(area * datum("g")))
    if isinstance(condition, Oblique):
        if active is not None or (d and mesh.polar_axis):
            raise InputError(f'the oblique side "{name}" meets a wall or the axis; use Neumann or Robin there')
        drift = spread(
            area * datum("t") / (2 * mesh.axes[e].step * mesh.shares[e] * mesh.domain.arc(mesh.axes, d, *points))
        )
        nodes, axis = np.arange(mesh.grid.shape[e])[mesh.box[e]], mesh.axes[e]
        below, above = (along(e, axis.periodic | (nodes != last)) for last in (0, axis.intervals))
        yield Term({2 * e: drift * below, 2 * e + 1: -drift * above}, symmetric=not drift.any())


def sides(mesh: Mesh) -> Iterator[Term]:
    for d, end in SIDES:
        yield from _side(mesh, d, end)
