"""The result of one task: its status and measured numbers, on top of the operations of a `Solution`.

A store reads each variable of `bench.schema.MEASURED` from the result's attribute of the same name. So to add one,
declare it there and give `Result` that attribute:

- If it follows from the system or from other attributes, write a property here. That is all.
- If it is measured from the run, add a field here with NaN as its default, and pass it in `measuring.build_result`.

Any other attribute that you add should begin with an underscore. Users read their quantities as attributes too, and
a public name would hide a quantity that has the same one.
"""

import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from dataclasses import field as dataclass_field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bench.errors import InputError
from bench.solving.messages import join_notes
from bench.solving.replay import RunRecord, Trace, replay
from bench.solving.snapshots import snapshots
from bench.solving.solution import Solution
from bench.status import Status

if TYPE_CHECKING:
    import xarray as xr

_MISSES_A_LAYER = "the gradient within a layer thinner than a cell is unresolved, and an integral of it leaves that out"


class _CallableNumber(float):
    """What `result.flux` is if the problem has a quantity named "flux": that number, which can also be called."""

    function: Callable[[str], float]

    def __call__(self, side: str) -> float:
        return self.function(side)


@dataclass(eq=False, repr=False)
class Result(Solution):
    """One task's outcome. Its attributes are the dataset's variables, and each quantity by its name.

    `bench.schema.MEASURED` defines each number. One that was not measured, as for a skipped task, is NaN.
    `history` and `probes` repeat the solve when first read, so that recording them is never timed.
    """

    _run: RunRecord | None = None
    """What it takes to repeat the solve, or None if there was none."""

    _: KW_ONLY
    status: Status
    message: str = ""
    exception: BaseException | None = None
    """What was raised, if the status is `error`."""
    threads: int = 1

    # The cost of the run, whatever its status. Times are in seconds, and are medians over the repeats.
    iterations_run: float = math.nan
    time_run: float = math.nan
    setup_time: float = math.nan
    time_spread: float = math.nan
    time_samples: list[float] = dataclass_field(default_factory=list)

    # How the iteration went, and how near it came to the exact solution of the discrete equations.
    omega_used: float = math.nan
    convergence_factor: float = math.nan
    residual: float = math.nan
    iteration_error: float = math.nan
    solution_range: float = math.nan
    flux_error: float = math.nan

    # The error against the exact solution of the differential equation, if the problem states that.
    error_max: float = math.nan
    error_mean: float = math.nan
    error_l2: float = math.nan

    # The problem's quantities are functions of the result, so `measuring` fills them in once that exists.
    quantities: dict[str, float] = dataclass_field(init=False)
    quantity_errors: dict[str, float] = dataclass_field(init=False)
    """How far iteration error has moved each quantity. It is infinite for one that is lost in rounding."""

    # Facts about the discretisation, which are copied from the system.
    defect: float = dataclass_field(init=False)
    off_grid: float = dataclass_field(init=False)
    corner_offset: float = dataclass_field(init=False)
    source_offset: float = dataclass_field(init=False)
    unresolved: float = dataclass_field(init=False)
    """1 if the grid is too coarse for a feature of the problem, and otherwise 0. `integral` may yet set it."""

    _derivative_was_read: bool = dataclass_field(init=False, default=False)

    def __post_init__(self) -> None:
        system = self._system
        self.quantities = dict.fromkeys(system.problem.quantities, math.nan)
        self.quantity_errors = dict(self.quantities)
        self.defect = system.defect
        self.off_grid = float(system.off_grid)
        self.corner_offset = system.corner_offset
        self.source_offset = system.source_offset
        self.unresolved = float(system.unresolved)

    def __getattr__(self, name: str) -> float:
        """Return the quantity of this name. Python calls this only for a name that is no ordinary attribute."""
        try:
            # `self.quantities` would call this method again while a result is being copied or unpickled.
            return self.__dict__["quantities"][name]
        except KeyError:
            raise AttributeError(f'a result has no attribute or quantity "{name}"') from None

    def __repr__(self) -> str:
        spent = f"{self.iterations_run} iterations, {self.time_run:.3g} s"
        return f"<Result {self.status}: {spent}, residual {self.residual:.3g}>"

    # Stored variables that follow from the fields, or from the system.

    @property
    def iterations(self) -> float:
        """The iterations to converge, or NaN if the run did not."""
        return self.iterations_run if self.status == Status.CONVERGED else math.nan

    @property
    def time(self) -> float:
        """The seconds to set up and converge, or NaN if the run did not."""
        return self.time_run if self.status == Status.CONVERGED else math.nan

    @property
    def omega_theory(self) -> float:
        """The best ω by Young's theory, or NaN for a method to which that does not apply."""
        if self._run is None or self._run.method.theory.best_omega is None:
            return math.nan
        return self._run.method.theory.best_omega(self._system)

    @property
    def factor_theory(self) -> float:
        """The convergence factor that theory predicts in the long run, or NaN if no theory applies."""
        if self._run is None or self._run.method.theory.factor is None:
            return math.nan
        return self._run.method.theory.factor(self._system, self._run.omega)

    # The operations of `Solution` that also read or change the fields.

    @property
    def flux(self) -> Callable[[str], float]:
        """`flux(side)` is ∫ n·k∇u over a side, wall or body, or over both sides of a coordinate. Positive flows in."""
        if "flux" not in self.quantities:
            return super().flux
        number_and_function = _CallableNumber(self.quantities["flux"])
        number_and_function.function = super().flux
        return number_and_function

    def derivative(self, direction: int) -> np.ndarray:
        """Return the derivative of u at the nodes, along the first coordinate (0) or the second (1)."""
        self._derivative_was_read = True
        return super().derivative(direction)

    def integral(self, field: ArrayLike | None = None) -> float:
        """Integrate the solution, or another field on its nodes, over the region to second order.

        A field on the nodes cannot show the steep gradient within a layer that lies between them. So if there is
        such a layer, and the field may have been made from a derivative, the result is marked as unresolved.
        """
        may_hold_gradient = field is not None and self._derivative_was_read
        if may_hold_gradient and not self.unresolved and self._system.calculus.hides_a_layer:
            self.unresolved = 1.0
            self.message = join_notes(self.message, _MISSES_A_LAYER)
        return super().integral(field)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write u, its coordinates, k and the flux density -k∇u to a .vtk, .vtu, .nc or .csv file. Return its path."""
        saved = super().save(path)
        if self.status != Status.CONVERGED:
            warnings.warn(f"{saved} holds the last iterate, and no solution: the status is {self.status}", stacklevel=2)
        return saved

    # Histories, which repeat the solve.

    def trace(self, most: int | None = None, probes: bool = True) -> Trace:
        """Repeat the solve, and return its history in at most `most` rows. Without `probes`, skip their values."""
        if self._run is None or self._iterate is None:
            return Trace.empty(self._system)
        return replay(self._system, self._run, self._iterate, most, probes)

    def snapshots(self, iterations: int | Iterable[int]) -> "xr.Dataset":
        """Return `u`, and its `error` from the exact discrete solution, after each of these numbers of iterations.

        Iteration 0 is the start. The solve is repeated, and goes on past its own end if it is asked to.
        """
        if self._run is None or self._iterate is None:
            raise InputError(f"there are no iterates to show, as the status is {self.status}: {self.message}")
        return snapshots(self._system, self._run, self._iterate, iterations, self.u)

    @cached_property
    def history(self) -> "xr.DataArray":
        """The relative residual at each iteration, from 0."""
        import xarray as xr

        trace = self.trace(probes=False)
        return xr.DataArray(trace.residuals, {"iteration": trace.iterations}, name="residual")

    @cached_property
    def probes(self) -> "xr.DataArray":
        """The solution at the problem's probe points, at each iteration from 0."""
        import xarray as xr

        trace = self.trace()
        coords: dict[str, object] = {"iteration": trace.iterations}
        for name, positions in zip(self.coordinate_names, self._system.grid.probes.T, strict=True):
            coords[name] = ("probe", positions)
        return xr.DataArray(trace.probe_values, coords, ("iteration", "probe"), "u")
