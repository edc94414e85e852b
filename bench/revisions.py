"""Every change that a release has made to the counts, times or answers of the scheme or of a built-in method.

To record a change, append one `Revision` to `REVISIONS`. Never remove or reorder entries: the revision of the scheme,
or of a method, is 1 plus the number of entries that name it, and stores keep that number with each result.

The private functions here tell which earlier results each change may have outdated, so that `submit --update`
recomputes only those. `bench.provenance` counts the entries, and `bench.changes.releases` applies them to a store.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bench.errors import InputError
from bench.methods.base import METHODS, Method
from bench.problems.domains import Mapped, Rectangle
from bench.problems.media import Piecewise
from bench.problems.periodic import with_periodic_copies
from bench.problems.problem import PointSources, Problem
from bench.schema import FLUX_ACCURACY, iteration_error_name, stored_name
from bench.status import CODES, Status

if TYPE_CHECKING:
    from bench.problems.geometry.grid import Grid

SCHEME = "scheme"
"""The discretisation, and all that is measured from a solution. Every result rests on it, whatever its method."""

_LARGEST_CONVERGED_ERROR = 0.1
"""The largest iteration error that a converged result may have, unless its tolerance is larger still."""
_NEGLIGIBLE_SHIFT = 1e-9
"""A quantity that iteration error has moved by less than this share of the solution's range is not outdated."""
_IMBALANCE_FLOOR = 1e-7
"""The imbalance that was left in a large, unsymmetric singular system kept residuals up, but never above this."""
_LEAST_REACHABLE_TOLERANCE = 1e-13
"""Below this, rounding alone explains a failure."""


class StoredResults(NamedTuple):
    """The stored results of one problem by one method.

    Each of the `variables` is an array over the four axes M, N, ω and tolerance. The fields `M`, `N` and `tolerance`
    hold the labels of those axes, shaped as by `np.ix_`, so that they broadcast against the variables.
    """

    variables: dict[str, np.ndarray]
    M: np.ndarray
    N: np.ndarray
    tolerance: np.ndarray


class Revision(NamedTuple):
    """One change, and the test of which earlier results it may have outdated."""

    subjects: Sequence[str]
    """What has changed: `SCHEME`, or the names of built-in methods."""
    change: str
    """The clause that completes the warning "an earlier release stored them, and ..."."""
    outdates: Callable[[Problem, Method], bool] = lambda problem, method: True
    """Says whether an earlier result of this problem and method may differ from a new one."""
    among: Callable[[Problem, StoredResults], np.ndarray] | None = None
    """If only some results of such a problem and method may differ, this returns a boolean array that flags them."""

    def affected(self, problem: Problem, method: Method, stored: StoredResults) -> np.ndarray | bool:
        """Flag those of the `stored` results that this change may have outdated. A single bool holds for them all."""
        if not self.outdates(problem, method):
            return False
        if self.among is None:
            return True
        return self.among(problem, stored)


def option(method: Method, name: str) -> object:
    """Return a built-in method's option, with today's default filled in, or None if it has no such option."""
    return (method.parameters or METHODS.parameters(method.name)).get(name)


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
    """Say whether k, or any entry of a tensor k, depends on the position."""
    entries = [*problem.conductivities.values(), problem.data.get("k's xy")]
    return any(map(callable, entries))


def _has_corrected_walls_seams_or_maps(problem: Problem, method: Method) -> bool:
    """Say whether a problem has any of the features at which the scheme was corrected."""
    domain = problem.domain
    if domain.bodies:
        return True
    if _has_a_varying_k(problem) and (domain.walls or isinstance(domain, Mapped)):
        return True
    if domain.walls:
        is_periodic = any(condition.is_periodic for condition in problem.sides.values())
        if problem.wind is not None or is_periodic or not problem.sides["wall"].is_dirichlet:
            return True
    overhangs_a_periodic_seam = with_periodic_copies(problem) is not problem
    return overhangs_a_periodic_seam


def _has_grid_independent_count(problem: Problem, method: Method) -> bool:
    """Say whether a method's iteration count does not grow with the grid, as with multigrid and the direct solvers."""
    return method.needs_few_iterations


def _is_textbook(problem: Problem, method: Method) -> bool:
    smoother = option(method, "smoother")
    return smoother in ("jacobi", "gauss_seidel") or (smoother == "redblack" and not is_dirichlet_rectangle(problem))


def _ran(stored: StoredResults) -> np.ndarray:
    """Flag the results for which a solver ran, whether or not it converged."""
    return ~np.isnan(stored.variables["iterations_run"])


def _converged(stored: StoredResults) -> np.ndarray:
    return stored.variables["status"] == CODES[Status.CONVERGED]


def _filter_by_grid(
    problem: Problem, stored: StoredResults, flags: np.ndarray, is_affected: Callable[["Grid"], bool]
) -> np.ndarray:
    """Clear, in place, the flags of the results whose grid is not affected, and return the flags.

    Only grids with a flagged result are built. If a grid is refused, its results stay flagged.
    """
    from bench.problems.geometry.grid import Grid

    flagged_grids = flags.any(axis=(2, 3))
    for m, n in np.argwhere(flagged_grids):
        with suppress(InputError):
            grid = Grid(problem, int(stored.M.flat[m]), int(stored.N.flat[n]))
            flags[m, n] &= is_affected(grid)
    return flags


