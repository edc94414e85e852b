"""`Answer`: what `bench.refine` returns, and how it is written out."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bench.refining.progress import Step
from bench.text import plus_minus

if TYPE_CHECKING:
    from bench.solving.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The best estimate of each quantity's limit, and its absolute uncertainty, by the quantity's name.

    An uncertainty is infinite if there is no limit, or if too few grids have resolved the problem. The value is then
    that of the finest grid.
    """

    value: dict[str, float]
    uncertainty: dict[str, float]
    reached: bool
    """Whether every quantity is known to the accuracy that was asked for."""
    message: str
    """Why not, and what to do. It also holds any remarks on the problem."""
    result: "Result"
    """The solution on the finest grid."""
    steps: list[Step]
    """Each grid that was solved, with its `M`, its `N`, and its `values` of the quantities."""

    def __str__(self) -> str:
        lines = []
        for name, value in self.value.items():
            if math.isfinite(self.uncertainty[name]):
                lines.append(f"{name} = {plus_minus(value, self.uncertainty[name])}")
            else:
                lines.append(f"{name} = {value:.6g} on the finest grid, with no estimate of its limit")
        if self.message:
            lines.append(f"{'Note' if self.reached else 'Not reached'}: {self.message}.")
        return "\n".join(lines)

    __repr__ = __str__
