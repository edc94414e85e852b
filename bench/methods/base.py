"""The contract between a method and the harness in `bench.solving`, which runs and times it.

A method is of one of two kinds, told apart by what its set-up returns:

- A *driven* method (relaxation, multigrid, CG) returns an `Iteration`. The harness advances it, and decides when to
  stop.
- A *self-stopping* method (an outside library, or a user's function) returns a function that makes the whole solve
  and returns an `Answer`. The harness can only call it again with other settings.

"The box" is the stencil's (m, n) rectangle of nodes, which holds all the unknowns. D is the diagonal of the matrix A.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from inspect import Parameter
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from bench.errors import InputError
from bench.registry import Registry, plain, write

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from bench.problems.system import System
    from kernels.fourier.cycles import TwoGridCycle

UserFunction = Callable[..., Any]
"""A user's own solver. Nothing is known about what it returns until that has been checked."""

Prepared = TypeVar("Prepared")
"""What a method's `prepare` hands to its `setup`, such as the matrix in a library's own format."""


class Skip(Exception):
    """Raise it from a method that does not apply to a system. The text is stored as the reason."""


class Iteration(Protocol):
    """A driven method's solve in progress."""

    iteration: int
    """The number of iterations made so far."""
    residual: float
    """The residual norm ‖D⁻¹(f - Au)‖₂ of the current iterate."""

    def advance(self, count: int, goal: float, ceiling: float = ...) -> None:
        """Make `count` iterations, or stop at the first whose residual norm is at most `goal`.

        It may also stop early once that norm passes `ceiling`.
        """

    def solution(self) -> np.ndarray:
        """Return the current iterate on the box, in an array that later iterations leave alone."""

    def state(self) -> np.ndarray:
        """Return all that `restore` needs to continue from this iteration, in a new array.

        A stationary method's begins with the iterate on the box, so that `bench.theory` can put another there.
        """

    def restore(self, state: np.ndarray, iteration: int) -> None:
        """Continue from a `state` that was taken after `iteration` iterations."""


class Answer(NamedTuple):
    """What a self-stopping method returns. A user's may hold anything, so the harness checks each item."""

    values: "ArrayLike"
    """The vector of unknowns. A built-in method may give a field on the box instead."""
    iterations: int
    residuals: list[float] | None = None
    """The residual after each iteration, if the method reports it."""


Solve = Callable[[], Answer]
"""A self-stopping method that has been set up. Calling it makes the whole solve."""


class Control(Enum):
    """A setting of a `Job` by which the harness can make a self-stopping method more accurate, or less."""

    TOLERANCE = auto()
    ITERATION_LIMIT = auto()
    REFINEMENTS = auto()


@dataclass
class Job(Generic[Prepared]):
    """The input to one run of a method. The method's set-up may change `omega` and `limit`."""

    system: "System"
    omega: float
    """The relaxation factor, or NaN if the method is to choose. A method that uses one writes its choice here."""
    tolerance: float
    threads: int
    """The most threads that the method may use."""
    limit: int
    """The most iterations that may be made. A method with a lower limit of its own writes that here."""
    prepared: Prepared
    """What the method's `prepare` returned, or None if it has none."""
    deadline: float = math.inf
    """The reading of `time.perf_counter` at which the run times out."""
    refinements: int = 0
    """The number of steps of iterative refinement that a direct solver is to make."""

    @property
    def goal(self) -> float:
        """The residual norm ‖D⁻¹(f - Au)‖₂ at which the relative residual equals the tolerance."""
        return self.tolerance * self.system.scale

    def solve_and_refine(self, direct_solver: Callable[[np.ndarray], np.ndarray]) -> Answer:
        """Run a direct solver, and then correct its answer `refinements` times by solving for the residual.

        `direct_solver` maps a scaled right-hand side g to the u with D⁻¹Au = g, both on the box. Each call of it
        counts as one iteration.
        """
        stencil = self.system.stencil
        u = np.ascontiguousarray(direct_solver(stencil.rhs))
        for _ in range(self.refinements):
            residual = np.empty(stencil.shape)
            stencil.residual(u, residual)
            u += direct_solver(residual)
        return Answer(u, 1 + self.refinements)


@dataclass(frozen=True, eq=False)
class Component:
    """A user's function, in the `role` of "smoother" or "preconditioner". It prints as it is labelled."""

    role: str
    function: Callable[..., Any]
    reserved: tuple[str, ...] = ()
    """The names of the built-ins in that role. A function of such a name is labelled as the user's own."""
    host: "functools.partial[Method] | None" = None
    """The factory of the built-in that runs it, with that one's other options, so that `sweep` can vary either."""

    def __str__(self) -> str:
        """Return the function's name, with any arguments that a `functools.partial` has given it."""
        function = self.function
        arguments: dict[str, object] = {}
        while isinstance(function, functools.partial):
            arguments = function.keywords | arguments
            function = function.func
        name = getattr(function, "__name__", type(function).__name__).strip("<>")
        if name in self.reserved:
            name = f"own_{name}"
        written = ", ".join(f"{key}={write(plain(value))}" for key, value in arguments.items())
        return f"{name}({written})" if written else name

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The function's parameters after the first."""
        return list(inspect.signature(self.function).parameters.values())[1:]

    def parameter(self, name: str) -> Parameter | None:
        return next((parameter for parameter in self.parameters if parameter.name == name), None)

    @property
    def takes_omega(self) -> bool:
        """Whether the function has a parameter `omega` that is left for the study's axis to fill."""
        return self.parameter("omega") is not None and "omega" not in getattr(self.function, "keywords", {})

    def omega_for(self, given: float) -> float:
        """Return the ω with which a task runs: the one `given`, or else the function's default, or else 1."""
        parameter = self.parameter("omega")
        if parameter is None or not self.takes_omega:
            return math.nan
        if not math.isnan(given):
            return given
        return float(parameter.default) if isinstance(parameter.default, int | float) else 1.0

    def fault(self, description: str) -> InputError:
        return InputError(f'the {self.role} "{self}" {description}')


