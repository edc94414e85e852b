"""Every change that a release has made to the counts, times or answers of the scheme or of a built-in method.

To record a change, append one `Revision` to `REVISIONS`. Never remove or reorder entries: the revision of the scheme,
or of a method, is 1 plus the number of entries that name it, and stores keep that number with each result.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bench.methods.base import METHODS, Method
from bench.problems.boundary import Dirichlet
from bench.problems.domains import Rectangle
from bench.problems.problem import Problem

SCHEME = "scheme"
"""The discretisation, and all that is measured from a solution. Every result rests on it, whatever its method."""


class Revision(NamedTuple):
    """One change.

    `subjects` lists `SCHEME`, or the names of built-in methods. `change` completes the warning "an earlier release
    stored them, and ...". `outdates(problem, method)` says whether an earlier result may differ from a new one.
    """

    subjects: Sequence[str]
    change: str
    outdates: Callable[[Problem, Method], bool] = lambda problem, method: True


def option(method: Method, name: str) -> object:
    """Return a built-in method's option, with today's default filled in, or None if it has no such option."""
    return METHODS.parameters(method.name).get(name)


def is_dirichlet_rectangle(problem: Problem) -> bool:
    """Say whether a problem has constant coefficients on a whole rectangle, with values given on all sides."""
    return (
        isinstance(problem.domain, Rectangle)
        and not problem.domain.walls
        and problem.wind is None
        and all(isinstance(coefficient, int | float) for coefficient in (problem.k, problem.c))
        and all(isinstance(condition, Dirichlet) for condition in problem.sides.values())
    )


UP_TO_FORMAT_2 = (
    # Whether this one matters depends on each result's own numbers, so `bench.study.format_1` decides.
    Revision([SCHEME], "iteration error is now measured", lambda problem, method: False),
    Revision(
        ["multigrid", "fmg"],
        "multigrid has since changed on all but Dirichlet rectangles",
        lambda problem, method: not is_dirichlet_rectangle(problem),
    ),
    Revision(
        ["cg"],
        "multigrid has since changed on all but Dirichlet rectangles",
        lambda problem, method: option(method, "preconditioner") == "multigrid" and not is_dirichlet_rectangle(problem),
    ),
    Revision(["hypre_pfmg"], "PFMG's settings and stopping test have since changed"),
)
"""The changes that results of format 2 already have. That format did not record them, so this list is closed."""

REVISIONS = [
    *UP_TO_FORMAT_2,
]
