"""The methods `multigrid` and `fmg`: their options, and where they start. `cycle_choice` acts on the options.

The first line of each method's docstring is what `python -m bench list` prints.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bench.errors import real, whole
from bench.methods.base import METHODS, Component, Iteration, Job, Method, Theory
from bench.methods.components import function_or, with_component
from bench.methods.cycle_choice import CycleChoice
from bench.registry import one_of

if TYPE_CHECKING:
    from bench.problems.system import System

SMOOTHER_NAMES = ("auto", "line", "redblack", "gauss_seidel", "jacobi")
"""The names that the option `smoother` takes, in the order in which its error message lists them.

After the first, they are the keys of `kernels.multigrid.smoothers.SMOOTHERS`, which cannot be imported here without
Numba; a test checks that the two agree.
"""

_CYCLE_OPTIONS: dict[str, Callable[[str, object], object]] = {
    "cycle": one_of("auto", "V", "W", "F"),
    "pre": partial(whole, least=0),
    "post": partial(whole, least=0),
    "smoother": function_or("level", *SMOOTHER_NAMES),
    "levels": partial(whole, least=2),
    "weight": partial(real, above=0),
    "coarse": one_of("galerkin", "rediscretised"),
}
"""The checks of the options that `multigrid` and `fmg` share."""

_SMOOTHER_ADVICE = "check that the sweep changes x in place, and see bench.theory.smoothing_factor"


@METHODS.add(**_CYCLE_OPTIONS)
def multigrid(
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str | Callable[..., object] = "auto",
    levels: int | None = None,
    weight: float | None = None,
    coarse: str | None = None,
) -> Method:
    """Multigrid cycles, robust on every problem and size; other smoothers give the textbook variant.

    `cycle` is V, W or F; "auto" makes V cycles, which may become W cycles if they are slow. `pre` and `post` are the
    smoothing sweeps before and after the coarse-grid correction, by default as many as suit the operator.

    `smoother` is a name, or a function that takes a level and returns `sweep(x, b)`. `weight` damps or over-relaxes
    it. `levels=2` is the two-grid method. `coarse` is "galerkin" or "rediscretised", for the coarse operators.
    """
    choice = CycleChoice.checked(cycle, pre, post, smoother, levels, weight, coarse)
    method = _multigrid_method(choice, full=False, most_cycles=None)
    return with_component(method, choice.smoother, multigrid, choice._asdict())


@METHODS.add(cycles=partial(whole, least=1), **_CYCLE_OPTIONS)
def fmg(
    cycles: int | None = None,
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str | Callable[..., object] = "auto",
    levels: int | None = None,
    weight: float | None = None,
    coarse: str | None = None,
) -> Method:
    """A full-multigrid pass, then cycles to the tolerance; cycles=1 makes the single pass.

    `cycles` limits the iterations, of which the pass is the first. The other options are those of `multigrid`.
    """
    choice = CycleChoice.checked(cycle, pre, post, smoother, levels, weight, coarse)
    method = _multigrid_method(choice, full=True, most_cycles=cycles)
    return with_component(method, choice.smoother, fmg, {"cycles": cycles} | choice._asdict())


def _multigrid_method(choice: CycleChoice, full: bool, most_cycles: int | None) -> Method:
    """Return `multigrid`, or with `full`, `fmg`. The registry fills in the method's name."""
    is_users = isinstance(choice.smoother, Component)

    def setup(job: Job) -> Iteration:
        from kernels.krylov import ConjugateGradients
        from kernels.multigrid import Multigrid

        stencil = job.system.stencil
        start = _full_multigrid_start(job.system) if full else job.system.start_field
        if most_cycles is not None:
            job.limit = min(job.limit, most_cycles)
        if isinstance(choice.smoother, Component):
            job.omega = choice.smoother.omega_for(job.omega)
        grids = choice.hierarchy(job.system, job.omega, job.threads)
        # A user who names a smoother gets that smoother's plain cycles.
        if choice.smoother == "auto" and grids.needs_cg:
            return ConjugateGradients(stencil, start, grids, job.threads, full)
        return Multigrid(stencil, start, grids, full)

    theory = Theory(factor=choice.predicted_factor, two_grid_cycle=choice.two_grid_cycle)
    return Method(
        "",
        setup,
        theory=theory,
        memory=choice.node_bytes,
        advice=_SMOOTHER_ADVICE if is_users else "",
        reduces_every_mode=choice.is_automatic,
    )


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