class Theory(NamedTuple):
    """What theory says of a method. Each function is called off the clock, and is None if there is no such theory."""

    best_omega: Callable[["System"], float] | None = None
    factor: Callable[["System", float], float] | None = None
    """Takes the system and ω, and returns the convergence factor in the long run, or NaN where it does not apply."""
    two_grid_cycle: Callable[["System", float], "TwoGridCycle"] | None = None
    """Takes the same, and returns a multigrid method's parts for Fourier analysis, or raises `NoFourierAnalysis`."""


@dataclass(frozen=True, eq=False)
class Method:
    """A way to solve a system. It holds no state of any solve, so one object serves all of a study's tasks."""

    name: str
    """The method's label. A built-in's factory leaves it empty, and the registry fills it in."""
    setup: Callable[[Job], Iteration | Solve]
    """Builds the solver for one job. Its time counts."""
    prepare: Callable[["System"], object] | None = None
    """Runs before each set-up, and is not timed. It imports, converts the system's format, or raises `Skip`."""
    takes_omega: bool = False
    """Whether the method runs once for each value on a study's ω axis."""
    theory: Theory = Theory()
    exponent: float = 0
    """On M × M intervals a solve takes about M**exponent iterations.

    The cluster estimates a task's cost from it. Whether it is zero also changes how the method is stopped, and so
    its results: see `needs_few_iterations`.
    """
    memory: int = 200
    """Roughly the bytes that the method needs for each node. Grids that would not fit are refused."""
    function: UserFunction | None = None
    """The user's own function, or None for a built-in method."""
    controls: tuple[Control, ...] = ()
    """The settings that a self-stopping method obeys, and that the tolerance search may therefore vary."""
    parameters: Mapping[str, Any] | None = None
    """The values of a user's own parameters, by name. Those of a built-in are in its label."""
    component: Component | None = None
    """The user's own smoother or preconditioner, if this built-in runs one."""
    advice: str = ""
    """What to try if the method diverges or stagnates."""
    reduces_every_mode: bool = False
    """Whether each iteration removes most of every mode of the error, as our own choice of multigrid does.

    A few more iterations then give the exact discrete solution. See `bench.solving.accuracy`.
    """

    @cached_property
    def is_custom(self) -> bool:
        """Whether this is a user's own method."""
        return self.function is not None

    @cached_property
    def runs_users_code(self) -> bool:
        """Whether the method is a user's own, or has a component that is."""
        return self.is_custom or self.component is not None

    @cached_property
    def stops_itself(self) -> bool:
        """Whether `setup` returns a `Solve`, and not an `Iteration`."""
        return bool(self.controls) or self.function is not None

    @cached_property
    def needs_few_iterations(self) -> bool:
        """Whether the iteration count does not grow with the grid, as for multigrid.

        Such a method has a lower default iteration limit. If it is driven, it is also checked after every iteration,
        is found to have stagnated sooner, and `continues_for_fluxes`.
        """
        return self.exponent == 0

    @cached_property
    def continues_for_fluxes(self) -> bool:
        """Whether, under the default criterion, the method goes on until its fluxes are accurate too.

        Multigrid and the direct solvers do, since they gain a digit in an iteration or so. Any other method keeps
        its textbook iteration count, and the result's message says how far off its fluxes may be.
        """
        if self.stops_itself:
            return Control.REFINEMENTS in self.controls
        return self.needs_few_iterations

    def new_job(
        self, system: "System", omega: float, tolerance: float, threads: int, limit: int, refinements: int = 0
    ) -> Job:
        """Run `prepare`, and return a job for `setup`. A job serves one run only, since the run may change it."""
        prepared = self.prepare(system) if self.prepare else None
        return Job(system, omega, tolerance, threads, limit, prepared, refinements=refinements)

    def __call__(self, *args: object, **kwargs: object) -> Any:
        """Call the user's function, so that `@bench.method` leaves it usable as a plain function."""
        if self.function is None:
            raise TypeError(f'the method "{self.name}" is not a function; pass it to bench.solve or a Study')
        return self.function(*args, **kwargs)


METHODS = Registry("method", Method)
"""The factories of the built-in methods. `bench list` prints the first line of each one's docstring."""
