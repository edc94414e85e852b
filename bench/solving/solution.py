"""The operations on a computed solution: its values, interpolation, integrals, fluxes and derivatives.

Users meet these as the methods of a `Result`, which adds the measured numbers. docs/problems.md#results describes
them. The numerical work is done by the system's `calculus` and `fluxes`, in `bench.problems`.
"""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError, choose
from bench.problems.system import System
from bench.solving.node_fields import conductivity_fields, fields_on_outlines, flux_density

if TYPE_CHECKING:
    import xarray as xr


@dataclass(eq=False, repr=False)
class Solution:
    """An iterate of a system, seen as a function on the problem's region.

    A *field* is an array with one value for each node of the grid. Its shape is (M + 1, N + 1), less one along a
    periodic coordinate, whose seam appears once. `a` and `b` are the domain's two coordinates, such as r and θ.
    """

    _system: System
    _iterate: np.ndarray | None = None
    """The unknowns, on the stencil's box. It is None if the task gave no answer, and every value is then NaN."""
    _remainder: np.ndarray | None = dataclass_field(default=None, kw_only=True)
    """The digits of the unknowns that did not fit into `_iterate`, if they are known."""

    @property
    def coordinate_names(self) -> tuple[str, str]:
        return self._system.grid.domain.coordinates

    @cached_property
    def values(self) -> np.ndarray:
        """The solution as a plain array, NaN outside the region."""
        return self._system.at_nodes(self._scheme_values)

    @cached_property
    def _scheme_values(self) -> np.ndarray:
        if self._iterate is None:
            return np.full(self._system.grid.shape, np.nan)
        return self._system.scheme_values(self._iterate)

    @cached_property
    def u(self) -> "xr.DataArray":
        """The solution on the domain's coordinates; polar and mapped domains also carry x and y."""
        import xarray as xr

        grid = self._system.grid
        dims = self.coordinate_names
        coords: dict[str, object] = {dims[0]: grid.a[:, 0], dims[1]: grid.b[0]}
        is_curvilinear = dims[1] not in ("y", "z")
        if is_curvilinear:
            x, y = grid.domain.physical(grid.a, grid.b)
            coords.update(x=(dims, x), y=(dims, y))
        return xr.DataArray(self.values, coords, dims, "u")

    def _checked_field(self, field: ArrayLike) -> np.ndarray:
        shape = self._system.grid.shape
        if np.shape(field) != shape:
            raise InputError(f"the field has shape {np.shape(field)}; give one of the solution's, {shape}")
        return np.asarray(field, float)

    @overload
    def at(self, a: float, b: float, field: ArrayLike | None = None) -> float: ...
    @overload
    def at(self, a: ArrayLike, b: ArrayLike, field: ArrayLike | None = None) -> float | np.ndarray: ...
    def at(self, a: ArrayLike, b: ArrayLike, field: ArrayLike | None = None) -> float | np.ndarray:
        """Interpolate the solution, or another field on its nodes, at one point or at arrays of points."""
        calculus = self._system.calculus
        if field is None:
            values = calculus.interpolate(self._scheme_values, a, b)
        else:  # Only the solution is known to take the walls' Dirichlet values.
            values = calculus.interpolate(self._checked_field(field), a, b, walls=False)
        return values if values.ndim else float(values)

    def integral(self, field: ArrayLike | None = None) -> float:
        """Integrate the solution, or another field on its nodes, over the region to second order."""
        if field is None:
            return self._system.calculus.integral(self._scheme_values)
        return self._system.calculus.integral(self._checked_field(field), walls=False)

    @property
    def area(self) -> float:
        """The region's area on this grid; the volume, for a body of revolution."""
        return self._system.calculus.area

    @property
    def flux(self) -> Callable[[str], float]:
        """`flux(side)` is ∫ n·k∇u over a side, wall or body, or over both sides of a coordinate. Positive flows in."""
        # This is a property, and not a method, so that `Result` can combine it with a quantity of the same name.
        return self._flux

    def _flux(self, side: str) -> float:
        domain = self._system.grid.domain
        side = choose("side", side, [*domain.sides, *domain.walls, *domain.coordinates])
        parts = [f"{side}_min", f"{side}_max"] if side in domain.coordinates else [side]
        if side == "wall":  # The sides of the box that were given no condition count as part of the wall.
            parts.extend(self._system.problem.sides_in_wall)
        return sum(self._fluxes_by_side.get(part, 0.0) for part in parts)

    @cached_property
    def _fluxes_by_side(self) -> dict[str, float]:
        if self._iterate is None:
            return dict.fromkeys(self._system.problem.sides, math.nan)
        return self._system.fluxes(self._scheme_values, self._remainder)

    def derivative(self, direction: int) -> np.ndarray:
        """Return the derivative of u at the nodes, along the first coordinate (0) or the second (1)."""
        return self._system.calculus.derivative(self._scheme_values, direction)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (∂u/∂x, ∂u/∂y) at the nodes; (∂u/∂r, ∂u/∂z) on a body of revolution."""
        return self._system.grid.gradient(self.derivative(0), self.derivative(1))

    @cached_property
    def velocity(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The two components of the velocity at the nodes, if the problem is a flow."""
        velocity_of = self._system.problem.velocity
        if velocity_of is None:
            return None
        first, second = velocity_of(self)
        return self._checked_field(first), self._checked_field(second)

    @cached_property
    def _fields(self) -> dict[str, np.ndarray]:
        """u, k, the flux density and any velocity, as fields on the grid, by name."""
        system = self._system
        k = conductivity_fields(system.grid)
        # `derivative` is passed by, since a `Result` would take that for a quantity's reading of the gradient.
        gradient = system.grid.gradient(*(system.calculus.derivative(self._scheme_values, each) for each in (0, 1)))
        fields = {"u": self.values, **k}
        fields["flux_x"], fields["flux_y"] = flux_density(k, gradient)
        if self.velocity is not None:
            fields["velocity_x"], fields["velocity_y"] = self.velocity
        return fields

    def _on_all_nodes(self, where_moved: bool) -> dict[str, np.ndarray]:
        """Return the same on all (M + 1, N + 1) nodes, so with a periodic seam twice, and the nodes' x and y."""
        grid = self._system.grid
        arrays = {name: grid.repeat_seam(field) for name, field in self._fields.items()}
        arrays["x"], arrays["y"] = grid.domain.physical(*np.meshgrid(*grid.lines, indexing="ij"))
        outlines = self._system.on_outlines(self._scheme_values, where_moved)
        if outlines is None:
            return arrays

        changes = fields_on_outlines(outlines, is_tensor="k" not in arrays)
        if where_moved:
            x, y = outlines.points.T
            changes |= {"u": grid.repeat_seam(self._scheme_values).flat[outlines.nodes], "x": x, "y": y}
            others = {name: field for name, field in self._fields.items() if name not in changes}
            changes |= {name: np.asarray(self.at(x, y, field)) for name, field in others.items()}
        for name, values in changes.items():
            arrays[name] = arrays[name].copy()
            arrays[name].flat[outlines.nodes] = values
        return arrays

    def fields_on_all_nodes(self) -> dict[str, np.ndarray]:
        """Return what a figure or a stored solution needs: u, k, the flux density, any velocity, and x and y.

        Each array covers all (M + 1, N + 1) nodes. Those that a graded grid has moved are given where they have moved
        to, so that a picture follows the walls.
        """
        return self._on_all_nodes(where_moved=True)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write u, its coordinates, k and the flux density -k∇u to a .vtk, .vtu, .nc or .csv file. Return its path."""
        from bench.solving import saving

        problem = self._system.problem
        if self._iterate is None:
            raise InputError(f'there is no solution of "{problem.name}" to save; see the result\'s status and message')
        coordinates = dict(zip(self.coordinate_names, self._system.grid.lines, strict=True))
        contents = saving.Contents(problem.name, coordinates, self._on_all_nodes, self._system.cells)
        return saving.save(path, contents)
