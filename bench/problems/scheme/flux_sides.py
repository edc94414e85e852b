"""The terms of the box's sides that have a flux condition: any condition but a Dirichlet or a periodic one.

A side is divided into segments, each of which bounds the cell of one node. The condition gives the flux in through a
unit of area as inflow - conductance·u, so a segment adds area·inflow to its node's load, and area·conductance to its
diagonal term. On a plain side, that equals central differences with a ghost node.

`flux_walls` does the same for walls, on which the nodes do not lie.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.errors import InputError
from bench.problems.boundary import Condition, Surface
from bench.problems.data import Datum, mean_across_jumps, sample
from bench.problems.geometry.segments import Segments, mean, wrapped
from bench.problems.media import Piecewise, Tensor
from bench.problems.scheme.conductivity import k_along, sample_k
from bench.problems.scheme.indexing import (
    LOWER_NEIGHBOUR,
    SIDES,
    UPPER_NEIGHBOUR,
    Nodes,
    Side,
    compact,
    varying_along,
)
from bench.problems.scheme.mesh import Mesh
from bench.problems.scheme.terms import Term

if TYPE_CHECKING:
    from bench.problems.geometry.apertures import Apertures

_SHORTEST_SEGMENT = 1e-9
"""A segment that overlaps a stretch of a `Split` by fewer steps than this only touches its end."""
_INSET = 1e-9
"""Piecewise data are read this many steps inside the box, since a material may end right on the side."""
_LENGTH_DECIMALS = 10
"""Lengths in steps are rounded to this many decimals, so that equal segments give exactly equal coefficients."""


class _SideSegments(NamedTuple):
    """Segments of one side. Each has a row (i, j) in `nodes`, and an entry in the other arrays.

    `low` and `high` are its ends, as coordinates along the side, and `sample_at` is where its data are evaluated.
    """

    nodes: np.ndarray
    low: np.ndarray
    high: np.ndarray
    sample_at: np.ndarray

    def where(self, chosen: np.ndarray) -> "_SideSegments":
        return _SideSegments(*(part[chosen] for part in self))


def side_terms(mesh: Mesh) -> Iterator[Term]:
    """Yield the terms of each stretch of a side that has a flux condition."""
    for side in SIDES:
        name, side_condition = mesh.grid.side(side.direction, side.end)
        if side_condition is None or side_condition.is_dirichlet or side_condition.is_periodic:
            continue
        all_segments = _segments_of_side(mesh, side, side_condition.is_split)
        for condition, low, high in side_condition.stretches():
            if condition.is_dirichlet:
                continue
            segments = _clipped_to_stretch(all_segments, low, high, mesh.axes[side.along].step)
            if len(segments.nodes):
                yield from _stretch_terms(mesh, side, name, condition, segments)


def _segments_of_side(mesh: Mesh, side: Side, is_split: bool) -> _SideSegments:
    """Return the segments of a side that belong to nodes with equations. Their nodes are indices into the mesh."""
    if mesh.cut_cells is None:
        segments = _segments_of_whole_cells(mesh, side, is_split)
    else:
        segments = _segments_of_cut_cells(mesh, side, mesh.cut_cells)
    nodes, has_equation = mesh.from_grid_indices(segments.nodes)
    if mesh.active is not None:
        has_equation[has_equation] = mesh.active[*nodes[has_equation].T]
    return segments._replace(nodes=nodes).where(has_equation)


def _segments_of_whole_cells(mesh: Mesh, side: Side, is_split: bool) -> _SideSegments:
    """Return a segment for each of the grid's nodes on a side. It reaches half a step each way, within the box."""
    axis = mesh.axes[side.along]
    # The cell on a periodic seam lies under both the first and the last stretch of a Split, so it gets two halves.
    halves_the_seam = axis.periodic and is_split
    index = np.arange(axis.count + 1 if halves_the_seam else axis.count)
    at_nodes = np.linspace(axis.low, axis.high, axis.intervals + 1)[index]
    low, high = axis.around(at_nodes)
    if halves_the_seam:
        low = np.clip(low, axis.low, axis.high)
        high = np.clip(high, axis.low, axis.high)

    nodes = np.zeros((len(index), 2), int)
    nodes[:, side.direction] = side.line(mesh.grid.shape)
    nodes[:, side.along] = index % axis.count
    return _SideSegments(nodes, low, high, at_nodes)


