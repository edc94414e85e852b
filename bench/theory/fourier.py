"""Local Fourier analysis of a method, on the equation that a problem has away from its sides.

The grid matters only through its steps: their ratio sets the anisotropy, and their size the weight of a wind or of c.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.errors import InputError, whole
from bench.methods.base import Method
from bench.problems.system import System
from bench.solving.single import checked_system
from bench.theory.eigenvalues import MethodLike, ProblemLike
from bench.theory.iteration import ErrorMap, failures_as_input_errors, given_omega, omega_in_use, resolved
from kernels.fourier import factors
from kernels.fourier.measuring import measured_symbol
from kernels.fourier.symbols import InteriorOperator, NoFourierAnalysis, Symbol
from kernels.stencil import Stencil

if TYPE_CHECKING:
    import xarray as xr

_MOST_SAMPLES = 513
_SMALL_SQUARE = 9
"""A relaxation is tested for being stationary on this many nodes each way."""


class _Smoothing(NamedTuple):
    """As in a `TwoGridCycle`."""

    symbol: Symbol
    sweeps: int
    coarsened: tuple[bool, bool]


def smoothing_factor(
    method: MethodLike,
    problem: ProblemLike = "square_laplace",
    M: int = 64,
    N: int | None = None,
    omega: float | None = None,
) -> float:
    """Return the factor by which one sweep reduces, at worst, the modes that the coarse grid cannot show.

    `method` is a multigrid method, a smoother's function, or a relaxation such as "gauss_seidel". The last two are
    measured, by running them. `problem` must have constant coefficients.
    """
    with _analysis(method, problem, M, N) as (method, system):
        smoothing = _smoothing(method, system, given_omega(method, omega))
        return factors.smoothing_factor(smoothing.symbol, smoothing.coarsened) ** (1 / smoothing.sweeps)


def two_grid_factor(
    method: MethodLike,
    problem: ProblemLike = "square_laplace",
    M: int = 64,
    N: int | None = None,
    omega: float | None = None,
) -> float:
    """Return the convergence factor of a multigrid method's cycle, if its second grid were solved exactly.

    It has the method's own sweeps, transfers and coarse operator. The arguments are as for `smoothing_factor`.
    """
    with _analysis(method, problem, M, N) as (method, system):
        if method.theory.two_grid_cycle is None:
            raise NoFourierAnalysis('it has no cycle of its own; give one such as "multigrid(smoother=jacobi)"')
        return factors.two_grid_factor(method.theory.two_grid_cycle(system, given_omega(method, omega)))


def damping(
    method: MethodLike,
    problem: ProblemLike = "square_laplace",
    M: int = 64,
    N: int | None = None,
    omega: float | None = None,
    samples: int = 65,
) -> "xr.DataArray":
    """Return the share of its norm that each mode keeps after one sweep, on `samples` frequencies each way.

    The frequencies run from -π to π, in radians a node. The other arguments are as for `smoothing_factor`.
    """
    import xarray as xr

    samples = whole("samples", samples, 2)
    if samples > _MOST_SAMPLES:
        raise InputError(f"samples is {samples}; give at most {_MOST_SAMPLES}")
    axis = np.linspace(-np.pi, np.pi, samples)
    with _analysis(method, problem, M, N) as (method, system):
        symbol, sweeps, coarsened = _smoothing(method, system, given_omega(method, omega))
        rows = [factors.damping(symbol, np.column_stack([np.full(samples, first), axis])) for first in axis]
        attributes = {
            "method": method.name,
            "problem": system.problem.name,
            "smoothing_factor": factors.smoothing_factor(symbol, coarsened) ** (1 / sweeps),
            "coarsened": [int(flag) for flag in coarsened],
        }
    coordinates = {f"frequency_{name}": axis for name in system.grid.domain.coordinates}
    return xr.DataArray(np.array(rows) ** (1 / sweeps), coordinates, name="damping", attrs=attributes)


@contextmanager
def _analysis(method: object, problem: object, M: object, N: object) -> Iterator[tuple[Method, System]]:
    """Check the arguments, and turn whatever stops the analysis into an `InputError`."""
    analysed = resolved(method)
    system = checked_system(problem, analysed, M, N)
    with failures_as_input_errors(analysed):
        try:
            yield analysed, system
        except NoFourierAnalysis as reason:
            raise InputError(
                f'Fourier analysis does not apply to "{analysed.name}" on "{system.problem.name}": {reason}; '
                "spectral_radius needs no such assumptions"
            ) from None


def _smoothing(method: Method, system: System, omega: float) -> _Smoothing:
    if method.theory.two_grid_cycle is not None:
        cycle = method.theory.two_grid_cycle(system, omega)
        return _Smoothing(cycle.smoothing, cycle.sweeps, cycle.coarsened)
    if method.stops_itself:
        raise NoFourierAnalysis("it is a whole solver; give a smoother, which is a function of a level")

    operator = InteriorOperator.of(system.stencil)
    omega = omega_in_use(method, system, omega)

    def set_up(stencil: Stencil) -> ErrorMap:
        model = system.with_equations(stencil, None)
        model.box = (slice(0, stencil.shape[0]), slice(0, stencil.shape[1]))
        return ErrorMap(method, model, omega)

    set_up(operator.on_square(_SMALL_SQUARE)).require_stationary()
    return _Smoothing(measured_symbol(operator, set_up), 1, (True, True))
