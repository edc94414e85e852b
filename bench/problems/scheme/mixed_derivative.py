"""The mixed derivative, which a `Mapped` domain or a `Tensor` with an xy adds to the operator.

It is written on *elements*: the rectangles between four nodes, which an array of shape (M, N) covers. With m the
coefficient of the mixed derivative in an element and h₀, h₁ the steps, the element links its corners crosswise::

    (i, j + 1) o       o (i + 1, j + 1)
                 ╲   ╱
                   ╳          the link along ╱ is m/(2·h₀·h₁), and that along ╲ is -m/(2·h₀·h₁)
                 ╱   ╲
        (i, j) o       o (i + 1, j)

For a constant m, that is the usual central difference for 2m·∂²u/∂x∂y. These links and those of `transport` make the
nine-point stencil.
"""

from collections.abc import Iterator

import numpy as np

from bench.problems.data import require, sample
from bench.problems.domains import Mapped
from bench.problems.media import Tensor
from bench.problems.scheme.conductivity import Conductivity, sample_k
from bench.problems.scheme.indexing import CORNER_NEIGHBOURS, Points
from bench.problems.scheme.links import link_midpoints
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term
from kernels.neighbours import OFFSETS

_TINY = 1e-300
"""The least denominator of a harmonic mean, so that the mean of two zeros is zero."""


def corner_links(mesh: Mesh) -> Iterator[Term]:
    """Yield the links to the four corner neighbours, if the operator has a mixed derivative."""
    k = mesh.problem.k
    is_uncut = None  # it flags the elements that no Dirichlet wall cuts, if there are such walls
    if isinstance(mesh.domain, Mapped):
        centres = _element_centres(mesh)
        coefficient = (_k_on_elements(mesh) if callable(k) else k) * mesh.domain.skew(mesh.axes, *centres)
    elif isinstance(k, Tensor) and k.skewed:
        coefficient, is_uncut = _tensor_coefficient(mesh, k)
    else:
        return
    strengths = _elements_round_nodes(mesh, coefficient / (2 * mesh.axes[0].step * mesh.axes[1].step), beyond_box=0)

    # A node next to a Dirichlet wall goes without the mixed derivative, which costs only O(h²) in the solution.
    keeps_links: np.ndarray | bool = True
    if is_uncut is not None and not mesh.whole:
        keeps_links = np.all(list(_elements_round_nodes(mesh, is_uncut, beyond_box=True).values()), axis=0)

    links = {}
    for neighbour, strength in strengths.items():
        di, dj = OFFSETS[neighbour]
        links[neighbour] = di * dj * strength * keeps_links
    yield Term(links=links, symmetric=is_uncut is None)


def _element_centres(mesh: Mesh) -> Points:
    i, j = np.indices([axis.intervals for axis in mesh.axes], sparse=True)
    return mesh.grid.coordinates_at(i + 0.5, j + 0.5)


def _k_on_elements(mesh: Mesh) -> np.ndarray:
    """Return k in each element, from the four links along its edges. It is zero if a wall cuts one of them.

    It is the geometric mean, over the two directions, of the harmonic means of opposite links. A mixed derivative
    that is scaled by this cannot outweigh those links, so the operator stays definite where k jumps.
    """
    whole_mesh = Mesh(mesh.grid, whole=True)
    conductivity = Conductivity(whole_mesh)
    product = np.ones((1, 1))
    for direction, axis in enumerate(mesh.axes):
        points, used = link_midpoints(whole_mesh, direction)
        k = conductivity(direction, points, axis.step, used)
        if used is not None:
            k = k * used
        k = np.broadcast_to(k, np.broadcast_shapes(points[0].shape, points[1].shape))

        across = 1 - direction
        elements = np.arange(mesh.axes[across].intervals)
        lower_edge = k.take(elements, across, mode="wrap")
        upper_edge = k.take(elements + 1, across, mode="wrap")
        product = product * 2 * lower_edge * upper_edge / np.maximum(lower_edge + upper_edge, _TINY)
    return np.sqrt(product)


def _tensor_coefficient(mesh: Mesh, k: Tensor) -> tuple[np.ndarray, np.ndarray | None]:
    """Return a tensor's mixed coefficient in each element, and flag the elements that no Dirichlet wall cuts.

    The ratio xy/√(xx·yy), which lies between -1 and 1, is taken at the element's centre, and is multiplied by
    `_k_on_elements`, which stands for √(xx·yy). The flags are None if there are no Dirichlet walls.
    """
    centres = _element_centres(mesh)
    k_on_elements = _k_on_elements(mesh)
    is_uncut = None if mesh.grid.cut is None else k_on_elements > 0
    xy = sample("k's xy", k.xy, *centres, is_uncut)
    limit = np.sqrt(sample_k(mesh, 0, centres, is_uncut) * sample_k(mesh, 1, centres, is_uncut))
    is_definite = (np.abs(xy) < limit) | (limit == 0)  # the limit is zero in the elements that were not sampled
    require("k's xy", is_definite, xy, *centres, "make xy² less than xx·yy, so that k is positive definite")
    metric = mesh.domain.conductance(mesh.axes, 0, *centres)
    return xy / np.where(limit > 0, limit, 1) * k_on_elements * metric, is_uncut


def _elements_round_nodes(mesh: Mesh, on_elements: np.ndarray, beyond_box: float) -> dict[int, np.ndarray]:
    """Return, for each corner neighbour, the value in the element between each node of the mesh and that neighbour.

    Elements past a side that is not periodic have the value `beyond_box`.
    """
    padded = on_elements
    for direction, axis in enumerate(mesh.axes):
        pads = [(0, 0), (0, 0)]
        pads[direction] = (1, 1)
        padded = np.pad(padded, pads, "wrap") if axis.periodic else np.pad(padded, pads, constant_values=beyond_box)

    # After the padding, node i lies between elements i and i + 1, in each direction.
    by_neighbour = {}
    for neighbour in CORNER_NEIGHBOURS:
        di, dj = OFFSETS[neighbour]
        by_neighbour[neighbour] = padded[max(di, 0) :, max(dj, 0) :][mesh.box]
    return by_neighbour
