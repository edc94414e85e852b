"""The orders in which a sweep can update the nodes. Each has its own layout in memory."""

from enum import StrEnum


class Scheme(StrEnum):
    """A member equals its text, so a caller may give either."""

    JACOBI = "jacobi"
    """Every node is updated from the iterate before."""
    LEXICOGRAPHIC = "lexicographic"
    """In place, in the order of a double loop over i and j: Gauss-Seidel, or SOR if ω is not 1."""
    SYMMETRIC = "symmetric"
    """A lexicographic sweep, and then the same nodes in reverse: SSOR. The two count as one sweep."""
    RED_BLACK = "redblack"
    """In place, first one colour of a chequerboard and then the other."""
