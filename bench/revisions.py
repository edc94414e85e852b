"""Every change that a release has made to the counts, times or answers of the scheme or of a built-in method.

To record a change, append one `Revision` to `REVISIONS`. Never remove or reorder entries: the revision of the scheme,
or of a method, is 1 plus the number of entries that name it, and stores keep that number with each result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.domains import Mapped, Rectangle
from bench.problems.media import Piecewise
from bench.problems.periodic import wrapped_round
from bench.problems.problem import PointSources, Problem
from bench.schema import FLUX_ACCURACY, shift_name, stored_name
from bench.status import CODES, Status

if TYPE_CHECKING:
    from bench.problems.geometry.grid import Grid

SCHEME = "scheme"
"""The discretisation, and all that is measured from a solution. Every result rests on it, whatever its method."""


class Stored(NamedTuple):
    """One problem's results by one method. Each of the `variables` is an array over M, N, ω and the tolerance."""

    variables: dict[str, np.ndarray]
    M: np.ndarray
    N: np.ndarray
    tolerance: np.ndarray


class Revision(NamedTuple):
    """One change.

    `subjects` lists `SCHEME`, or the names of built-in methods. `change` completes the warning "an earlier release
    stored them, and ...". `outdates(problem, method)` says whether an earlier result may differ from a new one.
    If only some of that problem's and method's results may, `among` flags them.
    """

    subjects: Sequence[str]
    change: str
    outdates: Callable[[Problem, Method], bool] = lambda problem, method: True
    among: Callable[[Problem, Stored], np.ndarray] | None = None

    def affected(self, problem: Problem, method: Method, stored: Stored) -> np.ndarray | bool:
        """Flag those of a problem's earlier results by a method that this change may have outdated."""
        if not self.outdates(problem, method):
            return False
        return True if self.among is None else self.among(problem, stored)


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
        and all(condition.is_dirichlet for condition in problem.sides.values())
    )


def _has_a_varying_k(problem: Problem) -> bool:
    return any(map(callable, [*problem.conductivities.values(), problem.data.get("k's xy")]))


def _has_edges_that_were_mended(problem: Problem, method: Method) -> bool:
    """Say whether a problem has a body, a wall that is more than a given u in still air, or geometry at a seam.

    A varying k counts on a mapped domain, and next to any wall.
    """
    walls = problem.domain.walls
    is_periodic = any(condition.is_periodic for condition in problem.sides.values())
    return bool(
        (_has_a_varying_k(problem) and (walls or isinstance(problem.domain, Mapped)))
        or problem.domain.bodies
        or (walls and (problem.wind is not None or is_periodic or not problem.sides["wall"].is_dirichlet))
        or wrapped_round(problem) is not problem
    )


def _has_jumps_in_k(problem: Problem, stored: Stored) -> np.ndarray:
    from bench.problems.geometry.interfaces import Interfaces

    flags = _ran(stored) & _has_a_varying_k(problem)
    return _on_grids(problem, stored, flags, lambda grid: bool(np.isfinite(Interfaces(grid).shares).any()))


def _has_steps_in_its_data(problem: Problem, stored: Stored) -> np.ndarray:
    from bench.problems.features.sampled import jumps
    from bench.problems.scheme import steps

    def is_averaged(grid: "Grid") -> bool:
        functions = [datum for datum in (problem.source, problem.c) if not isinstance(datum, Piecewise | PointSources)]
        means = [steps.cell_means(grid, datum) for datum in functions if jumps(grid, datum)]
        for direction, end in np.ndindex(2, 2):
            if side := grid.side(direction, end)[1]:
                means.append(steps.side_means(grid, direction, end, side))
        return any(np.isfinite(values).any() for values in means)

    return _on_grids(problem, stored, _ran(stored), is_averaged)


def _has_a_slit_on_the_nodes(problem: Problem, stored: Stored) -> np.ndarray:
    flags = _ran(stored) & (problem.domain.inside is not None)
    return _on_grids(problem, stored, flags, lambda grid: bool(np.any([*grid.two_faced, *grid.through_bodies])))