def _segments_of_cut_cells(mesh: Mesh, side: Side, cut_cells: "Apertures") -> _SideSegments:
    """Return the segments of the region's boundary that lie on a side, with their nodes as indices into the grid."""
    axis = mesh.axes[side.along]
    boundary = cut_cells.boundary_segments
    on_side = boundary.where(boundary.side == side.number)
    ends_in_steps = np.sort([on_side.start[:, side.along], on_side.end[:, side.along]], axis=0)
    low, high = axis.low + axis.step * ends_in_steps
    nodes = on_side.node
    if axis.periodic:  # a segment that lies across the seam is cut in two there
        seam = np.where(low < axis.low, axis.low, axis.high)
        crosses_seam = (low < seam) & (seam < high)
        low = np.concatenate([low, seam[crosses_seam]])
        high = np.concatenate([np.where(crosses_seam, seam, high), high[crosses_seam]])
        nodes = np.concatenate([nodes, nodes[crosses_seam]])
    middle = (low + high) / 2
    shift_into_box = axis.wrap(middle) - middle
    return _SideSegments(nodes, low + shift_into_box, high + shift_into_box, middle + shift_into_box)


def _clipped_to_stretch(segments: _SideSegments, first: float, last: float, step: float) -> _SideSegments:
    """Return the parts of segments between two coordinates. A segment that is shortened is sampled at its middle."""
    low = np.maximum(segments.low, first)
    high = np.minimum(segments.high, last)
    is_intact = (low == segments.low) & (high == segments.high)
    overlaps = high - low > _SHORTEST_SEGMENT * step
    sample_at = np.where(is_intact, segments.sample_at, (low + high) / 2)
    return _SideSegments(segments.nodes, low, high, sample_at).where(overlaps)


def _stretch_terms(mesh: Mesh, side: Side, name: str, condition: Condition, segments: _SideSegments) -> Iterator[Term]:
    """Yield the terms of one condition, which holds on these segments of a side."""
    nodes = (segments.nodes[:, 0], segments.nodes[:, 1])
    surface = _surface(mesh, side, name, segments)
    length_in_steps = ((segments.high - segments.low) / mesh.axes[side.along].step).round(_LENGTH_DECIMALS)
    # Like the links normal to the side, the flux through it is divided by the Shortley-Weller width.
    share = length_in_steps / mesh.widths_at(side.direction, nodes)
    area = mesh.domain.side_area(mesh.axes, side.direction, *surface.points) * share / mesh.axes[side.direction].step

    conductance, inflow = condition.checked_flux_coefficients(surface)
    yield Term(diagonal_term=area * conductance, load=area * inflow, nodes=nodes, side=name)

    coefficient = _tangential_coefficient(mesh, side, condition, surface)
    if coefficient.any():
        _check_tangential_flux(mesh, side, name, condition)
        yield _tangential_term(mesh, side, surface, nodes, area * coefficient)


