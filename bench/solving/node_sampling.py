"""Read a quantity that looks only at the nodes, such as a peak, where a graded grid has moved them to.

A result's fields are given where the grid's lines cross, which is seldom right on a curve. So a peak on a curved wall
is missed by up to a step. Nested grids may all keep the same nearest node, and then agree on a value that is too low.
The moved nodes lie on the wall, so they show the true peak. In the limit, the two readings are the same.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np

from bench.solving.result import Result

if TYPE_CHECKING:
    from bench.problems.graded.calculus import GradedCalculus


class _WhereMoved(Result):
    """A result whose fields belong to the moved nodes. It refuses whatever would take them for ordinary fields."""

    @cached_property
    def values(self) -> np.ndarray:
        return self._scheme_values

    def derivative(self, direction: int) -> np.ndarray:
        calculus = cast("GradedCalculus", self._system.calculus)
        return calculus.derivative(self._scheme_values, direction, where_moved=True)

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise NotImplementedError

    at = integral = _flux = _refuse


def read_where_moved(result: Result, quantity: Callable[[Result], float]) -> float | None:
    """Return a quantity's value at the moved nodes. Return None if none has moved, or if it needs more than nodes."""
    if not result._system.has_moved_nodes:
        return None
    try:
        value = float(quantity(_WhereMoved(result._system, result._iterate, status=result.status)))
    except Exception:
        return None
    return value if np.isfinite(value) else None
