"""The rules by which one of the fast multigrid hierarchies is picked for an operator, with its settings.

The first rule that applies wins:

    smoother              operator                                          hierarchy
    "auto"                one that is `Stencil.constant`                    geometric
    "line"                any                                               line
    "auto"                a graded grid's, on five points, with no jump     line
                          in k and no wind
    "auto"                any other graded grid's                           algebraic
    "auto"                one that `_suits_black_box`, if need be with      black-box
                          its two directions swapped
    "auto"                the rest: a pole, two periodic directions, or     line
                          strong anisotropy that no swap puts right

In the last four cases, a convective or indefinite operator's hierarchy is also put under GCR. The textbook hierarchy
is never picked: a user asks for it.

Each hierarchy is imported only when it is picked, so that a process does not wait for the others' kernels to load.
The thresholds here are tuned values.
"""

from typing import NamedTuple

import numpy as np

from kernels.multigrid.cycles import Hierarchy
from kernels.multigrid.traits import Traits, measure_traits
from kernels.multigrid.transposed import TransposedHierarchy, transposed
from kernels.stencil import Stencil

_MILD_ANISOTROPY = 2.5
"""Above this ratio between the two directions' couplings, point smoothing needs more sweeps."""
_STRONG_ANISOTROPY = 7
"""Above this ratio point smoothing fails, and whole lines along the strong direction must be solved."""
_STRONG_CORNER_COUPLING = 0.02
"""Corner couplings above this share of the diagonal, as from a rotated tensor, make an operator hard to coarsen."""
_SINGLE_PRECISION_CONTRAST = 1e20
"""If the diagonal varies by more than this factor, the black-box grids are in double precision from the start."""

_LARGEST_INDEFINITE_COARSEST = 130**2
"""The most nodes that are solved directly for the sake of an indefinite operator."""
_COARSEST_NODES_PER_REACTION = 150
"""An indefinite operator's coarsest grid may have this many nodes for each unit of -reaction × fine nodes.

That gives it some twenty nodes to a wavelength, which it needs.
"""


class _CoarsestLimit(NamedTuple):
    """The black-box hierarchy solves a grid directly once it is within both of these limits."""

    nodes: int  # it has at most this many nodes
    reduction: int  # the finest grid has at least this many times as many


_EASY_COARSEST = _CoarsestLimit(nodes=300, reduction=10)
_HARD_COARSEST = _CoarsestLimit(nodes=66**2, reduction=3)
"""For jumps, corner couplings and convection, which very coarse grids represent poorly."""


class _Sweeps(NamedTuple):
    """The numbers of smoothing sweeps before and after the coarse-grid correction."""

    pre: int
    post: int


POINT_SWEEPS = _Sweeps(2, 2)
"""The default of the geometric and textbook hierarchies."""
LINE_SWEEPS = _Sweeps(1, 1)
"""The default of the line hierarchy."""
_ALGEBRAIC_SWEEPS = _Sweeps(1, 1)
"""The default of the algebraic hierarchy, each of whose sweeps goes forward and back."""


class _Request(NamedTuple):
    """The caller's options, as `hierarchy` takes them."""

    cycle: str
    pre: int | None
    post: int | None
    threads: int

    def sweeps(self, default: _Sweeps) -> _Sweeps:
        """Return the sweeps that were asked for, with `default` in place of any that was not."""
        pre = default.pre if self.pre is None else self.pre
        post = default.post if self.post is None else self.post
        return _Sweeps(pre, post)


def hierarchy(
    stencil: Stencil,
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str = "auto",
    threads: int = 1,
) -> Hierarchy:
    """Pick a hierarchy for a stencil, and build it.

    `cycle` is "V", "W", "F" or "auto". `pre` and `post` are the smoothing sweeps, or None for whatever suits the
    hierarchy. `smoother` is "auto" or "line"; any other is a ValueError. `threads` is an upper limit.
    """
    request = _Request(cycle, pre, post, threads)
    if smoother == "line":
        return _line(stencil, request)
    if smoother != "auto":
        raise ValueError(f'unknown smoother "{smoother}"; the choices are: auto, line')
    if stencil.constant:
        return _geometric(stencil, request)

    traits = measure_traits(stencil)
    periodic_i, periodic_j = stencil.periodic
    anisotropy_i, anisotropy_j = traits.anisotropy
    if stencil.stretched:
        is_plain = not (stencil.nine_point or stencil.jumps or stencil.convective)
        grids = _line(stencil, request) if is_plain else _algebraic(stencil, request)
    elif _suits_black_box(stencil.pole, periodic_i, anisotropy_j):
        grids = _black_box(stencil, traits, request)
    elif _suits_black_box(stencil.pole, periodic_j, anisotropy_i):
        grids = TransposedHierarchy(_black_box(transposed(stencil), traits.transposed(), request))
    else:
        grids = _line(stencil, request)
    return grids if traits.definite else _under_gcr(stencil, grids)


