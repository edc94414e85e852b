"""Choose the grids on which a problem is solved to a stated accuracy: a coarse one, and then each twice as fine."""

import math
from itertools import count

import numpy as np

from bench.problems.discretising import errors_named_for
from bench.problems.domains import Mapped, Polar
from bench.problems.problem import Problem

_FIRST_UNIFORM = 16
"""The geometric mean of M and N on the first uniform grid."""
_FIRST_GRADED = 8
"""On the first graded grid it is from this up to twice this."""
_INTERVALS_PER_WEIGHT = 11
"""An accuracy of 0.1% takes about this many intervals for each unit of a spacing's weight, so a ladder has it."""
_FEWEST_INTERVALS = 4
_MOST_ASPECT = 16
"""M and N differ by at most this factor, unless the geometry needs more lines."""
_NEEDED_REFINEMENT = 4
"""A ladder needs three grids, of which the last is this many times as fine as the first."""


def node_count(M: int, N: int) -> int:
    return (M + 1) * (N + 1)


def ladder(problem: Problem, max_nodes: int) -> list[tuple[int, int]]:
    """Return the (M, N) of the grids that have at most `max_nodes` nodes, from the coarsest. There may be none."""
    M, N = _first_uniform(problem) if problem.grading is None else _first_graded(problem, max_nodes)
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


def _first_graded(problem: Problem, max_nodes: int) -> tuple[int, int]:
    """Return the first grid that can be the base of nested ones, with M and N in proportion to their weights."""
    from bench.problems.graded.layout import layout_of

    with errors_named_for(problem):
        layout = layout_of(problem)
    assert problem.grading is not None
    first, second = layout.spacings
    is_by_hand = any(problem.grading.stretch)  # Such a spacing has no weight to compare.
    a_weight, b_weight = (1, 1) if is_by_hand else (first.weights[-1], second.weights[-1])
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
