"""The result of one solve."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bench.errors import InputError, choose
from bench.problems.system import System
from bench.status import Status

if TYPE_CHECKING:
    import xarray as xr

Trace = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Iterations, relative residuals, and probe values."""
_MISSES_A_LAYER = "the gradient within a layer thinner than a cell is unresolved, and an integral of it leaves that out"


class _CallableNumber(float):
    """What `result.flux` is if a quantity has that name too."""

    function: Callable[[str], float]

    def __call__(self, side: str) -> float:
        return self.function(side)


class Result:
    """One task's outcome. Its attributes are the dataset's variables, and each quantity by its name.

    `quantity_errors` holds how far iteration error has moved each quantity, and is infinite for one that is lost in
    rounding. `history` and `probes` repeat the solve when first read, so that recording them is never timed.
    """

    iterations_run: float = math.nan
    time_run = setup_time = time_spread = math.nan
    residual = iteration_error = flux_error = solution_range = convergence_factor = omega_used = math.nan
    error_max = error_mean = error_l2 = math.nan
    has_theory = False
    _has_given_slopes = False
    exception: BaseException | None = None
    """What was raised, if the status is `error`."""

    def __init__(
        self, system: System, status: Status, message: str, threads: int, iterate: np.ndarray | None = None
    ) -> None:
        self._system, self._iterate, self._grid, self._calculus = system, iterate, system.grid, system.calculus
        self.unresolved, self.off_grid = float(system.unresolved), float(system.off_grid)
        self.corner_offset = system.corner_offset
        self.source_offset = system.source_offset
        self.status, self.message, self.defect, self.threads = status, message, system.defect, threads
        self.quantities = dict.fromkeys(system.problem.quantities, math.nan)
        self.quantity_errors = dict(self.quantities)
        self.time_samples: list[float] = []
        self.replay: Callable[[int | None, bool], Trace] | None = None

    @property
    def iterations(self) -> float:
        return self.iterations_run if self.status == Status.CONVERGED else math.nan

    @property
    def time(self) -> float:
        return self.time_run if self.status == Status.CONVERGED else math.nan

    @property
    def omega_theory(self) -> float:
        return self._system.theory if self.has_theory else math.nan

    @property
    def coordinate_names(self) -> tuple[str, str]:
        return self._grid.domain.coordinates

    def __getattr__(self, name: str) -> float:
        try:
            return self.__dict__["quantities"][name]
        except KeyError:
            raise AttributeError(f'a result has no attribute or quantity "{name}"') from None

    def __repr__(self) -> str:
        spent = f"{self.iterations_run} iterations, {self.time_run:.3g} s"
        return f"<Result {self.status}: {spent}, residual {self.residual:.3g}>"

    @cached_property
    def values(self) -> np.ndarray:
        """The solution as a plain array, NaN outside the region."""
        return np.full(self._grid.shape, np.nan) if self._iterate is None else self._system.nodes(self._iterate)

    @cached_property
    def _extended(self) -> np.ndarray:
        """The same, with the values just beyond a wall that has a flux."""
        plain = self._iterate is None or self._grid.apertures is None
        return self.values if plain else self._system.nodes(self._iterate, beyond=True)  # type: ignore[arg-type]

    @cached_property
    def _fluxes(self) -> dict[str, float]:
        return (
            dict.fromkeys(self._system.problem.sides, math.nan)
            if self._iterate is None
            else self._system.fluxes(self._extended)
        )

    def _flux(self, side: str) -> float:
        problem, domain = self._system.problem, self._grid.domain
        side = choose("side", side, [*domain.sides, *domain.walls, *domain.coordinates])
        names = [f"{side}_min", f"{side}_max"] if side in domain.coordinates else [side]
        return sum(self._fluxes.get(name, 0.0) for name in names + problem.adopted_sides * (side == "wall"))

    @property
    def flux(self) -> Callable[[str], float]:
        """`flux(side)` is ∫ n·k∇u over a side, wall or body, or over both sides of a coordinate. Positive flows in."""
        if "flux" not in self.quantities:
            return self._flux
        both = _CallableNumber(self.quantities["flux"])
        both.function = self._flux
        return both

    def _labelled(self, field: np.ndarray, name: str) -> "xr.DataArray":
        import xarray as xr

        grid, dims = self._grid, self._grid.domain.coordinates
        coords: dict[str, Any] = {dims[0]: grid.a[:, 0], dims[1]: grid.b[0]}
        if dims[1] not in ("y", "z"):
            coords.update({key: (dims, at) for key, at in zip("xy", grid.domain.physical(grid.a, grid.b), strict=True)})
        return xr.DataArray(field, coords, dims, name)

    @cached_property
    def u(self) -> "xr.DataArray":
        """The solution on the domain's coordinates; polar and mapped domains also carry x and y."""
        return self._labelled(self.values, "u")

    def at(self, a: Any, b: Any, field: Any = None) -> Any:
        """Interpolate the solution, or another field on its nodes, at one point or at arrays of points."""
        if field is None:
            values = self._calculus.interpolate(self._extended, a, b)
        else:
            values = self._calculus.interpolate(self._field(field), a, b, walls=False)
        return values if values.ndim else float(values)

    def _field(self, field: Any) -> np.ndarray:
        if np.shape(field) != self._grid.shape:
            raise InputError(f"the field has shape {np.shape(field)}; give one of the solution's, {self._grid.shape}")
        return np.asarray(field, float)

    def integral(self, field: Any = None) -> float:
        """Integrate the solution, or another field on its nodes, over the region to second order."""
        if field is None:
            return self._calculus.integral(self._extended)
        if self._has_given_slopes and not self.unresolved and self._calculus.hides_a_layer:
            self.unresolved = 1.0
            self.message = "; ".join(filter(None, (self.message, _MISSES_A_LAYER)))
        return self._calculus.integral(self._field(field), walls=False)

    @property
    def area(self) -> float:
        """The region's area on this grid; the volume, for a body of revolution."""
        return self._calculus.area

    def derivative(self, direction: int) -> np.ndarray:
        """Return ∂u/∂(first or second coordinate) at the nodes."""
        self._has_given_slopes = True
        return self._calculus.derivative(self._extended, direction)

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (∂u/∂x, ∂u/∂y) at the nodes; (∂u/∂r, ∂u/∂z) on a body of revolution."""
        grid = self._grid
        return grid.domain.gradient(grid.axes, grid.a, grid.b, self.derivative(0), self.derivative(1))

    @cached_property
    def velocity(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The two components of the velocity at the nodes, if the problem is a flow."""
        function = self._system.problem.velocity
        if function is None:
            return None
        first, second = function(self)
        return self._field(first), self._field(second)

    def drawn(self) -> dict[str, np.ndarray]:
        """Return u, x, y and any velocity on all (M + 1, N + 1) nodes, a periodic seam repeated."""
        grid = self._grid
        fields = {"u": self.values, **dict(zip(("velocity_x", "velocity_y"), self.velocity or (), strict=False))}
        points = grid.domain.physical(*grid.place(*np.indices([axis.intervals + 1 for axis in grid.axes])))
        return {name: grid.closed(field) for name, field in fields.items()} | dict(zip("xy", points, strict=True))

    def trace(self, most: int | None = None, probes: bool = True) -> Trace:
        """Return (iterations, relative residuals, probe values) from iteration 0, thinned to `most` rows."""
        if self.replay is None:
            return np.zeros(0, int), np.zeros(0), np.zeros((0, len(self._grid.probes)))
        return self.replay(most, probes)

    @cached_property
    def history(self) -> "xr.DataArray":
        """The relative residual at each iteration, from 0."""
        import xarray as xr

        iterations, residuals, _ = self.trace(probes=False)
        return xr.DataArray(residuals, {"iteration": iterations}, name="residual")

    @cached_property
    def probes(self) -> "xr.DataArray":
        """The solution at the problem's probe points, at each iteration from 0."""
        import xarray as xr

        iterations, _, values = self.trace()
        points = zip(self._grid.domain.coordinates, self._grid.probes.T, strict=True)
        coords = {"iteration": iterations, **{name: ("probe", at) for name, at in points}}
        return xr.DataArray(values, coords, ("iteration", "probe"), "u")
