"""`bench.graded`: check a user's request for a graded grid, and attach it to the problem."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import replace
from typing import overload

from bench.errors import InputError, brief, choose
from bench.problems.catalogue import PROBLEMS
from bench.problems.combinations import check_gradable
from bench.problems.grading import Grading, Stretching, check_stretching
from bench.problems.problem import Problem
from bench.registry import WRAPPERS

_Stated = Problem | str | Callable[[], Problem]
_Points = Sequence[Sequence[float]]
_Stretch = Mapping[str, Stretching] | None


@overload
def graded(problem: _Stated, toward: _Points = (), stretch: _Stretch = None) -> Problem: ...
@overload
def graded(problem: list[Problem], toward: _Points = (), stretch: _Stretch = None) -> list[Problem]: ...
def graded(problem: _Stated | list[Problem], toward: _Points = (), stretch: _Stretch = None) -> Problem | list[Problem]:
    """Return the same problem, labelled "graded(name)", on a grid that follows its geometry. A list gives a list.

    `toward` adds points (a, b) at which to refine. `stretch={"y": f}` sets a coordinate's spacing by hand: its lines
    lie at the shares f(0), f(1/N), ..., f(1) of its range. See docs/graded.md.
    """
    if isinstance(problem, list):
        return [graded(each, toward, stretch) for each in problem]
    stated: Problem = PROBLEMS.resolve(problem)
    before = stated.grading or Grading()
    try:
        check_gradable(stated.domain)
        grading = Grading(
            before.toward + _checked_points(toward, stated), _by_direction(stretch, stated.domain.coordinates, before)
        )
    except InputError as error:
        raise InputError(f'problem "{stated.name}": {error}') from None
    return replace(stated, name=stated.name if stated.grading else f"graded({stated.name})", grading=grading)


WRAPPERS["problem", "graded"] = graded


def _checked_points(toward: _Points | None, problem: Problem) -> tuple[tuple[float, float], ...]:
    if toward is None or (isinstance(toward, Sized) and not len(toward)):
        return ()
    problem.check_points("toward point", toward, size=2)
    return tuple((float(a), float(b)) for a, b in toward)


def _by_direction(
    stretch: object, coordinates: tuple[str, str], before: Grading
) -> tuple[Stretching | None, Stretching | None]:
    if stretch is None:
        return before.stretch
    if not isinstance(stretch, Mapping):
        raise InputError(f'stretch is {brief(stretch)}; give a dict, such as {{"{coordinates[1]}": lambda t: t**2}}')
    functions = list(before.stretch)
    for key, function in stretch.items():
        name = choose("coordinate", key, coordinates)
        check_stretching(f'the stretch of "{name}"', function)
        functions[coordinates.index(name)] = function
    return functions[0], functions[1]
