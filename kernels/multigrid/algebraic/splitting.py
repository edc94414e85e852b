"""Split a level's nodes into coarse ones, which go on to the next level, and fine ones, which are interpolated.

Node i *depends* on node j if their coupling is strong. The splitting aims at few coarse nodes, such that each fine node
depends on one, and two fine nodes of which one depends on the other depend on a common one.
"""

import numpy as np
from scipy.sparse import csr_matrix

from kernels.jit import inline, kernel

UNDECIDED, COARSE, FINE = range(3)
_NO_NODE = -1
_STRONG_SHARE = 0.25
"""A coupling is strong if it is at least this share of the greatest in its row. It is Ruge and Stüben's value."""


def split(matrix: csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return a flag for each entry of the matrix, which says whether it is strong, and the kind of each node."""
    size = matrix.shape[0]
    is_strong = np.empty(matrix.nnz, bool)
    _flag_strong(matrix.indptr, matrix.indices, matrix.data, is_strong)
    depends = csr_matrix((is_strong, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    depends.eliminate_zeros()
    dependants = depends.T.tocsr()

    kinds = np.full(size, UNDECIDED, np.int8)
    scores = np.diff(dependants.indptr)
    first_with_score = np.full(2 * scores.max() + 1, _NO_NODE, np.int32)
    links = np.empty((2, size), np.int32)
    _first_pass(
        depends.indptr, depends.indices, dependants.indptr, dependants.indices, scores, first_with_score, links, kinds
    )
    _second_pass(depends.indptr, depends.indices, np.full(size, _NO_NODE, np.int32), kinds)
    return is_strong, kinds


@kernel
def _flag_strong(starts: np.ndarray, columns: np.ndarray, values: np.ndarray, is_strong: np.ndarray) -> None:
    """Only negative entries can be strong. A positive one, from an obtuse triangle, does not make two nodes alike."""
    for row in range(len(starts) - 1):
        greatest = 0.0
        for k in range(starts[row], starts[row + 1]):
            if columns[k] != row:
                greatest = max(greatest, -values[k])
        for k in range(starts[row], starts[row + 1]):
            is_strong[k] = columns[k] != row and values[k] < 0 and -values[k] >= _STRONG_SHARE * greatest


@inline
def _push(node: int, scores: np.ndarray, first_with_score: np.ndarray, links: np.ndarray) -> None:
    """Put a node at the head of the list for its score. `links` holds each node's predecessor and successor."""
    head = first_with_score[scores[node]]
    links[0, node] = _NO_NODE
    links[1, node] = head
    if head != _NO_NODE:
        links[0, head] = node
    first_with_score[scores[node]] = node


@inline
def _remove(node: int, scores: np.ndarray, first_with_score: np.ndarray, links: np.ndarray) -> None:
    before = links[0, node]
    after = links[1, node]
    if before == _NO_NODE:
        first_with_score[scores[node]] = after
    else:
        links[1, before] = after
    if after != _NO_NODE:
        links[0, after] = before


@kernel
def _first_pass(
    starts: np.ndarray,
    depends: np.ndarray,
    dependant_starts: np.ndarray,
    dependants: np.ndarray,
    scores: np.ndarray,
    first_with_score: np.ndarray,
    links: np.ndarray,
    kinds: np.ndarray,
) -> None:
    """Again and again, make the node with the highest score coarse, and all that depend on it fine.

    A node scores 1 for each undecided node that depends on it, and 2 for each fine one.
    """
    for node in range(len(kinds) - 1, -1, -1):
        if starts[node] == starts[node + 1]:  # It depends on nothing, so the smoother alone solves it.
            kinds[node] = FINE
        else:
            _push(node, scores, first_with_score, links)

    highest = len(first_with_score) - 1
    while highest >= 0:
        node = first_with_score[highest]
        if node == _NO_NODE:
            highest -= 1
            continue
        _remove(node, scores, first_with_score, links)
        kinds[node] = COARSE
        for dependant in dependants[dependant_starts[node] : dependant_starts[node + 1]]:
            if kinds[dependant] != UNDECIDED:
                continue
            _remove(dependant, scores, first_with_score, links)
            kinds[dependant] = FINE
            for other in depends[starts[dependant] : starts[dependant + 1]]:
                if kinds[other] == UNDECIDED:
                    _remove(other, scores, first_with_score, links)
                    scores[other] += 1
                    _push(other, scores, first_with_score, links)
                    highest = max(highest, scores[other])
        for other in depends[starts[node] : starts[node + 1]]:
            if kinds[other] == UNDECIDED:
                _remove(other, scores, first_with_score, links)
                scores[other] -= 1
                _push(other, scores, first_with_score, links)


@kernel
def _second_pass(starts: np.ndarray, depends: np.ndarray, serves: np.ndarray, kinds: np.ndarray) -> None:
    """Make more nodes coarse, until each fine node shares a coarse one with every fine node on which it depends.

    `serves` is scratch: it holds, for a coarse node, the last fine one that was found to depend on it.
    """
    for node in range(len(kinds)):
        if kinds[node] != FINE:
            continue
        for other in depends[starts[node] : starts[node + 1]]:
            if kinds[other] == COARSE:
                serves[other] = node
        promoted = _NO_NODE
        for other in depends[starts[node] : starts[node + 1]]:
            if kinds[other] != FINE:
                continue
            is_shared = False
            for third in depends[starts[other] : starts[other + 1]]:
                is_shared |= serves[third] == node
            if is_shared:
                continue
            if promoted != _NO_NODE:  # Making this one node coarse is cheaper than making two of its neighbours so.
                kinds[promoted] = FINE
                kinds[node] = COARSE
                break
            promoted = other
            kinds[other] = COARSE
            serves[other] = node
