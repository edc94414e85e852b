"""What a method is, and what the harness gives it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from bench.registry import Registry

if TYPE_CHECKING:
    from bench.problems.system import System


class Skip(Exception):
    """Raise it from a method that does not apply to a system. The text is stored as the reason."""


class Iteration(Protocol):
    """A solve that the harness drives. `residual` is ‖D⁻¹(f - Au)‖₂ of the current iterate."""

    iteration: int
    residual: float

    def advance(self, count: int, goal: float, ceiling: float = ...) -> None: ...
    def solution(self) -> np.ndarray: ...
    def state(self) -> np.ndarray: ...
    def restore(self, state: np.ndarray, iteration: int) -> None: ...


class Answer(NamedTuple):
    """What a solver that stops by itself returns. `values` is a field on the box, or the unknowns."""

    values: Any
    iterations: Any
    residuals: list[float] | None = None  # after each iteration


@dataclass
class Job:
    """One run of a method. Its set-up fills in `omega` if that is NaN, and may shorten `limit`.

    `refinements` is how many times a direct solver is to correct its answer by solving for the residual.
    """

    system: "System"
    omega: float
    tolerance: float
    threads: int
    limit: int
    prepared: Any = None
    deadline: float = math.inf
    refinements: int = 0

    @property
    def goal(self) -> float:
        return self.tolerance * self.system.scale

    def refined(self, solve: Callable[[np.ndarray], np.ndarray]) -> Answer:
        """Run a direct solver, which maps a scaled rhs on the stencil's box to the solution there."""
        stencil = self.system.stencil
        u = np.ascontiguousarray(solve(stencil.rhs))
        for _ in range(self.refinements):
            stencil.residual(u, residual := np.empty(stencil.shape))
            u += solve(residual)
        return Answer(u, 1 + self.refinements)


@dataclass(frozen=True, eq=False)
class Method:
    """A way to solve a system.

    `prepare` is not timed: it imports, builds the method's input format, or raises Skip. `setup` is
    timed, and returns either an Iteration or a function that solves. On M × M intervals a solve takes
    about Mᵉ iterations with e = `exponent`, and `memory` bytes a node; both only guide scheduling.

    `knobs` names the fields of a Job that move the answer of a solver that stops by itself.
    """

    name: str
    setup: Callable[[Job], Iteration | Callable[[], Answer]]
    prepare: Callable[["System"], Any] | None = None
    takes_omega: bool = False
    has_theory: bool = False
    exponent: float = 0
    memory: int = 200
    function: Callable[..., Any] | None = None  # a user's own
    knobs: tuple[str, ...] = ()
    parameters: Mapping[str, Any] | None = None  # of a user's own; a built-in's are in its label

    @property
    def stops_itself(self) -> bool:
        """Whether `setup` returns a function, and not an Iteration."""
        return bool(self.knobs or self.function)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.function is None:
            raise TypeError(f'the method "{self.name}" is not a function; pass it to bench.solve or a Study')
        return self.function(*args, **kwargs)


METHODS = Registry("method", Method)