def _suits_black_box(pole: bool, first_is_periodic: bool, second_anisotropy: float) -> bool:
    """Say whether the black-box hierarchy can take an operator, with its two directions in a given order.

    Only its second direction can be periodic, and it can smooth by lines only along its first.
    """
    return not pole and not first_is_periodic and second_anisotropy <= _STRONG_ANISOTROPY


def _geometric(stencil: Stencil, request: _Request) -> Hierarchy:
    from kernels.multigrid.geometric.hierarchy import GeometricHierarchy

    pre, post = request.sweeps(POINT_SWEEPS)
    return GeometricHierarchy(stencil, request.cycle, pre, post, request.threads)


def _line(stencil: Stencil, request: _Request) -> Hierarchy:
    from kernels.multigrid.lines.hierarchy import LineHierarchy
    from kernels.multigrid.lines.polar import PolarHierarchy

    pre, post = request.sweeps(LINE_SWEEPS)
    if stencil.pole:
        return PolarHierarchy(stencil, request.cycle, pre, post, request.threads)
    return LineHierarchy(stencil, request.cycle, pre, post, request.threads)


def _algebraic(stencil: Stencil, request: _Request) -> Hierarchy:
    from kernels.multigrid.algebraic.hierarchy import AlgebraicHierarchy

    return AlgebraicHierarchy(stencil, request.cycle, *request.sweeps(_ALGEBRAIC_SWEEPS))


def _under_gcr(stencil: Stencil, grids: Hierarchy) -> Hierarchy:
    from kernels.multigrid.accelerated import GcrAccelerated

    return GcrAccelerated(stencil, grids)


def _black_box(stencil: Stencil, traits: Traits, request: _Request) -> Hierarchy:
    from kernels.multigrid.blackbox.grids import Settings
    from kernels.multigrid.blackbox.hierarchy import BlackBoxHierarchy

    by_lines = traits.anisotropy[0] > _STRONG_ANISOTROPY
    pre, post = request.sweeps(_black_box_sweeps(stencil, traits, by_lines))
    settings = Settings(
        _black_box_coarsest(stencil, traits),
        request.cycle,
        pre,
        post,
        by_lines,
        accelerated=traits.definite,
        convective=stencil.convective,
        precision=np.float64 if traits.contrast > _SINGLE_PRECISION_CONTRAST else np.float32,
    )
    return BlackBoxHierarchy(stencil, settings, request.threads)


def _black_box_sweeps(stencil: Stencil, traits: Traits, by_lines: bool) -> _Sweeps:
    """Return the black-box hierarchy's default sweeps.

    Point sweeps on one grid share a pass over memory, and the passes cost the most. So extra point sweeps are cheap.
    """
    has_strong_corners = traits.corner_coupling > _STRONG_CORNER_COUPLING
    if by_lines:
        return _Sweeps(2, 2) if has_strong_corners else _Sweeps(1, 1)
    if max(traits.anisotropy) > _MILD_ANISOTROPY:
        return _Sweeps(4, 4)
    if stencil.jumps or has_strong_corners or not traits.definite:
        return _Sweeps(3, 3)
    return _Sweeps(2, 1)


def _black_box_coarsest(stencil: Stencil, traits: Traits) -> int:
    """Return the most nodes that the black-box hierarchy is to solve directly."""
    nodes = stencil.rhs.size
    is_hard = stencil.jumps or stencil.convective or traits.corner_coupling > _STRONG_CORNER_COUPLING
    limit = _HARD_COARSEST if is_hard else _EASY_COARSEST
    usual = min(limit.nodes, nodes // limit.reduction)
    for_waves = int(-traits.reaction * nodes * _COARSEST_NODES_PER_REACTION)
    return max(usual, min(for_waves, _LARGEST_INDEFINITE_COARSEST))
