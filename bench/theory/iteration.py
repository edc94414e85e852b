"""One iteration of a stationary method, as a linear map G of the error.

With a zero right-hand side, the solution is zero and the iterate is the error. So G is applied by running the method
itself on such a system, from the vector in question.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from bench.errors import InputError, brief
from bench.methods.base import METHODS, Control, Iteration, Method, Skip
from bench.methods.multilevel import multigrid
from bench.ownership import describe_with_location
from bench.problems.system import System
from bench.solving.execution import iterate_after
from bench.solving.replay import RunRecord, restarted
from bench.solving.single import checked_omega
from bench.solving.stopping import NO_GOAL

_TOLERANCE = 1e-8
_ITERATION_LIMIT = 10**6
"""A method that searches for its ω does so as in a solve with this tolerance and this limit."""
_CHECKED_ITERATIONS = 4
_ROUNDING = 1e-12
_LARGEST_MISFIT = 1e-5
"""A method is stationary if it acts so to within this share of the error. Some work in single precision."""


@contextmanager
def failures_as_input_errors(method: Method) -> Iterator[None]:
    """Report a method that does not apply, or whose user's code raises, in one line."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Skip as reason:
        raise InputError(f'the method "{method.name}" does not apply: {reason}') from None
    except InputError:
        raise
    except Exception as error:
        if not method.runs_users_code:
            raise
        raise InputError(f'the method "{method.name}" failed: {describe_with_location(error)}') from error


def resolved(method: object) -> Method:
    """Return the method that an argument stands for. A plain function is a smoother, in our default cycle."""
    if callable(method) and not isinstance(method, Method) and not METHODS.is_factory(method):
        return multigrid(smoother=method)
    return METHODS.resolve(method)


def given_omega(method: Method, omega: object) -> float:
    """Check ω as `bench.solve` does, but warn if it is ignored, since the books call a smoother's weight ω too."""
    if omega is not None and not method.takes_omega:
        warnings.warn(
            f'omega={brief(omega)} is ignored, as "{method.name}" takes none; a damped method has the option weight',
            stacklevel=3,
        )
    return checked_omega(method, omega)


def omega_in_use(method: Method, system: System, omega: float) -> float:
    """Return the ω with which a method would solve a system, given a task's `omega`, which may be NaN."""
    job = method.new_job(system, omega, _TOLERANCE, 1, _ITERATION_LIMIT)
    method.setup(job)
    return job.omega


def _set_up(method: Method, system: System, omega: float) -> Iteration:
    return restarted(system, RunRecord(method, omega, threads=1, iterations=_ITERATION_LIMIT))


class ErrorMap:
    """The map G of a method on a system. Errors are fields on the stencil's box. `omega` is the one in use."""

    def __init__(self, method: Method, system: System, omega: float) -> None:
        if method.stops_itself and Control.ITERATION_LIMIT not in method.controls:
            remedy = "give its function a parameter max_iterations" if method.is_custom else "choose an iterative one"
            raise InputError(f'the method "{method.name}" cannot be stopped after one iteration; {remedy}')
        self._method = method
        self._omega = omega
        self.stencil = replace(system.stencil, rhs=np.zeros(system.stencil.shape))
        self._system = system.with_equations(self.stencil, None)
        if not method.stops_itself:
            self._solver = _set_up(method, self._system, omega)
            self._blank_state = self._solver.state()

    def __call__(self, error: np.ndarray, count: int = 1) -> np.ndarray:
        """Return the error after `count` iterations."""
        if self._method.stops_itself:
            return iterate_after(self._method, self._system.with_equations(self.stencil, error), self._omega, count)
        state = self._blank_state.copy()
        state.flat[: error.size] = error
        # A method's very first iteration may differ from all the others, as a full-multigrid pass does.
        self._solver.restore(state, 1)
        self._solver.advance(count, NO_GOAL)
        return self._solver.solution()

    def random_field(self, seed: int) -> np.ndarray:
        return self.stencil.field(np.random.default_rng(seed).normal(size=self.stencil.unknown.sum()))

    def require_stationary(self) -> None:
        """Refuse a method unless G is linear, and takes each step of a real solve to the next."""
        iterates = self._first_iterates()
        if not np.isfinite(iterates).all():
            raise InputError(f'the method "{self._method.name}" gives values that are not finite, at once')
        rounding = _ROUNDING * np.abs(iterates).max()

        def agree(before: np.ndarray, after: np.ndarray) -> bool:
            return bool(np.abs(self(before) - after).max() <= _LARGEST_MISFIT * np.abs(before).max() + rounding)

        steps = np.diff(iterates, axis=0)
        first = self.random_field(1)
        second = self.random_field(2)
        if all(map(agree, steps, steps[1:])) and agree(first - 2 * second, self(first) - 2 * self(second)):
            return
        if self._method.is_custom:
            remedy = "it must begin at system.start, and make max_iterations equal, linear steps"
        elif self._method.component is not None and self._method.component.role == "smoother":
            remedy = "the sweep must be linear, and keep no state; if its set-up uses random numbers, seed them there"
        else:
            remedy = (
                "CG, Chebyshev, a cycle of ADI's parameters and multigrid under CG change from step to step; take a "
                "relaxation, adi(cycle=1), or multigrid with a linear smoother that is named or your own"
            )
        raise InputError(f'the method "{self._method.name}" is not stationary here, so it has no spectrum: {remedy}')

    def _first_iterates(self) -> np.ndarray:
        """Return the first iterates of a solve with a random right-hand side."""
        system = self._system.with_equations(replace(self.stencil, rhs=self.random_field(0)), None)
        counts = range(1, _CHECKED_ITERATIONS + 1)
        if self._method.stops_itself:
            return np.array([iterate_after(self._method, system, self._omega, count) for count in counts])
        solver = _set_up(self._method, system, self._omega)
        iterates = []
        for _ in counts:
            solver.advance(1, NO_GOAL)
            iterates.append(solver.solution())
        return np.array(iterates)
