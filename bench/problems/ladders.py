"""Choose the grids on which a problem is solved to a stated accuracy: a coarse one, and then each twice as fine."""

import math
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from bench.problems.discretising import errors_named_for
from bench.problems.domains import Mapped, Polar
from bench.problems.problem import Problem

if TYPE_CHECKING:
    from bench.problems.graded.layout import Layout

_FIRST_UNIFORM = 16
"""The geometric mean of M and N on the first uniform grid."""
_FIRST_GRADED = 8
"""On the first graded grid it is from this up to twice this."""
_INTERVALS_PER_WEIGHT = 11
"""An accuracy of 0.1% takes about this many intervals for each unit of a spacing's weight, so a ladder has it."""
_FEWEST_PER_WEIGHT = 1
_ENOUGH_GRIDS = 4
"""A ladder starts with at least this many intervals for each unit of weight, if that leaves it this many grids.

It also ends after that many, if the problem has a feature that no grid can resolve.
"""
_FEWEST_INTERVALS = 4
_MOST_ASPECT = 16
"""M and N differ by at most this factor, unless the geometry needs more lines."""
_NEEDED_REFINEMENT = 4
"""A ladder needs three grids, of which the last is this many times as fine as the first."""


def node_count(M: int, N: int) -> int:
    return (M + 1) * (N + 1)


def ladder(problem: Problem, max_nodes: int) -> list[tuple[int, int]]:
    """Return the (M, N) of the grids that have at most `max_nodes` nodes, from the coarsest. There may be none."""
    if problem.grading is None:
        return _doubled(_first_uniform(problem), max_nodes)
    from bench.problems.graded.layout import layout_of
    from bench.problems.graded.unresolved import lasting_misses

    with errors_named_for(problem):
        layout = layout_of(problem)
    grids = _doubled(_first_graded(layout, max_nodes), max_nodes)
    # Grids that are far too coarse for the grading can agree by chance. They are kept only for want of finer ones.
    least = _FEWEST_PER_WEIGHT * math.sqrt(math.prod(_weights(layout)))
    while len(grids) > _ENOUGH_GRIDS and math.sqrt(math.prod(grids[0])) < least:
        del grids[0]
    return grids[:_ENOUGH_GRIDS] if any(lasting_misses(layout)) else grids


def _doubled(first: tuple[int, int], max_nodes: int) -> list[tuple[int, int]]:
    M, N = first
    grids = []
    while node_count(M, N) <= max_nodes:
        grids.append((M, N))
        M, N = 2 * M, 2 * N
    return grids


def _shaped(mean: float, aspect: float) -> tuple[int, int]:
    """Return M and N with about this geometric mean, and this ratio."""
    root = math.sqrt(np.clip(aspect, 1 / _MOST_ASPECT, _MOST_ASPECT))
    return max(round(mean * root), _FEWEST_INTERVALS), max(round(mean / root), _FEWEST_INTERVALS)


def _first_uniform(problem: Problem) -> tuple[int, int]:
    """Return powers of two, whose lines pass through the halves and quarters of the box, and give near-square cells."""
    if isinstance(problem.domain, Polar | Mapped):
        return _FIRST_UNIFORM, _FIRST_UNIFORM
    width, height = np.ptp(problem.domain.ranges, axis=1)
    return _shaped(_FIRST_UNIFORM, 4.0 ** round(math.log(width / height, 4)))


def _weights(layout: "Layout") -> tuple[float, float]:
    """Return the weight of each coordinate's spacing. One that is set by hand has no weight to compare."""
    assert layout.problem.grading is not None
    first, second = layout.spacings
    return (1, 1) if any(layout.problem.grading.stretch) else (first.weights[-1], second.weights[-1])


def _first_graded(layout: "Layout", max_nodes: int) -> tuple[int, int]:
    """Return the first grid that can be the base of nested ones, with M and N in proportion to their weights."""
    a_weight, b_weight = _weights(layout)
    doublings = math.log2(_INTERVALS_PER_WEIGHT * math.sqrt(a_weight * b_weight) / _FIRST_GRADED)
    least = _shaped(_FIRST_GRADED * 2 ** (doublings % 1), a_weight / b_weight)
    M, N = (
        next(filter(spacing.can_be_base, count(max(start, spacing.stretch_count))))
        for spacing, start in zip(layout.spacings, least, strict=True)
    )
    if node_count(_NEEDED_REFINEMENT * M, _NEEDED_REFINEMENT * N) > max_nodes:
        # There are too many vertices for each to have its lines. Coarser grids move a node onto each instead.
        return least
    return M, N
