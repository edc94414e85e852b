"""The methods `multigrid`, `fmg` and `cg`: their options, and how each is put together from the kernels.

`kernels.multigrid` picks and builds the hierarchy of grids, and `kernels.krylov` has conjugate gradients. Importing
either loads Numba, which `import bench` must not wait for, so they are imported only when a method is set up.

The first line of each method's docstring is what `python -m bench list` prints.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import InputError, whole
from bench.methods.base import METHODS, Iteration, Job, Method, Skip
from bench.registry import one_of

if TYPE_CHECKING:
    from bench.problems.system import System

SMOOTHER_NAMES = ("auto", "line", "redblack", "gauss_seidel", "jacobi")
"""The values of the option `smoother`, in the order in which its error message lists them.

The first two pick a hierarchy. The rest are the keys of `kernels.multigrid.smoothers.SMOOTHERS`, which cannot be
imported here without Numba; a test checks that the two agree.
"""

_CYCLE_OPTIONS: dict[str, Callable[[str, object], object]] = {
    "cycle": one_of("auto", "V", "W", "F"),
    "pre": partial(whole, least=0),
    "post": partial(whole, least=0),
    "smoother": one_of(*SMOOTHER_NAMES),
}
"""The checks of the options that `multigrid` and `fmg` share."""

# Estimates of the memory that a solve takes.
_PLAIN_CG_BYTES_PER_NODE = 60
_PRECONDITIONED_CG_BYTES_PER_NODE = 250


@METHODS.add(**_CYCLE_OPTIONS)
def multigrid(cycle: str = "auto", pre: int | None = None, post: int | None = None, smoother: str = "auto") -> Method:
    """Multigrid cycles, robust on every problem and size; point smoothers give the textbook variant.

    `cycle` is V, W or F; "auto" makes V cycles, which may become W cycles if they are slow. `pre` and `post` are the
    smoothing sweeps before and after the coarse-grid correction, by default as many as suit the operator.
    """
    return _multigrid_method(cycle, pre, post, smoother, full=False, most_cycles=None)


@METHODS.add(cycles=partial(whole, least=1), **_CYCLE_OPTIONS)
def fmg(
    cycles: int | None = None,
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str = "auto",
) -> Method:
    """A full-multigrid pass, then cycles to the tolerance; cycles=1 makes the single pass.

    `cycles` limits the iterations, of which the pass is the first. The other options are those of `multigrid`.
    """
    return _multigrid_method(cycle, pre, post, smoother, full=True, most_cycles=cycles)


@METHODS.add(preconditioner=one_of("none", "multigrid"))
def cg(preconditioner: str | None = None) -> Method:
    """Conjugate gradients on the diagonally scaled system, or with preconditioner="multigrid"."""
    if preconditioner == "multigrid":
        return Method("", _set_up_preconditioned_cg, exponent=0, memory=_PRECONDITIONED_CG_BYTES_PER_NODE)
    return Method("", _set_up_plain_cg, _require_symmetry, exponent=1, memory=_PLAIN_CG_BYTES_PER_NODE)


def _multigrid_method(
    cycle: str, pre: int | None, post: int | None, smoother: str, full: bool, most_cycles: int | None
) -> Method:
    """Return `multigrid`, or with `full`, `fmg`. The registry fills in the method's name."""
    if pre == post == 0:
        raise InputError("pre and post are both 0, so nothing smooths; make one of them at least 1")

    def setup(job: Job) -> Iteration:
        from kernels.krylov import ConjugateGradients
        from kernels.multigrid import Multigrid, hierarchy

        stencil = job.system.stencil
        start = _full_multigrid_start(job.system) if full else job.system.start_field
        if most_cycles is not None:
            job.limit = min(job.limit, most_cycles)
        grids = hierarchy(stencil, cycle, pre, post, smoother, job.threads)
        # A user who names a smoother gets that smoother's plain cycles.
        if smoother == "auto" and grids.needs_cg:
            return ConjugateGradients(stencil, start, grids, job.threads, full)
        return Multigrid(stencil, start, grids, full)

    return Method("", setup)


def _full_multigrid_start(system: "System") -> np.ndarray | None:
    """Return the iterate from which a full-multigrid pass starts, or None for zero. It is not the problem's `start`.

    On a constant stencil, the geometric hierarchy's coarse grids know nothing of the values on the Dirichlet sides.
    So the pass needs a start that already meets them.
    """
    if system.stencil.constant and any(edge.any() for edge in system.dirichlet_values_on_sides()):
        return _coons_patch(system)
    return None


def _coons_patch(system: "System") -> np.ndarray:
    """Interpolate a rectangle's four Dirichlet sides across its interior nodes, by a bilinear Coons patch.

    With s running from 0 in the west to 1 in the east, and t from south to north, that is

        (1 - s)·west(t) + s·east(t) + (1 - t)·south_rest(s) + t·north_rest(s),

    where a side's "rest" is what remains of it after the straight line between its two corners is subtracted.
    """
    west, east, south, north = system.dirichlet_values_on_sides()
    s, t = (np.linspace(0, 1, size) for size in system.grid.shape)
    south_rest = south - (1 - s) * south[0] - s * south[-1]
    north_rest = north - (1 - s) * north[0] - s * north[-1]
    functions_of_s = np.column_stack([1 - s, s, south_rest, north_rest])
    functions_of_t = np.stack([west, east, 1 - t, t])
    return functions_of_s[1:-1] @ functions_of_t[:, 1:-1]


def _require_symmetry(system: "System") -> None:
    if not system.symmetric:
        raise Skip(
            "plain cg needs a symmetric matrix, and wind, a Dirichlet wall or an oblique side makes this one "
            "unsymmetric; cg(preconditioner=multigrid) applies"
        )


def _set_up_plain_cg(job: Job) -> Iteration:
    from kernels.krylov import ConjugateGradients

    return ConjugateGradients(job.system.stencil, job.system.start_field, None, job.threads)


def _set_up_preconditioned_cg(job: Job) -> Iteration:
    from kernels.krylov import ConjugateGradients
    from kernels.multigrid import Multigrid, hierarchy

    stencil = job.system.stencil
    grids = hierarchy(stencil, threads=job.threads)
    if grids.makes_cg_steps:
        # This hierarchy's own steps are already those of flexible CG. Only when it makes them itself can it see how
        # fast they converge, and strengthen its cycles if need be.
        return Multigrid(stencil, job.system.start_field, grids)
    return ConjugateGradients(stencil, job.system.start_field, grids, job.threads)
