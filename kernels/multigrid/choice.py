"""Choose a hierarchy, and its settings, for an operator."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kernels.multigrid.accelerated import GcrAccelerated
from kernels.multigrid.cycles import Hierarchy
from kernels.stencil import EAST, NORTH, OFFSETS, SOUTH, WEST, Stencil

if TYPE_CHECKING:
    from kernels.multigrid.blackbox.grids import Settings

_MILD, _STRONG = 2.5, 7
"""Ratios of coupling from which points need more sweeps, and beyond which they fail."""
_DIRECT, _MOST_DIRECT = 66**2, 130**2


class _Traits(NamedTuple):
    """`along[d]` is the ratio by which direction d couples more strongly than the other, in all but a few places."""

    along: tuple[float, float]
    skew: float
    contrast: float
    reaction: float  # the most negative leak
    definite: bool  # and near enough symmetric for CG


def _traits(stencil: Stencil) -> _Traits:
    """Judge an operator by a sample of its nodes. Those next to a wall or a jump are lopsided, and count for little."""
    sample = tuple(slice(size > 2, max(size - 1, 2), max(size // 40, 1)) for size in stencil.diagonal.shape)
    diagonal = stencil.diagonal[sample]
    a, diagonal = stencil.couplings[:, *sample][:, diagonal > 0], diagonal[diagonal > 0]
    if not len(diagonal):
        return _Traits((1, 1), 0, 1, 0, not stencil.convective)
    pairs = [np.sort(np.abs(a[[WEST, EAST]]), 0), np.sort(np.abs(a[[SOUTH, NORTH]]), 0)]
    ratios = [np.sort(pairs[d][0] / (pairs[1 - d][1] + 1e-300)) for d in (0, 1)]
    first, second = (float(ratio[int(len(ratio) * (0.9 if stencil.jumps else 0.99))]) for ratio in ratios)
    skew, reaction = float(np.abs(a[4:]).max(0, initial=0).mean()), min(float(stencil.row_sum[sample].min()), 0)
    definite = not stencil.convective and reaction * stencil.rhs.size > -0.5
    return _Traits((first, second), skew, diagonal.max() / diagonal.min(), reaction, definite)


def _settings(stencil: Stencil, traits: _Traits, shape: str, pre: int | None, post: int | None) -> "Settings":
    from kernels.multigrid.blackbox.grids import Settings

    nodes, lines, skewed = stencil.rhs.size, traits.along[0] > _STRONG, traits.skew > 0.02
    coarsest = min(_DIRECT, nodes // 3) if stencil.jumps or skewed or stencil.convective else min(300, nodes // 10)
    # An indefinite operator's coarsest grid needs some twenty nodes to a wavelength.
    coarsest = max(coarsest, min(int(-traits.reaction * nodes * 150), _MOST_DIRECT))
    # Trips through memory cost the most, so more sweeps to a trip are cheap.
    sweeps = (
        (4, 4) if max(traits.along) > _MILD else (3, 3) if stencil.jumps or skewed or not traits.definite else (2, 1)
    )
    sweeps = (1 + skewed, 1 + skewed) if lines else sweeps
    return Settings(
        coarsest,
        shape,
        sweeps[0] if pre is None else pre,
        sweeps[1] if post is None else post,
        lines,
        accelerated=traits.definite,
        convective=stencil.convective,
        precision=np.float64 if traits.contrast > 1e20 else np.float32,
    )


class _Transposed(Hierarchy):
    """Another hierarchy, on the operator with its two directions swapped."""

    def __init__(self, inner: Hierarchy) -> None:
        self._inner, self.threads = inner, inner.threads
        self.has_krylov = inner.has_krylov

    def load(self, rhs: np.ndarray, start: np.ndarray | None) -> float | None:
        return self._inner.load(rhs.T.copy(), None if start is None else start.T.copy())

    def solution(self) -> np.ndarray:
        return self._inner.solution().T.copy()

    def iterate(self, full: bool = False, measure: bool = True) -> float:
        return self._inner.iterate(full, measure)

    def memory(self) -> np.ndarray:
        return self._inner.memory()

    def resume(self, memory: np.ndarray) -> None:
        self._inner.resume(memory)


def _transposed(stencil: Stencil) -> Stencil:
    full = stencil if stencil.diagonal.size == 1 else stencil.expanded()
    couplings = np.array(
        [full.couplings[OFFSETS.index(offset[::-1])].T for offset in OFFSETS[: len(full.couplings)]], order="C"
    )
    diagonal, row_sum = full.diagonal.T.copy(), full.row_sum.T.copy()
    return replace(
        full,
        couplings=couplings,
        diagonal=diagonal,
        row_sum=row_sum,
        rhs=full.rhs.T,
        periodic=(full.periodic[1], full.periodic[0]),
    )


def _black_box(
    stencil: Stencil, traits: _Traits, shape: str, pre: int | None, post: int | None, threads: int
) -> Hierarchy | None:
    """Return the black-box hierarchy if it suits. Its lines run along the first direction; only the second wraps."""
    from kernels.multigrid.blackbox.hierarchy import BlackBoxHierarchy

    for turned in (False, True):
        across = traits.along[not turned]
        if not stencil.pole and not stencil.periodic[turned] and across <= _STRONG:
            own = _transposed(stencil) if turned else stencil
            settings = _settings(own, traits._replace(along=(traits.along[turned], across)), shape, pre, post)
            grids = BlackBoxHierarchy(own, settings, threads)
            return _Transposed(grids) if turned else grids
    return None


def hierarchy(
    stencil: Stencil,
    cycle: str = "auto",
    pre: int | None = None,
    post: int | None = None,
    smoother: str = "auto",
    threads: int = 1,
) -> Hierarchy:
    """Build the grids. Unless given, sweep counts are whatever suits the hierarchy."""
    fast = stencil.constant and smoother in ("auto", "redblack")
    if smoother == "auto" and not fast:
        traits = _traits(stencil)
        grids = _black_box(stencil, traits, cycle, pre, post, threads) or hierarchy(
            stencil, cycle, pre, post, "line", threads
        )
        return grids if traits.definite else GcrAccelerated(stencil, grids)
    by_lines = smoother == "line"
    pre, post = ((1 if by_lines else 2) if sweeps is None else sweeps for sweeps in (pre, post))
    if fast:
        from kernels.multigrid.geometric.hierarchy import ConstantHierarchy

        return ConstantHierarchy(stencil, cycle, pre, post, threads)
    if by_lines:
        from kernels.multigrid.lines.hierarchy import LineHierarchy, PolarHierarchy

        return (PolarHierarchy if stencil.pole else LineHierarchy)(stencil, cycle, pre, post, threads)
    from kernels.multigrid.textbook import TextbookHierarchy

    return TextbookHierarchy(stencil, cycle, pre, post, smoother)
