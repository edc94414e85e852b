"""Turn a problem and a grid's size into a `System`. This is the way in for the packages above."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench.errors import GridTooCoarse, InputError
from bench.problems import uniform_system
from bench.problems.problem import Problem
from bench.problems.system import System


def discretise(problem: Problem, M: int, N: int) -> System:
    """Return the equations of a problem on M × N intervals."""
    with errors_named_for(problem):
        if problem.grading is None:
            return uniform_system.UniformSystem(problem, M, N)
        # This imports Shapely and SciPy, which a problem on a uniform grid need not wait for.
        from bench.problems.graded.system import GradedSystem

        return GradedSystem(problem, M, N)


def check_data(problem: Problem, M: int, N: int, most: int) -> None:
    """Raise the errors in a problem's data that `discretise` would, but cheaply, before a study starts.

    The M × N grid is cut down to about `most` intervals a side.
    """
    with errors_named_for(problem):
        if problem.grading is None:
            uniform_system.check_data(problem, M, N, most)
            return
    try:
        discretise(problem, min(M, most), min(N, most))
    except GridTooCoarse:
        if max(M, N) <= most:  # Otherwise the real grid may yet have a node in the region.
            raise


@contextmanager
def errors_named_for(problem: Problem) -> Iterator[None]:
    """Put the problem's name before any `InputError` that is raised within, and turn an overflow into one."""
    try:
        yield
    except InputError as error:
        raise type(error)(f'problem "{problem.name}": {error}') from None
    except OverflowError:
        raise InputError(f'problem "{problem.name}": the lengths are too large to square; change the units') from None