def _on_grids(problem: Problem, stored: Stored, flags: np.ndarray, holds: Callable[["Grid"], bool]) -> np.ndarray:
    """Keep the flags of the results on whose grid something holds."""
    from bench.problems.geometry.grid import Grid

    for m, n in np.argwhere(flags.any((2, 3))):
        with suppress(InputError):
            flags[m, n] &= holds(Grid(problem, int(stored.M.flat[m]), int(stored.N.flat[n])))
    return flags


def _missed_a_feature(problem: Problem, stored: Stored) -> np.ndarray:
    from bench.problems import features

    return _on_grids(problem, stored, stored.variables["unresolved"] == 0, lambda grid: bool(features.unresolved(grid)))


def _ran(stored: Stored) -> np.ndarray:
    return ~np.isnan(stored.variables["iterations_run"])


def _converged(stored: Stored) -> np.ndarray:
    return stored.variables["status"] == CODES[Status.CONVERGED]


def _were_far_off(problem: Problem, stored: Stored) -> np.ndarray:
    return _converged(stored) & (stored.variables["iteration_error"] > np.maximum(0.1, stored.tolerance))


def _had_inexact_quantities(problem: Problem, stored: Stored) -> np.ndarray:
    flags = np.zeros(stored.variables["status"].shape, bool)
    for name in set(map(stored_name, problem.quantities)) & stored.variables.keys():
        moved = np.abs(stored.variables[shift_name(name)])
        # A quantity that is zero but for rounding has moved by all of its value, and by nothing that matters.
        matters = moved > 1e-9 * stored.variables["solution_range"]
        flags |= matters & (moved > FLUX_ACCURACY * np.abs(stored.variables[name]))
    return _converged(stored) & flags


def _is_quick(problem: Problem, method: Method) -> bool:
    return not method.exponent


def _may_have_stopped_short_of_the_fluxes(problem: Problem, stored: Stored) -> np.ndarray:
    """With a constant k, the flux error is at most about the iteration error times the nodes round the box."""
    from bench.solving.flux_accuracy import allowed_flux_error

    allowed = np.vectorize(allowed_flux_error)(stored.tolerance)
    return _converged(stored) & (stored.variables["iteration_error"] * 2 * (stored.M + stored.N) > allowed)


UP_TO_FORMAT_2 = (
    # Whether this one matters depends on each result's own numbers, so `bench.changes.outdated_format_1` decides.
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
    Revision([SCHEME], "the scheme has since been corrected at walls, seams and maps", _has_edges_that_were_mended),
    Revision([SCHEME], "values, gradients and integrals now respect jumps in k", among=_has_jumps_in_k),
    Revision([SCHEME], "the gradient no longer reaches across a slit in the region", among=_has_a_slit_on_the_nodes),
    Revision([SCHEME], "jumps in the data are now averaged over their cells", among=_has_steps_in_its_data),
    Revision([SCHEME], "their grid misses a feature that was not then noticed", among=_missed_a_feature),
    Revision([SCHEME], "an answer that is so far off no longer counts as converged", among=_were_far_off),
    Revision([SCHEME], "iteration error moved a quantity, which was not then flagged", among=_had_inexact_quantities),
    Revision(
        ["multigrid", "fmg", "cg", "direct", "fft"],
        "the method now goes on until the fluxes are right",
        _is_quick,
        among=_may_have_stopped_short_of_the_fluxes,
    ),
    Revision(
        ["multigrid", "fmg"],
        "F cycles then turned into W cycles on hard problems",
        lambda problem, method: option(method, "cycle") == "F" and not is_dirichlet_rectangle(problem),
    ),
    Revision(
        ["cg"],
        "CG now strengthens its multigrid cycles where they are slow",
        lambda problem, method: option(method, "preconditioner") == "multigrid" and not is_dirichlet_rectangle(problem),
    ),
]
