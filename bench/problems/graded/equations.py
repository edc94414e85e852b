"""The equations on a graded grid, in the form that `bench.problems.scheme` turns into a stencil.

As there, all that flows into a node adds up to zero. But the terms are not divided by the size of a cell: a link is a
true conductance, per radian on an `Axisymmetric` domain. So the matrix is symmetric, but for a wind or an oblique side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bench.problems.data import is_zero
from bench.problems.graded import media
from bench.problems.graded.elements import Elements
from bench.problems.graded.grid import GradedGrid
from bench.problems.graded.locating import locate
from bench.problems.graded.walls import Wall, conductivity_on, find_fixed_nodes, find_walls, surface_of
from bench.problems.media import Tensor
from bench.problems.polygons import as_complex, dot
from bench.problems.problem import PointSources
from bench.problems.scheme.block import Block
from bench.problems.scheme.dirichlet import flag_unknowns
from bench.problems.scheme.terms import Term
from bench.problems.scheme.transport import JUMP_RATIO, bernoulli
from kernels.neighbours import OFFSETS

_LARGEST_PECLET_IF_NEGATIVE = 1
"""The link opposite an obtuse angle is negative. A strong wind must not enlarge it, or it would outweigh the rest."""

_NEIGHBOUR_OF_STEP = np.zeros((3, 3), np.int8)
"""The index in `OFFSETS` of each step in i and j. Negative indices count from the end."""
_NEIGHBOUR_OF_STEP[*np.transpose(OFFSETS)] = np.arange(len(OFFSETS))


class Exchange(NamedTuple):
    """What flows in through one wall with a flux condition: load - diagonal_term·u at each node of each edge.

    `slope_link` is not zero if the flux depends on the slope along the wall. Each node of an edge then also gains
    slope_link·(u at the edge's first node - u at its second).
    """

    wall: Wall
    diagonal_term: np.ndarray
    load: np.ndarray
    slope_link: np.ndarray


class GradedBlock(Block):
    """The equations of all the nodes of a graded grid. The fixed nodes have them too, which gives the fluxes.

    Attributes:
        links: The conductance from each node to each of its 4 or 8 neighbours, indexed as [neighbour, node].
        diagonal_term, load: The rest of each node's terms, those of the `exchanges` included.
        node_volumes: The volume that belongs to each node.
    """

    may_have_pockets = True
    stretched = True

    def __init__(self, grid: GradedGrid) -> None:
        self._grid = grid
        self.walls = list(find_walls(grid))
        fixed = find_fixed_nodes(self.walls, grid)
        is_unknown = flag_unknowns(grid, fixed)
        box = (_kept_lines(is_unknown, grid.periodic[0]), _kept_lines(is_unknown.T, grid.periodic[1]))
        super().__init__(grid, fixed, box, is_unknown[box])
        self.cell_size = 2 * np.pi if grid.is_radial else 1.0

        if len(grid.triangles.triangles):
            self.distorted = grid.as_field(grid.triangulation.has_moved)[box]

        k = grid.problem.k
        is_nine_point = len(grid.triangles.triangles) > 0 or (isinstance(k, Tensor) and k.skewed)
        self.links = np.zeros((8 if is_nine_point else 4, grid.node_count))
        self.diagonal_term = np.zeros(grid.node_count)
        self.load = np.zeros(grid.node_count)
        self.node_volumes = np.zeros(grid.node_count)
        self._k_range = (np.inf, 0.0)
        for elements in grid.elements:
            self._add_transport(elements)
            self._add_volume_terms(elements)
        self._add_point_sources()
        self.exchanges = list(self._find_exchanges())
        for exchange in self.exchanges:
            self._add_exchange(exchange)

    def _by_node(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(nodes.ravel(), values.ravel(), self._grid.node_count)

    def _link(self, start: np.ndarray, end: np.ndarray, conductance: np.ndarray) -> None:
        """Add a link to the equation of each node in `start`."""
        columns = len(self._grid.lines[1])
        neighbour = _NEIGHBOUR_OF_STEP[end // columns - start // columns, end % columns - start % columns]
        np.add.at(self.links.ravel(), neighbour * np.int64(self._grid.node_count) + start, conductance)

    def _add_transport(self, elements: Elements) -> None:
        """Add diffusion, and the wind by exponential fitting along each edge, as Xu and Zikatanov (1999) do."""
        grid = self._grid
        k = grid.conductivity(elements.triangles, elements.centres)
        self._k_range = (min(self._k_range[0], k.xx.min()), max(self._k_range[1], k.xx.max()))
        drift = None
        if grid.problem.wind is not None:
            wind = media.wind(grid.layout.zones, grid.triangulation.zone[elements.triangles], elements.centres)
            drift = as_complex(k.solve(wind))
        for first, second, conductance in elements.edges(k):
            forward = backward = conductance
            if drift is not None:
                peclet = dot(drift, elements.corners[second] - elements.corners[first])
                limit = np.where(conductance < 0, _LARGEST_PECLET_IF_NEGATIVE, np.inf)
                peclet = peclet.clip(-limit, limit)
                forward = conductance * bernoulli(peclet)
                backward = conductance * bernoulli(-peclet)
            self._link(elements.nodes[first], elements.nodes[second], forward)
            self._link(elements.nodes[second], elements.nodes[first], backward)

    def _add_volume_terms(self, elements: Elements) -> None:
        grid = self._grid
        zones = grid.triangulation.zone[elements.triangles]

        def integrals(name: str) -> np.ndarray:
            values = grid.layout.zones.evaluate(name, zones, elements.centres)
            return self._by_node(elements.nodes, values * elements.volumes)

        self.node_volumes += self._by_node(elements.nodes, elements.volumes)
        if not is_zero(grid.problem.c):
            self.diagonal_term += integrals("c")
        source = grid.problem.source
        if not isinstance(source, PointSources) and not is_zero(source):
            self.load -= integrals("the source")

    def _add_point_sources(self) -> None:
        """Share each point source among the corners of its triangle. It is usually right on a node."""
        source = self._grid.problem.source
        if isinstance(source, PointSources):
            points = np.array(source.points, float)
            found = locate(self._grid, points[:, :2])
            nodes = self._grid.triangulation.vertices(found.triangles)
            strengths = np.where(self._grid.is_active[found.triangles], points[:, 2], 0)
            self.load -= self._by_node(nodes, found.weights * strengths / self.cell_size)

    def _find_exchanges(self) -> Iterator[Exchange]:
        for wall in self.walls:
            condition = wall.condition
            if condition.is_dirichlet or condition.is_periodic:
                continue
            surface = surface_of(wall, self._grid)
            conductance, inflow = condition.checked_flux_coefficients(surface)

            # The inflow has a part -β·∂u/∂s, where s runs along the edge.
            beta = np.zeros(len(wall.vectors))
            tangents = wall.vectors / np.abs(wall.vectors)
            if condition.tangential_weight is not None:  # A user's s rises with its coordinate.
                beta += surface.k() * surface.sample("t", condition.tangential_weight) * (tangents.real + tangents.imag)
            k = self.problem.k
            if isinstance(k, Tensor) and k.skewed and condition.states_derivative:
                # This is -n·K·t. Such a condition is allowed only on a side of the box.
                beta += conductivity_on(wall, self._grid).xy * (tangents.real**2 - tangents.imag**2)
            slope_link = beta * wall.areas / np.abs(wall.vectors)
            yield Exchange(wall, wall.areas * conductance, wall.areas * inflow, slope_link)

    def _add_exchange(self, exchange: Exchange) -> None:
        nodes = exchange.wall.nodes
        np.add.at(self.diagonal_term, nodes, exchange.diagonal_term)
        np.add.at(self.load, nodes, exchange.load)
        if exchange.slope_link.any():
            self._link(nodes[0], nodes[1], -exchange.slope_link[0])
            self._link(nodes[1], nodes[0], exchange.slope_link[1])

    def _on_block(self, flat: np.ndarray) -> np.ndarray:
        return self._grid.summed(flat)[..., *self.box]

    def terms(self) -> Iterator[Term]:
        has_wind = self.problem.wind is not None
        least_k, greatest_k = self._k_range
        yield Term(
            links=dict(enumerate(self._on_block(self.links))),
            diagonal_term=self._on_block(self.diagonal_term),
            load=self._on_block(self.load),
            symmetric=not has_wind and not any(exchange.slope_link.any() for exchange in self.exchanges),
            jumps=greatest_k > JUMP_RATIO * least_k or self._has_barrier(),
            convective=has_wind,
        )

    def _has_barrier(self) -> bool:
        """Say whether a wall within the box does not hold u. To a solver, that is a jump in k to 0."""
        layout = self._grid.layout
        walls = [each for each in layout.outlines if each.side is None and not layout.zones.in_region[each.right]]
        return layout.has_zero_pixels or not all(wall.is_dirichlet for wall in walls)

    def volumes(self) -> np.ndarray:
        return self._on_block(self.node_volumes)

    def resized(self, intervals: int) -> Block:
        return GradedBlock(GradedGrid(self._grid.layout, intervals, intervals))


def _kept_lines(is_unknown: np.ndarray, is_periodic: bool) -> slice:
    """Return the rows of an array of flags, without a first or a last one that has no unknowns."""
    if is_periodic:
        return slice(0, len(is_unknown))
    return slice(0 if is_unknown[0].any() else 1, len(is_unknown) - (0 if is_unknown[-1].any() else 1))