def _surface(mesh: Mesh, side: Side, name: str, segments: _SideSegments) -> Surface:
    """Return the segments as a condition sees them, with a way to evaluate its data and k on each.

    Piecewise data are averaged exactly over each segment. A function is sampled at one point, unless it jumps within
    the segment; then it is averaged too.
    """
    normal_axis = mesh.axes[side.direction]
    position = np.full(len(segments.nodes), mesh.domain.ranges[side.direction][side.end])
    inset = _INSET * normal_axis.step
    inner_position = np.clip(position, normal_axis.low + inset, normal_axis.high - inset)
    on_side = Segments(side.along, position, segments.low, segments.high)
    just_inside = Segments(side.along, inner_position, segments.low, segments.high)
    points = on_side.points(segments.sample_at, position)

    def averaged_at_jumps(what: str, datum: Datum, sampled: np.ndarray) -> np.ndarray:
        starts = on_side.points(segments.low, position)
        ends = on_side.points(segments.high, position)
        return mean_across_jumps(what, wrapped(datum, mesh.axes), starts, ends, sampled)

    def evaluate(letter: str, datum: Datum) -> np.ndarray:
        if isinstance(datum, Piecewise):
            means, _ = mean(datum, mesh.axes, just_inside, positive=False)
            return means
        return averaged_at_jumps(letter, datum, sample(f"{letter} on {name}", datum, *points))

    def normal_k() -> np.ndarray:
        datum = k_along(mesh, side.direction).datum
        if isinstance(datum, Piecewise):
            means, _ = mean(datum, mesh.axes, just_inside)
            return np.nan_to_num(means)  # the mean is NaN where k is zero all along a segment
        return averaged_at_jumps("k", datum, sample_k(mesh, side.direction, points))

    return Surface(name, points, evaluate, normal_k)


def _tangential_coefficient(mesh: Mesh, side: Side, condition: Condition, surface: Surface) -> np.ndarray:
    """Return β on each segment, where -β·∂u/∂s is the part of the inflow that depends on the slope along the side.

    An oblique condition has ∂u/∂n = g - t·∂u/∂s, which gives β = k·t. A tensor's flux through a side includes
    ±xy·∂u/∂s, which a condition that states only ∂u/∂n has left out.
    """
    coefficient: np.ndarray = np.zeros(1)
    if condition.tangential_weight is not None:
        coefficient = surface.k() * surface.sample("t", condition.tangential_weight)
    k = mesh.problem.k
    if isinstance(k, Tensor) and k.skewed and condition.states_derivative:
        coefficient = coefficient - side.outward_sign * surface.sample("xy", k.xy)
    return coefficient


def _check_tangential_flux(mesh: Mesh, side: Side, name: str, condition: Condition) -> None:
    """Refuse a flux that depends on ∂u/∂s, where walls or the polar axis may break the line of nodes along the side."""
    meets_polar_axis = side.direction == 1 and mesh.has_polar_axis
    if not (mesh.domain.walls or mesh.grid.has_zero_conductivity or meets_polar_axis):
        return
    if condition.tangential_weight is not None:
        kind = "oblique"
        remedy = "Neumann or Robin"
    else:
        kind = "Tensor's"
        remedy = "Flux or Convective"
    raise InputError(
        f'the {kind} {type(condition).__name__} side "{name}" meets a wall or the axis; use {remedy} there'
    )


def _tangential_term(mesh: Mesh, side: Side, surface: Surface, nodes: Nodes, weight: np.ndarray) -> Term:
    """Return the inflow -weight·∂u/∂s through each segment, as links between the nodes along the side.

    The derivative is a central difference. At an end of the side, one link is missing and the cell's share is 1/2,
    which makes it a one-sided difference.
    """
    axis = mesh.axes[side.along]
    per_coordinate = weight / mesh.domain.arc(mesh.axes, side.direction, *surface.points)
    by_node = np.bincount(nodes[side.along], per_coordinate, mesh.shape[side.along])
    along_side = compact(varying_along(side.along, by_node) / (2 * axis.step * mesh.cell_shares[side.along]))
    is_on_side = varying_along(side.direction, np.arange(mesh.shape[side.direction]) == side.line(mesh.shape))
    link = is_on_side * along_side

    index = np.arange(axis.count)[mesh.box[side.along]]
    has_lower = varying_along(side.along, axis.periodic | (index != 0))
    has_upper = varying_along(side.along, axis.periodic | (index != axis.intervals))
    links = {LOWER_NEIGHBOUR[side.along]: link * has_lower, UPPER_NEIGHBOUR[side.along]: -link * has_upper}
    return Term(links=links, side=surface.name, symmetric=False)