def _has_jumps_in_k(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results on whose grid k jumps between two neighbouring nodes."""
    from bench.problems.geometry.interfaces import Interfaces

    def has_a_jump(grid: "Grid") -> bool:
        return bool(np.isfinite(Interfaces(grid).jump_fractions).any())

    candidates = _ran(stored) & _has_a_varying_k(problem)
    return _filter_by_grid(problem, stored, candidates, has_a_jump)


def _has_a_slit_on_the_nodes(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results on whose grid the region has a Dirichlet slit of no thickness, or exactly one cell thick."""

    def has_a_slit(grid: "Grid") -> bool:
        return bool(np.any([*grid.on_thin_body, *grid.through_bodies]))

    candidates = _ran(stored) & (problem.domain.inside is not None)
    return _filter_by_grid(problem, stored, candidates, has_a_slit)


def _has_jumps_in_its_data(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results on whose grid the scheme averages a jump in the source, in c or in a side's Dirichlet values."""
    from bench.problems.features.sampled import function_jumps
    from bench.problems.scheme import jump_means

    def averages_a_jump(grid: "Grid") -> bool:
        means = []  # each is NaN at the nodes where nothing is averaged
        for datum in (problem.source, problem.c):
            if not isinstance(datum, Piecewise | PointSources) and function_jumps(grid, datum):
                means.append(jump_means.cell_means(grid, datum))
        for direction, end in np.ndindex(2, 2):
            _, condition = grid.side(direction, end)
            if condition:
                means.append(jump_means.side_means(grid, direction, end, condition))
        return any(np.isfinite(values).any() for values in means)

    return _filter_by_grid(problem, stored, _ran(stored), averages_a_jump)


def _missed_a_feature(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results that are stored as resolved, but whose grid is too coarse for a feature of the problem."""
    from bench.problems import features

    stored_as_resolved = stored.variables["unresolved"] == 0
    return _filter_by_grid(problem, stored, stored_as_resolved, lambda grid: bool(features.unresolved(grid)))


def _were_far_off(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results that are stored as converged, but whose iteration error is too large for that."""
    allowed = np.maximum(_LARGEST_CONVERGED_ERROR, stored.tolerance)
    return _converged(stored) & (stored.variables["iteration_error"] > allowed)


def _had_inexact_quantities(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the converged results with a quantity that iteration error moved by over `FLUX_ACCURACY` of its value."""
    variables = stored.variables
    inexact = np.zeros(variables["status"].shape, bool)
    for name in set(map(stored_name, problem.quantities)) & variables.keys():
        shift = np.abs(variables[iteration_error_name(name)])
        # A quantity that is zero but for rounding shifts by all of its value, which does not matter.
        matters = shift > _NEGLIGIBLE_SHIFT * variables["solution_range"]
        inexact |= matters & (shift > FLUX_ACCURACY * np.abs(variables[name]))
    return _converged(stored) & inexact


def _may_have_inexact_fluxes(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the converged results whose flux error, which was not stored, may be above what is allowed.

    With a constant k, it is at most about the iteration error times the 2 (M + N) nodes round the box.
    """
    from bench.solving.flux_accuracy import allowed_flux_error

    allowed = np.vectorize(allowed_flux_error)(stored.tolerance)
    estimate = stored.variables["iteration_error"] * 2 * (stored.M + stored.N)
    return _converged(stored) & (estimate > allowed)


def _stalled_on_an_imbalance(problem: Problem, stored: StoredResults) -> np.ndarray:
    """Flag the results of singular problems that failed at a residual which a slight imbalance could explain."""
    variables = stored.variables
    is_balanced = np.isfinite(variables["defect"]) & (variables["defect"] != 0)
    is_reachable = stored.tolerance >= _LEAST_REACHABLE_TOLERANCE
    return _ran(stored) & ~_converged(stored) & is_balanced & is_reachable & (variables["residual"] < _IMBALANCE_FLOOR)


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
"""The changes that results stored in format 2 already include. Never add to them.

That format records no revisions, so `bench.store.migration` infers those of its results from this list.
"""

REVISIONS = [
    *UP_TO_FORMAT_2,
    Revision(
        [SCHEME], "the scheme has since been corrected at walls, seams and maps", _has_corrected_walls_seams_or_maps
    ),
    Revision([SCHEME], "values, gradients and integrals now respect jumps in k", among=_has_jumps_in_k),
    Revision([SCHEME], "the gradient no longer reaches across a slit in the region", among=_has_a_slit_on_the_nodes),
    Revision([SCHEME], "jumps in the data are now averaged over their cells", among=_has_jumps_in_its_data),
    Revision([SCHEME], "their grid misses a feature that was not then noticed", among=_missed_a_feature),
    Revision([SCHEME], "an answer that is so far off no longer counts as converged", among=_were_far_off),
    Revision([SCHEME], "iteration error moved a quantity, which was not then flagged", among=_had_inexact_quantities),
    Revision(
        ["multigrid", "fmg", "cg", "direct", "fft"],
        "the method now goes on until the fluxes are right",
        _has_grid_independent_count,
        among=_may_have_inexact_fluxes,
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
    Revision(["multigrid", "fmg"], "textbook multigrid now has the books' coarse grids, at any size", _is_textbook),
    Revision([SCHEME], "a singular problem is now balanced more exactly", among=_stalled_on_an_imbalance),
]
